"""The delays of cycles of IOAM links. Around a cycle, the clock offsets sum to zero.

A cycle's delay is what a probe sent around it would measure, so IOAM gives the same one-way split
and the same baseline as loops do. A cycle also gives the clock offset across a congested link, from
the offsets along a quiet path between its ends.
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
    """Return a system of this system's independent walks, followed by the cycles."""
    walks = [system.walks[at] for at in system.independent.tolist()]
    return System(system.graph, [*walks, *cycles])


def fit_with_cycles(
    fit: Fit, whole: System, ioam: IoamLinks, steady: Collection[int], now: float
) -> Fit:
    """Extend a fit to the system that `system_with` returned.

    A cycle gets a delay only if all of its links are in `steady`, and otherwise NaN.
    """
    count, (round_trips_ms, variances) = len(fit.rtt_ms), fit.round_trips
    cycles = [whole.walks[at] for at in whole.independent[count:].tolist()]
    values, spreads = np.full(len(cycles), np.nan), np.zeros(len(cycles))
    for at, arcs in enumerate(cycles):
        if all(link_of(arc) in steady for arc in arcs):
            links = [link_of(arc) for arc in arcs]
            asymmetry_ms, _, variance = _along(ioam, arcs, now)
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
    """Set each link's clock offset and skew from a cycle of steady links, where there is one."""
    quiet_ms: Floats = before.round_trips[0]
    arcs = range(before.system.graph.arc_count)
    weights = [1.0 if link_of(arc) in steady else math.inf for arc in arcs]
    for link in links:
        if (loop := finder.through(forward_arc(link), weights)) is None:
            continue
        loop_ms, loop_variance, _ = before.walk(loop)
        asymmetry_ms = loop_ms - float(quiet_ms[[link_of(arc) for arc in loop]].sum()) / 2
        others_ms, skew, variance = _along(ioam, loop[1:], now)
        if not math.isnan(asymmetry_ms):
            clock = ioam.links[link].clock
            clock.set(now, wrapped(asymmetry_ms - others_ms), -skew, variance + loop_variance)


def _along(ioam: IoamLinks, arcs: Sequence[int], now: float) -> tuple[float, float, float]:
    """Return the sums of the clock offsets, the skews and the offsets' variances along a path."""
    offset_ms = skew = variance = 0.0
    for arc in arcs:
        clock, sign = ioam.links[link_of(arc)].clock, -1 if is_backward(arc) else 1
        offset_ms += sign * clock.offset_ms(now)
        skew += sign * clock.skew
        variance += clock.variance(now)
    return offset_ms, skew, variance
