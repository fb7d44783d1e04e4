"""Weighted least squares over the flows' RTTs, with rejection of flows that are outliers."""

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
"""The largest normal matrix that is inverted. Larger ones are solved by conjugate gradients."""
_MAX_CONTRADICTIONS = 40
"""The most outliers that are rejected. With more, the model is wrong, and not single flows."""


@dataclass(frozen=True)
class ValidityIntervals:
    """For each flow, the period during which it was seen at its present minimum RTT.

    Minimum RTTs may be added and subtracted only if their periods overlap. Otherwise, a link that
    changed between two flows' probes would look like a change on the links in which the two flows
    differ.
    """

    since: Floats
    until: Floats

    def of(self, flows: Indices) -> "ValidityIntervals":
        """Return the intervals of the given flows."""
        return ValidityIntervals(self.since[flows], self.until[flows])

    def overlap(self) -> bool:
        """Return whether some instant lies in all of the intervals."""
        return bool(self.since.max(initial=-np.inf) <= self.until.min(initial=np.inf))


@dataclass(frozen=True)
class QueueVariance:
    """For each flow, the one-sided part of its variance: a queue can only raise its minimum RTT."""

    variance: Floats
    waiting: Flags
    """The flows that have such a part, or whose latest probes are late."""

    def of(self, flows: Indices) -> "QueueVariance":
        """Return the entries of the given flows."""
        return QueueVariance(self.variance[flows], self.waiting[flows])


@dataclass(frozen=True)
class Fit:
    """The estimated RTTs of a system's independent flows, from which every delay is derived.

    A flow that has no estimate yet is NaN, and so is every value that depends on it.
    """

    system: System
    rtt_ms: Floats
    covariance: Floats
    """The covariance matrix of `rtt_ms`, or just its diagonal."""
    has_errors: bool = True
    """False if the samples say nothing about their noise. The covariance is then zero."""
    contradictions: tuple[tuple[int, ...], ...] = ()
    """Groups of flows that contradict the rest. The data cannot tell which member is wrong."""
    validity: ValidityIntervals | None = None
    """When each independent flow's RTT held. None if all are from the same period."""
    queue_variance: QueueVariance | None = None
    drift_ms: Floats | None = None
    """How far each independent flow's latest probes all lie above its minimum, short of a step."""

    def evaluate(self, combinations: Sparse) -> tuple[Floats, Floats]:
        """Return the values and variances of linear combinations of the independent flows."""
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
        """Return the part of each combination's variance that cannot explain a rise.

        A queued flow's minimum RTT may be too high, but that delay is real. It belongs to the
        combination's links, provided that none of the subtracted flows is queued too.
        """
        if self.queue_variance is None or not self.queue_variance.variance.any():
            return np.zeros(combinations.shape[0])
        shared = combinations.minimum(0) @ self.queue_variance.waiting < 0
        return np.where(shared, 0, combinations.maximum(0).power(2) @ self.queue_variance.variance)

    def unseen_rise_ms(self, combinations: Sparse) -> Floats:
        """Return how much of each combination may be a rise of the flows that it subtracts.

        If every link slows down a little, a long flow steps to a new minimum RTT while a short one
        keeps its old minimum. The difference would land on a link that is no slower than the rest.
        """
        if self.drift_ms is None:
            return np.zeros(combinations.shape[0])
        return np.asarray(-(combinations.minimum(0) @ self.drift_ms))

    def walks(self, walks: Sparse) -> tuple[Floats, Floats]:
        """Return the delays of closed walks, with NaN where unidentifiable, and their variances."""
        combinations, measured = self.system.express(walks)
        values, variance = self.evaluate(combinations)
        return np.where(measured, values, np.nan), variance

    def walk(self, arcs: Sequence[int]) -> tuple[float, float, Indices]:
        """Return one closed walk's delay, its variance, and the flows that it is computed from.

        The flows' validity intervals are not checked.
        """
        combination = self.system.express_one(tuple(arcs))
        if combination is None:
            return np.nan, np.nan, np.zeros(0, np.intp)
        flows, weights = combination
        if self.covariance.ndim == 1:
            variance = weights**2 @ self.covariance[flows]
        else:
            variance = weights @ self.covariance[np.ix_(flows, flows)] @ weights
        return float(weights @ self.rtt_ms[flows]), max(float(variance), 0.0), flows

    @cached_property
    def round_trips(self) -> tuple[Floats, Floats]:
        """Each link's round trip, with NaN where it is not identifiable, and its variance."""
        values, variance = self.evaluate(self.system.round_trips)
        return np.where(self.system.identified, values, np.nan), variance

    @cached_property
    def asymmetry(self) -> Floats:
        """Each link's delay asymmetry in one arbitrary solution."""
        delays = (self.system.solution @ self.rtt_ms)[: self.system.graph.arc_count]
        return asymmetry_of(delays)

    @cached_property
    def least_asymmetry(self) -> Floats:
        """Each link's delay asymmetry in the least asymmetric solution with no negative delay."""
        return self.least_asymmetry_without(np.zeros(self.system.graph.arc_count))

    def least_asymmetry_without(self, excess_ms: Floats) -> Floats:
        """Return the least asymmetries after subtracting known queues from their arcs.

        If a queue stayed in, the least-norm solution would spread it over other links.
        """
        values, variance = self.round_trips
        values = values - excess_ms[FORWARD] - excess_ms[BACKWARD]
        asymmetry = self.asymmetry - asymmetry_of(excess_ms)
        if np.isnan(self.rtt_ms).any():  # every flow affects every link's split
            return values * np.nan
        limit = np.maximum(values, 0) / 2 + params.SIGMAS * np.sqrt(variance)
        return self.system.asymmetry_solver.least_asymmetry(
            asymmetry, np.where(np.isnan(limit), np.inf, limit)
        )

    def moved_to(self, rtt_ms: Floats) -> "Fit":
        """Return this fit with another solver's RTTs, and the difference added to its errors."""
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
    """Fit the system to one RTT for each flow. The variances are all NaN if they are unknown."""
    own, known = rtt_ms[system.independent], ~np.isnan(rtt_ms)
    spare = len(rtt_ms) - len(own)
    has_errors = not np.isnan(variance[known]).any()
    # Redundant flows can check the others only if all were measured over the same period.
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

    # Baarda's data snooping: raise the worst outlier's variance to cover its error, and refit.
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
    """Solve the normal equations.

    Returns the correction to the independent flows, its covariance, and each flow's redundancy
    number (one minus its leverage).
    """
    combinations = system.combinations
    weighted = combinations.T @ sparse.diags(1 / variance)
    normal = weighted @ combinations
    if normal.shape[0] <= _DENSE_UP_TO:
        covariance = np.linalg.inv(normal.toarray())
        leverage = combinations.multiply(combinations @ covariance).sum(axis=1) / variance
        return covariance @ (weighted @ misclosure), covariance, 1 - leverage
    # The matrix is too large to invert. The flows' own variances are an upper bound.
    scaling = sparse.diags(1 / normal.diagonal())
    correction, _ = cg(normal, weighted @ misclosure, rtol=1e-10, maxiter=2000, M=scaling)
    return correction, variance[system.independent], np.ones(len(variance))


def _inseparable(system: System, flow: int) -> tuple[int, ...]:
    """Return the flows whose errors the redundant flows cannot tell from this flow's error."""
    count = system.combinations.shape[0]
    mix = np.random.default_rng(0).normal(size=(count, 2))
    mix[system.independent] = 0
    signature = -mix
    signature[system.independent] = system.combinations.T @ mix
    cross = signature[:, 0] * signature[flow, 1] - signature[:, 1] * signature[flow, 0]
    size = np.hypot(*signature.T) * np.hypot(*signature[flow])
    return tuple(sorted({flow, *np.flatnonzero(np.abs(cross) < 1e-11 * size).tolist()}))
