"""Cycles of stamped links. Round a cycle the clocks cancel, and what is left is its delay.

That is all that loops could tell, so it gives the same one-way split and the same baseline. And it
lends a congested link the clocks of the quiet way round.
"""

import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from eldm.inference.arrays import Floats
from eldm.inference.ioam.links import IoamLinks
from eldm.inference.ioam.traces import wrapped
from eldm.inference.linear.fit import Fit, ValidityIntervals
from eldm.inference.linear.loops import LoopFinder
from eldm.inference.linear.system import System
from eldm.topologies.arcs import forward_arc, is_backward, link_of


def system_with(system: System, cycles: Iterable[list[int]]) -> System:
    """The system's independent walks, and after them the cycles."""
    walks = [system.walks[at] for at in system.independent.tolist()]
    return System(system.graph, [*walks, *cycles])


def fit_with_cycles(
    fit: Fit, whole: System, ioam: IoamLinks, steady: Collection[int], now: float
) -> Fit:
    """A fit of `system_with`. A cycle has a value only if all of its links are steady."""
    count, (round_trips_ms, variances) = len(fit.rtt_ms), fit.round_trips
    cycles = [whole.walks[at] for at in whole.independent[count:].tolist()]
    values, spreads = np.full(len(cycles), np.nan), np.zeros(len(cycles))
    for at, arcs in enumerate(cycles):
        if all(link_of(arc) in steady for arc in arcs):
            links, (asymmetry_ms, _, variance) = (
                [link_of(arc) for arc in arcs],
                _along(ioam, arcs, now),
            )
            values[at] = round_trips_ms[links].sum() / 2 + wrapped(asymmetry_ms)
            spreads[at] = variances[links].sum() / 4 + variance
    own = fit.covariance if fit.covariance.ndim == 1 else np.diag(fit.covariance)
    always = np.full(len(cycles), np.inf)
    validity = fit.validity and ValidityIntervals(
        np.append(fit.validity.since, -always), np.append(fit.validity.until, always)
    )
    return Fit(
        whole, np.append(fit.rtt_ms, values), np.append(own, spreads), fit.has_errors, (), validity
    )


def infer_offsets(
    ioam: IoamLinks,
    links: Iterable[int],
    steady: Collection[int],
    before: Fit,
    finder: LoopFinder,
    now: float,
) -> None:
    """Set each of these links' clock line from a cycle of steady links, where there is one."""
    quiet_ms: Floats = before.round_trips[0]
    weights = [
        1.0 if link_of(arc) in steady else math.inf for arc in range(before.system.graph.arc_count)
    ]
    for link in links:
        if (loop := finder.through(forward_arc(link), weights)) is None:
            continue
        loop_ms, loop_variance, _ = before.walk(loop)
        asymmetry_ms = loop_ms - quiet_ms[[link_of(arc) for arc in loop]].sum() / 2
        others_ms, skew, variance = _along(ioam, loop[1:], now)
        if not math.isnan(asymmetry_ms):
            clock = ioam.links[link].clock
            clock.set(now, wrapped(asymmetry_ms - others_ms), -skew, variance + loop_variance)


def _along(ioam: IoamLinks, arcs: Sequence[int], now: float) -> tuple[float, float, float]:
    """The sums of these arcs' leads, of their drifts, and of the leads' variances."""
    offset_ms = skew = variance = 0.0
    for arc in arcs:
        clock, sign = ioam.links[link_of(arc)].clock, -1 if is_backward(arc) else 1
        offset_ms += sign * clock.offset_ms(now)
        skew += sign * clock.skew
        variance += clock.variance(now)
    return offset_ms, skew, variance
