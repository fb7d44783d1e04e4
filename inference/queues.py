"""Queues that come and go: where they are, from which probes are late, and their mean waits.

Being late is located by counts, which a stray spike cannot sway. The size is then taken from
means, because means add up along a path, and medians and percentiles do not.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eldm.inference.arrays import Flags, Floats, Sparse, row_of
from eldm.inference.floors import Floors
from eldm.inference.flows import FlowSet
from eldm.inference.locating import Cause, locate
from eldm.inference.tuning import LOW_PROBES, RECUR_S, STRAY_SHARE, Caution
from eldm.inference.window import Window

PROBES_FOR_P95 = 20
"""With fewer, the 95th percentile lies beyond the slowest probe."""
_MOSTLY = 1 / 3
"""A standing queue with this share of late probes is also moving. Strays are far fewer."""


@dataclass(frozen=True)
class Queue:
    """A cause of late probes. Its figures are above the baseline, or without one, the floor."""

    cause: Cause
    mean_ms: float
    stderr_ms: float
    wait_ms: float
    """The part of the mean that is above the floor."""
    p95_ms: float
    deviation_ms: float
    """Both are NaN unless enough probes meet this queue and no other."""


@dataclass(frozen=True)
class Queues:
    """What the late probes show."""

    found: tuple[Queue, ...]
    late_share: Floats
    """For each flow."""
    watched: Floats
    """For each flow, the most probes that any view had of it."""


def find_queues(
    flows: FlowSet,
    window: Window,
    floors: Floors,
    lift_ms: Floats,
    standing: Sequence[int],
    late_ms: float,
    caution: Caution,
) -> Queues:
    """`lift_ms` is each flow's floor less its baseline, and `standing` the arcs that are lifted."""
    wait_ms = window.rtt_ms - floors.rtt_ms[window.flow]
    answered, late = ~np.isnan(wait_ms), wait_ms > late_ms
    witnesses = _witnesses(floors, lift_ms, late_ms)[window.flow] & answered
    views = [window.counts(late, view * witnesses) for view in window.views]
    watched = np.max([view.sent for view in views], axis=0)
    causes = [
        replace(cause, proven=cause.proven and _recurs(flows, cause, window, wait_ms * late))
        for cause in locate(flows.matrix, views, STRAY_SHARE, caution).causes
    ]

    counts = window.counts(late, answered)
    placed = {column for cause in causes for column in cause.columns}
    if rest := [arc for arc in standing if arc not in placed]:
        crossing = flows.by_column[rest]
        marked, sent = crossing @ counts.marked, crossing @ counts.sent
        often = np.flatnonzero(marked >= np.maximum(_MOSTLY * sent, LOW_PROBES))
        moving = [(rest[at], float(marked[at] / sent[at])) for at in often]
        causes += [Cause((arc,), share, np.inf, True, True) for arc, share in moving]
    late_share = window.mean(late, answered)
    if not causes:
        return Queues((), late_share, watched)

    # A small lift is the drift of many links together, and belongs to no queue.
    lift_ms = np.where(floors.queued | (lift_ms > late_ms), np.nan_to_num(lift_ms), 0)
    flow_wait_ms = np.nan_to_num(window.mean(wait_ms, answered))
    variance = np.nan_to_num(window.mean((wait_ms - flow_wait_ms[window.flow]) ** 2, answered))
    columns = list(dict.fromkeys([*(c.columns[0] for c in causes), *standing, *flows.calibrations]))
    design = flows.by_column[columns]
    solve = np.linalg.pinv(_normal(design, counts.sent), hermitian=True)  # least squares
    means = solve @ (design @ (counts.sent * (flow_wait_ms + lift_ms)))
    waits = solve @ (design @ (counts.sent * flow_wait_ms))
    spread = solve @ _normal(design, counts.sent * variance) @ solve

    alone = (np.array(columns) < flows.graph.arcs) @ design == 1
    excess_ms = wait_ms + lift_ms[window.flow]
    queues = []
    for at, cause in enumerate(causes):
        own = np.isin(window.flow, row_of(design, at)) & alone[window.flow] & answered
        p95_ms, deviation_ms = _shape(excess_ms[own], window.weight[own])
        stderr_ms = float(np.sqrt(max(spread[at, at], 0)))
        mean_ms, wait = max(float(means[at]), 0), max(float(waits[at]), 0)
        queues.append(Queue(cause, mean_ms, stderr_ms, wait, p95_ms, deviation_ms))
    return Queues(tuple(queues), late_share, watched)


def _recurs(flows: FlowSet, cause: Cause, window: Window, wait_ms: Floats) -> bool:
    """One stall holds up many probes at once. Of a queue's wait, no moment has the most."""
    if window.sent_at is None:
        return True
    own = np.isin(window.flow, row_of(flows.by_column, cause.columns[0])) & (wait_ms > 0)
    order = np.argsort(window.sent_at[own])
    times, total = (
        window.sent_at[own][order],
        np.cumsum([0, *(wait_ms * window.weight)[own][order]]),
    )
    within = total[np.searchsorted(times, times + RECUR_S / 2)] - total[:-1]
    return bool(within.max(initial=0) < (1 - _MOSTLY) * total[-1])


def _witnesses(floors: Floors, lift_ms: Floats, late_ms: float) -> Flags:
    """The flows whose late probes can be compared.

    A full queue may empty for an instant. A flow that sees that has a low floor, and nearly all
    its probes are late. One that misses it has a high floor, and none. So the second must not
    clear the link, and without a baseline to tell which flows those are, the first must not count.
    """
    if not floors.queued.any():
        return np.ones(len(lift_ms), bool)
    dipped = floors.queued & (floors.median_ms - floors.low_ms < late_ms)
    held_up = ~floors.queued & (lift_ms > 2 * late_ms)
    return ~held_up & ~(dipped & ~(lift_ms > -2 * late_ms))


def _normal(design: Sparse, weight: Floats) -> Floats:
    return np.asarray((design.multiply(weight).tocsr() @ design.T).toarray())


def _shape(excess_ms: Floats, weight: Floats) -> tuple[float, float]:
    """The 95th percentile and the standard deviation."""
    if len(excess_ms) < PROBES_FOR_P95:
        return np.nan, np.nan
    order = np.argsort(excess_ms)
    reached = np.cumsum(weight[order]) >= (0.95 - 1e-9) * weight.sum()
    mean_ms = np.average(excess_ms, weights=weight)
    deviation_ms = np.sqrt(np.average((excess_ms - mean_ms) ** 2, weights=weight))
    return float(excess_ms[order][reached.argmax()]), float(deviation_ms)
