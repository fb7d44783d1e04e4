"""Batches of probe results and of IOAM traces, as arrays. Iterating gives them one at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from eldm.common.traces import Trace

_Batch = TypeVar("_Batch", bound="_Probes")
_Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class _Probes:
    """Arrays with an entry for each probe."""

    key: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))
    """What the probe belongs to: its session's key, or its flow's position in some list."""
    sent_at: _Floats = field(default_factory=lambda: np.zeros(0))
    """When the probe was sent, in seconds."""
    rtt_ms: _Floats = field(default_factory=lambda: np.zeros(0))
    """The probe's round-trip time, or NaN if it was lost."""

    def __len__(self) -> int:
        return len(self.key)

    def among(self: _Batch, chosen: Any) -> _Batch:
        """Return the probes that a mask, a slice or an array of positions chooses."""
        return type(self)(*(column[chosen] for column in vars(self).values()))

    @classmethod
    def joined(cls: type[_Batch], batches: Iterable[_Batch]) -> _Batch:
        """Return the probes of several batches, one batch after another."""
        if len(parts := list(filter(len, batches))) < 2:
            return parts[0] if parts else cls()
        return cls(*(_stacked([getattr(x, own.name) for x in parts]) for own in fields(cls)))


def _stacked(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    width = max(array.shape[-1] for array in arrays)
    return np.concatenate([x if x.ndim == 1 else with_width(x, width) for x in arrays])


def with_width(table: NDArray[Any], width: int, filler: float = np.nan) -> NDArray[Any]:
    """Return a table with this many columns, by cutting it, or by adding columns of `filler`."""
    if table.shape[1] >= width:
        return table[:, :width]
    wider = np.full((len(table), width), filler, float)
    wider[:, : table.shape[1]] = table
    return wider


@dataclass(frozen=True, eq=False)
class Results(_Probes):
    """Probe results. Those of one key are in the order of sending."""

    @classmethod
    def of(cls, results: Sequence[tuple[int, float, float]]) -> "Results":
        """Gather results that are each a key, a time of sending and a round-trip time."""
        key, sent_at, rtt_ms = np.array(results, float).reshape(-1, 3).T
        return cls(key.astype(np.intp), sent_at, rtt_ms)

    def __iter__(self) -> Iterator[tuple[int, float, float]]:
        return zip(self.key.tolist(), self.sent_at.tolist(), self.rtt_ms.tolist())


@dataclass(frozen=True, eq=False)
class Traces(_Probes):
    """IOAM traces. The tables are as in `Trace`, with a row for each, filled up with NaN."""

    visits: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))
    """The length of each trace."""
    has_transit: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, bool))
    stamps_ms: _Floats = field(default_factory=lambda: np.zeros((0, 0)))
    transit_ms: _Floats = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def of(cls, traces: Sequence[tuple[int, Trace]]) -> "Traces":
        """Gather single traces, each given with its key."""
        if not traces:
            return cls()
        own = Results.of([(key, trace.sent_at, trace.rtt_ms) for key, trace in traces])
        visits = [len(trace.stamps_ms) for _, trace in traces]
        has_transit = [len(trace.transit_ms) == len(trace.stamps_ms) for _, trace in traces]
        stamps_ms, transit_ms = np.full((2, len(traces), max(visits)), np.nan)
        for at, (_, trace) in enumerate(traces):
            stamps_ms[at, : visits[at]] = trace.stamps_ms
            if has_transit[at]:
                transit_ms[at, : visits[at]] = trace.transit_ms
        shape = np.array(visits), np.array(has_transit)
        return cls(own.key, own.sent_at, own.rtt_ms, *shape, stamps_ms, transit_ms)

    def __iter__(self) -> Iterator[tuple[int, Trace]]:
        columns = (getattr(self, own.name).tolist() for own in fields(self))
        for key, sent_at, rtt_ms, visits, has_transit, stamps_ms, transit_ms in zip(*columns):
            yield (
                key,
                Trace(sent_at, rtt_ms, stamps_ms[:visits], transit_ms[: visits * has_transit]),
            )
