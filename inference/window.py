"""The probes that one judgement rests on, whether they come from a file or from a stream."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from eldm.common.errors import InputError
from eldm.inference.arrays import Flags, Floats, Indices, ratio, sums


@dataclass(frozen=True)
class Counts:
    """For each flow, its probes and how many of them were *marked*: late, say, or lost."""

    sent: Floats
    affected: Floats


@dataclass(frozen=True)
class Window:
    """One entry a probe, flow after flow."""

    flows: int
    flow: Indices
    rtt_ms: Floats
    """NaN if it was lost."""
    weight: Floats
    """The time that it stands for. Extra probes at a bad moment must not make it longer."""
    subwindows: tuple[Floats, ...]
    """Each spans one time in every flow that it uses, and says how much of each probe is in it."""
    sent_at: Floats | None = None
    asymmetry_ms: Floats | None = None
    """As in `Observations`."""

    def of(self, flows: Indices) -> Flags:
        """The probes of these flows."""
        chosen = np.zeros(self.flows, bool)
        chosen[flows] = True
        return chosen[self.flow]

    def total(self, values: Floats | Flags) -> Floats:
        """Each flow's sum."""
        return sums(self.flow, values, self.flows)

    def mean(self, values: Floats | Flags, among: Flags | Floats) -> Floats:
        """Each flow's mean over time, and NaN where it has no such probe."""
        weight = self.weight * among
        return ratio(self.total(np.where(among, values, 0) * weight), self.total(weight))

    def counts(self, symptoms: Sequence[Flags], among: Flags | Floats) -> list[Counts]:
        """For each way of marking, the marked ones among these probes.

        Uneven probes count as the fewer even ones that would tell as much (Kish's formula).
        But none counts as more than one, or two strays before a spell of spare probes would
        prove a queue.
        """
        weight = self.weight * among
        time, squares = self.total(weight), self.total(weight * weight)
        each = np.minimum((time / np.where(squares > 0, squares, 1))[self.flow] * weight, 1)
        sent = self.total(each)
        return [Counts(sent, sums(self.flow[x], each[x], self.flows)) for x in symptoms]


def window_of(flows: Sequence[Sequence[float | None]]) -> Window:
    """Samples with no times, of which each weighs the same."""
    try:
        rtt_ms = np.array(list(chain.from_iterable(flows)), float)
    except (TypeError, ValueError):
        raise InputError("a round-trip time is neither a number nor None") from None
    if rtt_ms.ndim != 1 or (rtt_ms < 0).any() or np.isinf(rtt_ms).any():
        raise InputError("a round-trip time is negative, infinite or not a number")
    flow = np.repeat(np.arange(len(flows)), [len(times) for times in flows])
    return Window(len(flows), flow, rtt_ms, np.ones(len(flow)), (np.ones(len(flow)),))
