"""The estimator of Tajiki et al., as a baseline: a particle swarm on each flow's minimum RTT."""

from collections.abc import Sized

import numpy as np

from eldm.common.errors import InputError, quoted
from eldm.common.values import require_type
from eldm.inference.arrays import Floats, incidence
from eldm.inference.pso import SwarmOptions
from eldm.inference.pso import swarm as run_swarm
from eldm.inference.samples.model import Samples
from eldm.inference.window import window_of
from eldm.planner.model import Plan


def paper_delays(plan: Plan, samples: Samples, *, swarm: SwarmOptions | None = None) -> Floats:
    """Estimate the one-way delay of every direction as the paper does, to compare a solver with.

    Unlike `solve`, this gives a number even where the flows do not determine one: it is then one
    of many that fit equally well. The paper does not calibrate. Here each monitor's access link is
    subtracted, which can only help its method.

    Args:
        plan: The plan that was probed. The paper's own has `PlanOptions(algorithm="pfs")`.
        samples: The round-trip times of the plan's flows.
        swarm: The parameters of the particle swarm. None means the paper's.

    Returns:
        A delay in ms for each of `plan.directions`. It is NaN where no answered flow crosses.

    Raises:
        InputError: The samples have a flow that the plan does not, or a time that is none.
    """
    require_type(plan, "the plan", Plan)
    require_type(samples, "the samples", Samples)
    graph, flows = plan.topology.graph, {x.id: x for x in (*plan.all_flows, *samples.paths)}
    least = {}
    for name, own in samples.rtt_ms.items():
        if name not in flows:
            raise InputError(f"the plan has no flow {quoted(name)}")
        require_type(own, f"the round-trip times of {name}", Sized)
        if not np.isnan(times := window_of([own]).rtt_ms).all():
            least[flows[name]] = float(np.nanmin(times))
    access = {flow.path[0]: rtt_ms for flow, rtt_ms in least.items() if not flow.ports}
    loops = [flow for flow in flows.values() if flow.ports and flow in least]
    if not loops:
        return np.full(graph.arc_count, np.nan)
    matrix = incidence([flow.arcs(graph) for flow in loops], graph.arc_count)
    rtt_ms = np.array([max(least[flow] - access.get(flow.path[0], 0), 0) for flow in loops])
    delays_ms = run_swarm(matrix, rtt_ms, swarm or SwarmOptions())
    return np.where(matrix.sum(axis=0) > 0, delays_ms, np.nan)
