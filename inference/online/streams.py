"""Each flow's recent probe results, and the windows over which delay and loss are judged."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices
from eldm.inference.blocks import Blocks
from eldm.inference.linear.fit import ValidityIntervals
from eldm.inference.linear.minimum_rtt import Minima, estimate_minima
from eldm.inference.online.block_store import BlockStore
from eldm.inference.online.change_points import ChangePoints
from eldm.inference.online.history import History, Observations
from eldm.inference.rates import Counts
from eldm.inference.settings import AlarmSettings
from eldm.inference.window import Window

_MAX_OBSERVATIONS = 1 << 21
"""The most probe results that are kept over all flows, at 20 bytes each."""
_HEADROOM = 1.5
"""A history holds this many windows of probes, to leave room for extra probes."""
_CHEAP_OBSERVATIONS = 1 << 17
"""This many results are searched in a millisecond, so a small plan may keep as many."""
_MAX_PROBES_PER_S = 100
"""The highest rate of one flow, with all the extra probes that it can get."""
_SHORTEST_HISTORY_S, _SHORTEST_HISTORY_INTERVALS = 4.0, 6
"""A flow's history must reach back this far, or the flow could not be compared with the others. On
a large network it is shallow, so some extra probes are then left out of it."""
_FLOWS_PER_BLOCK = 3000
"""The means of this many flows take 0.1 s to estimate. Those of more are renewed less often."""
_LATEST_TURN = 2.2
"""The longest usual gap between a flow's probes, in intervals. Extra probes can double a gap."""
_ON_THE_WAY_S = 0.07
"""The delay in collecting a result: agents send every 40 ms, and the service polls every 25 ms."""


class Streams:
    """The probe results of a set of flows, each probed about every `interval_s` seconds."""

    def __init__(
        self, visits: Floats, interval_s: float, probes: int, settings: AlarmSettings, now: float
    ) -> None:
        self.interval_s, self._late_ms, self._visits = interval_s, settings.late_ms, visits
        flows, self.round_s = len(visits), probes * interval_s
        least_s = max(params.DELAY_WINDOW_PROBES * interval_s, params.DELAY_WINDOW_S)
        least_s = min(least_s, 2 * params.DELAY_WINDOW_S)
        self.delay_window_s = max(least_s, max(probes, 2 * params.MIN_PROBES) * interval_s)
        least_s = max(params.LOSS_WINDOW_S, params.LOSS_WINDOW_PROBES * interval_s)
        self.recent_s = max(least_s, self.delay_window_s)
        """How long single probe results are kept."""
        depth = min(_MAX_PROBES_PER_S * self.recent_s, _CHEAP_OBSERVATIONS / max(flows, 1))
        depth = max(depth, _HEADROOM * self.recent_s / interval_s)
        depth = min(depth, _MAX_OBSERVATIONS / max(flows, 1))
        depth = max(int(depth), *params.SILENT_RUNS)
        slot_s = max(_SHORTEST_HISTORY_S, _SHORTEST_HISTORY_INTERVALS * interval_s) / depth
        self.history = History(flows, depth, slot_s * (slot_s > 1 / _MAX_PROBES_PER_S))
        self.change_points = ChangePoints(flows, self.delay_window_s, self._late_ms, now)
        block_s = params.BLOCK_S * 2 ** max(math.ceil(math.log2(interval_s / params.BLOCK_S)), 0)
        self._new_store = partial(BlockStore, flows, block_s, params.LONGEST_WINDOW_S, 2)
        self._stores: dict[str, BlockStore] = defaultdict(self._new_store)
        """The sums over blocks of each quantity in `Observations` that the flows have given."""
        self._blocks: tuple[object, tuple[Blocks, Blocks | None]] | None = None
        self.usual_ms: Floats = np.zeros(flows)
        """For each busy flow, the 90th percentile of its recent queueing delays, and else 0."""
        self.loss_since = np.full(flows, now, float)
        """For each flow, the time from which its losses count."""
        self.anomaly_run, self.recent_anomalies = np.zeros((2, flows), np.intp)
        """Each flow's late or lost probes: in its final run, and among its last few probes."""
        self.silent = np.zeros(flows, bool)
        """The flows that have lost all of their last few probes."""
        self.silence_s = np.full(flows, params.STEP_S)
        """How long each flow must be silent for an outage."""
        self._last_ms, self.least_lag_s = np.zeros(flows), 0.0
        self._raised_at = np.full(flows, -np.inf)
        """For each flow, when its probes had last all been late for half a second."""
        self.changed = False
        """Whether something has happened that should be judged at once."""
        self.measures_delay = True
        """Whether these flows' delays are analysed. If not, only their losses are."""

    def adopt(self, flows: Indices, other: "Streams", theirs: Indices) -> None:
        """Copy the state of the flows `theirs` of an earlier plan to the positions `flows`."""
        self.history.adopt(flows, other.history, theirs)
        for name, store in other._stores.items():
            self._stores[name].adopt(flows, store, theirs)
        self.silent[flows], self._raised_at[flows] = other.silent[theirs], other._raised_at[theirs]
        self._last_ms[flows] = other._last_ms[theirs]
        self.change_points.adopt(flows, other.change_points, theirs)
        overwritten = other.history.reaches_back_to()[theirs]
        self.loss_since[flows] = np.maximum(other.loss_since[theirs], overwritten)

    def forget(self, flows: Indices, until: float) -> None:
        """Discard the results of the probes that these flows sent before `until`."""
        self.change_points.discard(flows, until)
        self.discard_losses(flows, until)
        self.anomaly_run[flows] = self.recent_anomalies[flows] = self.silent[flows] = 0

    def discard_losses(self, flows: Indices, until: float | Floats) -> None:
        """Count these flows' losses only from `until` on."""
        self.loss_since[flows] = np.maximum(self.loss_since[flows], until)

    def take(self, observations: Observations) -> None:
        """Store probe results, test for steps, and count each flow's late and lost probes."""
        if not len(observations.flow):
            return
        new, gap_s = self.history.add(observations)
        flows = np.unique(new.flow)
        sent_at, rtt_ms = self.history.latest(flows, params.FOLLOW_UP_PROBES)
        anomalous = lost = np.isnan(rtt_ms) & (sent_at >= self.loss_since[flows, None])
        if self.measures_delay:
            weight = self._weights(gap_s)
            for name in ("rtt_ms", "asymmetry_ms"):
                if (values := getattr(new, name)) is not None:
                    self._stores[name].add(new.flow, new.sent_at, weight, weight * values)
            self.changed |= self.change_points.follow(self.history, flows)
            anomalous = lost | self._note_late(flows, sent_at, rtt_ms)
        self.recent_anomalies[flows] = anomalous.sum(axis=1)
        self.anomaly_run[flows] = anomalous[:, ::-1].cumprod(axis=1).sum(axis=1)
        self.silent[flows] = lost.all(axis=1)
        replied = ~np.isnan(rtt_ms[:, -1])
        self._last_ms[flows[replied]] = rtt_ms[replied, -1]

    def _note_late(self, flows: Indices, sent_at: Floats, rtt_ms: Floats) -> Flags:
        """Flag the unusually late ones among these flows' latest probes, and note any long run."""
        usual_ms = self.usual_ms[flows, None]
        above_ms = rtt_ms - self.change_points.min_rtt_ms[flows, None]
        is_late: Flags = above_ms > np.maximum(usual_ms, 2 * self._late_ms)
        # On a busy flow, only a run of late probes is unusual, or one that is far later than most.
        in_a_run = is_late[:, -params.SUSPECT_RUN :].all(axis=1, keepdims=True)
        is_late &= in_a_run | (above_ms > params.CLEAR_FACTOR * usual_ms)
        began = np.where(is_late[:, ::-1].cumprod(axis=1), sent_at[:, ::-1], np.inf).min(axis=1)
        is_raised = sent_at[:, -1] - began >= params.RECUR_S / 2
        self._raised_at[flows[is_raised]] = sent_at[is_raised, -1]
        return is_late

    @property
    def lag_s(self) -> float:
        """How long the slowest flow's results take to arrive. Windows start that much earlier."""
        return max(float(self._last_ms.max(initial=0)) / 1000, self.least_lag_s)

    def overdue(self, now: Floats, interval_s: float) -> Flags:
        """Flag the flows that should have had another reply by now, even if none has timed out."""
        last = self.history.last_answered
        due = last + self._last_ms / 1000 + _LATEST_TURN * interval_s + _ON_THE_WAY_S
        return np.asarray((now > due) & (last > -np.inf))

    def blocks(self, now: float, *, in_haste: bool = False) -> tuple[Blocks, Blocks | None]:
        """Return the sums of the RTTs and of any asymmetries.

        The result is cached until a block of time ends or probes are discarded. On a large network
        it is cached for several blocks. With `in_haste` it may be twice as old there, so that an
        urgent judgement does not wait for new means.
        """
        rtts, asymmetries = self._stores["rtt_ms"], self._stores.get("asymmetry_ms")
        since, until = self.change_points.valid_from, now - self.lag_s - _ON_THE_WAY_S
        length = max(len(since) // _FLOWS_PER_BLOCK, 1)
        period = until // (rtts.block_s * length)
        key, overdue = (period, since.tobytes()), (period - 1, since.tobytes())
        usable = (key, overdue) if in_haste and length > 1 else (key,)
        if self._blocks is None or self._blocks[0] not in usable:
            by_side = _blocks(asymmetries, since, until) if asymmetries else None
            self._blocks = key, (_blocks(rtts, since, until), by_side)
        return self._blocks[1]

    def overdue_blocks_s(self, sums: Blocks, now: float) -> float:
        """Return how long ago a newer block ended than these sums have. Negative if none has."""
        return now - self.lag_s - _ON_THE_WAY_S - sums.ends_at - sums.block_s

    def delays(self, now: float) -> tuple[Window, Minima, ValidityIntervals, Floats]:
        """Return the delay window, each flow's minimum RTT in it, and when those minima held.

        The last result is how far each flow's latest probes all lie above its minimum.
        """
        now -= self.lag_s
        change_points, since = self.change_points, self.change_points.since(now)
        window = self.window_since_step(self.delay_window_s, now)
        minima = self.minima(window)
        assert window.sent_at is not None
        above_ms = window.rtt_ms - minima.rtt_ms[window.flow]
        # Software switches can keep a long flow just above its minimum for seconds. The cutoff
        # rises with that noise, up to the threshold, and the drift allows for what it misses.
        on_time = above_ms <= np.clip(2 * minima.median_pdv_ms, self._late_ms, 2 * self._late_ms)
        touching = on_time | (window.rtt_ms <= minima.low_ms[window.flow])
        # Leave out the last probe at the minimum, so that other flows have been probed since.
        earlier = touching & (window.sent_at < _last(window, touching)[window.flow])
        until = _last(window, earlier)
        # A fault that ended before it could be proven a step still interrupts the minimum.
        resumed = np.where(until > self._raised_at, self._raised_at, -np.inf)
        first = -_last(window, touching & (window.sent_at > resumed[window.flow]), -1)
        validity = ValidityIntervals(first, until)

        # Leave out late probes at the end. They may be the start of a step, and not a burst.
        decided = window.sent_at <= _last(window, on_time)[window.flow]
        lengths_s = (part * self.delay_window_s for part in params.DELAY_SUBWINDOWS)
        starts = (now - length_s for length_s in lengths_s if length_s >= params.RECUR_S)
        subwindows = (x * decided for x in self.subwindows(window, since, starts))
        change_points.min_rtt_ms = minima.rtt_ms.copy()
        change_points.may_step_down = minima.queued.copy()
        late = window.total(decided & ~on_time & ~np.isnan(above_ms))
        busy = Counts(window.total(decided), late).reach(params.BUSY_SHARE)
        self.usual_ms = np.zeros(window.flows)
        own = decided & busy[window.flow] & ~np.isnan(above_ms)
        ranked_ms = above_ms[own][np.lexsort((above_ms[own], window.flow[own]))]
        count = window.total(own)[busy]
        ranks = np.cumsum(count) - 1 - count * params.BUSY_SHARE
        self.usual_ms[busy] = ranked_ms[ranks.astype(np.intp)]
        latest_ms = self.history.latest(np.arange(window.flows), params.MIN_PROBES)[1]
        drift_ms = np.nan_to_num(np.fmin.reduce(latest_ms, axis=1) - minima.rtt_ms)
        drift_ms = np.clip(drift_ms, 0, 2 * self._late_ms)
        return window.with_subwindows(subwindows), minima, validity, drift_ms

    def window_since_step(self, seconds: float, now: float) -> Window:
        """Return each flow's probes of this long, or since its last step if that is less."""
        return self.window(self.change_points.since(now), now - seconds)

    def minima(self, window: Window) -> Minima:
        """Return each flow's minimum RTT in a window, or NaN if it has too few replies."""
        minima = estimate_minima(window, self._visits, self._late_ms, noise_only_adds=True)
        known = minima.answered >= params.MIN_PROBES
        return replace(minima, rtt_ms=np.where(known, minima.rtt_ms, np.nan))

    def outage(self, run: int) -> Counts | None:
        """Return all flows' counts over the time in which some flow lost `run` probes in a row.

        Returns None if no flow has.
        """
        flows = np.flatnonzero(self.silent)
        sent_at, rtt_ms = self.history.latest(flows, run)
        silent = np.isnan(rtt_ms).all(axis=1) & (sent_at[:, 0] >= self.loss_since[flows])
        if not silent.any():
            return None
        starts = np.minimum(sent_at[silent, 0], sent_at[silent, -1] - self.silence_s[flows[silent]])
        window = self.window(self.loss_since, starts.max())
        # Replies are known sooner than losses, so later ones may be from after the outage.
        until = sent_at[silent, -1][starts.argmax()]
        if not self.measures_delay:
            silent_since_start = self.history.last_answered < starts.max()
            until = max(until, self.history.last_sent[silent_since_start].max(initial=-np.inf))
        during = window.sent_at <= until
        return Counts(window.total(during), window.total(during & np.isnan(window.rtt_ms)))

    def _weights(self, gap_s: Floats) -> Floats:
        """Return the time that each probe stands for, given the time since the one before it."""
        return np.where(gap_s > params.MAX_GAP_INTERVALS * self.interval_s, self.interval_s, gap_s)

    def window(self, since: Floats, start: float) -> Window:
        """Return the probes sent from `start` and from each flow's `since`, weighted by time."""
        history = self.history
        chosen = history.sent_at >= np.maximum(since, start)[:, None]
        flow = np.repeat(np.arange(len(since)), chosen.sum(axis=1))
        weight = self._weights(history.gap_s[chosen].astype(float))
        sent_at = history.sent_at[chosen]
        weight = np.minimum(weight, sent_at - since[flow] + min(self.interval_s, params.STEP_S))
        asymmetry_ms = None if history.asymmetry_ms is None else history.asymmetry_ms[chosen]
        return Window(len(since), flow, history.rtt_ms[chosen], weight, (), sent_at, asymmetry_ms)

    def subwindows(
        self, window: Window, since: Floats, starts: Iterable[float]
    ) -> Iterator[Floats]:
        """For each start time, yield the part of each probe's weight that lies after it.

        A flow whose history does not reach back to the start gets 0.
        """
        assert window.sent_at is not None
        since = np.maximum(since, self.history.reaches_back_to())
        for start in sorted({max(start, float(since.min(initial=np.inf))) for start in starts}):
            part = np.clip((window.sent_at - start) / window.weight, 0, 1)
            yield part * (since <= start)[window.flow]


def _blocks(store: BlockStore, since: Floats, until: float) -> Blocks:
    (weight, total), usable = store.sums(since, until)
    return Blocks(weight, total, usable, store.block_s, until // store.block_s * store.block_s)


def _last(window: Window, among: Flags, direction: int = 1) -> Floats:
    """Return when each flow sent its last flagged probe, or with -1, minus its first's time."""
    assert window.sent_at is not None
    times = np.full(window.flows, -np.inf)
    np.maximum.at(times, window.flow[among], direction * window.sent_at[among])
    return times
