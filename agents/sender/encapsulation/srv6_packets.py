"""Builds and parses SRv6 probe packets, and decodes their IOAM traces. No I/O.

A frame holds, in order: Ethernet, IPv6, an IOAM trace in a hop-by-hop option (RFC 9486), a segment
routing header (RFC 8754), UDP or GRE (datagrams.py), and a payload with the engine's nonce and the
probe's number. A SID with the PSP flavour removes the routing header at the last hop.

Behind a P4 switch, a probe returns to an address that its host does not have, so a host that
forwards IPv6 would route it onward. It therefore arrives with a hop limit of 1, and its source is
the unspecified address, to which no ICMP error is sent (RFC 4443, section 2.4).
"""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from eldm.agents.agent_pb2 import Target
from eldm.agents.sender.encapsulation import datagrams
from eldm.agents.sender.encapsulation.base import NONCE_BYTES
from eldm.agents.sender.encapsulation.timestamp_formats import POSIX, TimestampFormat
from eldm.common.packets import ETHERTYPE_IPV6
from eldm.common.traces import WRAP_MS, IoamFields
from eldm.planner.steering.segments import SEGMENT_BYTES

_UNSPECIFIED = bytes(16)
_SPARE_HOPS = 8
"""The hop limit's margin on routers. It lets most detours return, and soon ends a routing loop."""
NODE, FRACTION, TRANSIT = 1 << 23, 1 << 20, 1 << 19
"""Bits of the trace type (RFC 9197, section 4.4.1), each for one word of a record."""
TRACE_TYPES = {
    IoamFields.NONE: 0,
    IoamFields.TIME: FRACTION,
    IoamFields.TIME_AND_TRANSIT: FRACTION | TRANSIT,
}

_SWITCH_MAC = bytes.fromhex("02005f000e1d")
"""The destination of a probe's frame. A P4 switch accepts a frame for any address."""
_ETHERNET_BYTES = 14
_IPV6, _OPTION = struct.Struct("!IHBB16s16s"), struct.Struct("!BBHBBBB")
_TRACE, _ROUTING = struct.Struct("!HHI"), struct.Struct("!BBBBBBH")
_HOP_BY_HOP, _NEXT_ROUTING, _SEGMENT_ROUTING = 0, 43, 4
_PAD_TWO, _PAD_FOUR, _IOAM = 0x0100, bytes([1, 2, 0, 0]), 0x31
_NO_TRANSIT = 1 << 31
"""The bit that marks a transit delay as overflowed or unknown."""


@dataclass(slots=True)
class Returned:
    """The fields of an SRv6 probe that has come back to its sender."""

    nonce: bytes
    number: int
    hop_limit: int
    trace_type: int
    records: Sequence[Sequence[int]]
    """The IOAM records, in the order in which the switches wrote them."""
    protocol: int


def visits(target: Target) -> int:
    """Count the visits to switches: one a full segment, less the sender's own on P4 switches."""
    return target.visits or len(target.segments) // SEGMENT_BYTES - (not target.via)


def hop_limit(target: Target) -> int:
    """Return the IPv6 hop limit with which a target's probes leave."""
    return visits(target) + 1 + (_SPARE_HOPS if target.via else 0)


def frame(mac: bytes, target: Target, trace_type: int, payload: bytes, size_bytes: int) -> bytes:
    """Build the Ethernet frame of a probe for a P4 switch."""
    return ethernet_header(mac) + packet(target, trace_type, payload, size_bytes)


def ethernet_header(mac: bytes) -> bytes:
    """Build the Ethernet header of probes from this address, for a P4 switch."""
    return _SWITCH_MAC + mac + ETHERTYPE_IPV6.to_bytes(2, "big")


def packet(
    target: Target, trace_type: int, payload: bytes, size_bytes: int, protocol: int = datagrams.UDP
) -> bytes:
    """Build the IPv6 packet of a probe, padded to `size_bytes` if it is smaller."""
    return completed(template(target, trace_type, size_bytes, protocol), payload)


class Template(NamedTuple):
    """All that stays the same from one of a target's probes to the next."""

    headers: bytes
    protocol: int
    addresses: bytes
    """The source and the final destination, which UDP's checksum covers."""
    payload_bytes: int


def template(target: Target, trace_type: int, size_bytes: int, protocol: int) -> Template:
    """Build the IPv6 headers of a target's probes."""
    segments, count = target.segments, len(target.segments) // SEGMENT_BYTES
    listed = b"".join(segments[16 * at : 16 * at + 16] for at in reversed(range(count)))
    routing = _ROUTING.pack(protocol, 2 * count, _SEGMENT_ROUTING, count - 1, count - 1, 0, 0)
    headers = (_empty_trace(trace_type, visits(target)) if trace_type else b"") + routing + listed

    sender = segments[-SEGMENT_BYTES:]
    source = sender if target.via else _UNSPECIFIED
    before = len(headers) + datagrams.HEADER_BYTES
    room = max(size_bytes - _IPV6.size - before, NONCE_BYTES + 4)
    start, first = 6 << 28 | target.tos << 20, _HOP_BY_HOP if trace_type else _NEXT_ROUTING
    ipv6 = _IPV6.pack(
        start, before + room, first, hop_limit(target), source, segments[:SEGMENT_BYTES]
    )
    return Template(ipv6 + headers, protocol, source + sender, room)


def completed(own: Template, payload: bytes) -> bytes:
    """Build the IPv6 packet of one probe."""
    padded = payload.ljust(own.payload_bytes, b"\0")
    return own.headers + datagrams.datagram(own.protocol, own.addresses, padded)


def _empty_trace(trace_type: int, records: int) -> bytes:
    """Build a hop-by-hop header with an IOAM trace in namespace 0 and room for so many records."""
    record_words = trace_type.bit_count()
    words = records * record_words
    body = _TRACE.pack(0, record_words << 11 | words, trace_type << 8) + bytes(4 * words)
    padded = body + _PAD_FOUR * (words % 2)
    return (
        _OPTION.pack(_NEXT_ROUTING, len(padded) // 8, _PAD_TWO, _IOAM, 2 + len(body), 0, 0) + padded
    )


def parse(data: bytes) -> Returned | None:
    """Parse a frame, and return None unless it is an intact probe at the end of its path."""
    try:
        _, length, next_header, hops_left, source, to = _IPV6.unpack_from(data, _ETHERNET_BYTES)
        at, trace_type = _ETHERNET_BYTES + _IPV6.size, 0
        data = data[: at + length]
        records: Sequence[Sequence[int]] = ()
        if next_header == _HOP_BY_HOP:
            next_header, units, _, option, option_bytes, _, _ = _OPTION.unpack_from(data, at)
            if option == _IOAM:
                trace_type, records = _records(
                    data[at + _OPTION.size :][: max(option_bytes - 2, 0)]
                )
            at += 8 + 8 * units
        if next_header == _NEXT_ROUTING:
            next_header, units, _, segments_left, *_ = _ROUTING.unpack_from(data, at)
            at += 8 + 8 * units
            if segments_left:
                return None
    except struct.error:
        return None
    found = datagrams.identify(next_header, source + to, data[at:])
    if found is None or source not in (to, _UNSPECIFIED):
        return None
    return Returned(*found, hops_left, trace_type, records, next_header)


def _records(trace: bytes) -> tuple[int, list[tuple[int, ...]]]:
    """Return an IOAM trace's type and its records. Switches fill a trace from its end."""
    _, lengths, kind = _TRACE.unpack_from(trace)
    written, words = trace[_TRACE.size + 4 * (lengths & 0x7F) :], (kind >> 8).bit_count()
    if not words or words != lengths >> 11 or len(written) % (4 * words):
        return 0, []
    return kind >> 8, list(struct.iter_unpack(f"!{words}I", written))[::-1]


class TraceDecoder:
    """Matches the IOAM records of one flow's probes to the switches, of which some may write none.

    To save room, a record does not say which switch wrote it. If a probe returns with an unexpected
    number of records, the next one asks for each switch's hop limit instead of its time, which
    shows the switches that write.
    """

    def __init__(self, target: Target) -> None:
        self._type, self._visits = TRACE_TYPES[IoamFields(target.stamps)], visits(target)
        self._writers: Sequence[int] = range(self._visits)
        self._hop_limit, self._is_unsure = hop_limit(target), False
        self._formats: list[TimestampFormat] = []
        """Each visit's format of timestamps. It is empty for as long as all have been POSIX."""

    def next_type(self) -> int:
        """Return the IOAM trace type for the next probe."""
        needs_node_ids, self._is_unsure = self._is_unsure, False
        return NODE if needs_node_ids else self._type

    def read(self, probe: Returned, sent_ns: int) -> tuple[list[float], list[float]] | None:
        """Return a probe's timestamps and transit delays by visit, with NaN where there is none.

        Timestamps are relative to `sent_ns`, which is the time of sending on a clock that never
        steps. The result is None until every switch's timestamp format is known.
        """
        sent_ms = sent_ns % 1_000_000_000 / 1e6
        if (
            probe.trace_type == self._type
            and len(probe.records) == len(self._writers) == self._visits
        ):
            fractions, *transit_ns = zip(*probe.records)
            if max(fractions) < POSIX and not self._formats:  # the usual case, made quick
                spent_ms = [
                    x / 1e6 if x < _NO_TRANSIT else math.nan for own in transit_ns for x in own
                ]
                return [(fraction / 1000 - sent_ms) % WRAP_MS for fraction in fractions], spent_ms
        stamps_ms = [math.nan] * self._visits
        transit_ms = list(stamps_ms) if self._type & TRANSIT else []
        if probe.trace_type == NODE:
            named = [self._hop_limit - 1 - (record[0] >> 24) for record in probe.records]
            in_order = named == sorted(set(named) & set(range(self._visits)))
            self._writers = named if in_order else ()
        elif probe.trace_type != self._type or len(probe.records) != len(self._writers):
            self._is_unsure = True
        else:
            sent_s, is_known = sent_ns / 1e9, True
            self._formats = self._formats or [TimestampFormat() for _ in range(self._visits)]
            for visit, (fraction, *transit) in zip(self._writers, probe.records):
                if (time_ms := self._formats[visit].read_ms(fraction, sent_s)) is None:
                    is_known = False
                else:
                    stamps_ms[visit] = (time_ms - sent_ms) % WRAP_MS
                if transit and transit[0] < _NO_TRANSIT:
                    transit_ms[visit] = transit[0] / 1e6
            if not is_known:
                return None
        return stamps_ms, transit_ms
