"""Weighted least squares over a system, which sets aside flows that contradict the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, Sparse, asymmetry_of, row_maxima
from eldm.inference.linear.system import System
from eldm.topologies.arcs import BACKWARD, FORWARD

_DENSE_UP_TO = 800
"""Inverting a larger matrix takes longer than all the rest."""
_MAX_CONTRADICTIONS = 40
"""Each costs a fit, and with more than this, the flows' model is wrong and not single flows."""


@dataclass(frozen=True)
class ValidityIntervals:
    """From when until when each flow was seen at its floor.

    Floors may be added and subtracted only if they held at one time. Else a link that changed
    between two flows' probes would pass for a change in whatever tells those flows apart.
    """

    since: Floats
    until: Floats

    def of(self, flows: Indices) -> "ValidityIntervals":
        """Those of some flows."""
        return ValidityIntervals(self.since[flows], self.until[flows])

    def overlap(self) -> bool:
        """Whether there is a moment that all share."""
        return bool(self.since.max(initial=-np.inf) <= self.until.min(initial=np.inf))


@dataclass(frozen=True)
class QueueVariance:
    """Of each flow's variance, the part by which its floor can only be too high."""

    variance: Floats
    waiting: Flags
    """The flows that are blurred, or whose latest probes are late."""

    def of(self, flows: Indices) -> "QueueVariance":
        """That of some flows."""
        return QueueVariance(self.variance[flows], self.waiting[flows])


@dataclass(frozen=True)
class Fit:
    """The best values for a system's independent flows, from which all else follows.

    A flow's value is NaN while it has none, and so is whatever depends on it.
    """

    system: System
    rtt_ms: Floats
    covariance: Floats
    """A matrix, or just its diagonal."""
    has_errors: bool = True
    """False if the samples say nothing about their noise. The covariance is then zero."""
    contradictions: tuple[tuple[int, ...], ...] = ()
    """Groups of flows. The data cannot tell which member of a group is wrong."""
    validity: ValidityIntervals | None = None
    """Of the independent flows. None if all are from one time."""
    queue_variance: QueueVariance | None = None

    def evaluate(self, combinations: Sparse) -> tuple[Floats, Floats]:
        """The values of combinations of the independent flows, and their variances."""
        if self.covariance.ndim == 1:
            variance = combinations.power(2) @ self.covariance
        else:
            variance = combinations.multiply(combinations @ self.covariance).sum(axis=1)
        values = combinations @ self.rtt_ms
        if self.validity:
            since, until = self.validity.since, self.validity.until
            values[row_maxima(combinations, since) > -row_maxima(combinations, -until)] = np.nan
        return values, np.maximum(variance, 0)

    def one_sided_variance(self, combinations: Sparse) -> Floats:
        """The part of the combinations' variances that casts no doubt on a rise.

        A blurred floor may be too high, but it is a delay that its flow really has. That is the
        combination's own, provided that none of the flows which are taken off waits too.
        """
        if self.queue_variance is None or not self.queue_variance.variance.any():
            return np.zeros(combinations.shape[0])
        shared = combinations.minimum(0) @ self.queue_variance.waiting < 0
        return np.where(shared, 0, combinations.maximum(0).power(2) @ self.queue_variance.variance)

    def walks(self, walks: Sparse) -> tuple[Floats, Floats]:
        """The delays of closed walks, NaN where not measured, and their variances."""
        combinations, measured = self.system.express(walks)
        values, variance = self.evaluate(combinations)
        return np.where(measured, values, np.nan), variance

    def walk(self, arcs: Sequence[int]) -> tuple[float, float, Indices]:
        """The same for a single walk, whatever its spans, and the flows that it is made of."""
        combination = self.system.express_one(arcs)
        if combination is None:
            return np.nan, np.nan, np.zeros(0, np.intp)
        flows, weights = np.array(list(combination), np.intp), np.array([*combination.values()])
        if self.covariance.ndim == 1:
            variance = weights**2 @ self.covariance[flows]
        else:
            variance = weights @ self.covariance[np.ix_(flows, flows)] @ weights
        return float(weights @ self.rtt_ms[flows]), max(float(variance), 0.0), flows

    @cached_property
    def round_trips(self) -> tuple[Floats, Floats]:
        """Each link's round trip, NaN where unidentified, and its variance."""
        values, variance = self.evaluate(self.system.round_trips)
        return np.where(self.system.identified, values, np.nan), variance

    @cached_property
    def asymmetry(self) -> Floats:
        """Each link's skew in some solution."""
        delays = (self.system.solution @ self.rtt_ms)[: self.system.graph.arc_count]
        return asymmetry_of(delays)

    @cached_property
    def least_asymmetry(self) -> Floats:
        """Each link's skew in the least asymmetric solution with no negative delay."""
        return self.least_asymmetry_without(np.zeros(self.system.graph.arc_count))

    def least_asymmetry_without(self, excess_ms: Floats) -> Floats:
        """The same, with known queues taken off the arcs. Or they would be spread over others."""
        values, variance = self.round_trips
        values = values - excess_ms[FORWARD] - excess_ms[BACKWARD]
        asymmetry = self.asymmetry - asymmetry_of(excess_ms)
        if np.isnan(self.rtt_ms).any():  # every flow has a say in every link's split
            return values * np.nan
        limit = np.maximum(values, 0) / 2 + params.SIGMAS * np.sqrt(variance)
        return self.system.asymmetry_solver.least_asymmetry(
            asymmetry, np.where(np.isnan(limit), np.inf, limit)
        )

    def moved_to(self, rtt_ms: Floats) -> "Fit":
        """Another solver's answer, whose error bars also take in its distance from this one."""
        extra = (rtt_ms - self.rtt_ms) ** 2
        covariance = self.covariance + (extra if self.covariance.ndim == 1 else np.diag(extra))
        return replace(self, rtt_ms=rtt_ms, covariance=covariance)


def fit_flows(
    system: System,
    rtt_ms: Floats,
    variance: Floats,
    validity: ValidityIntervals | None = None,
    queue_variance: QueueVariance | None = None,
) -> Fit:
    """Fit one value for each of the system's flows. Variances are all NaN if unknown."""
    own, known = rtt_ms[system.independent], ~np.isnan(rtt_ms)
    spare = len(rtt_ms) - len(own)
    has_errors = not np.isnan(variance[known]).any()
    # Spare flows check the others, but only against what held at the same time.
    if not spare or not known.all() or (validity and not validity.overlap()):
        own_variance = np.nan_to_num(variance[system.independent])
        own_queued = queue_variance and queue_variance.of(system.independent)
        own_validity = validity and validity.of(system.independent)
        return Fit(system, own, own_variance, has_errors, (), own_validity, own_queued)

    misclosure = rtt_ms - system.combinations @ own
    if not has_errors:
        has_errors = spare >= params.MIN_SPARE_FLOWS
        terms = 1 + system.combinations.power(2).sum(axis=1)
        scaled = np.delete(np.abs(misclosure) / np.sqrt(terms), system.independent)
        variance = np.full(len(rtt_ms), (params.MAD_TO_SIGMA * np.median(scaled)) ** 2 * has_errors)
    variance = np.maximum(variance, params.MIN_VARIANCE)

    # Baarda's data snooping: widen the worst flow's error bar to cover its error, and fit again.
    groups: list[tuple[int, ...]] = []
    while True:
        correction, covariance, redundancy = _adjust(system, misclosure, variance)
        residual = misclosure - system.combinations @ correction
        error = residual / np.maximum(redundancy, 1e-9)
        score = np.abs(error) * np.sqrt(np.maximum(redundancy, 0) / variance)
        score[(np.abs(error) < params.CONTRADICTION_MS) | (redundancy < 1e-6)] = 0
        worst = int(score.argmax())
        if score[worst] < params.SIGMAS or len(groups) == _MAX_CONTRADICTIONS:
            break
        groups.append(_inseparable(system, worst))
        variance[list(groups[-1])] += (2 * error[worst]) ** 2

    covariance *= max(1.0, float((residual**2 / variance).sum()) / spare) * has_errors
    return Fit(system, own + correction, covariance, has_errors, tuple(dict.fromkeys(groups)))


def _adjust(system: System, misclosure: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
    """The correction to the independent flows, its covariance, and each flow's redundancy."""
    combinations = system.combinations
    weighted = combinations.T @ sparse.diags(1 / variance)
    normal = weighted @ combinations
    if normal.shape[0] <= _DENSE_UP_TO:
        covariance = np.linalg.inv(normal.toarray())
        leverage = combinations.multiply(combinations @ covariance).sum(axis=1) / variance
        return covariance @ (weighted @ misclosure), covariance, 1 - leverage
    # Too large to invert. The flows' own variances are an upper bound on the true ones.
    scaling = sparse.diags(1 / normal.diagonal())
    correction, _ = cg(normal, weighted @ misclosure, rtol=1e-10, maxiter=2000, M=scaling)
    return correction, variance[system.independent], np.ones(len(variance))


def _inseparable(system: System, flow: int) -> tuple[int, ...]:
    """The flows that appear in all the same checks as this one, in the same proportions."""
    count = system.combinations.shape[0]
    mix = np.random.default_rng(0).normal(size=(count, 2))
    mix[system.independent] = 0
    signature = -mix
    signature[system.independent] = system.combinations.T @ mix
    cross = signature[:, 0] * signature[flow, 1] - signature[:, 1] * signature[flow, 0]
    size = np.hypot(*signature.T) * np.hypot(*signature[flow])
    return tuple(sorted({flow, *np.flatnonzero(np.abs(cross) < 1e-11 * size).tolist()}))
