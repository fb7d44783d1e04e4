"""Estimates every link's mean round trip, and bounds each direction's mean excess delay.

These estimates assume nothing about how many links have a queue. They are slower to settle than the
minimum RTTs and the search for a few queues, and they stand wherever those do not fit the probes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, Sparse, incidence, per_arc
from eldm.inference.blocks import Blocks
from eldm.inference.linear.batch_means import BatchMeans, Means
from eldm.inference.linear.excess import Excess, Rises, split_by_direction
from eldm.inference.linear.fit import Fit
from eldm.inference.linear.loops import fundamental_cycles
from eldm.inference.linear.system import System
from eldm.topologies.arcs import arcs_of, reverse


@dataclass(frozen=True)
class Asymmetries:
    """IOAM's queueing asymmetries: each reading's forward queueing delay minus its backward one."""

    blocks: Blocks
    """The asymmetries, in one row for each link."""
    uncertainty_ms: Floats
    """For each link, how much delay its clocks could put on the wrong direction, or infinity."""


@dataclass(frozen=True)
class MeanDelays:
    """Each link's mean round trip, and each arc's excess over the baseline or else the minimum."""

    round_trips: Means
    excess: Excess
    may_be_congested: Flags
    """The arcs whose 95% confidence interval reaches the threshold."""


@dataclass(frozen=True)
class _Paths:
    """The mean excess of some paths. Queues only add delay, so each bounds the arcs on it."""

    arcs: Sparse
    """A row for each path, with an entry for each arc that it crosses."""
    excess: Means
    bias_ms: Floats | float = 0.0
    """The most by which each excess may be off, besides its random error."""


class MeanEstimator:
    """Estimates mean delays from the flows of one system."""

    def __init__(self, system: System, threshold_ms: float) -> None:
        self._system, self._threshold_ms = system, threshold_ms
        self._quiet: tuple[Fit, Floats] | None = None
        """The last baseline, and each loop's delay and variance in it."""

    def estimate(
        self,
        blocks: Blocks,
        minima: Fit,
        before: Fit | None,
        sigmas: Floats,
        asymmetries: Asymmetries | None = None,
    ) -> MeanDelays:
        """Estimate the links from the blocks of the system's independent flows.

        `minima` is the fit of their minimum RTTs, and `before` the baseline's. `sigmas` says,
        for each link, how many standard errors prove that it is congested.
        """
        system, threshold_ms = self._system, self._threshold_ms
        batches = BatchMeans(blocks, minima.rtt_ms, threshold_ms)
        links = batches.evaluate(system.round_trips)
        links = replace(links, mean_ms=np.where(system.identified, links.mean_ms, np.nan))
        quiet = np.array(minima.round_trips)
        if before:
            known = np.array(before.round_trips)[:, : quiet.shape[1]]
            quiet = np.where(np.isnan(known[0]), quiet, known)
        changes = links.less(*quiet)

        # Only a link that has risen is worth the work of finding its direction.
        negligible_ms = params.NEGLIGIBLE_SHARE * threshold_ms
        least_ms = np.maximum(changes.margin_ms(params.INTERVAL_SIGMAS), negligible_ms)
        risen, paths = changes.mean_ms > least_ms, []
        if asymmetries and (read := risen & np.isfinite(asymmetries.uncertainty_ms)).any():
            paths.append(self._by_ioam(batches, np.flatnonzero(read), quiet, asymmetries))
        if risen.any() and self._loops[0].shape[0]:
            faster_ms = np.where(changes.mean_ms < -least_ms, -changes.mean_ms, 0)
            paths.append(self._by_loops(batches, risen, faster_ms, before or minima))

        def split(sigmas: float) -> Excess:
            return split_by_direction(_rises(changes, paths, sigmas), threshold_ms)

        excess = split(params.BOUND_SIGMAS)
        for level in set(sigmas.tolist()) - {params.BOUND_SIGMAS}:
            proven, arcs = split(level), per_arc(sigmas == level)
            excess = replace(
                excess,
                congested=np.where(arcs, proven.congested, excess.congested),
                undecided=np.where(arcs, proven.undecided, excess.undecided),
            )
        return MeanDelays(links, excess, split(params.INTERVAL_SIGMAS).high_ms >= threshold_ms)

    @cached_property
    def _loops(self) -> tuple[Sparse, Sparse]:
        """The identifiable flows and cycles, in a row each: as arcs, and as sums of flows."""
        system, graph = self._system, self._system.graph
        cycles = list(fundamental_cycles(graph, np.flatnonzero(system.identified).tolist()))
        longer = (walk for walk in system.loops() if len(walk) > 2)
        walks = {tuple(sorted(walk)) for walk in (*longer, *cycles, *map(reverse, cycles))}
        loops = incidence(sorted(walks), graph.arc_count)
        combinations, known = system.express(loops)
        return loops[np.flatnonzero(known)], combinations[np.flatnonzero(known)]

    def _by_loops(
        self, batches: BatchMeans, links: Flags, faster_ms: Floats, before: Fit
    ) -> _Paths:
        """Return the excess of the loops over these links.

        A link that is `faster_ms` below its baseline hides that much of a loop's excess.
        """
        if self._quiet is None or self._quiet[0] is not before:
            self._quiet = before, np.array(before.walks(self._loops[0]))
        chosen = np.flatnonzero(self._loops[0] @ per_arc(links))
        (loops, combinations), (quiet_ms, variance) = (
            (x[chosen] for x in self._loops),
            self._quiet[1][:, chosen],
        )
        means = batches.evaluate(combinations).less(quiet_ms - loops @ per_arc(faster_ms), variance)
        return _Paths(loops, means)

    def _by_ioam(
        self, batches: BatchMeans, links: Indices, quiet: Floats, asymmetries: Asymmetries
    ) -> _Paths:
        """Return the excess of each direction of these links: half the link's, plus or minus half
        its asymmetry. `quiet` has the links' quiet round trips and their variances.
        """
        graph, both = self._system.graph, per_arc(links)
        own = BatchMeans(asymmetries.blocks.rows(links), np.zeros(len(links)), self._threshold_ms)
        sides = sparse.kron(sparse.eye_array(len(links)), [[1.0], [-1.0]])
        combinations = sparse.hstack([self._system.round_trips[both], sides], "csr") / 2
        means = batches.followed_by(own).evaluate(combinations)
        arcs = incidence(
            [[arc] for link in links.tolist() for arc in arcs_of(link)], graph.arc_count
        )
        excess = means.less(quiet[0, both] / 2, quiet[1, both] / 4)
        return _Paths(arcs, excess, asymmetries.uncertainty_ms[both])


def _rises(links: Means, paths: Sequence[_Paths], sigmas: float) -> Rises:
    """Bound each arc by its link and by the paths over it, allowing this many standard errors."""
    rises = Rises.unbounded(links.mean_ms, links.margin_ms(sigmas))
    for own in paths:
        lengths, arc = np.diff(own.arcs.indptr), own.arcs.indices
        path = np.repeat(np.arange(len(lengths)), lengths)
        value_ms = own.excess.mean_ms[path]
        margin_ms = (own.excess.margin_ms(sigmas) + own.bias_ms)[path]
        order = np.lexsort((value_ms + margin_ms, arc))
        best = order[np.unique(arc[order], return_index=True)[1]]
        best = best[(value_ms + margin_ms)[best] < (rises.upper_ms + rises.slack_ms)[arc[best]]]
        rises.upper_ms[arc[best]], rises.slack_ms[arc[best]] = value_ms[best], margin_ms[best]
        alone = lengths[path] == 1
        rises.lower_ms[arc[alone]] = np.nan_to_num(value_ms - margin_ms)[alone]
    return rises
