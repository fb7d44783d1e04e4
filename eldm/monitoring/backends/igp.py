"""The backend for routers whose links and segments come from their IGP.

A label that has changed is to a router what a missing entry is to a P4 switch: probes are lost, or
go astray, though no link is at fault. So an audit compares the plan with the IGP's latest database.
"""

from collections.abc import Collection, Set

from eldm.inference.report import Status
from eldm.monitoring.backends.base import Backend
from eldm.monitoring.backends.routers import RouterBackend
from eldm.monitoring.igp.follower import IgpFollower
from eldm.monitoring.liveness.links import ProbeFindings
from eldm.planner.model import Flow, Plan
from eldm.topologies.model import End, Hop, Topology


class IgpBackend(RouterBackend):
    """Routers, with their IGP as further evidence. `Backend` documents the members."""

    def __init__(self, igp: IgpFollower) -> None:
        super().__init__(igp.snapshot.network)
        self._igp, self._withdrawn = igp, igp.snapshot.withdrawn
        self._compared: Topology | None = None
        """The IGP's network with which the plan was last compared."""
        self._outdated: set[str] = set()
        """The ids of the plan's flows that have a segment which the IGP has since changed."""

    def connect(self) -> None:
        self._igp.start()

    def close(self) -> None:
        self._igp.close()

    def want(self, plan: Plan) -> None:
        super().want(plan)
        self._compared, self._outdated = None, set()
        may_misroute = bool(plan.method.on_routers and plan.method.on_routers.may_misroute)
        self.audited = (*Backend.audited, *[Status.CONGESTED] * may_misroute)

    def refresh(self) -> None:
        self._igp.refresh()

    def audit(self, switches: Collection[str]) -> set[str]:
        plan, network = self._plan, self._igp.snapshot.network
        if not (plan and (steering := plan.method.on_routers)):
            return set()
        if network is self._compared:
            return set()
        self._compared, graph = network, plan.topology.graph
        latest = dict(zip(network.graph.hops, steering.segments(network)))
        planned = enumerate(zip(graph.hops, steering.segments(plan.topology)))
        changed = {arc for arc, (hop, segment) in planned if latest.get(hop) != segment}
        before = self._outdated
        self._outdated = {x.id for x in plan.all_flows if not changed.isdisjoint(x.arcs(graph))}
        return self._outdated ^ before

    def installed(self, plan: Plan) -> list[Flow]:
        return [flow for flow in plan.all_flows if flow.id not in self._outdated]

    def withdrawn(self) -> Collection[Hop]:
        latest = self._igp.snapshot
        # A link may return with other segments, so it stays withdrawn until those are taken up.
        earlier = frozenset() if latest.network is self._network else self._withdrawn
        self._withdrawn = latest.withdrawn | earlier
        return self._withdrawn

    def problems(self) -> list[str]:
        problem = self._igp.problem
        return [f"{problem}; the last known links and segments stay in use"] if problem else []

    def explain(self, down: Set[End], measured: Set[str], probed: ProbeFindings) -> list[str]:
        ends = {end for hop in self.withdrawn() for end in hop}
        return super().explain(down - ends, measured, probed)
