"""Keeps the results and the traces in agents' messages as bytes, and reads many of them at once."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from eldm.agents import agent_pb2
from eldm.agents.messages import RESULT, TRACE_HEADER, read_trace, result_fields
from eldm.common.batches import Results, Traces
from eldm.common.traces import Trace

RESULT_RECORD = np.dtype([("key", "<u4"), ("sent_s", "<f8"), ("rtt_ms", "<f8")])
TRACE_RECORD = np.dtype([*RESULT_RECORD.descr, ("visits", "u1"), ("has_transit", "?")])
_STAMP = np.dtype("<f4")


class Packed(NamedTuple):
    """The `packed_` fields of one message, each cut to a whole number of records."""

    results: bytes
    traces: bytes
    stamps: bytes
    offset_s: float = 0.0
    """What to add to the agent's times to get the service's."""

    @classmethod
    def of(
        cls,
        results: Collection[tuple[int, float, float]],
        traces: Collection[tuple[int, Trace]] = (),
    ) -> "Packed":
        """Pack the results and the traces of an agent that is too old to do that."""
        return cls(*result_fields(results, traces, packs=True).values())

    @classmethod
    def read(cls, message: agent_pb2.Observations, offset_s: float) -> "Packed":
        """Return what a message holds, whether that is packed or not."""
        parts = message.packed_results, message.packed_traces, message.packed_stamps
        if not any(parts):
            listed = list(zip(message.key, message.sent_s, message.rtt_ms))
            return cls.of(listed, [*map(read_trace, message.traces)])._replace(offset_s=offset_s)
        sizes = RESULT.size, TRACE_HEADER.size, _STAMP.itemsize
        results, traces, stamps = (x[: len(x) - len(x) % n] for x, n in zip(parts, sizes))
        return cls(results, traces, stamps, offset_s)

    @property
    def size(self) -> int:
        """The length of the three fields together, in bytes."""
        return len(self.results) + len(self.traces) + len(self.stamps)

    @property
    def probes(self) -> int:
        """The number of results."""
        return len(self.results) // RESULT.size


def unpack(messages: Sequence[Packed]) -> tuple[Results, Traces]:
    """Return the results and the traces of some messages, in order, on the service's clock."""
    rows = np.frombuffer(b"".join(x.results for x in messages), RESULT_RECORD)
    offsets_s = np.repeat([x.offset_s for x in messages], [x.probes for x in messages] or 0)
    results = Results(
        rows["key"].astype(np.intp), rows["sent_s"] + offsets_s, rows["rtt_ms"].copy()
    )
    return results, _traces([x for x in messages if x.traces])


def _traces(messages: Sequence[Packed]) -> Traces:
    """Return the messages' traces. A message with too many or too few timestamps gives none."""
    if not messages:
        return Traces()
    rows = np.frombuffer(b"".join(x.traces for x in messages), TRACE_RECORD)
    counts = np.array([len(x.traces) // TRACE_HEADER.size for x in messages])
    visits, has_transit = rows["visits"].astype(np.intp), rows["has_transit"] != 0
    lengths = np.column_stack([visits, visits * has_transit])
    sizes = np.add.reduceat(lengths.sum(axis=1), counts.cumsum() - counts) * _STAMP.itemsize
    if len(whole := [x for x, size in zip(messages, sizes) if len(x.stamps) == size]) < len(counts):
        return _traces(whole)
    tables = np.full((len(rows), 2, visits.max()), np.nan, _STAMP)
    values = np.frombuffer(b"".join(x.stamps for x in messages), _STAMP)
    tables[np.arange(tables.shape[2]) < lengths[:, :, None]] = values
    stamps_ms, transit_ms = tables.transpose(1, 0, 2).astype(float, order="C")
    times = (
        rows["sent_s"] + np.repeat([x.offset_s for x in messages], counts),
        rows["rtt_ms"].copy(),
    )
    return Traces(rows["key"].astype(np.intp), *times, visits, has_transit, stamps_ms, transit_ms)
