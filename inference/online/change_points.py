"""Change point detection: when each flow's minimum RTT last stepped, and when a fault ended."""

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, ratio, row_batches
from eldm.inference.online.history import History
from eldm.inference.rates import Counts, cusum, run_evidence


class ChangePoints:
    """Tracks the time from which each flow's probes describe its present delay.

    That time normally moves up to each step in the flow's minimum RTT. A queue that keeps filling
    and draining is an exception. Its flows keep all probes since the oscillation began, so that
    their means cover whole cycles.
    """

    def __init__(self, flows: int, window_s: float, late_ms: float, now: float) -> None:
        self._window_s, self._late_ms = window_s, late_ms
        self.min_rtt_ms: Floats = np.full(flows, np.nan)
        """Each flow's minimum RTT, or NaN if it is not known yet."""
        self.may_step_down: Flags = np.zeros(flows, bool)
        """The flows whose minimum RTT may be about to step down."""

        self.valid_from, self._stepped_at, self._unstable_since = np.full((3, flows), now, float)
        """`valid_from` is the time before which a flow's probes have been discarded."""
        self._rose, self._turned_at = np.zeros(flows, bool), np.full(flows, -np.inf)
        self._repeated_at = np.full((flows, params.SAWTOOTH_STEPS), -np.inf)

    def adopt(self, flows: Indices, other: "ChangePoints", theirs: Indices) -> None:
        """Copy the state of the flows `theirs` of an earlier plan to the positions `flows`."""

        times = ("valid_from", "_stepped_at", "_unstable_since", "_repeated_at", "_turned_at")
        for name in ("min_rtt_ms", "_rose", *times):
            getattr(self, name)[flows] = getattr(other, name)[theirs]

    def discard(self, flows: Indices, until: float | Floats) -> None:
        """Never again use the probes that these flows sent before `until`."""
        self.valid_from[flows] = np.maximum(self.valid_from[flows], until)

    def since(self, now: float) -> Floats:
        """Return, for each flow, the time from which its probes describe the present."""
        swinging = self._repeated_at[:, 0] > np.maximum(now - 2 * self._window_s, self.valid_from)
        swinging &= (self._stepped_at > now - params.SETTLED_S) & (
            self._turned_at > self._unstable_since
        )
        changed_at = np.where(swinging, self._unstable_since, self._stepped_at)
        return np.asarray(np.maximum(self.valid_from, changed_at))

    def follow(self, history: History, flows: Indices) -> bool:
        """Test these flows, which have new probes, for steps. Return whether any has stepped."""
        above_ms = history.latest(flows, params.MIN_PROBES)[1] - self.min_rtt_ms[flows, None]
        self.may_step_down[flows] |= (above_ms < -self._late_ms).any(axis=1)
        flows = flows[self.may_step_down[flows] | ~(above_ms <= self._late_ms).any(axis=1)]
        batches = row_batches(len(flows), min(params.STEP_PROBES, history.sent_at.shape[1]))
        return len(flows) > 0 and sum(self._note_steps(history, flows[x]) for x in batches) > 0

    def _note_steps(self, history: History, flows: Indices) -> bool:
        """Find and record the steps of these flows. Return whether any has stepped."""
        sent_at, rtt_ms = history.latest(flows, params.STEP_PROBES)
        since = np.maximum(self.valid_from[flows], self._stepped_at[flows])
        since = np.maximum(since, sent_at[:, -1] - self._window_s)
        rtt_ms[sent_at < since[:, None]] = np.nan

        rise, fall = steps(sent_at, rtt_ms, self._late_ms)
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
        turned = flows[rose != self._rose[flows]]  # a staircase or a ramp never turns
        self._turned_at[turned], self._rose[flows] = self._stepped_at[turned], rose
        return True


def steps(sent_at: Floats, rtt_ms: Floats, late_ms: float) -> tuple[Floats, Floats]:
    """Return when each row's minimum RTT stepped up, and when down, or minus infinity for never.

    This is a runs test. Five late probes in a row are a step on a quiet flow. On a flow that is
    late half the time, it takes thirty. A step down is the same test with time reversed.
    """
    both_ways = np.vstack([sent_at, -sent_at[:, ::-1]]), np.vstack([rtt_ms, rtt_ms[:, ::-1]])
    (up, _), (_, down), (high_s, was_high_s) = np.reshape(_run(*both_ways, late_ms), (3, 2, -1))
    since_fall = (~np.isnan(rtt_ms) & (sent_at >= -down[:, None])).sum(axis=1)
    settled = (since_fall >= params.MIN_PROBES) & (sent_at[:, -1] + down >= params.STEP_S)
    fall = np.where(settled & (was_high_s >= params.STEP_S / 2), -down, -np.inf)
    return np.where(high_s >= params.STEP_S, up, -np.inf), fall


def _run(sent_at: Floats, rtt_ms: Floats, late_ms: float) -> tuple[Floats, Floats, Floats]:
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
    start = np.where(run, sent_at, np.inf).min(axis=1)
    lasted = np.maximum(np.where(run, sent_at, -np.inf).max(axis=1) - start, 0)
    earlier_ms = np.where(answered & ~run, rtt_ms - minimum[:, None], np.nan)
    bunch_s = _bunch_s(earlier_ms, np.maximum(level / 2, late_ms))
    length = np.fmin(length, ratio(lasted, bunch_s))
    real = run_evidence(length, np.maximum(share, params.OUTLIER_SHARE)) >= params.LIVE.detection
    start, lasted = np.where(real, [start, lasted], -np.inf)
    return start, np.where(real, before, -np.inf), lasted


def _bunch_s(wait_ms: Floats, late_ms: Floats) -> Floats:
    """Return how far apart each row's probes must be to be independent, or 0 if it is not busy.

    Probes pass a queue in bunches. A bunch lasts about as long as its longest wait, unless late
    probes are seen to follow each other.
    """
    is_late = wait_ms > late_ms[:, None]
    late, pairs = is_late.sum(axis=1), (is_late[:, 1:] & is_late[:, :-1]).sum(axis=1)
    is_busy = Counts((wait_ms >= 0).sum(axis=1), late).reach(params.BUSY_SHARE)
    longest_s = np.fmax.reduce(wait_ms, axis=1, initial=0) / 1000
    bunch_s = np.where(pairs >= params.VARYING_SHARE * late, np.inf, 2 * longest_s)
    return np.asarray(np.minimum(bunch_s, params.BUNCH_S) * is_busy)


def ending(
    sent_at: Floats, counts: Counts, share: float, chance: float, quiet_s: float = 0.0
) -> float | None:
    """Return when a fault that affected this share of probes ended, or None if it goes on.

    `counts` has the probes sent at each time, and `chance` is the share that is affected with no
    fault. The end must be at least `quiet_s` ago.
    """
    if not len(sent_at):
        return None
    order = np.argsort(-sent_at)
    sent_at, sent, affected = sent_at[order], counts.sent[order], counts.affected[order]
    share = min(share + chance, 1 - params.OUTLIER_SHARE)
    first_quiet, evidence = cusum(Counts(sent, affected), chance, against=share)
    if evidence < params.LIVE.detection:
        return None
    end = float(sent_at[first_quiet])
    earlier = sent_at[(affected > 0) & (sent_at < end)]
    if 2 * affected[sent_at < end].sum() <= affected.sum():  # the fault has only just begun
        return None
    # Bursts come with pauses, so the quiet must last twice as long as any recent pause.
    longest_gap_s = -np.diff(earlier[: len(earlier) // 2 + 2]).min(initial=0)
    needed_s = np.clip(2 * longest_gap_s, params.RECUR_S, params.DELAY_WINDOW_S)
    return end if sent_at[0] - end >= max(needed_s, quiet_s) else None
