"""A window: the probes that one judgement rests on, from a file or from a live stream."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from eldm.common.errors import InputError
from eldm.inference.arrays import Flags, Floats, Indices, flags_at, ratio, sums
from eldm.inference.rates import Counts


@dataclass(frozen=True)
class Window:
    """Arrays with one entry for each probe, sorted by flow. `flows` is the number of flows."""

    flows: int
    flow: Indices
    rtt_ms: Floats
    """The round-trip time, or NaN if the probe was lost."""
    weight: Floats
    """The time that the probe stands for, so that extra probes during a fault do not bias means."""
    subwindows: tuple[Floats, ...]
    """Shorter spans of time to test. Each gives the share of every probe's weight that it covers.
    """
    sent_at: Floats | None = None
    asymmetry_ms: Floats | None = None
    """For a reading of an IOAM link, its forward queueing delay minus its backward one."""

    def with_subwindows(self, subwindows: Iterable[Floats]) -> "Window":
        """Return the same probes with these subwindows."""
        return replace(self, subwindows=tuple(subwindows))

    def of(self, flows: Indices) -> Flags:
        """Flag the probes of these flows."""
        return flags_at(flows, self.flows)[self.flow]

    def span_of(self, flow: int) -> slice:
        """Return the positions of one flow's probes, which lie side by side."""
        return slice(*np.searchsorted(self.flow, [flow, flow + 1]))

    def total(self, values: Floats | Flags) -> Floats:
        """Return each flow's sum of a value that is given for each probe."""
        starts, is_empty = self._starts[:-1], self._starts[:-1] == self._starts[1:]
        totals = np.zeros(self.flows)
        totals[~is_empty] = np.add.reduceat(values, starts[~is_empty], dtype=float)
        return totals

    @cached_property
    def _starts(self) -> Indices:
        return np.searchsorted(self.flow, np.arange(self.flows + 1))

    def mean(self, values: Floats | Flags, among: Flags | Floats) -> Floats:
        """Return each flow's time-weighted mean over the probes in `among`, or else NaN."""
        weight = self.weight * among
        return ratio(self.total(np.where(among, values, 0) * weight), self.total(weight))

    def counts(self, symptoms: Sequence[Flags], among: Flags | Floats) -> list[Counts]:
        """Count the probes in `among`, and for each symptom, those that show it.

        Unevenly spaced probes are counted by Kish's effective sample size. No probe counts as more
        than one, or two outliers just before a run of extra probes would prove a queue.
        """
        weight = self.weight * among
        time, squares = self.total(weight), self.total(weight * weight)
        each = np.minimum((time / np.where(squares > 0, squares, 1))[self.flow] * weight, 1)
        sent = self.total(each)
        return [Counts(sent, sums(self.flow[x], each[x], self.flows)) for x in symptoms]


def window_of(flows: Sequence[Sequence[float | None]]) -> Window:
    """Return a window of samples that have no send times, and so have equal weights."""
    try:
        rtt_ms = np.array(list(chain.from_iterable(flows)), float)
    except (TypeError, ValueError):
        raise InputError("a round-trip time is neither a number nor None") from None
    if rtt_ms.ndim != 1 or (rtt_ms < 0).any() or np.isinf(rtt_ms).any():
        raise InputError("a round-trip time is negative, infinite or not a number")
    flow = np.repeat(np.arange(len(flows)), [len(times) for times in flows])
    return Window(len(flows), flow, rtt_ms, np.ones(len(flow)), (np.ones(len(flow)),))
