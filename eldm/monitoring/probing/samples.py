"""Collects the raw result of every probe of a running service, for other solvers to use."""

import math
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from eldm.agents.client.schedule import ResultBatch
from eldm.common.traces import Trace
from eldm.planner.model import Flow, Plan

_HOLD_S = 6.0
"""How long results are held back. A reply up to 5 s late still replaces its probe's loss."""
_EMIT_EVERY_S = 1.0
_SAME_PROBE_S = 0.002
"""Two messages from an agent give the same probe's send time to within this."""


@dataclass(slots=True)
class Sample:
    """One probe. `sent_at` is on the service's monotonic clock, and `rtt_ms` is NaN if lost."""

    flow: Flow
    sent_at: float
    rtt_ms: float
    trace: Trace | None = None


class SampleCollector:
    """Joins each probe's result, late reply and IOAM trace, and passes them to `emit` when final.

    Each call of `emit` gets samples of one plan. Any thread may call the methods.
    """

    def __init__(self, emit: Callable[[Plan, list[Sample]], None]) -> None:
        self._emit, self.lock = emit, threading.RLock()
        self._plan: Plan | None = None
        self._held: deque[Sample] = deque()
        self._lost: dict[str, list[Sample]] = defaultdict(list)
        self._traces: dict[tuple[str, float], deque[Trace]] = {}
        """The traces that await their samples, by flow id and round-trip time."""
        self._next_emission = -math.inf

    def add(self, plan: Plan, flows: Mapping[int, Flow], batch: ResultBatch, now: float) -> None:
        """Take a batch of results. `flows` has the flow of each session key that is wanted."""
        with self.lock:
            if plan is not self._plan:
                self.flush()
                self._plan = plan
            for key, trace in batch.traces:
                if key in flows:
                    self._traces.setdefault((flows[key].id, trace.rtt_ms), deque()).append(trace)
            samples = [Sample(flows[key], at, ms) for key, at, ms in batch.results if key in flows]
            if batch.events.get("revised") or any(math.isnan(x.rtt_ms) for x in samples):
                samples = [x for x in samples if self._is_new(x, bool(batch.events["revised"]))]
            self._held += samples
            if now >= self._next_emission:
                self._next_emission = now + _EMIT_EVERY_S
                self.flush(now - _HOLD_S)

    def _is_new(self, sample: Sample, may_be_late: bool) -> bool:
        """Note a lost probe, or apply a late reply to its probe and return False."""
        if math.isnan(sample.rtt_ms):
            self._lost[sample.flow.id].append(sample)
        elif may_be_late and (lost := self._lost.get(sample.flow.id)):
            nearest = min(lost, key=lambda x: abs(x.sent_at - sample.sent_at))
            if abs(nearest.sent_at - sample.sent_at) < _SAME_PROBE_S:
                lost.remove(nearest)
                nearest.rtt_ms = sample.rtt_ms
                return False
        return True

    def held(self) -> list[Sample]:
        """Return the samples that have not been passed on yet."""
        with self.lock:
            return list(self._held)

    def flush(self, before: float = math.inf) -> None:
        """Pass on the samples that were sent before this time."""
        with self.lock:
            final = []
            while self._held and self._held[0].sent_at < before:
                final.append(sample := self._held.popleft())
                if waiting := self._traces.get((sample.flow.id, sample.rtt_ms)):
                    sample.trace = waiting.popleft()
            for lost in self._lost.values():
                lost[:] = (sample for sample in lost if sample.sent_at >= before)
            traces = self._traces.items()
            self._traces = {k: x for k, x in traces if x and x[-1].sent_at > before - _HOLD_S}
            if final and self._plan:
                self._emit(self._plan, final)
