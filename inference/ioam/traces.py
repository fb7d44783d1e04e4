"""Turns a probe's IOAM timestamps into a reading of each link that it crossed both ways.

Say that a probe reaches u at 10 by u's clock, and v at 523 by v's. Later it reaches v again at 560,
and u at 53. It was away from u for 43 ms, of which it spent 37 beyond v. So the link's round trip
is 6 ms, whatever the clocks say. If both directions take as long, v's clock is 510 ms ahead of u's.

Every timestamp is checked. From one probe to the next, a switch's clock must advance as much as the
agent's, to within what the two probes' delays allow.

The state of all tours is kept in arrays, so that one call reads a trace of each of many tours.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from eldm.common.batches import Traces, with_width
from eldm.common.traces import WRAP_MS
from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, ranges
from eldm.planner.model import Flow
from eldm.topologies.arcs import is_backward, link_of, opposite
from eldm.topologies.model import Graph

_Ms = TypeVar("_Ms", float, Floats)


class Readings(NamedTuple):
    """Measurements of links. Each link's first end is called a, and its second end b."""

    link: Indices
    is_trusted: Flags
    """Whether the timestamps passed the checks. If not, the figures below mean nothing."""
    round_trip_ms: Floats
    offset_ms: Floats
    """How far b's clock is ahead of a's, if both directions took as long. Modulo `WRAP_MS`."""
    transit_ms: Floats
    """In two rows: the time in a on the way to b, and in b on the way to a. NaN if unknown."""
    trace: Indices
    """The position of the trace that each reading is from."""

    def among(self, chosen: Flags) -> "Readings":
        """Return the flagged readings."""
        return Readings._make(column[..., chosen] for column in self)


def wrapped(time_ms: _Ms) -> _Ms:
    """Reduce a time difference modulo `WRAP_MS`, the timestamps' period, to the value nearest 0."""
    return time_ms - WRAP_MS * np.rint(time_ms / WRAP_MS)  # type: ignore[no-any-return]


class _Ring:
    """For each tour, the least round trip in each of its latest spans of time."""

    def __init__(self, tours: int, size: int, span_s: float) -> None:
        self.least_ms, self._span_s = np.full((tours, size), np.nan), span_s
        self.count, self._began_at = np.zeros(tours, np.intp), np.full(tours, -np.inf)

    def add(self, tours: Indices, sent_at: Floats, rtt_ms: Floats) -> Floats:
        """Add a probe of each of these tours. Return their rows, sorted, with any NaN last."""
        is_new = sent_at - self._began_at[tours] >= self._span_s
        self._began_at[tours[is_new]] = sent_at[is_new]
        self.count[tours] = count = self.count[tours] + is_new
        place = tours, count % self.least_ms.shape[1]
        self.least_ms[place] = np.where(is_new, rtt_ms, np.minimum(self.least_ms[place], rtt_ms))
        return np.sort(self.least_ms[tours], axis=1)


class _Reference:
    """For each tour, an earlier trace to compare the next one with."""

    def __init__(self, tours: int, width: int) -> None:
        self.sent_at, self.rtt_ms = np.full(tours, -np.inf), np.zeros(tours)
        self.stamps_ms = np.zeros((tours, width))

    def keep(self, traces: Traces) -> None:
        self.sent_at[traces.key], self.rtt_ms[traces.key] = traces.sent_at, traces.rtt_ms
        self.stamps_ms[traces.key] = traces.stamps_ms

    def out_of_step(self, traces: Traces, min_rtt_ms: Floats) -> Flags:
        """Flag the visits at which the switch's clock did not advance as the agent's did.

        A probe's delay on reaching a switch cannot exceed its delay over the whole tour.
        """
        earlier_ms, elapsed_s = self.rtt_ms[traces.key], traces.sent_at - self.sent_at[traces.key]
        slack_ms = params.TIMESTAMP_ERROR_MS + params.MAX_CLOCK_SKEW * 1000 * elapsed_s
        least_ms = np.minimum(min_rtt_ms, earlier_ms) - slack_ms
        change_ms = wrapped(traces.stamps_ms - self.stamps_ms[traces.key])
        is_in_step = change_ms >= (least_ms - earlier_ms)[:, None]
        return np.asarray(~(is_in_step & (change_ms <= (traces.rtt_ms - least_ms)[:, None])))


class TraceReader:
    """Reads links from the traces of some tours, and tracks which switches' clocks to trust.

    A tour is named by its position in `tours`, and is read only for its `own` links. Each tour
    judges each of its switches by itself, and such a pair of tour and switch is called a *clock*.
    """

    def __init__(self, graph: Graph, tours: Sequence[Flow], own: Sequence[Collection[int]]) -> None:
        count, width = len(tours), max((len(tour.path) for tour in tours), default=0)
        self.visits = np.array([len(tour.path) for tour in tours], np.intp)
        clocks: dict[tuple[int, str], int] = {}
        self._clock = np.full((count, width), -1)
        """The clock of each visit. Places beyond a tour's end have -1, which is a spare one."""
        for at, tour in enumerate(tours):
            own_clocks = [clocks.setdefault((at, name), len(clocks)) for name in tour.path]
            self._clock[at, : len(tour.path)] = own_clocks
        self._clock_keys = list(clocks)
        self._every = [list(_passages(tour.arcs(graph))) for tour in tours]
        chosen = [[x for x in every if x[0] in links] for every, links in zip(self._every, own)]
        self._first = np.cumsum([0, *map(len, chosen)])
        self._passages = (
            np.array([x for own in chosen for x in own], np.intp).reshape(-1, 4).T.copy()
        )

        self.gap_s = np.full(count, np.inf)
        """The time between each tour's latest two probes."""
        self._last, self._anchor = _Reference(count, width), _Reference(count, width)
        # Extra probes are merged, so that the latest round trips outlast one burst.
        self._latest = _Ring(count, params.MIN_PROBES, params.STEP_S / params.MIN_PROBES)
        self._recent = _Ring(count, params.RECENT_PROBES, params.BUNCH_S)
        self._untrusted_until = np.full(len(clocks) + 1, -np.inf)
        self._untrusted_share = np.zeros(len(clocks) + 1)
        self._off_rate, self._off_rate_once = np.zeros((2, len(clocks) + 1), bool)
        """The clocks that run at a wrong rate, and those that failed the last check of that. One
        failure may be only a step.
        """

    def links_of(self, tours: Indices) -> tuple[Indices, Indices]:
        """Return the own links of these tours, and for each the position of its tour among them."""
        passages, position = ranges(self._first[tours], self._first[tours + 1])
        return self._passages[0, passages], position

    def read(self, traces: Traces) -> Readings:
        """Read at most one trace of each tour. Their keys are the tours' positions.

        A tour's first trace is not trusted, because there is no earlier one to check it against.
        """
        tours, width = traces.key, self._clock.shape[1]
        stamps_ms, transit_ms = (
            with_width(x, width) for x in (traces.stamps_ms, traces.transit_ms)
        )
        passages, trace = ranges(self._first[tours], self._first[tours + 1])
        link, out, back, from_a = self._passages[:, passages]
        out, back = out + width * trace, back + width * trace
        round_trip_ms, offset_ms = _readings(stamps_ms.ravel(), out, back)
        offset_ms *= 2 * from_a - 1
        spent_ms = transit_ms.ravel()[np.where(from_a, [out, back], [back, out])]

        before = self._last.sent_at[tours]
        is_valid = (traces.visits == self.visits[tours]) & (traces.sent_at > before)
        is_checked = is_valid & (before > -np.inf)
        shape = traces.visits, traces.has_transit
        fitted = Traces(tours, traces.sent_at, traces.rtt_ms, *shape, stamps_ms, transit_ms)
        is_sound = self._check(fitted, is_valid, is_checked)
        clocks = self._clock[tours].ravel()
        ends = clocks[out], clocks[out + 1]
        is_trusted = is_checked[trace] & is_sound[out] & is_sound[out + 1]
        too_long = round_trip_ms > (traces.rtt_ms + params.TIMESTAMP_ERROR_MS)[trace]
        if (too_long := too_long & is_trusted).any():
            for end in ends:
                self._untrusted_until[end[too_long]] = _returned_at(traces)[trace[too_long]]
            is_sound &= self._untrusted_until[clocks] < traces.sent_at.repeat(width)
            is_trusted &= is_sound[out] & is_sound[out + 1]
        counted = is_checked.repeat(width)
        share = self._untrusted_share[clocks[counted]]
        share += (~is_sound[counted] - share) / params.RECENT_PROBES
        self._untrusted_share[clocks[counted]] = share
        for at in np.flatnonzero(traces.rtt_ms + params.TIMESTAMP_ERROR_MS >= WRAP_MS).tolist():
            is_trusted[trace == at] &= self._adds_up(tours[at], stamps_ms[at], traces.rtt_ms[at])
        return Readings(link, is_trusted, round_trip_ms, offset_ms, spent_ms, trace)

    def _check(self, every: Traces, is_valid: Flags, is_checked: Flags) -> Flags:
        """Take in the valid traces, and flag the visits of all whose clocks can be trusted."""
        is_whole = bool(is_checked.all())
        traces = every if is_whole else every.among(is_valid)
        self.gap_s[traces.key] = traces.sent_at - self._last.sent_at[traces.key]
        latest_ms, recent_ms = (
            ring.add(traces.key, traces.sent_at, traces.rtt_ms)
            for ring in (self._latest, self._recent)
        )
        if is_whole:
            self._find_steps(traces, latest_ms, recent_ms)
        else:
            has_earlier = is_checked[is_valid]
            self._anchor.keep(traces.among(~has_earlier))
            self._find_steps(
                every.among(is_checked), latest_ms[has_earlier], recent_ms[has_earlier]
            )
        self._last.keep(traces)
        clocks = self._clock[every.key]
        is_sound = (self._untrusted_until[clocks] < every.sent_at[:, None]) & ~self._off_rate[
            clocks
        ]
        return np.asarray(is_sound.ravel())

    def _find_steps(self, traces: Traces, latest_ms: Floats, recent_ms: Floats) -> None:
        """Note the clocks that have jumped since the last trace, or that run at a wrong rate."""
        # On a long and busy tour, even the fastest recent probe has waited somewhere. The wider the
        # fast probes are spread, the further below them the true minimum may be.
        count = np.minimum(self._recent.count[traces.key], params.RECENT_PROBES)
        quartile = np.minimum(np.maximum(count // 4, 2), count - 1)
        least_ms, low_ms = recent_ms[:, 0], recent_ms[np.arange(len(count)), quartile]
        floor_ms = least_ms - params.FLOOR_SPREADS * (low_ms - least_ms)
        # A new standing queue counts as part of the minimum, or a clock step could pass for it.
        spread_ms = np.fmax.reduce(latest_ms, axis=1) - latest_ms[:, 0]
        standing_ms = latest_ms[:, 0] - params.MAX_SPREADS * spread_ms
        clocks = self._clock[traces.key]
        jumped = self._last.out_of_step(traces, np.maximum(floor_ms, standing_ms)) & (clocks >= 0)
        if jumped.any():  # a clock step also spoils every probe that is in flight when it happens
            self._untrusted_until[clocks[jumped]] = _returned_at(traces)[np.nonzero(jumped)[0]]

        is_due = traces.sent_at - self._anchor.sent_at[traces.key] >= params.RATE_CHECK_S
        if is_due.any():
            due, clocks = traces.among(is_due), clocks[is_due]
            is_off = np.zeros(len(self._off_rate), bool)
            is_off[clocks[self._anchor.out_of_step(due, floor_ms[is_due])]] = True
            slower_ms = np.maximum(due.rtt_ms, self._anchor.rtt_ms[due.key])
            # A delayed probe cannot clear a switch.
            cleared = clocks[slower_ms < least_ms[is_due] + 10 * params.TIMESTAMP_ERROR_MS]
            self._off_rate[cleared] &= is_off[cleared]
            self._off_rate[clocks] |= is_off[clocks] & self._off_rate_once[clocks]
            self._off_rate_once[clocks] = is_off[clocks]
            self._anchor.keep(due)

    def untrusted(self) -> list[str]:
        """Return the switches whose recent timestamps have often failed the checks."""
        shares = np.append(self._untrusted_share[:-1], 0)[self._clock]
        least = np.maximum(shares.max(axis=1, initial=0) / 2, params.UNTRUSTED_SHARE)
        return sorted(
            {self._clock_keys[x][1] for x in self._clock[shares > least[:, None]].tolist()}
        )

    def _adds_up(self, tour: int, stamps_ms: Floats, rtt_ms: float) -> bool:
        """Return whether the links' round trips add up to the tour's.

        Timestamps wrap, so on a very slow tour a link's round trip can be short by a whole period.
        """
        _, out, back, _ = np.array(self._every[tour]).T
        return bool(abs(rtt_ms - _readings(stamps_ms, out, back)[0].sum()) < WRAP_MS / 2)


def _returned_at(traces: Traces) -> Floats:
    return traces.sent_at + traces.rtt_ms / 1000


def _passages(arcs: list[int]) -> Iterator[tuple[int, int, int, bool]]:
    """Yield each link that a tour crosses in both directions.

    With it come the positions in the tour's path from which it crosses the link, out and back, and
    whether it goes out from the link's first end.
    """
    out: dict[int, int] = {}
    for visit, arc in enumerate(arcs):
        if opposite(arc) in out:
            yield link_of(arc), out[opposite(arc)], visit, is_backward(arc)
        out[arc] = visit


def _readings(stamps_ms: Floats, out: Indices, back: Indices) -> tuple[Floats, Floats]:
    """Compute each link's round trip, and its far end's clock offset, from four timestamps."""
    there_ms, back_ms = stamps_ms[out + 1] - stamps_ms[out], stamps_ms[back + 1] - stamps_ms[back]
    both_ms = there_ms + back_ms
    both_ms -= WRAP_MS * np.floor((both_ms + params.TIMESTAMP_ERROR_MS) / WRAP_MS)
    return np.maximum(both_ms, 0), there_ms - both_ms / 2
