"""A seeded model of a network, which gives whole rounds of samples. timeline.py gives streams."""

import random
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from eldm.emulation.queueing import bursty
from eldm.inference.arrays import incidence
from eldm.inference.samples import Samples
from eldm.planner.model import Plan

_ACCESS_MS = 0.5
_SPIKE_MS = 50.0


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """What probes meet. The mappings are by arc."""

    noise_ms: float = 0.1
    """The standard deviation of Gaussian noise on each probe."""
    spikes: float = 0.0
    """The share of probes that come back 50 ms late."""
    extra_ms: Mapping[int, float] = field(default_factory=dict)
    """A standing queue."""
    queue_ms: Mapping[int, float] = field(default_factory=dict)
    """The mean of an exponential wait, drawn for each probe."""
    burst_ms: Mapping[int, float] = field(default_factory=dict)
    """The depth to which bursts fill a queue, five times a second."""
    loss: Mapping[int, float] = field(default_factory=dict)


class Simulator:
    """Draws rounds of samples for a plan."""

    def __init__(self, plan: Plan, delays_ms: list[float], seed: int = 0) -> None:
        graph = plan.topology.graph
        self._ids = [flow.id for flow in plan.flows]
        self._matrix = incidence([flow.arcs(graph) for flow in plan.flows], graph.arcs).tocsc()
        hosts = np.array([1 if flow.turn is None else 2 for flow in plan.flows])
        self._quiet_ms = self._matrix @ np.array(delays_ms) + _ACCESS_MS * hosts
        self._interval_s = plan.interval_ms / 1000
        self._rng = np.random.default_rng(seed)

    def round(self, conditions: Conditions | None = None, probes: int = 20) -> Samples:
        """One round, with that many probes a flow."""
        conditions, rng = conditions or Conditions(), self._rng
        shape = (len(self._ids), probes)
        rtt_ms = self._quiet_ms[:, None] + rng.normal(0, conditions.noise_ms, shape)
        rtt_ms += _SPIKE_MS * (rng.random(shape) < conditions.spikes)
        for arc in sorted({*conditions.extra_ms, *conditions.queue_ms, *conditions.loss}):
            flows = self._matrix.indices[slice(*self._matrix.indptr[arc : arc + 2])]
            crossing = (len(flows), probes)
            wait_ms = rng.exponential(conditions.queue_ms.get(arc, 0), crossing)
            wait_ms[rng.random(crossing) < conditions.loss.get(arc, 0)] = np.nan
            rtt_ms[flows] += conditions.extra_ms.get(arc, 0) + wait_ms
        for arc, peak_ms in sorted(conditions.burst_ms.items()):
            flows = np.sort(self._matrix.indices[slice(*self._matrix.indptr[arc : arc + 2])])
            wait = bursty(peak_ms, random.Random(int(rng.integers(2**32))))
            sent_at = (np.arange(probes)[:, None] + flows / len(self._ids)) * self._interval_s
            rtt_ms[flows] += np.reshape(
                [wait(now) for now in sent_at.ravel().tolist()], sent_at.shape
            ).T
        rows = np.maximum(rtt_ms, 0).tolist()
        for flow, probe in np.argwhere(np.isnan(rtt_ms)).tolist():
            rows[flow][probe] = None
        return Samples(dict(zip(self._ids, rows)))
