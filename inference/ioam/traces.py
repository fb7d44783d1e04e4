"""From the stamps of one tour to a reading of each link on it.

Say that a probe reaches u at 10 by u's clock and v at 523 by v's. Later it reaches v again at 560,
and u at 53. It was away from u for 43 ms, of which it spent 37 beyond v. So the link's round trip
is 6 ms, whatever the clocks say. And v's clock leads u's by 510, if both ways take as long.

No stamp is taken on trust. From one probe to the next, a switch's clock must keep step with the
agent's, as closely as the two probes' delays allow.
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
    """One probe's passage over a link and back. The link's first end is a, and its second b."""

    round_trip_ms: float
    offset_ms: float
    """By how much b's clock leads a's, if both ways took as long. Modulo `WRAP_MS`."""
    transit_ms: tuple[float, float]
    """Spent in a, on the way to b, and the reverse. Both are part of the round trip."""


@dataclass(frozen=True)
class _Passage:
    link: int
    out: int
    back: int
    """The visits from which the tour goes out over the link, and from which it comes back."""
    from_a: bool


def wrapped(time_ms: float) -> float:
    """The value nearest to 0, of those that stamps cannot tell from this one."""
    return (time_ms + WRAP_MS / 2) % WRAP_MS - WRAP_MS / 2


class TraceReader:
    """Reads the links that this tour is in charge of. Another may cross them too."""

    def __init__(self, tour: Flow, graph: Graph, links: Collection[int]) -> None:
        self._path, self._every = tour.path, list(_passages(tour.arcs(graph)))
        self._own = [passage for passage in self._every if passage.link in links]
        self.links = [passage.link for passage in self._own]
        self._last: Trace | None = None
        self.gap_s = math.inf
        """Between its latest two probes."""
        self._recent_ms: deque[float] = deque(maxlen=params.RECENT_PROBES)
        self._untrusted_until = dict.fromkeys(tour.path, -math.inf)
        self._untrusted_share = dict.fromkeys(tour.path, 0.0)
        self._anchor: Trace | None = None
        self._off_rate: set[str] = set()
        """The switches that keep step from probe to probe, and not with the anchor."""
        self._off_rate_once: set[str] = set()
        """It takes twice in a row. Once may be a step."""

    def read(self, trace: Trace) -> dict[int, Reading]:
        """By link, the readings that can be trusted. The first probe has nothing to go by."""
        last, visits = self._last, len(self._path)
        if len(trace.stamps_ms) != visits or (last and trace.sent_at <= last.sent_at):
            return {}
        self._last, self.gap_s = trace, trace.sent_at - last.sent_at if last else math.inf
        self._recent_ms.append(trace.rtt_ms)
        if last is None:
            self._anchor = trace
            return {}
        readings = {passage: _reading(passage, trace) for passage in self._own}
        untrusted = self._untrusted_on(last, trace, readings)
        for switch, share in self._untrusted_share.items():
            self._untrusted_share[switch] = (
                share + ((switch in untrusted) - share) / params.RECENT_PROBES
            )
        if trace.rtt_ms + params.TIMESTAMP_ERROR_MS >= WRAP_MS and not self._adds_up(trace):
            return {}
        return {
            passage.link: reading
            for passage, reading in readings.items()
            if untrusted.isdisjoint(self._path[passage.out : passage.out + 2])
        }

    def untrusted(self) -> list[str]:
        """The switches whose stamps have often been of no use of late."""
        most = max(self._untrusted_share.values())
        return [
            name
            for name, share in self._untrusted_share.items()
            if share > max(most / 2, params.UNTRUSTED_SHARE)
        ]

    def _untrusted_on(
        self, last: Trace, trace: Trace, readings: dict[_Passage, Reading]
    ) -> set[str]:
        """The switches whose stamps on this probe are of no use."""
        # A step also falls between the two visits of every probe that is on its way by then.
        now, until = trace.sent_at, trace.sent_at + trace.rtt_ms / 1000
        self._untrusted_until |= dict.fromkeys(
            self._out_of_step(last, trace, self._min_rtt_ms()), until
        )
        if self._anchor and now - self._anchor.sent_at >= params.RATE_CHECK_S:
            off_rate = set(self._out_of_step(self._anchor, trace, min(self._recent_ms)))
            if (
                max(trace.rtt_ms, self._anchor.rtt_ms)
                < min(self._recent_ms) + 10 * params.TIMESTAMP_ERROR_MS
            ):
                self._off_rate &= off_rate  # a late probe clears nobody
            self._off_rate |= off_rate & self._off_rate_once
            self._off_rate_once = off_rate
            self._anchor = trace
        untrusted = self._off_rate | {
            name for name, at in self._untrusted_until.items() if now <= at
        }
        for passage, reading in readings.items():
            ends = self._path[passage.out : passage.out + 2]
            if (
                reading.round_trip_ms > trace.rtt_ms + params.TIMESTAMP_ERROR_MS
                and untrusted.isdisjoint(ends)
            ):
                self._untrusted_until |= dict.fromkeys(ends, until)
        return untrusted | {name for name, at in self._untrusted_until.items() if now <= at}

    def _min_rtt_ms(self) -> float:
        """A queue that has begun to stand is part of it, or a step could hide behind that."""
        latest_ms = list(self._recent_ms)[-params.MIN_PROBES :]
        spread_ms = max(latest_ms) - min(latest_ms)
        return max(min(self._recent_ms), min(latest_ms) - params.MAX_SPREADS * spread_ms)

    def _out_of_step(self, earlier: Trace, trace: Trace, min_rtt_ms: float) -> Iterator[str]:
        """A probe cannot reach a switch later than usual by more than it is late in all."""
        least_ms = min(min_rtt_ms, earlier.rtt_ms)
        slack_ms = params.TIMESTAMP_ERROR_MS + params.NOISE_PER_VISIT_MS * len(self._path)
        slack_ms += params.MAX_CLOCK_SKEW * 1000 * (trace.sent_at - earlier.sent_at)
        low_ms, high_ms = least_ms - earlier.rtt_ms - slack_ms, trace.rtt_ms - least_ms + slack_ms
        for switch, before_ms, now_ms in zip(self._path, earlier.stamps_ms, trace.stamps_ms):
            if not low_ms <= wrapped(now_ms - before_ms) <= high_ms:
                yield switch

    def _adds_up(self, trace: Trace) -> bool:
        """On so long a tour, a link's round trip may have lost a whole second."""
        total_ms = sum(_reading(passage, trace).round_trip_ms for passage in self._every)
        return abs(trace.rtt_ms - total_ms) < WRAP_MS / 2


def _passages(arcs: list[int]) -> Iterator[_Passage]:
    out: dict[int, int] = {}
    for visit, arc in enumerate(arcs):
        if opposite(arc) in out:
            yield _Passage(link_of(arc), out[opposite(arc)], visit, from_a=is_backward(arc))
        out[arc] = visit


def _reading(passage: _Passage, trace: Trace) -> Reading:
    stamps_ms, out, back = trace.stamps_ms, passage.out, passage.back
    there_ms, back_ms = stamps_ms[out + 1] - stamps_ms[out], stamps_ms[back + 1] - stamps_ms[back]
    round_trip_ms = (
        there_ms + back_ms + params.TIMESTAMP_ERROR_MS
    ) % WRAP_MS - params.TIMESTAMP_ERROR_MS
    offset_ms, transit_ms = there_ms - round_trip_ms / 2, (math.nan, math.nan)
    if len(trace.transit_ms) == len(stamps_ms):
        transit_ms = trace.transit_ms[out], trace.transit_ms[back]
    if passage.from_a:
        return Reading(max(round_trip_ms, 0), offset_ms, transit_ms)
    return Reading(max(round_trip_ms, 0), -offset_ms, transit_ms[::-1])
