"""Notices that earlier probes no longer describe the present: a step, or the end of a trouble."""

from collections.abc import Callable

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats

OutlierShares = Callable[[Floats], Floats]
"""For each flow, the share of probes that chance takes past a height above its floor."""


def steps(
    sent_at: Floats, rtt_ms: Floats, late_ms: float, outliers: OutlierShares
) -> tuple[Floats, Floats]:
    """For each row of probes, when its floor stepped up, and when down, or else minus infinity.

    Five late probes in a row are a step on a quiet flow. On a flow that is late half the time, it
    takes thirty. A step down is the same test, with time running backwards.
    """
    up, _, lasted = _run(sent_at, rtt_ms, late_ms, outliers)
    rise = np.where(lasted >= params.STEP_S, up, -np.inf)
    _, down, lasted = _run(-sent_at[:, ::-1], rtt_ms[:, ::-1], late_ms, outliers)
    since_fall = ~np.isnan(rtt_ms) & (sent_at >= -down[:, None])
    settled = (since_fall.sum(axis=1) >= params.MIN_PROBES) & (
        sent_at[:, -1] + down >= params.STEP_S
    )
    return rise, np.where(settled & (lasted >= params.STEP_S / 2), -down, -np.inf)


def _run(
    sent_at: Floats, rtt_ms: Floats, late_ms: float, outliers: OutlierShares
) -> tuple[Floats, Floats, Floats]:
    """Each row's last run of high probes: its start, the probe before it, and how long it lasts.

    The times are minus infinity unless the run is too long for chance.
    """
    answered = ~np.isnan(rtt_ms)
    from_the_end = np.cumsum(answered[:, ::-1], axis=1)[:, ::-1]
    minimum = np.where(answered, rtt_ms, np.inf).min(axis=1)
    recent = np.where(answered & (from_the_end <= params.MIN_PROBES), rtt_ms, np.inf).min(axis=1)
    minimum, recent = np.where(answered.any(axis=1), [minimum, recent], 0)
    level = np.maximum((recent - minimum) / 2, late_ms)
    high = rtt_ms > (minimum + level)[:, None]
    before = np.where(answered & ~high, sent_at, -np.inf).max(axis=1)
    run = high & (sent_at > before[:, None])
    length = run.sum(axis=1)
    # Half a probe is added, since seeing none among a few does not make them impossible.
    share = (high.sum(axis=1) - length + 0.5) / (answered.sum(axis=1) - length + 1)
    real = length * -np.log(np.maximum(share, outliers(level))) >= params.LIVE.detection
    start, lasted = np.full((2, len(real)), -np.inf)
    start[real] = np.where(run, sent_at, np.inf).min(axis=1)[real]
    lasted[real] = np.where(run, sent_at, -np.inf).max(axis=1)[real] - start[real]
    return start, np.where(real, before, -np.inf), lasted


def ending(sent_at: Floats, affected: Flags, share: float, chance: float) -> float | None:
    """The time from which a cause that marked this share of these probes has clearly stopped.

    Going back from the last probe, each unmarked one speaks for that, and each marked one against
    it. The sum peaks where the cause ended (Page's CUSUM).
    """
    order = np.argsort(-sent_at)
    sent_at, affected = sent_at[order], affected[order]
    share = min(share + chance, 1 - params.OUTLIER_SHARE)
    total = np.cumsum(
        np.where(affected, np.log(chance / share), np.log((1 - chance) / (1 - share)))
    )
    if total.max(initial=0) < params.LIVE.detection:
        return None
    end = float(sent_at[total.argmax()])
    earlier = sent_at[affected & (sent_at < end)]
    if 2 * len(earlier) <= affected.sum():  # it has only just begun
        return None
    # Bursts may come with pauses, and only a pause twice as long as any of late is an end.
    needed_s = np.clip(
        -2 * np.diff(earlier[: len(earlier) // 2 + 2]).min(initial=0),
        params.RECUR_S,
        params.DELAY_WINDOW_S,
    )
    return end if sent_at[0] - end >= needed_s else None
