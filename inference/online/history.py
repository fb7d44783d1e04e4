"""A ring buffer of each flow's latest probe results."""

from dataclasses import dataclass

import numpy as np

from eldm.inference.arrays import Flags, Floats, Indices

SAME_PROBE_S = 0.005
"""Two reports of one probe may differ this much in `sent_at`, as the agent's clock drifts."""


@dataclass(frozen=True)
class Observations:
    """A batch of probe results. Those of one flow are in the order of sending.

    If a reply arrives after its probe was reported lost, the probe is reported again, with almost
    the same `sent_at`.
    """

    flow: Indices
    sent_at: Floats
    """When each probe was sent, in seconds."""
    rtt_ms: Floats
    """Each probe's round-trip time, or NaN if it was lost."""
    asymmetry_ms: Floats | None = None
    """For a reading of an IOAM link, its forward queueing delay minus its backward one."""

    def among(self, chosen: Flags | Indices) -> "Observations":
        """Return the chosen results."""
        asymmetry_ms = None if self.asymmetry_ms is None else self.asymmetry_ms[chosen]
        return Observations(
            self.flow[chosen], self.sent_at[chosen], self.rtt_ms[chosen], asymmetry_ms
        )


class History:
    """One row for each flow, used as a ring buffer. An empty slot has `sent_at` minus infinity."""

    def __init__(self, flows: int, depth: int, slot_s: float = 0.0) -> None:
        """With `slot_s`, only a flow's first probe in each span of that length is stored."""
        self._slot_s = slot_s
        self.sent_at = np.full((flows, depth), -np.inf)
        self.rtt_ms = np.full((flows, depth), np.nan)
        self.gap_s = np.zeros((flows, depth), np.float32)
        """The time since the flow's previous probe."""
        self.asymmetry_ms: Floats | None = None
        self.count = np.zeros(flows, np.intp)
        self.last_sent = np.full(flows, -np.inf)
        self.last_answered = np.full(flows, -np.inf)

    def add(self, observations: Observations) -> tuple[Observations, Floats]:
        """Store results. Return those of new probes, and the time since each one's predecessor."""
        new = observations.among(np.lexsort((observations.sent_at, observations.flow)))
        repeated = (new.flow[:-1] == new.flow[1:]) & (new.sent_at[:-1] == new.sent_at[1:])
        new = new.among(~np.append(repeated, False)) if repeated.any() else new
        answered = ~np.isnan(new.rtt_ms)
        np.maximum.at(self.last_answered, new.flow[answered], new.sent_at[answered])
        new = self._thinned(new) if self._slot_s else new
        old = new.sent_at <= self.last_sent[new.flow]
        for at in np.flatnonzero(old & ~np.isnan(new.rtt_ms)).tolist():
            flow = new.flow[at]
            apart_s = np.abs(self.sent_at[flow] - new.sent_at[at])
            if apart_s.min() < SAME_PROBE_S and np.isnan(self.rtt_ms[flow, apart_s.argmin()]):
                self.rtt_ms[flow, apart_s.argmin()] = new.rtt_ms[at]

        new = new.among(~old) if old.any() else new
        flows, first, counts = np.unique(new.flow, return_index=True, return_counts=True)
        rank = np.arange(len(new.flow)) - np.repeat(first, counts)
        place = new.flow, (self.count[new.flow] + rank) % self.sent_at.shape[1]
        before = np.where(
            rank == 0, self.last_sent[new.flow], new.sent_at[np.arange(len(rank)) - 1]
        )
        self.sent_at[place], self.rtt_ms[place] = new.sent_at, new.rtt_ms
        self.gap_s[place] = new.sent_at - before
        if new.asymmetry_ms is not None:
            self._asymmetries()[place] = new.asymmetry_ms
        self.count[flows] += counts
        self.last_sent[flows] = new.sent_at[first + counts - 1]
        return new, new.sent_at - before

    def _thinned(self, new: Observations) -> Observations:
        """Leave out each new probe that shares a slot with the one before it."""
        last = self.last_sent[new.flow]
        before = np.where(new.flow == np.roll(new.flow, 1), np.roll(new.sent_at, 1), last)
        before[:1] = last[:1]
        slots = np.floor(np.array([new.sent_at, np.maximum(before, last)]) / self._slot_s)
        return new.among((slots[0] > slots[1]) | (new.sent_at <= last))

    def _asymmetries(self) -> Floats:
        """Return the array of asymmetries. It is allocated on first use, as only IOAM needs it."""
        if self.asymmetry_ms is None:
            self.asymmetry_ms = np.full(self.sent_at.shape, np.nan, np.float32)
        return self.asymmetry_ms

    def latest(self, flows: Indices, most: int) -> tuple[Floats, Floats]:
        """Return the send times and RTTs of these flows' last `most` probes, oldest first."""
        depth = self.sent_at.shape[1]
        place = flows[:, None], (self.count[flows, None] + np.arange(-min(most, depth), 0)) % depth
        return self.sent_at[place], self.rtt_ms[place]

    def ends_with_reply(self) -> Flags:
        """Flag the flows whose latest probe was answered."""
        return np.asarray((self.count > 0) & (self.last_answered >= self.last_sent))

    def reaches_back_to(self) -> Floats:
        """Return, for each flow, the send time of the oldest probe that a full buffer holds."""
        oldest = np.arange(len(self.count)), self.count % self.sent_at.shape[1]
        return np.asarray(self.sent_at[oldest])

    def adopt(self, flows: Indices, other: "History", theirs: Indices) -> None:
        """Copy the rows `theirs` of another history to the rows `flows` of this one."""
        depth = self.sent_at.shape[1]
        kept, size = min(depth, other.sent_at.shape[1]), other.sent_at.shape[1]
        numbers = other.count[theirs, None] + np.arange(-kept, 0)
        source, target = (theirs[:, None], numbers % size), (flows[:, None], numbers % depth)
        for name in ("sent_at", "rtt_ms", "gap_s"):
            getattr(self, name)[target] = getattr(other, name)[source]
        if other.asymmetry_ms is not None:
            self._asymmetries()[target] = other.asymmetry_ms[source]
        self.count[flows] = other.count[theirs]
        self.last_sent[flows] = other.last_sent[theirs]
        self.last_answered[flows] = other.last_answered[theirs]
