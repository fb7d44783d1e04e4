"""Probes that are ICMP echo requests, which P4 switches steer by destination and ToS."""

import ipaddress
import socket
import struct
from collections.abc import Iterable, Iterator, Sequence

from eldm.agents.agent_pb2 import Target
from eldm.agents.sender.encapsulation.base import NONCE_BYTES, Encapsulation, Refusal, Reply, Sent
from eldm.agents.sender.interface import Interface
from eldm.agents.sender.sockets import IcmpSocket
from eldm.common.errors import EldmError
from eldm.common.packets import checksum
from eldm.planner.options import SMALLEST_PROBE_BYTES

_ECHO_REQUEST, _ECHO_REPLY = 8, 0
_HEADER = struct.Struct("!BBHHH")


class Echo(Encapsulation):
    """Sends echo requests. A reply must come from the address that its request went to."""

    wrong_path_event = "foreign"
    socket: IcmpSocket

    def __init__(self, interface: Interface) -> None:
        super().__init__(interface)
        self.socket = IcmpSocket(interface)

    @classmethod
    def check(
        cls, targets: Sequence[Target], interface: Interface
    ) -> Iterable[ipaddress.IPv4Address]:
        if not interface.address:
            raise EldmError(f"the interface {interface.name} has no IPv4 address")
        return map(parse_ipv4, {target.destination for target in targets})

    def send(self, number: int, key: int, target: Target, size_bytes: int, now: float) -> Sent:
        message = request(self.nonce, number, size_bytes)
        timestamp = self.socket.send(message, target.destination, target.tos)
        return Sent(key, now, timestamp, socket.inet_aton(target.destination))

    def replies(self) -> Iterator[Reply]:
        for datagram, timestamp in self.socket.replies():
            message, source = datagram[4 * (datagram[0] & 0x0F) :], datagram[12:16]
            nonce = message[_HEADER.size :][:NONCE_BYTES]
            if nonce == self.nonce and message[0] == _ECHO_REPLY and not checksum(message):
                number = int.from_bytes(message[_HEADER.size + NONCE_BYTES :][:4], "big")
                yield Reply(number, timestamp, source)
            elif not self.is_for_another_engine(nonce):
                yield Reply(None, timestamp)


def request(nonce: bytes, number: int, size_bytes: int = SMALLEST_PROBE_BYTES) -> bytes:
    """Build the ICMP message of a probe whose whole IPv4 packet has `size_bytes`."""
    identifier = int.from_bytes(nonce[:2], "big")
    payload = nonce + number.to_bytes(4, "big") + bytes(size_bytes - SMALLEST_PROBE_BYTES)
    unsummed = _HEADER.pack(_ECHO_REQUEST, 0, 0, identifier, number & 0xFFFF) + payload
    return unsummed[:2] + checksum(unsummed).to_bytes(2, "big") + unsummed[4:]


def parse_ipv4(text: str) -> ipaddress.IPv4Address:
    """Parse a destination that a caller gave, and refuse the call if it is no IPv4 address."""
    try:
        return ipaddress.IPv4Address(text)
    except ValueError:
        raise Refusal(f"{text[:50]!r} is not an IPv4 address") from None
