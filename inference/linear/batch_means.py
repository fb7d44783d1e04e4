"""Estimates the mean delay of any closed walk by the method of batch means.

Mean delay adds up along a path, so a walk's mean is a fixed linear combination of the flows' means,
however many links have a queue. The combination is formed anew for each block of time, and the
spread of those values gives its standard error. A queue that delays all of its flows at once
therefore cancels, in the estimate and in the error alike.

Each walk gets the shortest window that makes it precise. The window does not grow back past a
change in the walk's own mean, or in that of one of its flows.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, stdtrit

from eldm.common.batches import with_width
from eldm.inference import parameters as params
from eldm.inference.arrays import Floats, Indices, Sparse, ratio, row_batches, row_maxima
from eldm.inference.blocks import Blocks

_MAX_SPLITS = 3
"""How many changes are looked for in one series. Each search covers the time since the last."""
_MAX_CORRELATION = 0.95


@dataclass(frozen=True)
class Means:
    """The mean delays of some walks, in ms. A mean is NaN if its flows have too few blocks."""

    mean_ms: Floats
    stderr_ms: Floats
    freedom: Floats
    """The degrees of freedom of each standard error."""
    window_s: Floats
    other_variance: Floats | float = 0.0
    """The variance of whatever has been subtracted from the means."""

    def less(self, values_ms: Floats, variance: Floats) -> "Means":
        """Return the means minus values that have independent errors of this variance."""
        return replace(self, mean_ms=self.mean_ms - values_ms, other_variance=variance)

    def margin_ms(self, sigmas: float) -> Floats:
        """Return the error that is as unlikely as this many standard errors of a normal variable.

        It comes from Student's t distribution, since the standard errors are estimates too.
        """
        freedom, position = np.unique(self.freedom, return_inverse=True)  # the quantile is slow
        own_ms = -stdtrit(freedom, ndtr(-sigmas))[position] * self.stderr_ms
        return np.asarray(np.sqrt(own_ms**2 + sigmas**2 * self.other_variance) + params.ROUNDING_MS)


class BatchMeans:
    """Evaluates linear combinations of the rows of some `Blocks`."""

    def __init__(self, blocks: Blocks, floors_ms: Floats, threshold_ms: float) -> None:
        """Find each row's recent mean. `floors_ms` has each row's value with no queueing.

        A file's blocks are all used. Live, a window is long enough once it can prove a delay of
        `threshold_ms`, or of half the walk's queueing delay.
        """
        self._block_s, self._threshold_ms = blocks.block_s, threshold_ms
        self._is_live = not np.isnan(blocks.block_s)
        self._shortest = blocks.weight.shape[1]
        self._span, batches = blocks.usable, row_batches(*blocks.weight.shape)
        if self._is_live:
            self._shortest = max(round(params.DELAY_WINDOW_S / self._block_s), params.WINDOW_BLOCKS)
            own = (self._steady_spans(blocks[rows], floors_ms[rows]) for rows in batches)
            self._span = self._since_common_change(*map(np.concatenate, zip(*own)))
        linearized = (_linearized(blocks[rows], self._span[rows]) for rows in batches)
        self._mean_ms, self._deviations_ms = map(np.concatenate, zip(*linearized))
        self._wait_ms = np.nan_to_num(self._mean_ms - floors_ms)

    def _steady_spans(self, blocks: Blocks, floors_ms: Floats) -> tuple[Floats, Indices]:
        """Return each block's queueing delay up to the threshold, and each row's steady span."""
        span = np.minimum(blocks.usable, _since_outage(blocks.weight))
        mean_ms, deviations_ms = _linearized(blocks, span)
        # A queue's start is far clearer in whether blocks have any wait than in how much.
        waits_ms = deviations_ms + np.nan_to_num(mean_ms - floors_ms, nan=-np.inf)[:, None]
        capped_ms = np.clip(waits_ms, 0, self._threshold_ms)
        return capped_ms, self._since_change(capped_ms, self._since_change(deviations_ms, span))

    def followed_by(self, other: "BatchMeans") -> "BatchMeans":
        """Return these rows, and then those of `other`, whose blocks must end at the same time."""
        both, parts = copy(self), (self, other)
        width = max(x._deviations_ms.shape[1] for x in parts)
        both._deviations_ms = np.vstack([with_width(x._deviations_ms, width, 0) for x in parts])
        for name in ("_span", "_mean_ms", "_wait_ms"):
            setattr(both, name, np.concatenate([getattr(x, name) for x in parts]))
        both._shortest = max(x._shortest for x in parts)
        return both

    def evaluate(self, combinations: Sparse) -> Means:
        """Return the mean of each combination, which is a row of weights."""
        batches = row_batches(combinations.shape[0], self._deviations_ms.shape[1])
        parts = [combinations[rows] for rows in batches] if batches[1:] else [combinations]
        return Means(*map(np.concatenate, zip(*map(self._evaluate, parts))))

    def _evaluate(self, combinations: Sparse) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the fields of `Means` for one batch of combinations."""
        span = -row_maxima(combinations, -self._span.astype(float), 0).astype(np.intp)
        series = combinations @ self._deviations_ms
        span = self._since_change(series, span) if self._is_live else span
        count = np.where(span >= params.MIN_BLOCKS, span, np.nan)
        offset_ms, spread = _centred(series, count)
        squares = np.einsum("ij,ij->i", spread, spread)
        variance = squares / (count - 1)

        # Blocks that resemble their neighbours are worth fewer independent ones, as in an AR(1)
        # process. One standard error is taken off the correlation, since some is there by chance.
        correlation = ratio(np.einsum("ij,ij->i", spread[:, 1:], spread[:, :-1]), squares)
        correlation = np.clip(np.nan_to_num(correlation) - count**-0.5, 0, _MAX_CORRELATION)
        inflation = (1 + correlation) / (1 - correlation)

        wait_ms = combinations @ self._wait_ms + offset_ms
        wanted_ms = np.maximum(self._threshold_ms, wait_ms / 2) / params.SIGMAS
        needed = np.ceil(variance * inflation / wanted_ms**2)
        used = np.minimum(np.maximum(needed, self._shortest), count)
        recent_ms, spread = _centred(series, used)
        # One rare spike that is in the window must not look significant against calmer times.
        variance = np.maximum(variance, np.einsum("ij,ij->i", spread, spread) / (used - 1))
        stderr_ms = np.sqrt(variance * np.minimum(inflation / used, 1))
        return combinations @ self._mean_ms + recent_ms, stderr_ms, count - 1, used * self._block_s

    def _since_common_change(self, series: Floats, span: Indices) -> Indices:
        """Shorten the spans of the rows that share in a change of the mean over all rows.

        When load comes to a whole network, no one flow may have enough probes to prove it.
        """
        inside = np.arange(series.shape[1]) < span[:, None]
        counted = series * inside
        pooled = np.nan_to_num(ratio(counted.sum(axis=0), inside.sum(axis=0) * 1.0))
        (common,) = self._since_change(pooled[None], span.max(initial=0, keepdims=True))
        older_ms = ratio(counted[:, common:].sum(axis=1), (span - common) * 1.0)
        step_ms = np.abs(series[:, :common].sum(axis=1) / max(common, 1) - older_ms)
        return np.where(step_ms >= params.NEGLIGIBLE_SHARE * self._threshold_ms, common, span)

    def _since_change(self, series: Floats, span: Indices) -> Indices:
        """Return how many blocks each row has had since its mean last changed, within its span.

        This is binary segmentation with a likelihood ratio test for a change in a normal mean. The
        shortest window is kept in any case: a change within it widens the error instead.
        """
        span, rows = span.copy(), np.flatnonzero(span > self._shortest)
        for _ in range(_MAX_SPLITS):
            if not len(rows):
                break
            count, newer = span[rows, None], np.arange(1, span[rows].max())
            _, own = _centred(series[rows, : len(newer) + 1], count[:, 0] * 1.0)
            sizes = np.where(newer < count, newer * (count - newer) / count, np.inf)
            step_ms = np.cumsum(own[:, :-1], axis=1) / sizes
            explained = step_ms**2 * np.where(newer < count, sizes, 0)
            best = np.arange(len(rows)), explained.argmax(axis=1)
            squares = np.einsum("ij,ij->i", own, own)
            enough = squares * -np.expm1(-2 * params.CHANGE_EVIDENCE / count[:, 0])
            matters = np.abs(step_ms[best]) >= params.NEGLIGIBLE_SHARE * self._threshold_ms
            changed = (explained[best] > enough) & matters
            # One block fewer is kept than are newer, since the change may be inside the last one.
            span[rows[changed]] = np.maximum(best[1][changed], self._shortest)
            rows = rows[changed & (span[rows] > self._shortest)]
        return span


def _centred(series: Floats, count: Floats) -> tuple[Floats, Floats]:
    """Return the mean of each row's first `count` values, and their deviations. The rest are 0."""
    inside = np.arange(series.shape[1]) < count[:, None]
    mean = (series * inside).sum(axis=1) / count
    return mean, (series - mean[:, None]) * inside


def _since_outage(weight: Floats) -> Indices:
    """Return how many blocks each row has had since its last run of empty ones."""
    run = params.OUTAGE_BLOCKS
    filled = np.cumsum(np.pad(weight > 0, ((0, 0), (1, run))), axis=1)
    return np.asarray((filled[:, run:] == filled[:, :-run]).argmax(axis=1), np.intp)


def _linearized(blocks: Blocks, span: Indices) -> tuple[Floats, Floats]:
    """Return each row's weighted mean over its span, and each block's deviation from that mean.

    A deviation is scaled by its block's weight, so that an empty block counts for nothing. This is
    the usual linearisation of a ratio estimator.
    """
    inside = np.arange(blocks.weight.shape[1]) < span[:, None]
    weight, total = blocks.weight * inside, blocks.total * inside
    mean = ratio(total.sum(axis=1), weight.sum(axis=1))
    per_block = ratio(weight.sum(axis=1), span.astype(float))
    return mean, np.nan_to_num((total - mean[:, None] * weight) / per_block[:, None])
