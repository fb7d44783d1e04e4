"""Checks a caller's request against the agent's limits, before anything is sent."""

from collections.abc import Sequence
from typing import NamedTuple

import grpc

from eldm.agents import agent_pb2
from eldm.agents.sender.encapsulation import encapsulation_for
from eldm.agents.sender.encapsulation.base import Address, Encapsulation, Refusal
from eldm.agents.sender.encapsulation.echo import Echo
from eldm.agents.sender.interface import Interface
from eldm.common.errors import EldmError
from eldm.common.values import Prefix
from eldm.planner.options import LARGEST_PROBE_BYTES, SMALLEST_PROBE_BYTES

MAX_PROBES_PER_ROUND = 2_000_000
MAX_SESSIONS = 200_000
MAX_PRIORITY = 256
MAX_EVERY = 1000
MAX_WAIT_MS = 3_600_000


class Session(NamedTuple):
    """One target to probe, once it has been checked. The API's message for it is `Duty`."""

    encapsulation: type[Encapsulation]
    target: agent_pb2.Target
    size_bytes: int
    every: int = 1
    """The target is probed once in this many sweeps."""
    expected_ms: float = 0.0
    """The likely round trip, which sets the first timeout, or 0 if that is not known."""


class Limits:
    """Refuses requests that are too large, or that would probe outside what is allowed."""

    def __init__(self, allowed: Sequence[Prefix], labels: Sequence[range] = ()) -> None:
        self._allowed, self._labels = allowed, labels

    def forbidden(self, address: Address | int) -> str | None:
        """Return the reason why an address or an MPLS label may not be used, or None if it may."""
        if isinstance(address, int):
            if any(address in labels for labels in self._labels):
                return None
            return f"the agent may not send the label {address}; start it with --allow-labels"
        if any(address in prefix for prefix in self._allowed):
            return None
        return f"the agent may not probe {address}; start it with --allow for that prefix"

    def check_round(self, request: agent_pb2.ProbeRequest, interface: Interface) -> list[Session]:
        """Check the request of a Probe call, and return a session for each of its targets."""
        if not 0 < request.count * len(request.targets) <= MAX_PROBES_PER_ROUND:
            raise Refusal(f"a round has 1 to {MAX_PROBES_PER_ROUND:,} probes")
        _check_times(request.gap_ms, request.timeout_ms or -1)
        if any(encapsulation_for(target) is not Echo for target in request.targets):
            raise Refusal("only the Watch call takes segments and labels")
        self._check_targets(request.targets, interface)
        return [Session(Echo, x, _size(request.size_bytes, interface)) for x in request.targets]

    def check_schedule(
        self, schedule: agent_pb2.Schedule, interface: Interface
    ) -> dict[int, Session]:
        """Check a schedule from a Watch call, and return its sessions by key."""
        asked, sessions = schedule.duties, {}
        if len(asked) > MAX_SESSIONS or any(x.every > MAX_EVERY for x in asked):
            raise Refusal(
                f"a schedule has up to {MAX_SESSIONS:,} duties, and {MAX_EVERY:,} sweeps a probe"
            )
        if len({x.key for x in asked}) < len(asked):
            raise Refusal("two duties have the same key")
        _check_times(schedule.gap_ms, schedule.timeout_ms, *(x.expected_ms for x in asked))
        self._check_targets([x.target for x in asked], interface)
        for x in asked:
            kind = encapsulation_for(x.target)
            size_bytes = _size(max(x.size_bytes, kind.min_bytes(x.target)), interface)
            sessions[x.key] = Session(kind, x.target, size_bytes, x.every or 1, x.expected_ms)
        return sessions

    def check_priority(self, keys: Sequence[int]) -> list[int]:
        """Check the keys of the sessions that are to get extra probes, and return them."""
        if len(keys) > MAX_PRIORITY:
            raise Refusal(f"up to {MAX_PRIORITY} keys can be in `in_doubt`")
        return list(keys)

    def _check_targets(self, targets: Sequence[agent_pb2.Target], interface: Interface) -> None:
        if any(target.tos > 255 for target in targets):
            raise Refusal("a ToS is one byte")
        for kind in dict.fromkeys(map(encapsulation_for, targets)):
            own = [target for target in targets if encapsulation_for(target) is kind]
            for address in kind.check(own, interface):
                if reason := self.forbidden(address):
                    raise Refusal(reason, grpc.StatusCode.PERMISSION_DENIED)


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
