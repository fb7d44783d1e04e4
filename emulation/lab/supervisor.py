"""The first process in the lab's namespaces: builds the network, then takes commands.

Its standard input is a pipe from the process that started the lab, its *owner*. However the owner
ends, the pipe closes, this process exits, and the kernel removes all else in the namespaces.
"""

import json
import os
import resource
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from eldm.common.errors import EldmError
from eldm.emulation.lab import keepawake
from eldm.emulation.lab.machine import LINUX
from eldm.emulation.lab.network import Network, RouterNetwork
from eldm.topologies.readers.native import read_native

_IPERF_SECONDS = 10**7
_IPERF_BYTES = 1200
_IPERF_PORT = 5001


class _Commands:
    """The control socket's commands: its public methods and attributes. They use JSON data."""

    def __init__(self, specification: dict[str, Any], folder: Path) -> None:
        self._specification = specification
        self._topology = topology = read_native(specification["network"], "lab")
        switch, agents = specification["switch"], specification["agents"]
        network_class = RouterNetwork if switch == LINUX else Network
        self._network = network_class(topology, switch, agents, folder, specification["clock_ppm"])
        self._sinks: set[tuple[str, str]] = set()
        self._network.start(topology.graph.names, list(agents))
        self.impair, self.burst = self._network.impair, self._network.burst
        self.start, self.stop = self._network.start, self._network.stop

    def describe(self) -> dict[str, Any]:
        network = self._network
        return {
            "network": self._specification["network"],
            "switch": self._specification["switch"],
            "impairment": "netem" if network.uses_netem else "delay line",
            "has_ioam": network.has_ioam,
            "hosts": {name: host.pid for name, host in network.hosts.items()},
        }

    def delays(self) -> list[float]:
        """Return the current delay in ms of each direction of each link."""
        return [impairment.delay_ms for impairment in self._network.impairments]

    def step_clock(self, switch: str, seconds: float) -> None:
        if self._network.clocks is None:
            raise EldmError("the lab's switches share one clock; start it with --clock-ppm")
        self._network.clocks.step(switch, seconds)

    def traffic(self, source: str, target: str, mbps: float | None) -> None:
        """Start iperf between two switches' hosts: UDP at `mbps`, or TCP if that is None."""
        network, address = self._network, str(self._topology.monitor_at[target].address)
        protocol, hosts = "udp" if mbps else "tcp", network.hosts
        options = ["-u", "-b", str(round(mbps * 1e6)), "-l", str(_IPERF_BYTES)] if mbps else []
        iperf, protocol = (
            (["iperf", "-V"], f"{protocol}6") if ":" in address else (["iperf"], protocol)
        )
        if (protocol, target) not in self._sinks:
            self._sinks.add((protocol, target))
            network.spawn(f"{protocol}-sink {target}", hosts[target], [*iperf, "-s", *options[:1]])
            _await_listener(protocol, hosts[target].pid)
        command = [*iperf, "-c", address, *options, "-t", str(_IPERF_SECONDS)]
        network.spawn(f"iperf {source} {target}", hosts[source], command)


def _await_listener(protocol: str, pid: int) -> None:
    """Wait until iperf's server listens, since a TCP client that finds none gives up."""
    for _ in range(250):
        if f":{_IPERF_PORT:04X} " in Path(f"/proc/{pid}/net/{protocol}").read_text():
            return
        time.sleep(0.02)
    raise EldmError("iperf's server did not start")


def _exit_with_owner(folder: Path) -> None:
    """Wait for the owner's pipe to close, and then remove the lab's folder and exit."""
    while os.read(0, 4096):
        pass
    # The folder is renamed first, or a switch that is starting could refill it.
    with suppress(OSError):
        shutil.rmtree(folder.rename(folder.with_name(f"ended-{folder.name}")))
    os._exit(0)


def _answer(commands: _Commands, connection: socket.socket) -> None:
    connection.settimeout(5)
    with connection, connection.makefile("rw") as stream:
        if line := stream.readline():
            request = json.loads(line)
            try:
                reply = {"result": getattr(commands, request["command"])(**request["arguments"])}
            except EldmError as error:
                reply = {"error": str(error)}
            stream.write(json.dumps(reply) + "\n")


def main() -> None:
    """Build the lab, print an empty line or the reason for failing, and then serve commands."""
    folder = Path.cwd()
    if os.getpid() != 1:
        raise SystemExit("this runs only inside the namespaces that `eldm emulate` makes")
    threading.Thread(target=_exit_with_owner, args=(folder,), daemon=True).start()
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 16_384), most))
    sys.setswitchinterval(0.0002)  # netem's stand-in is a thread of this process
    if keepawake.is_needed():
        command = [sys.executable, "-m", keepawake.__name__]
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
    try:
        commands = _Commands(json.loads((folder / "lab.json").read_bytes()), folder)
    except Exception as error:  # Mininet raises bare Exceptions
        print(" ".join(str(error).split()) or repr(error), flush=True)
        os._exit(1)

    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(folder / "control.sock"))
        server.listen()
        print(flush=True)
        while True:
            with suppress(OSError, ValueError):
                _answer(commands, server.accept()[0])


if __name__ == "__main__":
    main()
