"""Attributes an IOAM link's queueing delay to its two directions.

It uses the queueing asymmetry that the clock filter (clocks.py) gives for each reading.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import rel_entr

from eldm.inference import parameters as params
from eldm.inference.arrays import Floats
from eldm.inference.linear.minimum_rtt import Minima
from eldm.inference.localization.queues import Queue, shape_of
from eldm.inference.window import Window
from eldm.topologies.arcs import arcs_of, link_of


class QueueDirections:
    """Splits the queues in one window by direction.

    `rows` gives each IOAM link's flow in the window. `uncertainty_ms` gives the uncertainty of a
    link's clock offset.
    """

    def __init__(
        self,
        rows: Mapping[int, int],
        uncertainty_ms: Callable[[int], float],
        window: Window,
        minima: Minima,
    ) -> None:
        self._rows, self._uncertainty_ms, self._window, self._minima = (
            rows,
            uncertainty_ms,
            window,
            minima,
        )

    def _readings(self, link: int) -> tuple[Floats, Floats, Floats]:
        """Return the queueing delay, asymmetry and weight of a link's readings, oldest first."""
        window, row = self._window, self._rows.get(link)
        if row is None or window.asymmetry_ms is None:
            return np.zeros(0), np.zeros(0), np.zeros(0)
        own = np.arange(*np.searchsorted(window.flow, [row, row + 1]))
        own = own[~np.isnan(window.asymmetry_ms[own])]
        own = own if window.sent_at is None else own[np.argsort(window.sent_at[own])]
        wait_ms = window.rtt_ms[own] - self._minima.rtt_ms[row]
        return wait_ms, window.asymmetry_ms[own].astype(float), window.weight[own]

    def bounds(self, link: int, change_ms: float) -> Floats | None:
        """Return upper bounds on each direction's share of a rise in the link's minimum RTT.

        Returns None if the timestamps cannot tell.
        """
        wait_ms, asymmetry_ms, _ = self._readings(link)
        if len(wait_ms) <= params.MIN_PROBES // 2 or math.isinf(
            uncertainty_ms := self._uncertainty_ms(link)
        ):
            return None
        # Use the latest readings near the minimum, since a queue may have changed direction.
        low = np.flatnonzero(
            wait_ms <= max(np.sort(wait_ms)[: params.MIN_PROBES][-1], change_ms / 20)
        )
        wait_ms, asymmetry_ms = (
            wait_ms[low[-params.MIN_PROBES :]],
            asymmetry_ms[low[-params.MIN_PROBES :]],
        )
        total_ms = change_ms + wait_ms
        least_ms = np.array(
            [np.sort(total_ms + side * asymmetry_ms)[len(asymmetry_ms) // 2] for side in (1, -1)]
        )
        # Each direction's own delay bounds its share. Any surplus is taken off the larger one.
        small_ms = np.clip(least_ms.min() / 2, 0, change_ms / 2)
        share_ms = np.where(np.arange(2) == least_ms.argmin(), small_ms, change_ms - small_ms)
        return np.asarray(np.minimum(share_ms + uncertainty_ms, change_ms))

    def split(
        self, queues: Sequence[Queue], shift_ms: Floats, thresholds: params.DecisionThresholds
    ) -> Iterator[Queue]:
        """Yield the queues, with each one on an IOAM link replaced by one for each direction."""
        done: set[int] = set()
        for queue in queues:
            link, *others = {link_of(column) for column in queue.cause.columns}
            if others or link not in self._rows:
                yield queue
            elif link not in done:
                shift = float(np.nan_to_num(shift_ms[self._rows[link]]))
                found = self._by_direction(link, queue, shift, thresholds)
                done |= {link} if found else set()
                yield from found or [queue]

    def _by_direction(
        self, link: int, queue: Queue, shift_ms: float, thresholds: params.DecisionThresholds
    ) -> list[Queue]:
        """Return the directions that have the queue, or nothing if the readings cannot tell."""
        wait_ms, asymmetry_ms, weight = self._readings(link)
        if len(wait_ms) < max(self._minima.answered[self._rows[link]] / 2, params.MIN_PROBES):
            return []
        total_ms = wait_ms + shift_ms
        if params.CLEAR_FACTOR * self._uncertainty_ms(link) > max(
            float(np.percentile(total_ms, 95)), queue.cutoff_ms
        ):
            return []
        found = []
        there_ms = np.clip((total_ms + asymmetry_ms) / 2, 0, np.maximum(total_ms, 0))
        for side, own_ms in enumerate((there_ms, total_ms - there_ms)):
            mean_ms, above_ms = float(np.average(own_ms, weights=weight)), own_ms - own_ms.min()
            share = float(np.average(above_ms > queue.cutoff_ms, weights=weight))
            p95_ms, deviation_ms = shape_of(own_ms, weight)
            found.append(
                replace(
                    queue,
                    cause=replace(
                        queue.cause, columns=(arcs_of(link)[side],), share=share, inseparable=True
                    ),
                    mean_ms=mean_ms,
                    stderr_ms=float(own_ms.std() * np.sqrt(weight @ weight) / weight.sum()),
                    wait_ms=float(np.average(above_ms, weights=weight)),
                    p95_ms=p95_ms,
                    deviation_ms=deviation_ms,
                )
            )
        # The evidence for the link's queue covers the direction with the most late probes. The
        # other direction needs evidence of its own.
        minor, major = sorted(found, key=lambda queue: (queue.cause.share, queue.wait_ms))
        share, chance = max(minor.cause.share, queue.chance), queue.chance
        evidence = len(weight) * (rel_entr(share, chance) + rel_entr(1 - share, 1 - chance))
        return [major, minor] if evidence >= thresholds.detection else [major]
