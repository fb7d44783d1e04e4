"""The delays of cycles of IOAM links. Around a cycle, the clock offsets sum to zero.

A cycle's delay is what a probe sent around it would measure, so IOAM gives the same one-way split
and the same baseline as loops do. A cycle also gives the clock offset across a congested link, from
the offsets along a quiet path between its ends.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from eldm.inference.arrays import Flags, Floats, per_arc
from eldm.inference.ioam.links import IoamLinks
from eldm.inference.ioam.traces import wrapped
from eldm.inference.linear.fit import Fit, ValidityIntervals
from eldm.inference.linear.loops import LoopFinder
from eldm.inference.linear.system import System
from eldm.topologies.arcs import BACKWARD, FORWARD, forward_arc, is_backward, link_of


def system_with(system: System, cycles: Iterable[list[int]]) -> System:
    """Return a system of this system's independent walks, followed by the cycles."""
    walks = [system.walks[at] for at in system.independent.tolist()]
    return System(system.graph, [*walks, *cycles], rooted=False)


def fit_with_cycles(fit: Fit, whole: System, ioam: IoamLinks, steady: Flags, now: float) -> Fit:
    """Extend a fit to the system that `system_with` returned.

    A cycle gets a delay only if all of its links are `steady`, and otherwise NaN.
    """
    count, (round_trips_ms, variances) = len(fit.rtt_ms), fit.round_trips
    cycles = whole.matrix[whole.independent[count:]][:, : whole.graph.arc_count]
    links = np.arange(len(steady))
    crossed, signed = (
        cycles[:, FORWARD] + cycles[:, BACKWARD],
        cycles[:, FORWARD] - cycles[:, BACKWARD],
    )
    halves_ms = np.where(steady, round_trips_ms / 2, np.nan)
    values = crossed @ halves_ms + wrapped(signed @ ioam.clocks.offset_ms(links, now))
    spreads = np.where(
        np.isnan(values), 0, crossed @ (variances / 4 + ioam.clocks.variance(links, now))
    )
    own = fit.covariance if fit.covariance.ndim == 1 else np.diag(fit.covariance)
    always = np.full(len(values), np.inf)
    validity = fit.validity and ValidityIntervals(
        np.append(fit.validity.since, -always), np.append(fit.validity.until, always)
    )
    return Fit(
        whole, np.append(fit.rtt_ms, values), np.append(own, spreads), fit.has_errors, (), validity
    )


def infer_offsets(
    ioam: IoamLinks,
    links: Iterable[int],
    steady: Flags,
    before: Fit,
    finder: LoopFinder,
    now: float,
) -> None:
    """Set each link's clock offset and skew from a cycle of steady links, where there is one."""
    quiet_ms: Floats = before.round_trips[0]
    weights = per_arc(np.where(steady, 1.0, np.inf)).tolist()
    for link in links:
        if (loop := finder.through(forward_arc(link), weights)) is None:
            continue
        loop_ms, loop_variance, _ = before.walk(loop)
        asymmetry_ms = loop_ms - float(quiet_ms[[link_of(arc) for arc in loop]].sum()) / 2
        others_ms, skew, variance = _along(ioam, loop[1:], now)
        if not math.isnan(asymmetry_ms):
            ioam.clocks.set(
                link, now, wrapped(asymmetry_ms - others_ms), -skew, variance + loop_variance
            )


def _along(ioam: IoamLinks, arcs: Sequence[int], now: float) -> tuple[float, float, float]:
    """Return the sums of the clock offsets, the skews and the offsets' variances along a path."""
    links, clocks = np.array([link_of(arc) for arc in arcs]), ioam.clocks
    signs = np.array([-1 if is_backward(arc) else 1 for arc in arcs])
    offset_ms, skew = signs @ clocks.offset_ms(links, now), signs @ clocks.skew[links]
    return float(offset_ms), float(skew), float(clocks.variance(links, now).sum())
