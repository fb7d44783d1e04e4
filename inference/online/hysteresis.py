"""Hysteresis: the alarms and figures that are shown, carried from one judgement to the next.

A judgement may be unable to measure a link, because its flows are new, or only some of them have
been probed since a change. The link then keeps its earlier figures, with their age, until they are
too old. An alarm ends on evidence that the fault is gone, or after a time with no evidence.
"""

from dataclasses import replace

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, link_sums, per_arc
from eldm.inference.verdict.evidence import Delays, Delivery, Remark, Verdict


class AlarmState:
    """What is shown for each arc. Arrays have one entry for each arc, and times are in seconds."""

    def __init__(self, arcs: int) -> None:
        self.delays, self.delivery = Delays.blank(arcs), Delivery.blank(arcs)
        self.measured_at: Floats = np.full(arcs, -np.inf)
        self.held: Flags = np.zeros(arcs, bool)
        """Whether the arc's delays are kept from an earlier judgement."""
        self._delay, self._loss = _Alarms(arcs), _Alarms(arcs)
        self._unplaced_since: Floats = np.full(arcs, np.nan)

    def move(self, positions: Indices) -> None:
        """Reorder for a new topology. `positions` has each arc's old number, or -1 if it is new."""
        self.delays, self.delivery = self.delays.moved(positions), self.delivery.moved(positions)
        self.measured_at = np.append(self.measured_at, -np.inf)[positions]
        self.held = np.zeros(len(positions), bool)
        self._unplaced_since = np.append(self._unplaced_since, np.nan)[positions]
        self._delay.move(positions)
        self._loss.move(positions)

    def faults(self) -> list[set[int]]:
        """Return the arcs that are certainly congested, certainly lossy, and congested at all."""
        congested, lossy = self.delays.congested, self.delivery.lossy
        kinds = congested == Verdict.YES, lossy == Verdict.YES, congested >= Verdict.TIED
        return [set(np.flatnonzero(arcs).tolist()) for arcs in kinds]

    def ties(self) -> list[list[int]]:
        """Return each group of arcs that are shown as tied for one fault."""
        delays, delivery = self.delays, self.delivery
        groups: dict[object, list[int]] = {}
        for verdicts, names in (
            (delays.congested, delays.tied_with),
            (np.maximum(delivery.lossy, delivery.down), delivery.tied_with),
        ):
            for arc in np.flatnonzero(verdicts == Verdict.TIED).tolist():
                if names[arc]:
                    groups.setdefault(names[arc], []).append(arc)
        return list(groups.values())

    def end_congestion(self, links: Flags) -> None:
        """Let the next judgement end the congestion alarms of these links, with no hold time."""
        self._delay.release(per_arc(links))

    def show_delivery(
        self, found: Delivery, tie_wait_s: Floats, probes: Floats, now: float, max_age_s: float
    ) -> None:
        """Update the loss and outage verdicts from a judgement.

        `probes` counts the probes that crossed each arc. A tie is shown only after `tie_wait_s`.
        """
        before = self.delivery
        verdict = self._loss.if_enough_probes(
            found.lossy, before.blamed_loss, probes, now, max_age_s
        )
        verdict, kept = self._loss.update(before.lossy, verdict, tie_wait_s, now, max_age_s)
        shown = found.replaced(kept & (found.down == Verdict.NO), before)
        self.delivery = replace(shown, lossy=verdict, down=found.down)

    def show_delays(
        self,
        found: Delays,
        tie_wait_s: Floats,
        probes: Floats,
        measured_at: Floats,
        now: float,
        max_age_s: Floats,
    ) -> None:
        """Update the delays and the congestion verdicts from a judgement.

        `measured_at` says when each arc's probes were sent. The rest is as in `show_delivery`.
        """
        before, down = self.delays, _either(self.delivery.down > Verdict.NO)
        found = found.replaced(down, Delays.blank(len(down)))  # a repair may change the delay
        missing = np.isnan(found.round_trip_ms) & (found.remark != Remark.IMPOSSIBLE)
        verdict = self._delay.if_enough_probes(
            found.congested, before.late_share, probes, now, max_age_s
        )
        # An earlier queue may be hidden in noise, as on a starved host.
        is_hidden = found.excess_high_ms > 2 * before.link_excess_ms
        is_hidden &= before.congested >= Verdict.TIED
        verdict[(missing | is_hidden) & (verdict == Verdict.NO)] = Verdict.UNSURE
        premature = verdict == Verdict.TIED
        verdict, kept = self._delay.update(before.congested, verdict, tie_wait_s, now, max_age_s)
        premature &= verdict != Verdict.TIED

        fresh_alarm = (found.congested >= Verdict.TIED) & (verdict == found.congested) & ~missing
        self.held = _either(missing | kept | premature) & ~_either(fresh_alarm)
        self.held &= (now - self.measured_at <= max_age_s) & ~down
        self.delays = replace(found.replaced(self.held, before), congested=verdict)
        # Earlier figures must not vouch for an arc that is waiting for a tie to be broken.
        shown, waiting = self.delays, premature & (verdict < Verdict.TIED)
        shown.remark[waiting], shown.excess_ms[waiting] = Remark.UNPLACED, np.nan
        shown.excess_p95_ms[waiting] = np.nan
        shown.excess_high_ms[waiting] = found.excess_high_ms[waiting]
        unplaced = shown.remark >= Remark.UNPLACED
        self._unplaced_since = np.where(unplaced, np.fmin(self._unplaced_since, now), np.nan)
        shown.remark[now - self._unplaced_since >= params.DELAY_WINDOW_S] = Remark.UNDETERMINED
        measured_at = np.where(missing, -np.inf, measured_at)
        self.measured_at = np.where(self.held, self.measured_at, measured_at)


class _Alarms:
    """The hysteresis for one kind of alarm: congestion, or loss."""

    def __init__(self, arcs: int) -> None:
        self._shown_at, self._tied_since, self._share = np.full((3, arcs), np.nan)
        self._share_at = -np.inf

    def move(self, positions: Indices) -> None:
        self._shown_at = np.append(self._shown_at, np.nan)[positions]
        self._tied_since = np.append(self._tied_since, np.nan)[positions]
        self._share = np.append(self._share, np.nan)[positions]

    def release(self, arcs: Flags) -> None:
        """Stop holding the alarms of these arcs."""
        self._shown_at[arcs] = np.nan

    def if_enough_probes(
        self, found: Indices, share: Floats, probes: Floats, now: float, max_age_s: Floats | float
    ) -> Indices:
        """Change NO to UNSURE where there were too few probes to rule out the earlier fault.

        The test uses the recent peak of the share of probes affected. The latest share will not do:
        it fades as an ended fault leaves the window, until no number of probes could rule it out.
        """
        faded = self._share * np.exp((self._share_at - now) / max_age_s)
        self._share, self._share_at = np.maximum(share, np.nan_to_num(faded)), now
        # If the fault remains, n clean probes have a log-likelihood of about -n * share.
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
        """Return the verdicts to show, and flags for the alarms that are kept from before."""
        tied = (found == Verdict.TIED) & (tie_wait_s > 0)
        self._tied_since = np.where(tied, np.fmin(self._tied_since, now), np.nan)
        found = np.where(tied & (now - self._tied_since < tie_wait_s), Verdict.UNSURE, found)
        self._shown_at[(found >= Verdict.TIED) | (tied & (before == Verdict.YES))] = now
        # A queue may drain for a moment, as it does when TCP probes for its own minimum RTT.
        kept = now - self._shown_at <= np.where(found == Verdict.UNSURE, max_age_s, params.RECUR_S)
        kept &= (found < Verdict.TIED) & (before >= Verdict.TIED)
        return np.where(kept, before, found), kept


def _either(arcs: Flags) -> Flags:
    """Flag both directions of each link that has the flag in either direction."""
    return per_arc(link_sums(arcs))
