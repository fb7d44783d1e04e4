"""Probes that carry their own path as SRv6 segments, and may collect IOAM timestamps."""

import ipaddress
from collections.abc import Iterable, Iterator, Mapping, Sequence

from eldm.agents.agent_pb2 import Target
from eldm.agents.sender.encapsulation import srv6_packets as packets
from eldm.agents.sender.encapsulation.base import Encapsulation, Refusal, Reply, Sent
from eldm.agents.sender.encapsulation.datagrams import UDP, ProtocolChooser
from eldm.agents.sender.interface import Interface
from eldm.agents.sender.sockets import FrameSocket
from eldm.common.traces import IoamFields
from eldm.planner.steering.segments import MAX_SEGMENTS, SEGMENT_BYTES, TRACE_WORDS, packet_bytes


class _Prepared:
    """What is worked out once for a target, and not for each of its probes."""

    def __init__(self, target: Target) -> None:
        self.via, self.hops_left = target.via, packets.hop_limit(target) - packets.visits(target)
        self.templates: dict[tuple[int, int, int], packets.Template] = {}
        """The headers for each trace type, size and inner protocol that has been sent."""


class SegmentRouting(Encapsulation):
    """Sends SRv6 probes. A probe that took a detour comes back with the wrong hop limit."""

    wrong_path_event = "detour"
    socket: FrameSocket

    def __init__(self, interface: Interface) -> None:
        super().__init__(interface)
        self.socket = FrameSocket(interface, 6)
        self._ethernet = packets.ethernet_header(bytes.fromhex(interface.mac.replace(":", "")))
        self._prepared: dict[int, _Prepared] = {}
        self._protocols = ProtocolChooser()
        self._decoders: dict[int, packets.TraceDecoder] = {}

    @classmethod
    def check(
        cls, targets: Sequence[Target], interface: Interface
    ) -> Iterable[ipaddress.IPv6Address]:
        own = {ipaddress.IPv6Address(address).packed for address in interface.ipv6_addresses}
        return map(ipaddress.IPv6Address, {x for target in targets for x in _visited(target, own)})

    @staticmethod
    def min_bytes(target: Target) -> int:
        hop_sids = len(target.segments) // SEGMENT_BYTES - 1 if target.visits else None
        return packet_bytes(packets.visits(target) - 1, IoamFields(target.stamps), hop_sids)

    def set_targets(self, targets: Mapping[int, Target]) -> None:
        self._prepared = {key: _Prepared(target) for key, target in targets.items()}
        self._protocols.follow([key for key, target in targets.items() if target.via])
        traced = ((key, target) for key, target in targets.items() if target.stamps)
        self._decoders = {k: self._decoders.get(k) or packets.TraceDecoder(x) for k, x in traced}

    def send(self, number: int, key: int, target: Target, size_bytes: int, now: float) -> Sent:
        trace_type = self._decoders[key].next_type() if key in self._decoders else 0
        own = self._prepared[key]
        form = trace_type, size_bytes, self._protocols.choose(key, number, now) if own.via else UDP
        if form not in own.templates:
            own.templates[form] = packets.template(target, *form)
        packet = packets.completed(own.templates[form], self.nonce + number.to_bytes(4, "big"))
        if own.via:
            timestamp = self.socket.send_routed(packet, own.via)
        else:
            timestamp = self.socket.send(self._ethernet + packet)
        return Sent(key, now, timestamp, own.hops_left, detour_is_loss=bool(own.via))

    def replies(self) -> Iterator[Reply]:
        for frame, timestamp in self.socket.replies():
            if (probe := packets.parse(frame)) is None:
                continue  # the host's own traffic, such as MLD
            if probe.nonce == self.nonce:
                yield Reply(probe.number, timestamp, probe.hop_limit, probe)
            elif not self.is_for_another_engine(probe.nonce):
                yield Reply(None, timestamp)

    def note_reply(self, sent: Sent, reply: Reply) -> Sequence[int]:
        return self._protocols.note_reply(sent.key, reply.packet.protocol)

    def read_trace(self, sent: Sent, reply: Reply) -> tuple[list[float], list[float]] | None:
        decoder, (wall_ns, offset_ns) = self._decoders.get(sent.key), sent.timestamp
        return decoder.read(reply.packet, wall_ns - offset_ns) if decoder and wall_ns else None


def _visited(target: Target, own: set[bytes]) -> list[bytes]:
    """Check a target, and return the addresses that it visits beyond the host's `own`."""
    count, odd_bytes = divmod(len(data := target.segments), SEGMENT_BYTES)
    if odd_bytes or (count == 1 and not target.via) or count > MAX_SEGMENTS:
        raise Refusal(f"a target has 2 to {MAX_SEGMENTS} segments, of {SEGMENT_BYTES} bytes each")
    if target.visits and not (target.via and count <= target.visits <= MAX_SEGMENTS):
        raise Refusal(f"`visits` goes with `via`, and is from one a segment to {MAX_SEGMENTS}")
    words = target.stamps * packets.visits(target)
    if target.stamps > max(IoamFields) * bool(count) or words > TRACE_WORDS:
        raise Refusal(f"stamps are 1 or 2 words a segment, and {TRACE_WORDS} in all")
    segments = [data[at : at + SEGMENT_BYTES] for at in range(0, len(data), SEGMENT_BYTES)]
    if not target.via:
        return segments
    if len(target.via) != SEGMENT_BYTES or data[-SEGMENT_BYTES:] not in own:
        raise Refusal("`via` is an IPv6 address, for segments that end at the interface's own")
    return [target.via, *segments[:-1]]
