"""The paper's integer linear program (ILP), solved by HiGHS.

The paper has a 0/1 variable for each flow and link, with constraints that make each flow a simple
route of bounded length, different from all others. Here each such route is one 0/1 variable. The
feasible plans and the objective are the same, and no hash is needed to tell routes apart.
"""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from eldm.common.errors import EldmError, InputError
from eldm.planner.options import PlanOptions
from eldm.planner.routes.cycles import RouteSearch
from eldm.planner.routes.selection import Selection

_INFEASIBLE = 2


def select_ilp(selection: Selection, capacity_mbps: Sequence[float], options: PlanOptions) -> float:
    """Add the routes that minimise the largest share of any arc's capacity, and then the hops.

    Returns the optimality gap, which is above 0 only if the time limit ended the search.
    """
    graph = selection.graph
    routes = list(RouteSearch(selection, host_to_host=options.host_to_host))
    if not routes:
        return 0.0
    uses = _matrix([route.arcs for route in routes], graph.arc_count)
    # An arc that too few routes can cross takes them all, and the plan reports the shortfall.
    wanted = np.array([selection.wanted(arc) for arc in range(graph.arc_count)])
    least = np.minimum(uses.sum(axis=1), selection.min_flows) * wanted
    capacity = np.array(capacity_mbps)[:, None] / min(capacity_mbps)

    # The variables are one for each route, and last the largest share (the paper's mu).
    constraints = [
        _on_routes(uses, least, np.inf),
        LinearConstraint(sparse.hstack([uses, -capacity]), -np.inf, 0),
    ]
    if options.flow_count is not None:
        every = sparse.csr_array(np.ones((1, len(routes))))
        constraints.append(_on_routes(every, options.flow_count, options.flow_count))
    if selection.table_size is not None:
        rules = _matrix([list(r.rules(graph).elements()) for r in routes], len(graph.names))
        room = [selection.table_size - selection.rules[at] for at in range(len(graph.names))]
        constraints.append(_on_routes(rules, 0, room))

    deadline = time.monotonic() + options.time_limit_s

    def minimise(route_costs: Any, mu_cost: float, max_mu: float) -> Any:
        return milp(
            np.append(route_costs, mu_cost),
            constraints=constraints,
            integrality=np.append(np.ones(len(routes)), 0),
            bounds=Bounds(0, np.append(np.ones(len(routes)), max_mu)),
            options={"time_limit": max(deadline - time.monotonic(), 0.01), "mip_rel_gap": 0},
        )

    best = minimise(np.zeros(len(routes)), 1, np.inf)
    if best.status == _INFEASIBLE:
        raise InputError(
            f"no choice among the {len(routes):,} simple routes covers the links within "
            "--table-size and --flow-count; loosen those, or use --algorithm basis"
        )
    if best.x is None:
        raise EldmError(
            f"the ILP found no plan in {options.time_limit_s:g} s; "
            "raise --time-limit-s or lower --max-length"
        )
    shortest = minimise(uses.sum(axis=0), 0, best.fun + 1e-6)
    for chosen in np.flatnonzero((best if shortest.x is None else shortest).x[:-1] > 0.5):
        selection.add(routes[chosen])
    return max(0.0, float(best.mip_gap))


def _matrix(columns: Sequence[Sequence[int]], height: int) -> Any:
    """Build a sparse matrix in which each column counts the row numbers that are listed for it."""
    rows = [row for column in columns for row in column]
    owners = [position for position, column in enumerate(columns) for _ in column]
    return sparse.csr_array((np.ones(len(rows)), (rows, owners)), shape=(height, len(columns)))


def _on_routes(matrix: Any, low: Any, high: Any) -> Any:
    """Make a constraint on the route variables alone."""
    return LinearConstraint(sparse.hstack([matrix, np.zeros((matrix.shape[0], 1))]), low, high)
