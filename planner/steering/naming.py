"""Turns routes into flows, for the steering methods whose probes carry their own path."""

import itertools
from collections.abc import Callable, Iterable, Sequence

from eldm.common.errors import InputError
from eldm.planner.model import Flow, Plan, highest_number
from eldm.planner.options import PAPER_TOS, PlanOptions
from eldm.planner.routes.selection import Route
from eldm.topologies.model import Topology


def check_one_class(options: PlanOptions) -> None:
    """Refuse several ToS values. A probe that carries its path needs none to tell it apart."""
    if len(options.tos) > 1 and options.tos != PAPER_TOS:
        raise InputError(
            f"with --steering {options.steering}, --tos is the one class of all probes"
        )


class FlowNamer:
    """Gives each route an id. A flow of the previous plan keeps its id, and so its history.

    `encapsulate` completes a flow that is addressed to its own monitor. `taken` has the flows that
    the new plan has already.
    """

    def __init__(
        self,
        network: Topology,
        options: PlanOptions,
        encapsulate: Callable[[Flow], Flow],
        previous: Plan | None,
        taken: Sequence[Flow] = (),
    ) -> None:
        self._network, self._encapsulate = network, encapsulate
        self._tos = options.tos[0] if len(options.tos) == 1 else 0
        earlier, in_use = previous.all_flows if previous else (), {flow.id for flow in taken}
        self._ids = {(f.path, f.ports, f.stamps): f.id for f in earlier if f.id not in in_use}
        self._numbers = itertools.count(highest_number((*earlier, *taken)) + 1)

    def flows(self, routes: Iterable[Route]) -> tuple[Flow, ...]:
        """Return a flow for each route, with its id and its encapsulation."""
        return tuple(map(self._flow, routes))

    def _flow(self, route: Route) -> Flow:
        (path, ports), stamps = route.path_and_ports(self._network.graph), route.stamps
        flow_id = self._ids.pop((path, ports, stamps), "") or f"f{next(self._numbers)}"
        own = str(self._network.monitor_at[path[0]].address)
        return self._encapsulate(Flow(flow_id, path, ports, own, own, self._tos, stamps=stamps))
