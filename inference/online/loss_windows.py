"""The spans of time over which lost probes are counted, and the end of each lossy period.

The latest minute is counted from single probe results. Faint loss takes longer to show, so the
results are also summed over blocks of time, which reach back ten times as far as the loss window.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, ratio
from eldm.inference.linear.flows import FlowSet
from eldm.inference.localization.causes import Cause
from eldm.inference.localization.loss import LossCounts
from eldm.inference.online.block_store import BlockStore
from eldm.inference.online.change_points import ending
from eldm.inference.online.heavy_loss import find_heavy_loss
from eldm.inference.online.streams import Streams
from eldm.inference.rates import Counts
from eldm.inference.settings import AlarmSettings
from eldm.inference.window import Window

_BLOCKS = 160
"""The blocks in the longest span. A span that starts with a new flow loses half of one."""
_MOMENT_S = 2 * params.RECUR_S
_BRIEF_S = params.DELAY_WINDOW_S
"""A burst of loss is brief if it lasts less than this."""


@dataclass(frozen=True)
class _Ending:
    """The end of a brief burst of loss, and what it takes to undo that if another follows."""

    at: float
    flows: Indices
    since: Floats
    """The times from which those flows' losses were counted before."""


class LossWindows:
    """Counts the lost probes of one plan's flows."""

    def __init__(self, flows: FlowSet, streams: Streams, settings: AlarmSettings) -> None:
        self._flows, self._streams, self._chance = flows, streams, settings.background_loss
        self.window_s = streams.recent_s * settings.loss_window_factor
        """How long it takes to locate loss that is at the threshold."""
        self._longest_s = params.LONGEST_LOSS_WINDOWS * self.window_s
        self._store = BlockStore(len(flows), self._longest_s / _BLOCKS, self._longest_s, terms=4)
        self._stored_until = np.full(len(flows), -np.inf)
        self._long: tuple[object, list[Counts]] = None, []
        self._endings: dict[int, _Ending] = {}
        self._proven_at: dict[int, float] = {}
        self._recurring: set[int] = set()
        """The columns whose loss has returned. It ends only after a whole window without any."""
        self.has_heavy_loss = False
        """Whether some flows lose most of their probes, and are not silent."""

    def recent(self, now: float) -> Window:
        """Return the latest probes. Subwindows omit final losses, which may be an outage."""
        streams, history = self._streams, self._streams.history
        now, since = now - streams.lag_s, streams.loss_since
        window = streams.window(since, now - streams.recent_s)
        is_heavy = np.zeros(window.flows, bool)
        if (is_losing := window.total(np.isnan(window.rtt_ms)) >= params.SILENT_RUNS[0]).any():
            heavy = find_heavy_loss(history, np.flatnonzero(is_losing))
            is_heavy[heavy.flows] = True
            if (heavy.since > since[heavy.flows]).any():
                streams.discard_losses(*heavy)
                window = streams.window(since, now - streams.recent_s)
        self.has_heavy_loss = bool(is_heavy.any())
        assert window.sent_at is not None
        decided, lost = (
            window.sent_at <= history.last_answered[window.flow],
            np.isnan(window.rtt_ms),
        )
        until = np.minimum(history.last_answered, now - params.RECUR_S / 2)
        new = (window.sent_at > self._stored_until[window.flow]) & (
            window.sent_at <= until[window.flow]
        )
        weight, self._stored_until = window.weight[new], np.maximum(until, self._stored_until)
        terms = weight, weight * lost[new], weight**2, lost[new] * 1.0
        self._store.add(window.flow[new], window.sent_at[new], *terms)

        # The earlier probes of a flow that may be in an outage must not clear its links.
        decided &= (window.total(~decided) < params.SUSPECT_RUN)[window.flow]
        decided |= is_heavy[window.flow]  # runs of lost probes are usual on these
        if not lost[decided].any():
            return window.with_subwindows([decided * 1.0])
        starts = [now - streams.recent_s * part for part in params.LOSS_SUBWINDOWS]
        # Add the subwindows that all flows cover: new ones, and those whose buffers fill soonest.
        latest = since[window.flow].max(), history.reaches_back_to().max()
        starts += [max(starts[0], float(start)) for start in latest]
        return window.with_subwindows(
            x * decided for x in streams.subwindows(window, since, starts)
        )

    def counts(self, recent: Window, trusted: Flags, now: float) -> LossCounts:
        """Count the trusted flows' probes in each subwindow of `recent`, and in longer spans."""
        lost = [np.isnan(recent.rtt_ms)]
        short = [recent.counts(lost, x * trusted[recent.flow])[0] for x in recent.subwindows]
        key = self._until(now) // self._store.block_s, self._streams.loss_since.tobytes()
        if self._long[0] != key:
            self._long = key, self._long_counts(now)
        usable = trusted & (recent.total(recent.subwindows[-1]) + short[0].sent > 0)
        return LossCounts(short, [counts.among(usable) for counts in self._long[1]])

    def _until(self, now: float) -> float:
        return now - self._streams.lag_s - params.RECUR_S

    def _long_counts(self, now: float) -> list[Counts]:
        """Return the counts of each span that is longer than the recent probes, longest first."""
        sums, usable = self._store.sums(self._streams.loss_since, self._until(now))
        least = self._streams.recent_s / self._store.block_s
        if not (usable > least).any():
            return []
        spans = {int(usable.max()), int(usable[usable > least].min())}
        spans |= {_BLOCKS // 4**n for n in range(1, 4) if least < _BLOCKS // 4**n < usable.max()}
        found = []
        for span in sorted(spans, reverse=True):
            time, lost_time, squares, lost = sums[:, :, :span].sum(axis=2) * (usable >= span)
            # This is Kish's effective sample size, cut so that no lost probe counts as several.
            sent = np.fmin(ratio(time**2, squares), ratio(lost * time, lost_time))
            found.append(Counts(*np.nan_to_num([sent, ratio(sent * lost_time, time)])))
        return found

    def close(self, causes: Sequence[Cause], recent: Window, now: float) -> None:
        """Discard the probes from before the end of each cause.

        Brief bursts of loss that recur are one fault, so a second burst brings the first one back.
        """
        assert recent.sent_at is not None
        since = self._streams.loss_since
        self._endings = {n: x for n, x in self._endings.items() if now - x.at <= 2 * self.window_s}
        proven = [cause for cause in causes if cause.proven]
        # A cause is out of sight while its flows are silent, so it is remembered for a moment.
        self._proven_at = {n: at for n, at in self._proven_at.items() if now - at < _MOMENT_S}
        self._proven_at |= {column: now for cause in proven for column in cause.columns}
        self._recurring &= self._proven_at.keys()
        is_lossy = self._flows.crossing([*self._endings, *self._proven_at])
        self._streams.silence_s = np.where(is_lossy, params.BRIEF_OUTAGE_S, params.STEP_S)
        for cause, (flows, own) in zip(proven, self._flows.over([x.columns[0] for x in proven])):
            for ended in [self._endings.pop(n) for n in cause.columns if n in self._endings]:
                is_unchanged = since[ended.flows] == np.maximum(ended.since, ended.at)
                since[ended.flows[is_unchanged]] = ended.since[is_unchanged]
                self._recurring.update(cause.columns)
            quiet_s = 0 if self._recurring.isdisjoint(cause.columns) else self._streams.recent_s
            if (end := self._end(cause, recent, own, now, quiet_s)) is not None:
                ago_s = end - recent.sent_at[recent.of(own) & np.isnan(recent.rtt_ms)]
                if 2 * (ago_s < _BRIEF_S / 2).sum() > (ago_s < 2 * _BRIEF_S).sum():
                    self._endings |= dict.fromkeys(cause.columns, _Ending(end, flows, since[flows]))
                self._streams.discard_losses(flows, end)
                self._streams.changed = True

    def _end(
        self, cause: Cause, recent: Window, flows: Indices, now: float, quiet_s: float
    ) -> float | None:
        """Return when a cause ended, by these flows' recent probes or else by their blocks."""
        assert recent.sent_at is not None
        own, chance = recent.of(flows), max(self._chance, params.ENDED_SHARE * cause.share)
        sent_at, lost = recent.sent_at[own], np.isnan(recent.rtt_ms[own]) * 1.0
        end = ending(sent_at, Counts(np.ones(len(lost)), lost), cause.share, chance, quiet_s)
        if end is not None or not self._long[1]:
            return end
        block_s, until = self._store.block_s, self._until(now)
        sums, usable = self._store.sums(self._streams.loss_since, until, flows)
        time, _, squares, lost = sums * (np.arange(sums.shape[2]) < usable[:, None])
        counts = Counts(np.nansum(ratio(time**2, squares), axis=0), lost.sum(axis=0))
        starts = (math.floor(until / block_s) - 1.0 - np.arange(sums.shape[2])) * block_s
        return ending(starts, counts, cause.share, chance, quiet_s)
