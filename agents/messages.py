"""Targets and traces, to and from their messages."""

import struct
from collections.abc import Sequence

from eldm.agents import agent_pb2
from eldm.agents.sender.encapsulation.echo import Target
from eldm.common.traces import Trace
from eldm.planner.model import Flow
from eldm.planner.steering.segments import IoamFields


def target_message(flow: Flow) -> agent_pb2.Target:
    """How an agent probes a flow."""
    if flow.segments:
        return agent_pb2.Target(
            tos=flow.tos, segments=flow.segments, stamps=int(flow.stamps), via=flow.via
        )
    return agent_pb2.Target(destination=flow.destination, tos=flow.tos)


def read_target(message: agent_pb2.Target) -> Target:
    """One that has been checked."""
    return Target(
        message.destination, message.tos, message.segments, IoamFields(message.stamps), message.via
    )


def trace_message(key: int, trace: Trace) -> agent_pb2.Trace:
    """The stamps of one probe."""
    return agent_pb2.Trace(
        key=key,
        sent_s=trace.sent_at,
        rtt_ms=trace.rtt_ms,
        stamps_ms=_packed(trace.stamps_ms),
        transit_ms=_packed(trace.transit_ms),
    )


def read_trace(message: agent_pb2.Trace, offset_s: float) -> tuple[int, Trace]:
    """Its key and its stamps. `offset_s` takes its time to our clock."""
    lists = _unpacked(message.stamps_ms), _unpacked(message.transit_ms)
    return message.key, Trace(message.sent_s + offset_s, message.rtt_ms, *lists)


def _packed(values: Sequence[float]) -> bytes:
    """Protobuf in pure Python would take each number by itself, a hundred times as slowly."""
    return struct.pack(f"<{len(values)}f", *values)


def _unpacked(data: bytes) -> Sequence[float]:
    return struct.unpack_from(f"<{len(data) // 4}f", data)
