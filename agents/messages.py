"""Converts probe targets and IOAM traces to and from their protobuf messages."""

import struct
from collections.abc import Collection, Sequence
from itertools import starmap
from typing import Any

from eldm.agents import agent_pb2
from eldm.common.traces import Trace
from eldm.planner.model import Flow

EVENTS = (
    *("late", "duplicate", "foreign", "clock_step", "send_error", "unstamped"),
    *("stall", "overflow", "unread", "detour"),
)
"""The names under which an agent counts the probes and replies that gave no sample."""
RESULT, TRACE_HEADER = struct.Struct("<Idd"), struct.Struct("<IddB?")
"""The records of `packed_results` and `packed_traces`."""


def result_fields(
    results: Collection[tuple[int, float, float]],
    traces: Collection[tuple[int, Trace]],
    *,
    packs: bool,
) -> dict[str, Any]:
    """Return the fields of an `Observations` message that hold these results and traces."""
    if not packs:
        lists = dict(zip(("key", "sent_s", "rtt_ms"), zip(*results)))
        return {**lists, "traces": list(starmap(_trace_message, traces))}
    headers = ((k, x.sent_at, x.rtt_ms, len(x.stamps_ms), bool(x.transit_ms)) for k, x in traces)
    return {
        "packed_results": b"".join(starmap(RESULT.pack, results)),
        "packed_traces": b"".join(starmap(TRACE_HEADER.pack, headers)),
        "packed_stamps": b"".join(_packed([*x.stamps_ms, *x.transit_ms]) for _, x in traces),
    }


def target_message(flow: Flow) -> agent_pb2.Target:
    """Build the message that tells an agent how to probe a flow."""
    return agent_pb2.Target(**flow.encapsulation.target_fields(flow))


def _trace_message(key: int, trace: Trace) -> agent_pb2.Trace:
    """Build the message that holds the IOAM trace of one probe of the session `key`."""
    lists = {"stamps_ms": _packed(trace.stamps_ms), "transit_ms": _packed(trace.transit_ms)}
    return agent_pb2.Trace(key=key, sent_s=trace.sent_at, rtt_ms=trace.rtt_ms, **lists)


def read_trace(message: agent_pb2.Trace) -> tuple[int, Trace]:
    """Return a trace message's session key and trace."""
    lists = _unpacked(message.stamps_ms), _unpacked(message.transit_ms)
    return message.key, Trace(message.sent_s, message.rtt_ms, *lists)


def _packed(values: Sequence[float]) -> bytes:
    """Pack floats as bytes. Pure-Python protobuf is 100 times slower with a repeated field."""
    return struct.pack(f"<{len(values)}f", *values)


def _unpacked(data: bytes) -> Sequence[float]:
    return struct.unpack_from(f"<{len(data) // 4}f", data)
