"""The routes chosen so far, and the constraints that every algorithm works within."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from eldm.common.errors import InputError
from eldm.common.traces import IoamFields
from eldm.planner.span import Span, crossings, spanning_tree
from eldm.topologies.arcs import link_of
from eldm.topologies.model import Graph

_MAX_TOTAL_HOPS = 20_000_000


def check_hops(total: int) -> None:
    """Raise `InputError` if a plan with this many hops in all would be too large to hold."""
    if total > _MAX_TOTAL_HOPS:
        raise InputError(
            f"the plan would pass the limit of {_MAX_TOTAL_HOPS:,} hops in all; "
            "add monitors (--place) or set --max-length"
        )


@dataclass(frozen=True)
class Route:
    """A closed walk from a monitor, as arcs.

    If `turn` is set, the host that many hops along answers the probe. Otherwise the last switch
    does. `stamps` names the IOAM fields that the switches write into the probe.
    """

    monitor: int
    arcs: tuple[int, ...]
    turn: int | None = None
    stamps: IoamFields = IoamFields.NONE

    def switches(self, graph: Graph) -> list[int]:
        """Return the switches that the route visits, first to last."""
        return [self.monitor, *(graph.head[arc] for arc in self.arcs)]

    def path_and_ports(self, graph: Graph) -> tuple[tuple[str, ...], tuple[int, ...]]:
        """Return the names of the switches on the route, and the ports that it leaves them by."""
        path = tuple(graph.names[switch] for switch in self.switches(graph))
        return path, tuple(graph.port[arc] for arc in self.arcs)

    def rules(self, graph: Graph) -> Counter[int]:
        """Count the table entries that the route needs on each switch: one for each visit."""
        visits = self.switches(graph)
        return Counter(visits if self.turn is None else [*visits, visits[self.turn]])


class Selection:
    """The routes chosen so far, with their span, the flows on each arc, and each switch's entries.

    Each monitor's calibration flow is counted from the start.
    """

    def __init__(
        self,
        graph: Graph,
        monitors: Sequence[int],
        *,
        max_length: int | None = None,
        targets: Collection[int] = (),
        min_flows: int = 1,
        table_size: int | None = None,
    ) -> None:
        self.graph = graph
        self.monitors = monitors
        self.max_length = max_length or math.inf
        self.targets = frozenset(targets)
        """The links to measure. Empty means all."""
        self.min_flows = min_flows
        self.table_size = table_size
        self.forest = graph.search(monitors)
        self.span = Span(spanning_tree(graph, self.forest))
        self.ceiling = graph.ceiling(monitors)
        self.routes: list[Route] = []
        self.load = [0] * graph.arc_count
        self.rules = Counter(monitors)
        self.routes_of: Counter[int] = Counter()
        """How many routes each monitor has."""
        self.full_switches: set[int] = set()
        self.optimality_gap: float | None = None
        """How far from optimal the routes may be, if the algorithm can bound that."""
        self._hops = 0

    def emptied(self, max_length: float) -> "Selection":
        """Return a selection with no routes yet, and the same limits but for a loop's length."""
        other = Selection(
            self.graph,
            self.monitors,
            targets=self.targets,
            min_flows=self.min_flows,
            table_size=self.table_size,
        )
        other.max_length = max_length
        return other

    def wanted(self, arc: int) -> bool:
        """Say whether the arc belongs to a link that is to be measured."""
        return not self.targets or link_of(arc) in self.targets

    def short(self, arc: int) -> bool:
        """Say whether the arc is to be measured and has fewer than `min_flows` flows."""
        return self.load[arc] < self.min_flows and self.wanted(arc)

    def raises_rank(self, route: Route) -> bool:
        """Say whether the route is linearly independent of those chosen so far."""
        return not self.span.holds(route.arcs)

    def fits(self, *routes: Route) -> bool:
        """Say whether the routes are short enough, and the tables have room for them all."""
        if any(len(route.arcs) > self.max_length for route in routes):
            return False
        if self.table_size is None:
            return True
        needed = sum((route.rules(self.graph) for route in routes), Counter[int]())
        full = {at for at, count in needed.items() if self.rules[at] + count > self.table_size}
        self.full_switches |= full
        return not full

    def add(self, route: Route) -> bool:
        """Add the route if it fits the limits, and say whether it was added."""
        if not self.fits(route):
            return False
        self._hops += len(route.arcs)
        check_hops(self._hops)
        self.routes.append(route)
        self.routes_of[route.monitor] += 1
        self.span.add(crossings(route.arcs))
        self.rules.update(route.rules(self.graph))
        for arc in route.arcs:
            self.load[arc] += 1
        return True
