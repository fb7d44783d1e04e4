"""What the probes say of each arc, as types and numbers, and the one rule for its status."""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np

from eldm.inference.arrays import Flags, Floats, Indices, Objects
from eldm.inference.report import Status


class Verdict(IntEnum):
    """Whether an arc has some trouble."""

    NO = 0
    UNSURE = 1
    """It is not shown, and not ruled out. No alarm starts on this, and none ends."""
    TIED = 2
    """The trouble is real, and may be on another arc instead."""
    YES = 3


class Remark(IntEnum):
    """What else a reader should know of an arc's delay."""

    NONE = 0
    NO_BASELINE = 1
    IMPOSSIBLE = 2
    """Its flows imply a negative delay."""
    TOO_NOISY = 3
    BEHIND_A_QUEUE = 4
    """Another link's queue blurs it, and it has the baseline's figures."""
    NO_DIRECTION = 5
    SHARE_UNKNOWN = 6
    """It has some of its link's excess, and the other direction may have some too."""


_Table = TypeVar("_Table", bound="_ByArc")


@dataclass(frozen=True)
class _ByArc:
    """Arrays with one entry an arc. A figure that is not known is NaN."""

    def where(self: _Table, arcs: Flags, other: _Table) -> _Table:
        """The same, but with the other's entries for these arcs."""
        mine, theirs = vars(self), vars(other)
        return type(self)(**{name: np.where(arcs, theirs[name], mine[name]) for name in mine})

    def moved(self: _Table, positions: Indices) -> _Table:
        """Rearranged for another list of arcs. Position -1 gives a blank one."""
        blank = vars(self.blank(1))
        return type(self)(
            **{
                name: np.append(values, blank[name])[positions]
                for name, values in vars(self).items()
            }
        )

    @classmethod
    def blank(cls: type[_Table], arcs: int) -> _Table:
        """Nothing known."""
        nothing: dict[Any, Any] = {Floats: np.nan, Indices: 0, Objects: None}
        return cls(**{field.name: np.full(arcs, nothing[field.type]) for field in fields(cls)})


@dataclass(frozen=True)
class Delays(_ByArc):
    """The floor and the queue. The figures are those of `LinkReport`."""

    congested: Indices
    """A `Verdict`."""
    remark: Indices
    round_trip_ms: Floats
    stderr_ms: Floats
    delay_ms: Floats
    jitter_ms: Floats
    excess_ms: Floats
    excess_low_ms: Floats
    excess_high_ms: Floats
    excess_p95_ms: Floats
    link_excess_ms: Floats
    """Of both directions together."""
    queue_ms: Floats
    late_share: Floats
    """The mean of a queue that comes and goes, and the share of probes that it holds up."""
    tied_with: Objects
    """The names of the arcs that may have the queue instead."""


@dataclass(frozen=True)
class Delivery(_ByArc):
    """Loss, and silence."""

    lossy: Indices
    down: Indices
    """Each a `Verdict`."""
    loss: Floats
    blamed_loss: Floats
    """The loss for which it is under suspicion, even if it may be another's."""
    tied_with: Objects


def decide(delays: Delays, delivery: Delivery) -> tuple[Objects, Flags]:
    """Each arc's status, as its string, and whether it is ambiguous.

    The gravest trouble that is shown wins. But a trouble that is certainly the arc's own outranks
    congestion that only may be.
    """
    sure_loss = delivery.lossy == Verdict.YES
    troubles = (
        (Status.DOWN, delivery.down),
        (
            Status.CONGESTED,
            np.where(sure_loss & (delays.congested < Verdict.YES), 0, delays.congested),
        ),
        (Status.LOSSY, delivery.lossy),
        (Status.UNIDENTIFIED, np.where(np.isnan(delays.round_trip_ms), Verdict.YES, Verdict.NO)),
        (Status.OK, np.full(len(sure_loss), Verdict.YES)),
    )
    verdicts = np.array([verdict for _, verdict in troubles])
    first = (verdicts >= Verdict.TIED).argmax(axis=0)
    ambiguous = verdicts[first, np.arange(len(first))] == Verdict.TIED
    return np.array([status.value for status, _ in troubles], object)[first], ambiguous
