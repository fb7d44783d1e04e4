"""Attributes an IOAM link's queueing delay to its two directions.

It uses the queueing asymmetry that the clock filter (clocks.py) gives for each reading.
"""

import math
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Floats, Indices, weighted_mean
from eldm.inference.blocks import Blocks
from eldm.inference.ioam.links import IoamLinks
from eldm.inference.linear.means import Asymmetries
from eldm.inference.linear.minimum_rtt import Minima
from eldm.inference.localization.queues import Queue, shape_of
from eldm.inference.rates import Counts
from eldm.inference.window import Window
from eldm.topologies.arcs import arcs_of, link_of


@dataclass(frozen=True)
class QueueDirections:
    """Splits the queues in one window by direction."""

    rows: Indices
    """The position of each link's readings among the flows of the window, or -1 if it has none."""
    ioam: IoamLinks
    now: float
    window: Window
    minima: Minima

    @cached_property
    def _uncertainty_ms(self) -> Floats:
        """The uncertainty of each link's clock offset."""
        own_ms = self.ioam.clocks.uncertainty_ms(np.arange(len(self.rows)), self.now)
        return np.where(self.rows >= 0, own_ms, np.inf)

    def asymmetries(self, blocks: Blocks) -> Asymmetries:
        """Return the asymmetries by link, given their `blocks` by flow."""
        return Asymmetries(blocks.rows(self.rows), self._uncertainty_ms)

    def _readings(self, link: int) -> tuple[Floats, Floats, Floats]:
        """Return the queueing delay, asymmetry and weight of a link's readings, oldest first."""
        window, row = self.window, int(self.rows[link])
        if row < 0 or window.asymmetry_ms is None:
            return np.zeros(0), np.zeros(0), np.zeros(0)
        own = np.arange((span := window.span_of(row)).start, span.stop)
        own = own[~np.isnan(window.asymmetry_ms[own])]
        own = own if window.sent_at is None else own[np.argsort(window.sent_at[own])]
        wait_ms = window.rtt_ms[own] - self.minima.rtt_ms[row]
        return wait_ms, window.asymmetry_ms[own].astype(float), window.weight[own]

    def bounds(self, link: int, change_ms: float) -> Floats | None:
        """Return upper bounds on each direction's share of a rise in the link's minimum RTT.

        Returns None if the timestamps cannot tell.
        """
        wait_ms, asymmetry_ms, _ = self._readings(link)
        uncertainty_ms, count = self._uncertainty_ms[link], params.MIN_PROBES
        if len(wait_ms) <= count // 2 or math.isinf(uncertainty_ms):
            return None
        low = np.flatnonzero(wait_ms <= max(np.sort(wait_ms)[:count][-1], change_ms / 20))[-count:]
        total_ms, asymmetry_ms = change_ms + wait_ms[low], asymmetry_ms[low]
        least_ms = np.array(
            [np.sort(total_ms + side * asymmetry_ms)[len(asymmetry_ms) // 2] for side in (1, -1)]
        )
        # Each direction's own delay bounds its share. Any surplus is taken off the larger one.
        small_ms = np.clip(least_ms.min() / 2, 0, change_ms / 2)
        share_ms = np.where(np.arange(2) == least_ms.argmin(), small_ms, change_ms - small_ms)
        return np.asarray(np.minimum(share_ms + uncertainty_ms, change_ms))

    def split(self, queues: Sequence[Queue], shift_ms: Floats, known: Set[int]) -> Iterator[Queue]:
        """Yield the queues, with each one on an IOAM link replaced by one for each direction."""
        done: set[int] = set()
        for queue in queues:
            link, *others = {link_of(column) for column in queue.cause.columns}
            if others or link >= len(self.rows) or self.rows[link] < 0:
                yield queue
            elif link not in done:
                shift = float(shift_ms[self.rows[link]])
                found = self._by_direction(link, queue, 0 if math.isnan(shift) else shift, known)
                done |= {link} if found else set()
                yield from found or [queue]

    def _by_direction(
        self, link: int, queue: Queue, shift_ms: float, known: Set[int]
    ) -> list[Queue]:
        """Return the directions that have the queue, or nothing if the readings cannot tell."""
        wait_ms, asymmetry_ms, weight = self._readings(link)
        if len(wait_ms) < max(self.minima.answered[self.rows[link]] / 2, params.MIN_PROBES):
            return []
        total_ms = wait_ms + shift_ms
        needed_ms = params.CLEAR_FACTOR * self._uncertainty_ms[link]
        if needed_ms > queue.cutoff_ms and needed_ms > np.percentile(total_ms, 95):
            return []
        found = []
        there_ms = np.clip((total_ms + asymmetry_ms) / 2, 0, np.maximum(total_ms, 0))
        for arc, own_ms in zip(arcs_of(link), (there_ms, total_ms - there_ms)):
            mean_ms, above_ms = weighted_mean(own_ms, weight), own_ms - own_ms.min()
            share = weighted_mean(above_ms > queue.cutoff_ms, weight)
            p95_ms, deviation_ms = shape_of(own_ms, weight)
            cause = replace(queue.cause, columns=(arc,), share=share, inseparable=True)
            stderr_ms = float(own_ms.std() * np.sqrt(weight @ weight) / weight.sum())
            sizes = mean_ms, stderr_ms, weighted_mean(above_ms, weight)
            found.append(
                Queue(cause, queue.cutoff_ms, *sizes, p95_ms, deviation_ms, queue.stall_share)
            )
        # The evidence for the link's queue covers the direction with the most late probes. The
        # other direction needs evidence of its own, and less of it to keep an alarm that it has.
        minor, major = sorted(found, key=lambda queue: (queue.cause.share, queue.wait_ms))
        sent = np.array([len(weight)], float)
        (evidence,) = Counts(sent, sent * minor.cause.share).evidence_above(params.OUTLIER_SHARE)
        needed = params.SUSPICION / (3 if minor.cause.columns[0] in known else 1)
        return [major, minor] if evidence >= needed else [major]
