"""The SLA check: for what share of a period a path kept within limits on delay and loss.

A step of one second gives the answer exactly. A minute or an hour has only the mean, the peak and
the minimum, which bound the time above a limit by Markov's inequality. The steps that leave the
most doubt are then read again from a finer table, while that still has them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from eldm.common.values import as_number
from eldm.history.points import AMBIGUOUS, COLUMNS, STATUSES
from eldm.history.series import FINER, Series, SeriesReader, joined
from eldm.inference.arrays import Floats

LEAST_COVERAGE = 0.9
"""Limits are said to have held only if the path was measured for this share of the period."""

_ROUNDING = 1e-9
_REFINED = 16
"""The most hours, and then the most minutes, that are read again in finer steps."""
_ROUND_TRIP, _LOSS, _BOUND = (COLUMNS[name] for name in ("round_trip_ms", "loss", "loss_high"))


@dataclass(frozen=True)
class Limits:
    """Limits on a path's round trip and loss, and the share of time for which they must hold."""

    max_round_trip_ms: float | None = None
    max_loss: float | None = None
    min_share: float = 1.0

    def __post_init__(self) -> None:
        for name, what, high in (
            ("max_round_trip_ms", "the limit on the round trip", np.inf),
            ("max_loss", "the limit on loss (a fraction)", 1),
            ("min_share", "the share of time (a fraction)", 1),
        ):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_number(value, what, 0, high))


class _Seconds(NamedTuple):
    """For each step: the time that was measured, and bounds on the time that broke a limit."""

    measured: Floats
    broken_low: Floats
    broken_high: Floats


def check_limits(
    reader: SeriesReader,
    links: Sequence[int],
    series: Series,
    limits: Limits,
    period_s: float,
    outside_s: float,
) -> dict[str, Any]:
    """Return the verdict on a path's `series`, with the shares behind it, as JSON data.

    Of the series' `period_s`, `outside_s` were not asked for. Any breach may lie in those.
    """
    for step, finer in sorted(FINER.items(), reverse=True):
        found = _seconds(series.points, limits)
        doubt = (found.broken_high - found.broken_low) * (series.length == step)
        doubt *= series.start >= reader.kept_from(finer)
        chosen = [at for at in np.argsort(-doubt)[:_REFINED] if doubt[at] > 0]
        starts = series.start[chosen].tolist()
        rest = series.among(~np.isin(np.arange(len(doubt)), chosen))
        series = joined([rest, *(reader.read(links, finer, x, x + step) for x in starts)])
    found = _seconds(series.points, limits)
    measured_s, low_s, high_s = (float(x.sum()) for x in found)
    held = [1 - x / measured_s if measured_s else None for x in (high_s, max(low_s - outside_s, 0))]
    coverage, reason = min(measured_s / period_s, 1), None
    if held[1] is not None and held[1] < limits.min_share - 1e-12:
        verdict = "broken"
    else:
        reason = _doubt(limits, held[0], coverage)
        reason = reason or _doubt_on_loss(series.points, found, limits.max_loss, period_s)
        verdict = "unknown" if reason else "held"
    shares = {"held_share": held[0], "held_share_high": held[1], "measured_share": coverage}
    return {**vars(limits), "verdict": verdict, "reason": reason, **shares}


def _doubt(limits: Limits, held: float | None, coverage: float) -> str | None:
    """Return why the limits cannot be said to have held, though nothing shows them broken."""
    if held is None or coverage < LEAST_COVERAGE:
        return f"the path was measured for only {int(100 * coverage)}% of the period"
    if held < limits.min_share - 1e-12:
        return "the record is too coarse, or its loss too uncertain, to tell"
    return None


def _doubt_on_loss(
    points: Floats, found: _Seconds, limit: float | None, period_s: float
) -> str | None:
    """Return a reason if, for too much of the period, the probes could have missed such loss."""
    if limit is None:
        return None
    seconds, down_s = points[..., _BOUND.seconds], points[..., STATUSES.index("down")]
    while_up = (points[..., _BOUND.mean] * seconds - down_s) / np.maximum(seconds - down_s, 1)
    bounds = in_series(np.clip(while_up, 0, 1))
    unproven_s = (found.measured - found.broken_low) * (bounds > limit + _ROUNDING)
    if not unproven_s.any() or (found.measured - unproven_s).sum() >= LEAST_COVERAGE * period_s:
        return None
    return (
        "the probes could have missed loss of "
        f"{100 * np.average(bounds, weights=unproven_s):.2g}% on this path; the bound tightens "
        "with time, and with a lower --loss-threshold"
    )


def _seconds(points: Floats, limits: Limits) -> _Seconds:
    recorded = points[..., :AMBIGUOUS].sum(-1).min((1, 2))
    down = points[..., STATUSES.index("down")]
    down_low, down_high = down.max((1, 2)), down.sum((1, 2))
    found = [_Seconds(recorded, down_low, 0 * recorded)]
    if limits.max_round_trip_ms is not None:
        seconds, mean, peak, least = (points[:, :, 0, column] for column in _ROUND_TRIP)
        known, is_even = seconds.min(1), seconds.min(1) == seconds.max(1)
        low, high = _above(
            limits.max_round_trip_ms, mean.sum(1), peak.sum(1), least.sum(1), is_even
        )
        # One link's peak, on top of the others' minima, proves a second above the limit.
        has_peak = least.sum(1) + (peak - least).max(1) > limits.max_round_trip_ms + _ROUNDING
        low_s = np.maximum(known * low, has_peak & is_even & (known > 0)) + down_low
        found.append(_Seconds(known + down_low, low_s, known * high))
    if limits.max_loss is not None:
        found.append(_loss_seconds(points, limits.max_loss, down_low))
    low_s = np.max([x.broken_low for x in found], axis=0)
    measured = np.minimum(np.maximum(np.min([x.measured for x in found], axis=0), low_s), recorded)
    high_s = np.minimum(down_high + sum(x.broken_high for x in found), measured)
    return _Seconds(
        measured, np.minimum(low_s, measured), np.maximum(high_s, np.minimum(low_s, measured))
    )


def _loss_seconds(points: Floats, limit: float, down_s: Floats) -> _Seconds:
    """Bound the time above a limit on loss. Loss that was not located counts as its bound."""
    seconds, mean, peak = (points[..., column] for column in _LOSS[:3])
    bounded_s, bound = points[..., _BOUND.seconds], points[..., _BOUND.peak]
    vague_s = np.maximum(bounded_s - seconds, 0)
    all_s = np.maximum(seconds + vague_s, 1)
    known, is_even = bounded_s.min((1, 2)), np.ptp(bounded_s, axis=(1, 2)) == 0
    highs = (mean * seconds + bound * vague_s) / all_s, np.maximum(peak, bound * (vague_s > 0))
    high = _above(limit, in_series(highs[0]), in_series(highs[1]), 0 * known, is_even)[1]
    low = _above(limit, in_series(mean * seconds / all_s), in_series(peak), 0 * known, is_even)[0]
    alone_s = seconds * _above(limit, mean, peak, 0 * mean, np.True_)[0]
    alone_s = np.maximum(alone_s, peak > limit + _ROUNDING)
    return _Seconds(known + down_s, np.maximum(known * low, alone_s.max((1, 2))), known * high)


def in_series(losses: Floats) -> Floats:
    """Return the loss of a round trip, given that of each link and direction in the last axes."""
    return np.asarray(1 - (1 - losses).prod((-2, -1)))


def _above(
    limit: float, mean: Floats, peak: Floats, least: Floats, is_even: Any
) -> tuple[Floats, Floats]:
    """Bound the share of a step for which a value was above a limit.

    The mean is of use only where `is_even` says that all its terms cover the same seconds.
    """
    limit += _ROUNDING
    with np.errstate(divide="ignore", invalid="ignore"):
        low = np.where(is_even, np.clip((mean - limit) / (peak - limit), 0, 1), 0)
        high = np.where(is_even, np.clip((mean - least) / (limit - least), 0, 1), 1)
    always, never = least > limit, peak <= limit
    low, high = (np.where(never, 0, np.where(always, 1, x)) for x in (low, high))
    return low, np.maximum(low, high)
