"""Reads the results and the traces in an agent's message as arrays, packed or not."""

from dataclasses import replace

import numpy as np

from eldm.agents import agent_pb2
from eldm.agents.messages import RESULT, TRACE_HEADER, read_trace
from eldm.common.batches import Results, Traces

RESULT_RECORD = np.dtype([("key", "<u4"), ("sent_s", "<f8"), ("rtt_ms", "<f8")])
TRACE_RECORD = np.dtype([*RESULT_RECORD.descr, ("visits", "u1"), ("has_transit", "?")])


def unpack(message: agent_pb2.Observations, offset_s: float) -> tuple[Results, Traces]:
    """Return a message's results and traces. `offset_s` converts the agent's times to ours."""
    rows = np.frombuffer(
        message.packed_results, RESULT_RECORD, len(message.packed_results) // RESULT.size
    )
    packed = Results(rows["key"].astype(np.intp), rows["sent_s"], rows["rtt_ms"].copy())
    listed = Results.of(list(zip(message.key, message.sent_s, message.rtt_ms)))
    results = Results.joined([packed, listed])
    single = Traces.of([read_trace(trace) for trace in message.traces])
    traces = Traces.joined([_packed_traces(message), single])
    return (
        replace(results, sent_at=results.sent_at + offset_s),
        replace(traces, sent_at=traces.sent_at + offset_s),
    )


def _packed_traces(message: agent_pb2.Observations) -> Traces:
    count = len(message.packed_traces) // TRACE_HEADER.size
    rows = np.frombuffer(message.packed_traces, TRACE_RECORD, count)
    values = np.frombuffer(message.packed_stamps, "<f4", len(message.packed_stamps) // 4)
    visits, has_transit = rows["visits"].astype(np.intp), rows["has_transit"] != 0
    lengths = np.column_stack([visits, visits * has_transit])
    if not count or lengths.sum() != len(values):
        return Traces()
    tables = np.full((count, 2, visits.max()), np.nan)
    tables[np.arange(tables.shape[2]) < lengths[:, :, None]] = values
    times = rows["sent_s"], rows["rtt_ms"].copy()
    return Traces(
        rows["key"].astype(np.intp), *times, visits, has_transit, tables[:, 0], tables[:, 1]
    )
