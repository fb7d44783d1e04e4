"""The verdicts and figures of each arc, and the rule that turns verdicts into a status."""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np

from eldm.inference.arrays import Flags, Floats, Indices, Objects
from eldm.inference.report import Status


class Verdict(IntEnum):
    """Whether an arc has one kind of fault: congestion, loss or an outage."""

    NO = 0
    UNSURE = 1
    """The fault is neither shown nor ruled out. This starts no alarm, and ends none."""
    TIED = 2
    """The fault is real, but may be on another arc instead."""
    YES = 3


class Remark(IntEnum):
    """A qualification of an arc's delay figures, which the report gives as a note."""

    NONE = 0
    NO_BASELINE = 1
    IMPOSSIBLE = 2
    """The link's flows imply a negative delay."""
    TOO_NOISY = 3
    BEHIND_A_QUEUE = 4
    """A queue on another link makes this one too noisy, so it has the baseline's figures."""
    NO_DIRECTION = 5
    SHARE_UNKNOWN = 6
    """The arc has some of its link's excess, and the opposite arc may have some too."""
    UNPLACED = 7
    """The flows over the arc are delayed, and that is neither proven nor ruled out on the arc."""
    UNDETERMINED = 8
    """The delay has stayed unplaced for a whole window, so the arc cannot be called `ok`."""


_Table = TypeVar("_Table", bound="_ByArc")


@dataclass(frozen=True)
class _ByArc:
    """A table of arrays with one entry for each arc. A figure that is not known is NaN."""

    def replaced(self: _Table, arcs: Flags, other: _Table) -> _Table:
        """Return a copy that has the entries of `other` for the flagged arcs."""
        mine, theirs = vars(self), vars(other)
        return type(self)(**{name: np.where(arcs, theirs[name], mine[name]) for name in mine})

    def moved(self: _Table, positions: Indices) -> _Table:
        """Return a copy with the arcs reordered. Position -1 gives a blank entry."""
        blank = vars(self.blank(1))
        columns = {name: np.append(x, blank[name])[positions] for name, x in vars(self).items()}
        return type(self)(**columns)

    @classmethod
    def blank(cls: type[_Table], arcs: int) -> _Table:
        """Return a table in which nothing is known."""
        nothing: dict[Any, Any] = {Floats: np.nan, Indices: 0, Objects: None}
        return cls(**{field.name: np.full(arcs, nothing[field.type]) for field in fields(cls)})


@dataclass(frozen=True)
class Delays(_ByArc):
    """Each arc's delay figures, named as in `LinkReport`, and its congestion verdict."""

    congested: Indices
    """Each arc's `Verdict` on congestion."""
    remark: Indices
    is_queue: Indices
    """Whether the link's delay behaves as a queue's does (1), or is flat as after a shift (0)."""
    round_trip_ms: Floats
    stderr_ms: Floats
    min_round_trip_ms: Floats
    window_s: Floats
    delay_ms: Floats
    jitter_ms: Floats
    excess_ms: Floats
    excess_low_ms: Floats
    excess_high_ms: Floats
    excess_p95_ms: Floats
    link_excess_ms: Floats
    """The excess of both directions together."""
    own_ms: Floats
    """The queueing delay that is known to be on this arc, with or without a baseline."""
    queue_ms: Floats
    late_share: Floats
    """The share of probes that an intermittent queue delays. `queue_ms` is that queue's mean."""
    tied_with: Objects
    """The names of the arcs that may have the queue instead."""


@dataclass(frozen=True)
class Delivery(_ByArc):
    """Each arc's loss ratio, and its verdicts on loss and on an outage."""

    lossy: Indices
    down: Indices
    """This and `lossy` hold a `Verdict` for each arc."""
    loss: Floats
    loss_high: Floats
    blamed_loss: Floats
    """The loss ratio that the arc is suspected of, even if it may be another arc's."""
    tied_with: Objects


def decide(delays: Delays, delivery: Delivery) -> tuple[Objects, Flags]:
    """Return each arc's status as a string, and whether that status is ambiguous.

    The most serious fault wins, except that certain loss outranks ambiguous congestion.
    """
    sure_loss = delivery.lossy == Verdict.YES
    congested = np.where(sure_loss & (delays.congested < Verdict.YES), 0, delays.congested)
    unknown = np.isnan(delays.round_trip_ms) | (delays.remark == Remark.UNDETERMINED)
    troubles = (
        (Status.DOWN, delivery.down),
        (Status.CONGESTED, congested),
        (Status.LOSSY, delivery.lossy),
        (Status.UNIDENTIFIED, np.where(unknown, Verdict.YES, Verdict.NO)),
        (Status.OK, np.full(len(sure_loss), Verdict.YES)),
    )
    verdicts = np.array([verdict for _, verdict in troubles])
    first = (verdicts >= Verdict.TIED).argmax(axis=0)
    ambiguous = verdicts[first, np.arange(len(first))] == Verdict.TIED
    return np.array([status.value for status, _ in troubles], object)[first], ambiguous
