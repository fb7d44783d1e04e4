"""The session table: which flows the agents probe and how often, and whose results come back."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eldm.agents.client.manager import DEFAULT_PROBES
from eldm.agents.client.schedule import ProbeSession, ResultBatch, Schedule
from eldm.common.batches import Traces
from eldm.inference.arrays import Floats, Indices
from eldm.inference.online.diagnostic import Demand
from eldm.inference.online.history import Observations
from eldm.inference.parameters import MIN_PROBES
from eldm.monitoring.liveness.recovery import RecoveryProbes
from eldm.planner.explanation import arc_capacities
from eldm.planner.model import Flow, Plan, probe_bits
from eldm.planner.options import SMALLEST_PROBE_BYTES, PlanOptions
from eldm.topologies.model import Graph, Topology

_RECOVERY_EVERY_S = 0.2
"""The interval of a recovery flow, which tests whether a failed link works again. It gives the five
probes needed in a second, and takes few from the flows that measure."""
_MAX_SWEEPS_PER_RECOVERY = 1000


@dataclass(frozen=True, kw_only=True)
class Probing:
    """How much to probe. A *round* is the time in which each flow is due `probes` probes."""

    probes: int = DEFAULT_PROBES
    timeout_ms: float | None = None
    """A fixed loss threshold, or None to adapt it to each flow's round-trip time."""
    period_s: float = 1.0
    """The least time that a round lasts."""
    classes_alike: bool = False
    """Whether all traffic classes are known to be queued alike, as they are in the lab."""
    max_ioam_rate: float = 100_000
    """The most crossings of links, there and back, that tours may time in a second."""

    @property
    def enough(self) -> int:
        """The probes of a flow in a round, and at least one more than a minimum RTT needs."""
        return max(self.probes, MIN_PROBES + 1)


def has_room_to_prioritize(plan: Plan, interval_s: float, max_share: float | None) -> bool:
    """Say whether --max-share allows extra probes, which might all cross the slowest link."""
    bits_per_s = len(plan.flows) / interval_s * probe_bits(plan.probe_bytes)
    return not max_share or bits_per_s <= max_share * 1e6 * min(arc_capacities(plan.topology))


def least_gap_s(plan: Plan, options: PlanOptions) -> float:
    """Return the least time between a monitor's probes, allowing for the diagnostic flows.

    All the probes might cross the slowest link, which must bear them within --max-share.
    """
    if not (options.max_share and plan.reserve):
        return options.gap_ms / 1000
    bits = len(plan.topology.monitors) * probe_bits(plan.probe_bytes)
    allowed = options.max_share * 1e6 * min(arc_capacities(plan.topology))
    return max(options.gap_ms / 1000, bits / allowed)


class SessionTable:
    """Gives each probe session a key, and routes each result to its flow by that key."""

    def __init__(self) -> None:
        self._keys: dict[tuple[Flow, int], int] = {}
        self.flows: dict[int, Flow] = {}
        """The flow of each session whose probes have the plan's size, by key."""
        self._sessions: dict[int, ProbeSession] = {}
        self._new_keys = itertools.count()
        self._sorted_keys, self._positions = np.array([[-1], [-1]])
        """The keys of the measuring sessions, and the position of each one's flow."""
        self._key_of: dict[str, int] = {}
        self._recovery: dict[int, RecoveryProbes] = {}
        self._since_detour: dict[int, int] = {}
        """For the key of each recovery flow that took a detour: the number of its probes since
        then.
        """
        self._graph, self._round_trips_ms = Topology("", (), ()).graph, np.zeros(0)
        self._size_bytes = SMALLEST_PROBE_BYTES

    def schedule(
        self,
        measuring: Sequence[Flow],
        demand: Demand,
        recovery: Sequence[Flow],
        size_bytes: int,
        timeout_ms: float | None,
    ) -> Schedule:
        """Build the agents' schedule. Observations name the `measuring` flows by their position."""
        interval_s, probed = demand.interval_s, np.flatnonzero(demand.every).tolist()
        periods = demand.every[probed].tolist()
        measuring = [measuring[at] for at in probed]
        every = min(max(round(_RECOVERY_EVERY_S / interval_s), 1), _MAX_SWEEPS_PER_RECOVERY)
        wanted = [((flow, size_bytes), n) for flow, n in zip(measuring, periods)]
        # Small probes beside the large ones tell an MTU that is too small from a cut.
        sizes = {size_bytes, SMALLEST_PROBE_BYTES}
        wanted += [(name, every) for name in itertools.product(recovery, sizes)]
        names = [name for name, _ in wanted]
        keys = [
            next(self._new_keys) if (x := self._keys.get(name)) is None else x for name in names
        ]
        old = self._sessions
        self._sessions = {
            key: old[key]
            if key in old and old[key].every == n
            else ProbeSession(flow, size, n, self._expected_ms(flow))
            for key, ((flow, size), n) in zip(keys, wanted)
        }
        self._keys, self._size_bytes = dict(zip(names, keys)), size_bytes
        self.flows = {key: flow for (flow, size), key in self._keys.items() if size == size_bytes}
        self._sorted_keys, self._positions = np.array(
            [(-1, -1), *sorted(zip(keys, probed))]
        ).T.copy()
        self._key_of = {flow.id: key for flow, key in zip(measuring, keys)}
        self._recovery = {
            key: self._recovery.get(key) or RecoveryProbes() for key in keys[len(measuring) :]
        }
        self._since_detour = {k: n for k, n in self._since_detour.items() if k in self._recovery}
        return Schedule(self._sessions, interval_s, timeout_ms)

    def keys(self, flows: Iterable[Flow]) -> list[int]:
        """Return the session keys of these measuring flows."""
        return [self._key_of[flow.id] for flow in flows if flow.id in self._key_of]

    def _flows_of(self, keys: Indices) -> Indices:
        """Return the position of each key's measuring flow, or -1 if it has none."""
        at = np.searchsorted(self._sorted_keys, keys, "right") - 1
        return np.where(self._sorted_keys[at] == keys, self._positions[at], -1)

    def traces(self, found: ResultBatch) -> Traces:
        """Return a batch's IOAM traces of measuring flows, with their flows' positions as keys."""
        if not found.traces:
            return found.traces
        traces = replace(found.traces, key=self._flows_of(found.traces.key))
        return traces if traces.key.min() >= 0 else traces.among(traces.key >= 0)

    def dispatch(self, found: ResultBatch, totals: Counter[str]) -> Observations:
        """Count a batch's results, store those of recovery flows, and return the others."""
        flow = self._flows_of(found.results.key)
        batch = Observations(flow, found.results.sent_at, found.results.rtt_ms)
        for key, _, rtt_ms in found.results.among(flow < 0) if self._recovery else ():
            if key in self._recovery:
                self._recovery[key].add(not math.isnan(rtt_ms))
            if key in self._since_detour:
                self._since_detour[key] += 1
        self._since_detour |= dict.fromkeys(found.detoured & self._recovery.keys(), 0)
        totals["probes_sent"] += len(found.results) - found.events["revised"]
        totals["probes_lost"] += int(np.isnan(batch.rtt_ms).sum())
        return batch.among(flow >= 0)

    def recovery(self, flow: Flow, *, small: bool = False) -> RecoveryProbes:
        """Return the results of a recovery flow's probes of the usual size, or of the smallest."""
        key = self._keys.get((flow, SMALLEST_PROBE_BYTES if small else self._size_bytes), -1)
        return self._recovery.get(key) or RecoveryProbes()

    def detours(self, flow: Flow) -> bool:
        """Say whether any of a recovery flow's last few probes came back by another path."""
        key = self._keys.get((flow, self._size_bytes), -1)
        return self._since_detour.get(key, MIN_PROBES) < MIN_PROBES

    def note_round_trips(self, graph: Graph, by_arc_ms: Floats) -> None:
        """Record the links' round-trip delays, from which a new flow's first timeout is set."""
        known_ms = self._round_trips_ms
        if graph is not self._graph:
            arcs = [self._graph.arc_from.get(end, -1) for end in graph.arc_from]
            known_ms = np.append(known_ms, np.nan)[arcs]
        self._graph, self._round_trips_ms = (
            graph,
            np.where(np.isnan(by_arc_ms), known_ms, by_arc_ms),
        )

    def _expected_ms(self, flow: Flow) -> float:
        arcs = [self._graph.arc_from.get(end, -1) for end in zip(flow.path, flow.ports)]
        total_ms = math.nan if -1 in arcs else sum(map(self._round_trips_ms.item, arcs))
        return 0.0 if math.isnan(total_ms) else total_ms / 2
