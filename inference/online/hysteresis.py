"""What is shown of each arc from one judgement to the next, across plans.

A judgement may leave a link open: its flows are new, or only some have been probed since a change.
Then its earlier figures stay, with their age, until they are too old. And an alarm ends only on
evidence, as it began.
"""

from dataclasses import replace

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, link_sums, per_arc
from eldm.inference.verdict.evidence import Delays, Delivery, Remark, Verdict


class AlarmState:
    """Times are in seconds, and there is one entry an arc."""

    def __init__(self, arcs: int) -> None:
        self.delays, self.delivery = Delays.blank(arcs), Delivery.blank(arcs)
        self.measured_at = np.full(arcs, -np.inf)
        self.held = np.zeros(arcs, bool)
        """Whether its delays are from an earlier judgement."""
        self._congestion, self._loss = _Alarms(arcs), _Alarms(arcs)

    def move(self, positions: Indices) -> None:
        """Rearrange for another list of arcs, in which -1 is a new one."""
        self.delays, self.delivery = self.delays.moved(positions), self.delivery.moved(positions)
        self.measured_at = np.append(self.measured_at, -np.inf)[positions]
        self.held = np.zeros(len(positions), bool)
        self._congestion.move(positions)
        self._loss.move(positions)

    def isolated(self) -> tuple[set[int], set[int]]:
        """The arcs that are certainly congested, and those that are certainly lossy."""
        congested, lossy = self.delays.congested == Verdict.YES, self.delivery.lossy == Verdict.YES
        return set(np.flatnonzero(congested).tolist()), set(np.flatnonzero(lossy).tolist())

    def show_delivery(
        self, found: Delivery, tie_wait_s: Floats, probes: Floats, now: float, max_age_s: float
    ) -> None:
        """`probes` are those that crossed each arc, and a tie is shown after `tie_wait_s`."""
        before = self.delivery
        verdict = self._loss.unless_too_soon(
            found.lossy, before.blamed_loss, probes, now, max_age_s
        )
        verdict, kept = self._loss.update(before.lossy, verdict, tie_wait_s, now, max_age_s)
        self.delivery = replace(
            found.where(kept & (found.down == Verdict.NO), before), lossy=verdict, down=found.down
        )

    def show_delays(
        self,
        found: Delays,
        tie_wait_s: Floats,
        probes: Floats,
        measured_at: Floats,
        now: float,
        max_age_s: Floats,
    ) -> None:
        """The same for delays, of which `measured_at` has the times."""
        before, down = self.delays, _either(self.delivery.down > Verdict.NO)
        found = found.where(down, Delays.blank(len(down)))  # it may come back as another link
        missing = np.isnan(found.round_trip_ms) & (found.remark != Remark.IMPOSSIBLE)
        verdict = self._congestion.unless_too_soon(
            found.congested, before.late_share, probes, now, max_age_s
        )
        verdict[missing & (verdict == Verdict.NO)] = Verdict.UNSURE
        premature = verdict == Verdict.TIED
        verdict, kept = self._congestion.update(
            before.congested, verdict, tie_wait_s, now, max_age_s
        )
        premature &= verdict != Verdict.TIED

        fresh_alarm = (found.congested >= Verdict.TIED) & (verdict == found.congested) & ~missing
        self.held = _either(missing | kept | premature) & ~_either(fresh_alarm)
        self.held &= (now - self.measured_at <= max_age_s) & ~down
        self.delays = replace(found.where(self.held, before), congested=verdict)
        self.measured_at = np.where(
            self.held, self.measured_at, np.where(missing, -np.inf, measured_at)
        )


class _Alarms:
    """One kind of trouble."""

    def __init__(self, arcs: int) -> None:
        self._shown_at, self._tied_since, self._share = np.full((3, arcs), np.nan)
        self._share_at = -np.inf

    def move(self, positions: Indices) -> None:
        self._shown_at = np.append(self._shown_at, np.nan)[positions]
        self._tied_since = np.append(self._tied_since, np.nan)[positions]
        self._share = np.append(self._share, np.nan)[positions]

    def unless_too_soon(
        self, found: Indices, share: Floats, probes: Floats, now: float, max_age_s: Floats | float
    ) -> Indices:
        """A trouble that marked this share of probes may have been missed by so few.

        One that has ended leaves the window bit by bit, and its last share is too faint for any
        window to rule out. So what counts is its recent peak.
        """
        faded = self._share * np.exp((self._share_at - now) / max_age_s)
        self._share, self._share_at = np.maximum(share, np.nan_to_num(faded)), now
        too_few = probes * self._share < params.LIVE.isolation
        return np.where((found == Verdict.NO) & too_few, Verdict.UNSURE, found)

    def update(
        self,
        before: Indices,
        found: Indices,
        tie_wait_s: Floats,
        now: float,
        max_age_s: Floats | float,
    ) -> tuple[Indices, Flags]:
        """The signs to show, and which of them are alarms kept from before."""
        tied = (found == Verdict.TIED) & (tie_wait_s > 0)
        self._tied_since = np.where(tied, np.fmin(self._tied_since, now), np.nan)
        found = np.where(tied & (now - self._tied_since < tie_wait_s), Verdict.UNSURE, found)
        self._shown_at[(found >= Verdict.TIED) | (tied & (before == Verdict.YES))] = now
        # A queue may drain for a moment, as TCP lets it when it measures its own path.
        kept = now - self._shown_at <= np.where(found == Verdict.UNSURE, max_age_s, params.RECUR_S)
        kept &= (found < Verdict.TIED) & (before >= Verdict.TIED)
        return np.where(kept, before, found), kept


def _either(arcs: Flags) -> Flags:
    """For both directions of each link, whether it holds in either."""
    return per_arc(link_sums(arcs))
