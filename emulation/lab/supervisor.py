"""The first process in the lab's namespaces: builds the network, then takes commands.

Its standard input is a pipe from the process that started the lab, its *owner*. However the owner
ends, the pipe closes, this process exits, and the kernel removes all else in the namespaces.
"""

import json
import os
import random
import resource
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from eldm.common.errors import EldmError
from eldm.emulation.lab import keepawake
from eldm.emulation.lab.hosts.traffic import Traffic
from eldm.emulation.lab.machine import LINUX
from eldm.emulation.lab.network import Network, RouterNetwork
from eldm.emulation.lab.specification import Specification, read_specification


class _Commands:
    """The control socket's commands: its public methods and attributes. They use JSON data."""

    def __init__(self, specification: Specification, folder: Path) -> None:
        self._specification = specification
        random.seed(specification.seed)
        network_class = RouterNetwork if specification.switch == LINUX else Network
        self._network = network = network_class(specification, folder)
        network.start(specification.topology.graph.names, list(specification.agents))
        self.impair, self.burst = network.impair, network.burst
        self.start, self.stop = network.start, network.stop
        traffic = Traffic(network)
        self.start_traffic, self.stop_traffic = traffic.start, traffic.stop
        self.reaches = traffic.reaches

    def describe(self) -> dict[str, Any]:
        network = self._network
        return {
            "specification": self._specification.to_document(),
            "impairment": "netem" if network.uses_netem else "a process in user space",
            "has_ioam": network.has_ioam,
            "hosts": {name: host.pid for name, host in network.hosts.items()},
        }

    def interface(self, switch: str, port: int) -> tuple[int, str]:
        """Return a process in the namespace of a switch's port, and that interface's name."""
        node = self._network.switches[switch]
        return node.pid, node.intfs[port].name

    def delays(self) -> list[float]:
        """Return the current delay in ms of each direction of each link."""
        return [impairment.delay_ms for impairment in self._network.impairments]

    def step_clock(self, switch: str, seconds: float) -> None:
        if self._network.clocks is None:
            raise EldmError("the lab's switches share one clock; start it with --clock-ppm")
        self._network.clocks.step(switch, seconds)


def _exit_with_owner(folder: Path) -> None:
    """Wait for the owner to write to its pipe or close it, then remove the folder and exit."""
    os.read(0, 1)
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
        commands = _Commands(
            read_specification(json.loads((folder / "lab.json").read_bytes())), folder
        )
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
