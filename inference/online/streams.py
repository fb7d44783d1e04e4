"""The flows' streams of observations, and which part of each still describes the present."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices
from eldm.inference.linear.fit import ValidityIntervals
from eldm.inference.linear.minimum_rtt import Minima, estimate_minima
from eldm.inference.online.change_points import ChangePoints
from eldm.inference.online.history import History, Observations
from eldm.inference.window import Counts, Window

_MAX_OBSERVATIONS = 1 << 21
"""Kept in all, at 20 bytes each."""
_HEADROOM = 1.5
"""A history holds this many windows' probes, since a flow in doubt gets more than its share."""
_CHEAP_OBSERVATIONS = 1 << 17
"""So many are searched in a millisecond. With few flows, they hold a window of spare probes too."""
_MAX_PROBES_A_SECOND = 100
"""Of one flow, with all the spare probes that it can get."""
_LATEST_TURN = 2.2
"""In intervals. Spare probes for other flows can double one, and every pause is a little random."""
_ON_THE_WAY_S = 0.07
"""Agents send what they have every 40 ms, and the service looks every 25."""


class Streams:
    """One stream a flow. `interval_s` is the usual time between a flow's probes."""

    def __init__(
        self, visits: Floats, interval_s: float, probes: int, late_ms: float, now: float
    ) -> None:
        self.interval_s, self._late_ms, self._visits = interval_s, late_ms, visits
        flows = len(visits)
        least_s = min(
            max(params.DELAY_WINDOW_PROBES * interval_s, params.DELAY_WINDOW_S),
            2 * params.DELAY_WINDOW_S,
        )
        self.delay_window_s = max(least_s, max(probes, 2 * params.MIN_PROBES) * interval_s)
        self.loss_window_s = max(
            params.LOSS_WINDOW_S, params.LOSS_WINDOW_PROBES * interval_s, self.delay_window_s
        )
        depth = min(_MAX_PROBES_A_SECOND * self.loss_window_s, _CHEAP_OBSERVATIONS / max(flows, 1))
        depth = max(depth, _HEADROOM * self.loss_window_s / interval_s)
        depth = min(depth, _MAX_OBSERVATIONS / max(flows, 1))
        self.history = History(flows, max(int(depth), *params.SILENT_RUNS))
        self.change_points = ChangePoints(visits, self.delay_window_s, late_ms, now)
        self.loss_since = np.full(flows, now, float)
        """Earlier probes are from before a loss ended."""
        self.anomaly_run, self.recent_anomalies = np.zeros((2, flows), np.intp)
        """How many of its probes are late or lost: in a row at the end, and of the last few."""
        self.silent = np.zeros(flows, bool)
        """The flows that have lost all of the last few."""
        self._last_ms, self.least_lag_s = np.zeros(flows), 0.0
        self.changed = False
        """Whether something has happened that should be judged at once."""
        self.measures_delay = True
        """If not, only its losses matter."""

    def adopt(self, flows: Indices, other: "Streams", theirs: Indices) -> None:
        """Take over the flows that an earlier plan had too."""
        self.history.adopt(flows, other.history, theirs)
        self.silent[flows] = other.silent[theirs]
        self._last_ms[flows] = other._last_ms[theirs]
        self.change_points.adopt(flows, other.change_points, theirs)
        overwritten = other.history.reaches_back_to()[theirs]
        self.change_points.discard(flows, overwritten)
        self.loss_since[flows] = np.maximum(other.loss_since[theirs], overwritten)

    def forget(self, flows: Indices, until: float) -> None:
        """Disregard what these flows found before then."""
        self.change_points.discard(flows, until)
        self.discard_losses(flows, until)
        self.anomaly_run[flows] = self.recent_anomalies[flows] = self.silent[flows] = 0

    def discard_losses(self, flows: Indices, until: float) -> None:
        """Count these flows' losses only from then on."""
        self.loss_since[flows] = np.maximum(self.loss_since[flows], until)

    def take(self, observations: Observations) -> None:
        """Store observations, and notice the odd ones."""
        flows = self.history.add(observations)
        self.changed |= self.measures_delay and self.change_points.follow(self.history, flows)
        sent_at, rtt_ms = self.history.latest(flows, params.FOLLOW_UP_PROBES)
        lost = np.isnan(rtt_ms) & (sent_at >= self.loss_since[flows, None])
        above_ms = rtt_ms - self.change_points.min_rtt_ms[flows, None]
        cutoff_ms = max(self.change_points.noise.cutoffs_ms[-1], 2 * self._late_ms)
        anomalous = lost | (above_ms > cutoff_ms)
        self.recent_anomalies[flows] = anomalous.sum(axis=1)
        # Several in a row are rare by chance, so for those a lower line will do.
        anomalous |= above_ms > max(cutoff_ms / 2, 2 * self._late_ms)
        self.anomaly_run[flows] = np.cumprod(anomalous[:, ::-1], axis=1).sum(axis=1)
        self.silent[flows] = lost.all(axis=1)
        replied = ~np.isnan(rtt_ms[:, -1])
        self._last_ms[flows[replied]] = rtt_ms[replied, -1]

    @property
    def lag_s(self) -> float:
        """How long the slowest flow's probes are on their way. Windows start that much sooner."""
        return max(float(self._last_ms.max(initial=0)) / 1000, self.least_lag_s)

    def overdue(self, now: float, interval_s: float) -> Flags:
        """The flows that should have answered again by now, though no probe is yet given up."""
        last = self.history.last_answered
        due = last + self._last_ms / 1000 + _LATEST_TURN * interval_s + _ON_THE_WAY_S
        return np.asarray((now > due) & (last > -np.inf))

    def delays(self, now: float) -> tuple[Window, Minima, ValidityIntervals]:
        """The probes that describe the present, their floors, and when those held."""
        now -= self.lag_s
        change_points, since = self.change_points, self.change_points.since(now)
        window = self._window(since, now - self.delay_window_s)
        minima = estimate_minima(window, self._visits, self._late_ms, noise_only_adds=True)
        known = minima.answered >= params.MIN_PROBES
        minima = replace(minima, rtt_ms=np.where(known, minima.rtt_ms, np.nan))
        assert window.sent_at is not None
        above_ms = window.rtt_ms - minima.rtt_ms[window.flow]
        # Software switches can keep a long flow just above its floor for seconds on end. The line
        # follows that, up to the threshold, and drift.py allows for what it lets pass.
        on_time = above_ms <= np.clip(2 * minima.median_pdv_ms, self._late_ms, 2 * self._late_ms)
        touching = on_time | (window.rtt_ms <= minima.low_ms[window.flow])
        # The last touch is left out, so that the other flows have had a probe in the meantime.
        earlier = touching & (window.sent_at < _last(window, touching)[window.flow])
        validity = ValidityIntervals(-_last(window, touching, -1), _last(window, earlier))

        # Late probes at the end may be the start of a step, which is no queue that comes and goes.
        decided = window.sent_at <= _last(window, on_time)[window.flow]
        parts = [
            part for part in params.DELAY_SUBWINDOWS if part * self.delay_window_s >= params.RECUR_S
        ]
        starts = (now - part * self.delay_window_s for part in parts)
        subwindows = tuple(
            subwindow * decided for subwindow in self._subwindows(window, since, starts)
        )

        change_points.min_rtt_ms, change_points.may_step_down = (
            minima.rtt_ms.copy(),
            minima.queued.copy(),
        )
        return replace(window, subwindows=subwindows), minima, validity

    def losses(self, now: float) -> Window:
        """The probes over which loss is counted. Those lost at the end may be an outage instead."""
        now -= self.lag_s
        window = self._window(self.loss_since, now - self.loss_window_s)
        assert window.sent_at is not None
        decided = window.sent_at <= self.history.last_answered[window.flow]
        # If so, its earlier probes must not speak for its links either.
        decided &= (window.total(~decided) < params.MAYBE_SILENT_RUN)[window.flow]
        if not np.isnan(window.rtt_ms[decided]).any():
            return replace(window, subwindows=(decided * 1.0,))
        starts = [now - part * self.loss_window_s for part in params.LOSS_SUBWINDOWS]
        # The flows in doubt have the most to say, and fill their history soonest.
        starts.append(max(starts[0], self.history.reaches_back_to().max()))
        subwindows = (
            subwindow * decided for subwindow in self._subwindows(window, self.loss_since, starts)
        )
        return replace(window, subwindows=tuple(subwindows))

    def outage(self, run: int) -> Counts | None:
        """All flows' counts over the time in which one has lost so many in a row, if one has."""
        flows = np.flatnonzero(self.silent)
        sent_at, rtt_ms = self.history.latest(flows, run)
        silent = np.isnan(rtt_ms).all(axis=1) & (sent_at[:, 0] >= self.loss_since[flows])
        if not silent.any():
            return None
        starts = np.minimum(sent_at[silent, 0], sent_at[silent, -1] - params.STEP_S)
        window = self._window(self.loss_since, starts.max())
        # Replies are known sooner than losses, and may be from after the outage.
        until = sent_at[silent, -1][starts.argmax()]
        if (
            not self.measures_delay
        ):  # a tour's losses are known later than those of its short witnesses
            mute = self.history.last_answered < starts.max()
            until = max(until, self.history.last_sent[mute].max(initial=-np.inf))
        during = window.sent_at <= until
        return Counts(window.total(during), window.total(during & np.isnan(window.rtt_ms)))

    def _window(self, since: Floats, start: float) -> Window:
        history = self.history
        chosen = history.sent_at >= np.maximum(since, start)[:, None]
        flow = np.repeat(np.arange(len(since)), chosen.sum(axis=1))
        gap_s = history.gap_s[chosen].astype(float)
        weight = np.where(
            gap_s > params.MAX_GAP_INTERVALS * self.interval_s, self.interval_s, gap_s
        )
        sent_at = history.sent_at[chosen]
        weight = np.minimum(weight, sent_at - since[flow] + min(self.interval_s, params.STEP_S))
        asymmetry_ms = None if history.asymmetry_ms is None else history.asymmetry_ms[chosen]
        return Window(len(since), flow, history.rtt_ms[chosen], weight, (), sent_at, asymmetry_ms)

    def _subwindows(
        self, window: Window, since: Floats, starts: Iterable[float]
    ) -> Iterator[Floats]:
        """For each start, the part of each probe's time after it, in flows that reach so far."""
        assert window.sent_at is not None
        since = np.maximum(since, self.history.reaches_back_to())
        for start in sorted({max(start, since.min(initial=np.inf)) for start in starts}):
            part = np.clip((window.sent_at - start) / window.weight, 0, 1)
            yield part * (since <= start)[window.flow]


def _last(window: Window, among: Flags, direction: int = 1) -> Floats:
    """When each flow last sent such a probe. With direction -1, minus when it first did."""
    assert window.sent_at is not None
    times = np.full(window.flows, -np.inf)
    np.maximum.at(times, window.flow[among], direction * window.sent_at[among])
    return times
