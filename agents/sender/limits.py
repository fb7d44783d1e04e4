"""What an agent refuses to do for its callers."""

import ipaddress
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import grpc

from eldm.agents import agent_pb2
from eldm.agents.sender.interface import Interface
from eldm.common.errors import EldmError
from eldm.planner.options import LARGEST_PROBE_BYTES, SMALLEST_PROBE_BYTES
from eldm.planner.steering.segments import (
    MAX_SEGMENTS,
    SEGMENT_BYTES,
    TRACE_WORDS,
    IoamFields,
    packet_bytes,
)

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
Prefix = ipaddress.IPv4Network | ipaddress.IPv6Network

MAX_PROBES_PER_ROUND = 2_000_000
MAX_SESSIONS = 200_000
MAX_PRIORITY = 256
MAX_EVERY = 1000
MAX_WAIT_MS = 3_600_000


class Refusal(Exception):
    """With the gRPC status to fail the call with."""

    def __init__(self, reason: str, code: Any = grpc.StatusCode.INVALID_ARGUMENT) -> None:
        super().__init__(reason)
        self.code = code


class Limits:
    """Probes may go only to the allowed prefixes."""

    def __init__(self, allowed: Sequence[Prefix]) -> None:
        self._allowed = allowed

    def forbidden(self, address: Address) -> str | None:
        """Why it may not be probed, if so."""
        if any(address in prefix for prefix in self._allowed):
            return None
        return f"the agent may not probe {address}; start it with --allow for that prefix"

    def check_round(self, request: agent_pb2.ProbeRequest, interface: Interface) -> int:
        """Returns the probes' size."""
        if not 0 < request.count * len(request.targets) <= MAX_PROBES_PER_ROUND:
            raise Refusal(f"a round has 1 to {MAX_PROBES_PER_ROUND:,} probes")
        _check_times(request.gap_ms, request.timeout_ms or -1)
        if any(target.segments for target in request.targets):
            raise Refusal("only the Watch call takes segments")
        self._check_targets(request.targets, interface)
        return _size(request.size_bytes, interface)

    def check_schedule(self, schedule: agent_pb2.Schedule, interface: Interface) -> list[int]:
        """Returns each duty's size."""
        sessions = schedule.duties
        if len(sessions) > MAX_SESSIONS or any(session.every > MAX_EVERY for session in sessions):
            raise Refusal(
                f"a schedule has up to {MAX_SESSIONS:,} duties, and {MAX_EVERY:,} sweeps a probe"
            )
        if len({session.key for session in sessions}) < len(sessions):
            raise Refusal("two duties have the same key")
        _check_times(
            schedule.gap_ms, schedule.timeout_ms, *(session.expected_ms for session in sessions)
        )
        self._check_targets([session.target for session in sessions], interface)
        return [_size(max(d.size_bytes, _least_bytes(d.target)), interface) for d in sessions]

    def check_priority(self, keys: Sequence[int]) -> list[int]:
        """Returns the keys."""
        if len(keys) > MAX_PRIORITY:
            raise Refusal(f"up to {MAX_PRIORITY} duties can be in doubt")
        return list(keys)

    def _check_targets(self, targets: Sequence[agent_pb2.Target], interface: Interface) -> None:
        if any(target.tos > 255 for target in targets):
            raise Refusal("a ToS is one byte")
        own = {ipaddress.IPv6Address(address).packed for address in interface.ipv6_addresses}
        segments = {segment for target in targets for segment in _visited(target, own)}
        destinations = {target.destination for target in targets if not target.segments}
        if destinations and not interface.address:
            raise EldmError(f"the interface {interface.name} has no IPv4 address")
        addresses: list[Address] = [
            *map(_ipv4, destinations),
            *map(ipaddress.IPv6Address, segments),
        ]
        for address in addresses:
            if reason := self.forbidden(address):
                raise Refusal(reason, grpc.StatusCode.PERMISSION_DENIED)


def _visited(target: agent_pb2.Target, own: set[bytes]) -> list[bytes]:
    """The IPv6 addresses that must be allowed."""
    count, odd_bytes = divmod(len(data := target.segments), SEGMENT_BYTES)
    if odd_bytes or (count == 1 and not target.via) or count > MAX_SEGMENTS:
        raise Refusal(f"a target has 2 to {MAX_SEGMENTS} segments, of {SEGMENT_BYTES} bytes each")
    visits = count - (not target.via)
    if target.stamps > max(IoamFields) * bool(count) or target.stamps * visits > TRACE_WORDS:
        raise Refusal(f"stamps are 1 or 2 words a segment, and {TRACE_WORDS} in all")
    segments = [data[at : at + SEGMENT_BYTES] for at in range(0, len(data), SEGMENT_BYTES)]
    if not target.via:
        return segments
    if len(target.via) != SEGMENT_BYTES or data[-SEGMENT_BYTES:] not in own:
        raise Refusal("`via` is an IPv6 address, for segments that end at the interface's own")
    return [target.via, *segments[:-1]]


def _least_bytes(target: agent_pb2.Target) -> int:
    visits = len(target.segments) // SEGMENT_BYTES - (not target.via)
    return packet_bytes(visits - 1, IoamFields(target.stamps)) if target.segments else 0


def _check_times(*times_ms: float) -> None:
    if not all(0 <= time_ms <= MAX_WAIT_MS for time_ms in times_ms):
        raise Refusal(f"the gap and the timeout are 0 to {MAX_WAIT_MS:,} ms")


def _size(size_bytes: int, interface: Interface) -> int:
    size = size_bytes or SMALLEST_PROBE_BYTES
    if not SMALLEST_PROBE_BYTES <= size <= LARGEST_PROBE_BYTES:
        raise Refusal(f"a probe has {SMALLEST_PROBE_BYTES} to {LARGEST_PROBE_BYTES:,} bytes")
    if size > interface.mtu:
        raise EldmError(f"{interface.name} has an MTU of {interface.mtu}, below {size}")
    return size


def parse_address(text: str) -> Address:
    """A destination, or a segment."""
    with suppress(ValueError):
        return ipaddress.IPv6Address(text)
    return _ipv4(text)


def _ipv4(text: str) -> ipaddress.IPv4Address:
    try:
        return ipaddress.IPv4Address(text)
    except ValueError:
        raise Refusal(f"{text[:50]!r} is not an IPv4 address") from None
