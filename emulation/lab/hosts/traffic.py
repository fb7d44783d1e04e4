"""Runs iperf between the lab's hosts. This code runs only inside the lab's namespaces."""

import socket
import time
from contextlib import suppress
from pathlib import Path

from eldm.common.errors import EldmError
from eldm.emulation.lab.namespaces import socket_in
from eldm.emulation.lab.network import Network

_IPERF_SECONDS = 10**7
_IPERF_BYTES = 1200
_IPERF_PORT = 5001
_REACH_S, _RESEND_S = 4.0, 0.1
"""How long a packet is waited for, which allows TCP three tries, and how often UDP is sent."""


class Traffic:
    """Starts and stops iperf streams. Hosts are given by their names."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._sinks: set[tuple[str, str]] = set()

    def reaches(self, source: str, target: str, is_tcp: bool) -> bool:
        """Say whether the switches carry a UDP datagram, or a TCP handshake, between two hosts."""
        address, hosts = self._network.addresses[target], self._network.hosts
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        kind = socket.SOCK_STREAM if is_tcp else socket.SOCK_DGRAM
        with (
            socket_in(hosts[target].pid, family, kind) as receiver,
            socket_in(hosts[source].pid, family, kind) as sender,
        ):
            receiver.bind(("", 0))
            destination = address, receiver.getsockname()[1]
            if is_tcp:
                receiver.listen()
                sender.settimeout(_REACH_S)
                return sender.connect_ex(destination) == 0
            receiver.settimeout(_RESEND_S)
            for _ in range(round(_REACH_S / _RESEND_S)):
                with suppress(OSError):
                    sender.sendto(bytes(_IPERF_BYTES), destination)
                    return bool(receiver.recv(1))
        return False

    def start(self, source: str, target: str, mbps: float | None) -> None:
        """Start iperf between two hosts: UDP at `mbps`, or TCP if that is None."""
        network, address = self._network, self._network.addresses[target]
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

    def stop(self, source: str, target: str) -> None:
        """Stop the stream between two hosts, if there is one."""
        self._network.stop(f"iperf {source} {target}")


def _await_listener(protocol: str, pid: int) -> None:
    """Wait until iperf's server listens, since a TCP client that finds none gives up."""
    for _ in range(250):
        if f":{_IPERF_PORT:04X} " in Path(f"/proc/{pid}/net/{protocol}").read_text():
            return
        time.sleep(0.02)
    raise EldmError("iperf's server did not start")
