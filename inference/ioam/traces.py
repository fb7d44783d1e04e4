"""Turns one probe's IOAM timestamps into a reading of each link that it crossed both ways.

Say that a probe reaches u at 10 by u's clock, and v at 523 by v's. Later it reaches v again at 560,
and u at 53. It was away from u for 43 ms, of which it spent 37 beyond v. So the link's round trip
is 6 ms, whatever the clocks say. If both directions take as long, v's clock is 510 ms ahead of u's.

Every timestamp is checked. From one probe to the next, a switch's clock must advance as much as the
agent's, to within what the two probes' delays allow.
"""

import math
from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from eldm.common.traces import WRAP_MS, Trace
from eldm.inference import parameters as params
from eldm.planner.model import Flow
from eldm.topologies.arcs import is_backward, link_of, opposite
from eldm.topologies.model import Graph


class Reading(NamedTuple):
    """One probe's measurement of one link, whose first end is a and whose second end is b."""

    round_trip_ms: float
    offset_ms: float
    """How far b's clock is ahead of a's, if both directions took as long. Modulo `WRAP_MS`."""
    transit_ms: tuple[float, float]
    """The time in a on the way to b, and in b on the way to a. The round trip includes both."""


@dataclass(frozen=True)
class _Passage:
    """Where in a tour one link is crossed, out and back."""

    link: int
    out: int
    back: int
    """The positions in the tour's path from which it crosses the link, out and back."""
    from_a: bool


def wrapped(time_ms: float) -> float:
    """Reduce a time difference modulo `WRAP_MS`, the timestamps' period, to the value nearest 0."""
    return (time_ms + WRAP_MS / 2) % WRAP_MS - WRAP_MS / 2


class TraceReader:
    """Reads some links from one tour's traces, and tracks which switches' clocks to trust."""

    def __init__(self, tour: Flow, graph: Graph, links: Collection[int]) -> None:
        self._path, self._every = tour.path, list(_passages(tour.arcs(graph)))
        self._own = [passage for passage in self._every if passage.link in links]
        self.links = [passage.link for passage in self._own]
        self._last: Trace | None = None
        self.gap_s = math.inf
        """The time between the tour's latest two probes."""
        self._latest_ms: deque[float] = deque(maxlen=params.MIN_PROBES)
        """The latest round trips. Extra probes are merged, so that these outlast one burst."""
        self._recent_ms: deque[float] = deque(maxlen=params.RECENT_PROBES)
        """The least round trip in each of the latest bunches of probes."""
        self._latest_at = self._bunch_at = -math.inf
        self._untrusted_until = dict.fromkeys(tour.path, -math.inf)
        self._untrusted_share = dict.fromkeys(tour.path, 0.0)
        self._anchor: Trace | None = None
        self._off_rate: set[str] = set()
        """The switches whose clocks agree between consecutive probes, but run at a wrong rate."""
        self._off_rate_once: set[str] = set()
        """The switches that failed the last rate check. One failure may be only a clock step."""

    def read(self, trace: Trace) -> dict[int, Reading]:
        """Return the trustworthy readings in a trace, by link.

        The first trace gives none, because there is no earlier trace to check it against.
        """
        last, visits = self._last, len(self._path)
        if len(trace.stamps_ms) != visits or (last and trace.sent_at <= last.sent_at):
            return {}
        self._last, self.gap_s = trace, trace.sent_at - last.sent_at if last else math.inf
        if trace.sent_at - self._latest_at >= params.STEP_S / params.MIN_PROBES:
            self._latest_at = trace.sent_at
            self._latest_ms.append(trace.rtt_ms)
        self._latest_ms[-1] = min(self._latest_ms[-1], trace.rtt_ms)
        if trace.sent_at - self._bunch_at >= params.BUNCH_S:
            self._bunch_at = trace.sent_at
            self._recent_ms.append(trace.rtt_ms)
        self._recent_ms[-1] = min(self._recent_ms[-1], trace.rtt_ms)
        if last is None:
            self._anchor = trace
            return {}
        readings = {passage: _reading(passage, trace) for passage in self._own}
        untrusted = self._untrusted_on(last, trace, readings)
        for switch, share in self._untrusted_share.items():
            self._untrusted_share[switch] += ((switch in untrusted) - share) / params.RECENT_PROBES
        if trace.rtt_ms + params.TIMESTAMP_ERROR_MS >= WRAP_MS and not self._adds_up(trace):
            return {}
        return {
            passage.link: reading
            for passage, reading in readings.items()
            if untrusted.isdisjoint(self._path[passage.out : passage.out + 2])
        }

    def untrusted(self) -> list[str]:
        """Return the switches whose recent timestamps have often failed the checks."""
        least = max(max(self._untrusted_share.values()) / 2, params.UNTRUSTED_SHARE)
        return [name for name, share in self._untrusted_share.items() if share > least]

    def _untrusted_on(
        self, last: Trace, trace: Trace, readings: dict[_Passage, Reading]
    ) -> set[str]:
        """Return the switches whose timestamps in this trace fail the checks."""
        # A clock step also spoils every probe that is in flight when it happens.
        now, until = trace.sent_at, trace.sent_at + trace.rtt_ms / 1000
        error_ms, floor_ms = params.TIMESTAMP_ERROR_MS, self._floor_ms()
        # A new standing queue counts as part of the floor, or a clock step could pass for it.
        latest_ms = self._latest_ms
        standing_ms = min(latest_ms) - params.MAX_SPREADS * (max(latest_ms) - min(latest_ms))
        jumped = self._out_of_step(last, trace, max(floor_ms, standing_ms))
        self._untrusted_until |= dict.fromkeys(jumped, until)
        if self._anchor and now - self._anchor.sent_at >= params.RATE_CHECK_S:
            off_rate = set(self._out_of_step(self._anchor, trace, floor_ms))
            if max(trace.rtt_ms, self._anchor.rtt_ms) < min(self._recent_ms) + 10 * error_ms:
                self._off_rate &= off_rate  # a delayed probe cannot clear a switch
            self._off_rate |= off_rate & self._off_rate_once
            self._off_rate_once, self._anchor = off_rate, trace
        untrusted = self._off_rate | {x for x, at in self._untrusted_until.items() if now <= at}
        for passage, reading in readings.items():
            ends = self._path[passage.out : passage.out + 2]
            if reading.round_trip_ms > trace.rtt_ms + error_ms and untrusted.isdisjoint(ends):
                self._untrusted_until |= dict.fromkeys(ends, until)
        return untrusted | {name for name, at in self._untrusted_until.items() if now <= at}

    def _floor_ms(self) -> float:
        """Return a lower bound on the tour's round trip with every intermittent queue empty.

        On a long and busy tour, even the fastest recent probe has waited somewhere. The wider the
        fast probes are spread, the further below them the floor may be.
        """
        ranked_ms = sorted(self._recent_ms)
        low_ms = ranked_ms[min(max(len(ranked_ms) // 4, 2), len(ranked_ms) - 1)]
        return ranked_ms[0] - params.FLOOR_SPREADS * (low_ms - ranked_ms[0])

    def _out_of_step(self, earlier: Trace, trace: Trace, min_rtt_ms: float) -> Iterator[str]:
        """Yield the switches whose clocks did not advance as the agent's did between two probes.

        A probe's delay on reaching a switch cannot exceed its delay over the whole tour.
        """
        least_ms = min(min_rtt_ms, earlier.rtt_ms)
        slack_ms = params.TIMESTAMP_ERROR_MS
        slack_ms += params.MAX_CLOCK_SKEW * 1000 * (trace.sent_at - earlier.sent_at)
        low_ms, high_ms = least_ms - earlier.rtt_ms - slack_ms, trace.rtt_ms - least_ms + slack_ms
        for switch, before_ms, now_ms in zip(self._path, earlier.stamps_ms, trace.stamps_ms):
            if not low_ms <= wrapped(now_ms - before_ms) <= high_ms:
                yield switch

    def _adds_up(self, trace: Trace) -> bool:
        """Return whether the links' round trips add up to the tour's.

        Timestamps wrap, so on a very slow tour a link's round trip can be short by a whole period.
        """
        total_ms = sum(_reading(passage, trace).round_trip_ms for passage in self._every)
        return abs(trace.rtt_ms - total_ms) < WRAP_MS / 2


def _passages(arcs: list[int]) -> Iterator[_Passage]:
    """Yield each link that a tour crosses in both directions."""
    out: dict[int, int] = {}
    for visit, arc in enumerate(arcs):
        if opposite(arc) in out:
            yield _Passage(link_of(arc), out[opposite(arc)], visit, from_a=is_backward(arc))
        out[arc] = visit


def _reading(passage: _Passage, trace: Trace) -> Reading:
    """Compute one link's round trip and apparent clock offset from four timestamps."""
    stamps_ms, out, back = trace.stamps_ms, passage.out, passage.back
    there_ms, back_ms = stamps_ms[out + 1] - stamps_ms[out], stamps_ms[back + 1] - stamps_ms[back]
    error_ms = params.TIMESTAMP_ERROR_MS
    round_trip_ms = (there_ms + back_ms + error_ms) % WRAP_MS - error_ms
    offset_ms, transit_ms = there_ms - round_trip_ms / 2, (math.nan, math.nan)
    if len(trace.transit_ms) == len(stamps_ms):
        transit_ms = trace.transit_ms[out], trace.transit_ms[back]
    if passage.from_a:
        return Reading(max(round_trip_ms, 0), offset_ms, transit_ms)
    return Reading(max(round_trip_ms, 0), -offset_ms, transit_ms[::-1])
