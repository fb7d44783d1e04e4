"""Change point detection: when each flow's minimum RTT last stepped, and when a fault ended."""

from collections.abc import Callable
from functools import partial

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices
from eldm.inference.localization.noise import no_noise
from eldm.inference.online.history import History

OutlierShares = Callable[[Floats], Floats]
"""Given a delay for each flow, returns the share of probes that noise delays by more than that."""


class ChangePoints:
    """Tracks the time from which each flow's probes describe its present delay.

    That time normally moves up to each step in the flow's minimum RTT. A queue that keeps filling
    and draining is an exception. Its flows keep all probes since the oscillation began, so that
    their means cover whole cycles.
    """

    def __init__(self, visits: Floats, window_s: float, late_ms: float, now: float) -> None:
        self._visits, self._window_s, self._late_ms = visits, window_s, late_ms
        flows = len(visits)
        self.min_rtt_ms: Floats = np.full(flows, np.nan)
        """Each flow's minimum RTT, or NaN if it is not known yet."""
        self.may_step_down: Flags = np.zeros(flows, bool)
        """The flows whose minimum RTT may be about to step down."""
        self.noise = no_noise(late_ms)
        self._valid_from, self._stepped_at, self._unstable_since = np.full((3, flows), now, float)
        self._rose = np.zeros(flows, bool)
        self._repeated_at = np.full((flows, params.SAWTOOTH_STEPS), -np.inf)

    def adopt(self, flows: Indices, other: "ChangePoints", theirs: Indices) -> None:
        """Copy the state of the flows `theirs` of an earlier plan to the positions `flows`."""
        self.noise = other.noise
        times = ("_valid_from", "_stepped_at", "_unstable_since", "_repeated_at")
        for name in ("min_rtt_ms", "_rose", *times):
            getattr(self, name)[flows] = getattr(other, name)[theirs]

    def discard(self, flows: Indices, until: float | Floats) -> None:
        """Never again use the probes that these flows sent before `until`."""
        self._valid_from[flows] = np.maximum(self._valid_from[flows], until)

    def since(self, now: float) -> Floats:
        """Return, for each flow, the time from which its probes describe the present."""
        swinging = self._repeated_at[:, 0] > np.maximum(now - 2 * self._window_s, self._valid_from)
        swinging &= self._stepped_at > now - params.SETTLED_S
        changed_at = np.where(swinging, self._unstable_since, self._stepped_at)
        return np.asarray(np.maximum(self._valid_from, changed_at))

    def follow(self, history: History, flows: Indices) -> bool:
        """Test these flows, which have new probes, for steps. Return whether any has stepped."""
        above_ms = history.latest(flows, params.MIN_PROBES)[1] - self.min_rtt_ms[flows, None]
        self.may_step_down[flows] |= (above_ms < -self._late_ms).any(axis=1)
        flows = flows[self.may_step_down[flows] | ~(above_ms <= self._late_ms).any(axis=1)]
        if not len(flows):
            return False
        sent_at, rtt_ms = history.latest(flows, params.STEP_PROBES)
        since = np.maximum(self._valid_from[flows], self._stepped_at[flows])
        since = np.maximum(since, sent_at[:, -1] - self._window_s)
        rtt_ms[sent_at < since[:, None]] = np.nan
        outliers = partial(self.noise.outlier_share, visits=self._visits[flows])
        rise, fall = steps(sent_at, rtt_ms, self._late_ms, outliers)
        at = np.maximum(rise, fall)
        if not (stepped := at > since).any():
            return False

        flows, rose = flows[stepped], (rise > fall)[stepped]
        rtt_ms[sent_at < at[:, None]] = np.nan
        was_calm = at[stepped] - self._stepped_at[flows] > params.SETTLED_S
        self._unstable_since[flows[was_calm]] = at[stepped][was_calm]
        self._stepped_at[flows] = at[stepped]
        self.min_rtt_ms[flows] = np.nanmin(rtt_ms[stepped], axis=1)
        again = flows[rose == self._rose[flows]]
        self._repeated_at[again] = np.column_stack(
            [self._repeated_at[again, 1:], self._stepped_at[again]]
        )
        self._rose[flows] = rose
        return True


def steps(
    sent_at: Floats, rtt_ms: Floats, late_ms: float, outliers: OutlierShares
) -> tuple[Floats, Floats]:
    """Return when each row's minimum RTT stepped up, and when down, or minus infinity for never.

    This is a runs test. Five late probes in a row are a step on a quiet flow. On a flow that is
    late half the time, it takes thirty. A step down is the same test with time reversed.
    """
    up, _, lasted = _run(sent_at, rtt_ms, late_ms, outliers)
    rise = np.where(lasted >= params.STEP_S, up, -np.inf)
    _, down, lasted = _run(-sent_at[:, ::-1], rtt_ms[:, ::-1], late_ms, outliers)
    since_fall = (~np.isnan(rtt_ms) & (sent_at >= -down[:, None])).sum(axis=1)
    settled = (since_fall >= params.MIN_PROBES) & (sent_at[:, -1] + down >= params.STEP_S)
    return rise, np.where(settled & (lasted >= params.STEP_S / 2), -down, -np.inf)


def _run(
    sent_at: Floats, rtt_ms: Floats, late_ms: float, outliers: OutlierShares
) -> tuple[Floats, Floats, Floats]:
    """Find each row's final run of slow probes.

    Returns the time of the run's first probe, the time of the probe before it, and the run's
    duration. All three are minus infinity unless the run is too long to be chance.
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
    # Add half a probe, since seeing no slow probe among a few does not make one impossible.
    share = (high.sum(axis=1) - length + 0.5) / (answered.sum(axis=1) - length + 1)
    real = length * -np.log(np.maximum(share, outliers(level))) >= params.LIVE.detection
    start, lasted = np.full((2, len(real)), -np.inf)
    start[real] = np.where(run, sent_at, np.inf).min(axis=1)[real]
    lasted[real] = np.where(run, sent_at, -np.inf).max(axis=1)[real] - start[real]
    return start, np.where(real, before, -np.inf), lasted


def ending(sent_at: Floats, affected: Flags, share: float, chance: float) -> float | None:
    """Return when a fault that affected this share of probes ended, or None if it goes on.

    This is Page's CUSUM test, run backwards from the last probe. Each unaffected probe is evidence
    that the fault has ended, and each affected probe is evidence against. The sum peaks at the end.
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
    if 2 * len(earlier) <= affected.sum():  # the fault has only just begun
        return None
    # Bursts come with pauses, so the quiet must last twice as long as any recent pause.
    longest_gap_s = -np.diff(earlier[: len(earlier) // 2 + 2]).min(initial=0)
    needed_s = np.clip(2 * longest_gap_s, params.RECUR_S, params.DELAY_WINDOW_S)
    return end if sent_at[0] - end >= needed_s else None
