"""Probes that are an IP packet from the monitor to itself, under a stack of MPLS labels.

The host needs no MPLS support, since the agent builds whole frames for its router.
"""

import ipaddress
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence

from eldm.agents.agent_pb2 import Target
from eldm.agents.sender.encapsulation import datagrams
from eldm.agents.sender.encapsulation.base import Encapsulation, Refusal, Reply, Sent
from eldm.agents.sender.interface import Interface
from eldm.agents.sender.next_hop import NextHop, find_router
from eldm.agents.sender.sockets import FrameSocket
from eldm.common.packets import checksum
from eldm.planner.steering.mpls import packet_bytes
from eldm.planner.steering.segments import MAX_SEGMENTS

_ETHERTYPE_MPLS, _ETHERNET_BYTES = 0x8847, 14
_IPV4, _IPV6 = struct.Struct("!BBHHHBBH8s"), struct.Struct("!IHBB32s")
_DONT_FRAGMENT = 0x4000
_LABEL_TTL, _LAST_LABEL_TTL, _IP_TTL = 255, 128, 64
_DIRECT_TTLS = frozenset((*range(_IP_TTL - 2, _IP_TTL + 1), *range(_LAST_LABEL_TTL - 2, 256)))
"""The TTLs with which a probe can come back if its last label ends at the monitor's router.

A router that pops the last label either leaves the packet's TTL, or gives it that label's, or one
that was passed down the stack (RFC 3443). At most two hops follow. Any more show that a wrong label
left the probe elsewhere, and that IP routing brought it home.
"""


class Labels(Encapsulation):
    """Sends SR-MPLS probes. There is a subclass for each IP version, as a socket takes only one."""

    wrong_path_event = "detour"
    socket: FrameSocket
    version: int

    def __init__(self, interface: Interface) -> None:
        super().__init__(interface)
        self.socket = FrameSocket(interface, self.version)
        self._mac = bytes.fromhex(interface.mac.replace(":", ""))
        self._next_hop = NextHop(interface, self.version, self._greet)
        self._own = b""
        self._prepared: dict[int, tuple[bytes, bytes]] = {}
        """The label stack and the address of each target, by its key."""

    @classmethod
    def check(cls, targets: Sequence[Target], interface: Interface) -> Iterable[int]:
        own = interface.ipv6_addresses if cls.version == 6 else filter(None, [interface.address])
        if strange := {target.own_address for target in targets}.difference(own):
            raise Refusal(f"labels go over the interface's own address, not {min(strange)[:50]!r}")
        if any(x.segments or x.stamps or x.via or x.visits or x.destination for x in targets):
            raise Refusal("a target with labels has no destination, segments or stamps")
        if any(len(target.labels) > MAX_SEGMENTS for target in targets):
            raise Refusal(f"a target has up to {MAX_SEGMENTS} labels")
        find_router(interface, cls.version)
        return sorted({label for target in targets for label in target.labels})

    @staticmethod
    def min_bytes(target: Target) -> int:
        return packet_bytes(target.own_address, len(target.labels))

    def set_targets(self, targets: Mapping[int, Target]) -> None:
        self._prepared = {
            key: (label_stack(x.labels, x.tos), ipaddress.ip_address(x.own_address).packed)
            for key, x in targets.items()
        }
        if self._prepared:
            self._own = next(iter(self._prepared.values()))[1]
            self._next_hop.wait()

    def _greet(self, router: bytes) -> None:
        """Have the kernel send its router a packet for ourselves, and so look up its address."""
        self.socket.send_routed(ip_packet(self._own, 0, b"", 0), router)

    def send(self, number: int, key: int, target: Target, size_bytes: int, now: float) -> Sent:
        (stack, own), payload = self._prepared[key], self.nonce + number.to_bytes(4, "big")
        packet = ip_packet(own, target.tos, payload, size_bytes - len(stack))
        kind = _ETHERTYPE_MPLS if stack else self.socket.ethertype
        ethernet = self._next_hop.mac(now) + self._mac + kind.to_bytes(2, "big")
        return Sent(
            key, now, self.socket.send(ethernet + stack + packet), True, detour_is_loss=True
        )

    def replies(self) -> Iterator[Reply]:
        for frame, timestamp in self.socket.replies():
            if (probe := parse(frame[_ETHERNET_BYTES:])) is None:
                continue
            nonce, number, ttl = probe
            if nonce == self.nonce:
                yield Reply(number, timestamp, ttl in _DIRECT_TTLS)
            elif not self.is_for_another_engine(nonce):
                yield Reply(None, timestamp)


class LabelsOverIpv4(Labels):
    """SR-MPLS probes from an IPv4 address."""

    version = 4


class LabelsOverIpv6(Labels):
    """SR-MPLS probes from an IPv6 address."""

    version = 6


def label_stack(labels: Sequence[int], tos: int) -> bytes:
    """Encode labels (RFC 3032). Their traffic class is the top three bits of the ToS."""
    entries = [label << 12 | tos >> 5 << 9 | _LABEL_TTL for label in labels]
    if entries:
        entries[-1] = entries[-1] & ~0xFF | 0x100 | _LAST_LABEL_TTL
    return struct.pack(f"!{len(entries)}I", *entries)


def ip_packet(own: bytes, tos: int, payload: bytes, size_bytes: int) -> bytes:
    """Build a UDP packet from an address to itself, padded to `size_bytes` if it is smaller."""
    header = _IPV4 if len(own) == 4 else _IPV6
    padded = payload.ljust(size_bytes - header.size - datagrams.HEADER_BYTES, b"\0")
    udp = datagrams.datagram(datagrams.UDP, 2 * own, padded)
    if header is _IPV6:
        return _IPV6.pack(6 << 28 | tos << 20, len(udp), datagrams.UDP, _IP_TTL, 2 * own) + udp
    start = 0x45, tos, _IPV4.size + len(udp), 0, _DONT_FRAGMENT, _IP_TTL, datagrams.UDP
    return _IPV4.pack(*start, checksum(_IPV4.pack(*start, 0, 2 * own)), 2 * own) + udp


def parse(packet: bytes) -> tuple[bytes, int, int] | None:
    """Return the nonce, the number and the TTL of a probe, or None if the packet is no probe."""
    try:
        if packet[0] >> 4 == 6:
            _, length, protocol, ttl, addresses = _IPV6.unpack_from(packet)
            data = packet[_IPV6.size :][:length]
        else:
            _, _, length, _, _, ttl, protocol, _, addresses = _IPV4.unpack_from(packet)
            data = packet[_IPV4.size : length]
    except (struct.error, IndexError):
        return None
    found = datagrams.identify(protocol, addresses, data)
    return (*found, ttl) if found else None
