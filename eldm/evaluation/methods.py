"""The methods that the experiments compare, and how each is scored."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from eldm.inference.arrays import Floats, incidence
from eldm.inference.pso import SwarmOptions, swarm
from eldm.inference.samples.model import Samples
from eldm.inference.solver import solve
from eldm.planner.model import Plan
from eldm.planner.options import Steering

Row = dict[str, Any]


def _papers_delays(plan: Plan, samples: Samples, seed: int) -> Floats:
    """Estimate each covered arc's delay as the paper does: particle swarm on minimum RTTs.

    The authors do not calibrate. Here the access link's delay is subtracted, which can only help
    their method.
    """
    graph = plan.topology.graph
    least = {}
    for flow in plan.flows:
        if times := [time for time in samples.rtt_ms[flow.id] if time is not None]:
            least[flow] = min(times)
    access = {flow.source: rtt_ms for flow, rtt_ms in least.items() if not flow.ports}
    loops = [flow for flow in least if flow.ports]
    matrix = incidence([flow.arcs(graph) for flow in loops], graph.arc_count)
    rtt_ms = np.array([least[flow] - access.get(flow.source, 0) for flow in loops])
    delays_ms = swarm(matrix, rtt_ms, SwarmOptions(seed=seed))
    return np.where(matrix.sum(axis=0) > 0, delays_ms, np.nan)


def _our_delays(plan: Plan, samples: Samples, _seed: int) -> Floats:
    return np.array([link.delay_ms for link in solve(plan, samples).links], float)


@dataclass(frozen=True)
class Method:
    """A planning algorithm with its solver."""

    name: str
    algorithm: str
    delays: Callable[[Plan, Samples, int], Floats]
    steering: Steering = Steering.TOS
    is_live: bool = True
    """Whether the online detector judges its probes. If not, whole rounds are solved."""

    def score(
        self, plan: Plan, samples: Samples, truth_ms: list[float], seed: int
    ) -> tuple[Row, Floats]:
        """Solve the samples, and return the errors against the true delays, and the estimates."""
        started = time.perf_counter()
        delays_ms = self.delays(plan, samples, seed)
        solving_s = time.perf_counter() - started
        errors = np.abs(delays_ms - truth_ms)[~np.isnan(delays_ms)]
        row = {
            "solving_s": solving_s,
            "reported_percent": 100 * len(errors) / len(truth_ms),
            "mean_error_ms": float(errors.mean()) if len(errors) else None,
            "worst_error_ms": float(errors.max()) if len(errors) else None,
        }
        return row, delays_ms


METHODS = (
    Method("paper (PFS and PSO)", "pfs", _papers_delays, is_live=False),
    Method("ELDM", "basis", _our_delays),
)
"""The methods that use ToS loops, whose maximum length the paper varies."""
TOURS = Method("ELDM with SRv6", "basis", _our_delays, Steering.SRV6)


def plan_figures(plan: Plan) -> Row:
    """Return the columns that say what a plan covers, identifies and costs."""
    summary = plan.summary
    return {
        "covered_percent": 100 * summary.links_covered / summary.links,
        "identified_percent": 100 * summary.links_identified / summary.links,
        "rank": summary.rank,
        "flows": summary.flows - len(plan.topology.monitors),
        "rules_a_switch": summary.rules / summary.switches,
        "rules": summary.rules,
        "sweep_bytes": summary.sweep_bytes,
    }
