"""The `Samples` type, which holds probes' round-trip times, and its CSV writer."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from eldm.common.tabular.spreadsheets import format_csv
from eldm.common.traces import Trace
from eldm.planner.model import Flow

TRACE_COLUMNS = ("sent_s", "stamps_ms", "transit_ms")
NO_STAMP = "none"


@dataclass(frozen=True)
class Samples:
    """The results of a round of probes.

    Attributes:
        rtt_ms: Each flow's round-trip times by flow id, with None for a lost probe.
        paths: The flows that are in no plan, such as loops measured with another tool.
        traces: The IOAM timestamps that each flow's probes brought back, by flow id.
        notes: What was assumed or ignored while reading the file.
    """

    rtt_ms: Mapping[str, Sequence[float | None]]
    paths: tuple[Flow, ...] = ()
    traces: Mapping[str, Sequence[Trace]] = field(default_factory=dict)
    notes: tuple[str, ...] = field(default=(), compare=False)


def traced(rtt_ms: Mapping[str, Sequence[float]], traces: Mapping[str, Sequence[Trace]]) -> Samples:
    """Build samples from RTTs that are NaN for a lost probe. Traces of other probes are dropped."""
    times = {flow: [None if math.isnan(x) else x for x in own] for flow, own in rtt_ms.items()}
    paired = {flow: _paired(times[flow], traces[flow]) for flow in times if flow in traces}
    return Samples(times, (), {flow: [x for _, x in own if x] for flow, own in paired.items()})


def _paired(
    times: Sequence[float | None], traces: Sequence[Trace]
) -> Iterator[tuple[float | None, Trace | None]]:
    """Yield each round-trip time with the trace that has the same time, or with None."""
    by_time: dict[float | None, deque[Trace]] = defaultdict(deque)
    for trace in traces:
        by_time[trace.rtt_ms].append(trace)
    for time in times:
        yield time, by_time[time].popleft() if by_time.get(time) else None


def pooled(rounds: Sequence[Samples]) -> Samples:
    """Merge several rounds of the same plan into one."""
    rtt_ms: dict[str, list[float | None]] = defaultdict(list)
    traces: dict[str, list[Trace]] = defaultdict(list)
    for samples in rounds:
        for flow, own in samples.traces.items():
            traces[flow] += own
        for flow, times in samples.rtt_ms.items():
            rtt_ms[flow] += times
    return Samples(dict(rtt_ms), (), dict(traces))


def samples_csv(samples: Samples) -> str:
    """Return samples as CSV text that `load_samples` reads, at full precision."""
    rows = (
        (
            flow,
            "lost" if rtt_ms is None else rtt_ms,
            *(trace_cells(trace) if samples.traces else ()),
        )
        for flow, times in samples.rtt_ms.items()
        for rtt_ms, trace in _paired(times, samples.traces.get(flow, ()))
    )
    return format_csv(("flow", "rtt_ms", *(TRACE_COLUMNS if samples.traces else ())), rows)


def trace_cells(trace: Trace | None) -> tuple[object, ...]:
    """Return the cells of `TRACE_COLUMNS` for a probe, which are empty if it has no trace."""
    if trace is None:
        return ("",) * len(TRACE_COLUMNS)
    lists = (trace.stamps_ms, trace.transit_ms)
    words = ([NO_STAMP if math.isnan(x) else repr(x) for x in values] for values in lists)
    return trace.sent_at, *map(" ".join, words)
