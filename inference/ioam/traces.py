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
from eldm.inference.parameters import LOW_PROBES
from eldm.planner.model import Flow
from eldm.topologies.model import Graph

SLACK_MS = 0.3
"""The agent cannot say to better than this when a probe left, and software stamps are as rough."""
_MOST_DRIFT = 1e-3
"""Between the agent's clock and a switch's. NTP slews either by up to 500 ppm."""
_NOISE_A_VISIT_MS = 0.02
"""Even a tour's quickest recent probe has waited about this long at each switch."""
_RATE_S = 1.5
"""Stamps this far apart are compared too. That shows a clock whose rate is off by 0.2%."""
_OFTEN = 0.15
"""A single step spoils a smaller share of the recent probes."""
_RECENT_PROBES = 32
"""The least of so many round trips is taken to have met no queue that comes and goes."""
_SPREADS = 3
"""Five exponential waits are all further from 0 than so many times their spread once in 5,000."""


class Reading(NamedTuple):
    """One probe's passage over a link and back. The link's first end is a, and its second b."""

    round_trip_ms: float
    lead_ms: float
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


class TourReader:
    """Reads the links that this tour is in charge of. Another may cross them too."""

    def __init__(self, tour: Flow, graph: Graph, links: Collection[int]) -> None:
        self._path, self._every = tour.path, list(_passages(tour.arcs(graph)))
        self._own = [passage for passage in self._every if passage.link in links]
        self.links = [passage.link for passage in self._own]
        self._last: Trace | None = None
        self.gap_s = math.inf
        """Between its latest two probes."""
        self._recent_ms: deque[float] = deque(maxlen=_RECENT_PROBES)
        self._doubted_until = dict.fromkeys(tour.path, -math.inf)
        self._doubted_share = dict.fromkeys(tour.path, 0.0)
        self._anchor: Trace | None = None
        self._astray: set[str] = set()
        """The switches that keep step from probe to probe, and not with the anchor."""
        self._strayed_once: set[str] = set()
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
        doubted = self._doubt(last, trace, readings)
        for switch, share in self._doubted_share.items():
            self._doubted_share[switch] = share + ((switch in doubted) - share) / _RECENT_PROBES
        if trace.rtt_ms + SLACK_MS >= WRAP_MS and not self._adds_up(trace):
            return {}
        return {
            passage.link: reading
            for passage, reading in readings.items()
            if doubted.isdisjoint(self._path[passage.out : passage.out + 2])
        }

    def doubted(self) -> list[str]:
        """The switches whose stamps have often been of no use of late."""
        most = max(self._doubted_share.values())
        return [
            name for name, share in self._doubted_share.items() if share > max(most / 2, _OFTEN)
        ]

    def _doubt(self, last: Trace, trace: Trace, readings: dict[_Passage, Reading]) -> set[str]:
        """The switches whose stamps on this probe are of no use."""
        # A step also falls between the two visits of every probe that is on its way by then.
        now, until = trace.sent_at, trace.sent_at + trace.rtt_ms / 1000
        self._doubted_until |= dict.fromkeys(
            self._out_of_step(last, trace, self._floor_ms()), until
        )
        if self._anchor and now - self._anchor.sent_at >= _RATE_S:
            astray = set(self._out_of_step(self._anchor, trace, min(self._recent_ms)))
            if max(trace.rtt_ms, self._anchor.rtt_ms) < min(self._recent_ms) + 10 * SLACK_MS:
                self._astray &= astray  # a late probe clears nobody
            self._astray |= astray & self._strayed_once
            self._strayed_once = astray
            self._anchor = trace
        doubted = self._astray | {name for name, at in self._doubted_until.items() if now <= at}
        for passage, reading in readings.items():
            ends = self._path[passage.out : passage.out + 2]
            if reading.round_trip_ms > trace.rtt_ms + SLACK_MS and doubted.isdisjoint(ends):
                self._doubted_until |= dict.fromkeys(ends, until)
        return doubted | {name for name, at in self._doubted_until.items() if now <= at}

    def _floor_ms(self) -> float:
        """A queue that has begun to stand is part of it, or a step could hide behind that."""
        latest_ms = list(self._recent_ms)[-LOW_PROBES:]
        spread_ms = max(latest_ms) - min(latest_ms)
        return max(min(self._recent_ms), min(latest_ms) - _SPREADS * spread_ms)

    def _out_of_step(self, earlier: Trace, trace: Trace, floor_ms: float) -> Iterator[str]:
        """A probe cannot reach a switch later than usual by more than it is late in all."""
        least_ms = min(floor_ms, earlier.rtt_ms)
        slack_ms = SLACK_MS + _NOISE_A_VISIT_MS * len(self._path)
        slack_ms += _MOST_DRIFT * 1000 * (trace.sent_at - earlier.sent_at)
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
        if arc ^ 1 in out:
            yield _Passage(arc >> 1, out[arc ^ 1], visit, from_a=bool(arc & 1))
        out[arc] = visit


def _reading(passage: _Passage, trace: Trace) -> Reading:
    stamps_ms, out, back = trace.stamps_ms, passage.out, passage.back
    there_ms, back_ms = stamps_ms[out + 1] - stamps_ms[out], stamps_ms[back + 1] - stamps_ms[back]
    round_trip_ms = (there_ms + back_ms + SLACK_MS) % WRAP_MS - SLACK_MS
    lead_ms, transit_ms = there_ms - round_trip_ms / 2, (math.nan, math.nan)
    if len(trace.transit_ms) == len(stamps_ms):
        transit_ms = trace.transit_ms[out], trace.transit_ms[back]
    if passage.from_a:
        return Reading(max(round_trip_ms, 0), lead_ms, transit_ms)
    return Reading(max(round_trip_ms, 0), -lead_ms, transit_ms[::-1])
