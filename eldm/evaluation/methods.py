"""The methods that the experiments compare, and how each is scored."""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eldm.inference.arrays import Floats
from eldm.inference.paper import paper_delays
from eldm.inference.pso import SwarmOptions
from eldm.inference.samples.model import Samples
from eldm.inference.solver import solve
from eldm.p4src import PROBE_TABLE_SIZE
from eldm.planner.model import Plan
from eldm.planner.options import Steering

Row = dict[str, Any]


def _papers_delays(plan: Plan, samples: Samples, seed: int) -> Floats:
    return paper_delays(plan, samples, swarm=SwarmOptions(seed=seed))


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
    Method("PFS + PSO (Tajiki et al.)", "pfs", _papers_delays, is_live=False),
    Method("Loop basis + least squares", "basis", _our_delays),
)
"""The methods that use ToS loops, whose maximum length the paper varies."""
TOURS = Method("SRv6 tours + IOAM", "basis", _our_delays, Steering.SRV6)


def plan_figures(plan: Plan) -> Row:
    """Return the columns that say what a plan covers, identifies and costs."""
    summary = plan.summary
    return {
        "covered_percent": 100 * summary.links_covered / summary.links,
        "identified_percent": 100 * summary.links_identified / summary.links,
        "rank": summary.rank,
        "flows": summary.flows - len(plan.topology.monitors),
        "rules_a_switch": summary.rules / summary.switches,
        "table_percent": 100 * summary.rules / summary.switches / PROBE_TABLE_SIZE,
        "rules": summary.rules,
        "sweep_bytes": summary.sweep_bytes,
    }


def summarize(repeats: Sequence[Row]) -> Row:
    """Return each figure's median over repeated runs, with its range as NAME_low and NAME_high."""
    found: Row = {}
    for name in repeats[0]:
        known = sorted(x for row in repeats if (x := row[name]) is not None and not math.isnan(x))
        figures = (statistics.median(known), known[0], known[-1]) if known else (None,) * 3
        found |= dict(zip((name, f"{name}_low", f"{name}_high"), figures))
    return found
