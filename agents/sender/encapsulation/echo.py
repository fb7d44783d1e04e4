"""Probes that are ICMP echo requests, which P4 switches steer by destination and ToS."""

import ipaddress
import socket
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache

from eldm.agents.agent_pb2 import Target
from eldm.agents.sender.encapsulation.base import NONCE_BYTES, Encapsulation, Refusal, Reply, Sent
from eldm.agents.sender.interface import Interface
from eldm.agents.sender.sockets import IcmpSocket
from eldm.common.errors import EldmError
from eldm.common.packets import checksum
from eldm.planner.options import SMALLEST_PROBE_BYTES

_ECHO_REQUEST, _ECHO_REPLY = 8, 0
_MESSAGE = struct.Struct(f"!BxH2sH{NONCE_BYTES}sI")
"""The type, the checksum, the identifier, the sequence number, the nonce and the probe's number."""
_NONCE, _NUMBER = slice(8, 8 + NONCE_BYTES), slice(8 + NONCE_BYTES, 12 + NONCE_BYTES)


class Echo(Encapsulation):
    """Sends echo requests. A reply must come from the address that its request went to."""

    wrong_path_event = "foreign"
    socket: IcmpSocket

    def __init__(self, interface: Interface) -> None:
        super().__init__(interface)
        self.socket = IcmpSocket(interface)
        self._targets: dict[int, tuple[str, int, bytes]] = {}
        """Each target's destination, ToS and packed destination, which protobuf is slow to give."""

    @classmethod
    def check(
        cls, targets: Sequence[Target], interface: Interface
    ) -> Iterable[ipaddress.IPv4Address]:
        if not interface.address:
            raise EldmError(f"the interface {interface.name} has no IPv4 address")
        return map(parse_ipv4, {target.destination for target in targets})

    def set_targets(self, targets: Mapping[int, Target]) -> None:
        own = targets.items()
        self._targets = {k: (x.destination, x.tos, socket.inet_aton(x.destination)) for k, x in own}

    def send(self, number: int, key: int, target: Target, size_bytes: int, now: float) -> Sent:
        destination, tos, packed = self._targets[key]
        message = request(self.nonce, number, size_bytes)
        return Sent(key, now, self.socket.send(message, destination, tos), packed)

    def replies(self) -> Iterator[Reply]:
        for datagram, timestamp in self.socket.replies():
            message = datagram[4 * (datagram[0] & 0x0F) :]
            nonce = message[_NONCE]
            if nonce == self.nonce and message[0] == _ECHO_REPLY and not checksum(message):
                yield Reply(int.from_bytes(message[_NUMBER], "big"), timestamp, datagram[12:16])
            elif not self.is_for_another_engine(nonce):
                yield Reply(None, timestamp)


def request(nonce: bytes, number: int, size_bytes: int = SMALLEST_PROBE_BYTES) -> bytes:
    """Build the ICMP message of a probe whose whole IPv4 packet has `size_bytes`."""
    total = -(_fixed_sum(nonce) + number + (number & 0xFFFF)) % 0xFFFF
    message = _MESSAGE.pack(_ECHO_REQUEST, total, nonce, number & 0xFFFF, nonce, number)
    return message + bytes(size_bytes - SMALLEST_PROBE_BYTES)


@lru_cache(maxsize=16)
def _fixed_sum(nonce: bytes) -> int:
    """Return the ones' complement sum of the fields that all of an engine's probes share."""
    return -checksum(_MESSAGE.pack(_ECHO_REQUEST, 0, nonce, 0, nonce, 0))


def parse_ipv4(text: str) -> ipaddress.IPv4Address:
    """Parse a destination that a caller gave, and refuse the call if it is no IPv4 address."""
    try:
        return ipaddress.IPv4Address(text)
    except ValueError:
        raise Refusal(f"{text[:50]!r} is not an IPv4 address") from None
