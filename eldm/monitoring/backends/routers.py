"""The backend for routers, on which ELDM installs nothing and which it never contacts."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence, Set

from eldm.agents.client.manager import Descriptions
from eldm.common.errors import some
from eldm.controller.controller import SwitchOptions
from eldm.inference.report import Status
from eldm.monitoring.backends.base import Backend, SwitchState
from eldm.monitoring.backends.hosts import Hosts, locate_by_address
from eldm.monitoring.liveness.links import ProbeFindings, Reachability
from eldm.planner.model import Plan
from eldm.planner.steering.base import RouterSteering
from eldm.topologies.arcs import forward_arc, link_of
from eldm.topologies.model import End, Monitor, Topology

_P4_FLAGS = ("pipeline", "replace_pipeline", "election_id", "role", "read_only", "clock_ppm")
_UNSEEN = SwitchState(answers=True, ready=True, connected=False)
_FIREWALL = (
    "A firewall can also be the cause: an input chain that denies by default, strict reverse-path "
    "filtering, or `ct state invalid drop`. The manual's routers.md has the rules that pass probes"
)


class RouterBackend(Backend):
    """Routers, about which only probes give evidence. `Backend` documents the members."""

    monitor_advice = (
        "its route for the SIDs, its router's firewall and net.ipv6.conf.all.forwarding (or IPv4's)"
    )
    refused_flags = _P4_FLAGS
    audited: Collection[Status] = ()

    def __init__(self, network: Topology) -> None:
        self._plan: Plan | None = None
        self.relist(network, SwitchOptions())

    @classmethod
    def open(cls, network: Topology, options: SwitchOptions) -> Backend:
        return cls(network)

    @staticmethod
    def missing_fields(network: Topology) -> str | None:
        if network.agents and any(monitor.address for monitor in network.monitors):
            return None
        return (
            "monitoring routers needs `agents`, and `monitors` with a `switch` and an "
            "`address`; `eldm discover --monitors` writes them"
        )

    def relist(self, network: Topology, options: SwitchOptions) -> None:
        self._network, self._states = network, dict.fromkeys(network.graph.names, _UNSEEN)

    def switches(self) -> Mapping[str, SwitchState]:
        return self._states

    def locate_agents(
        self, descriptions: Descriptions, located: Mapping[str, Monitor], stored: Sequence[Monitor]
    ) -> Hosts:
        return locate_by_address(self._network, descriptions)

    def want(self, plan: Plan) -> None:
        self._plan = plan

    def explain(self, down: Set[End], measured: Set[str], probed: ProbeFindings) -> list[str]:
        if not (steering := self._plan and self._plan.method.on_routers):
            return []
        return list(_likely_causes(self._network, steering, down, measured, probed))


def _likely_causes(
    network: Topology,
    steering: RouterSteering,
    ends: Set[End],
    measured: Set[str],
    probed: ProbeFindings,
) -> Iterator[str]:
    """Yield what to check for each link that is down, since a wrong setting looks like a cut."""
    graph, segments, segment = network.graph, steering.segments(network), steering.segment
    down = sorted(graph.arc_from[end] for end in ends if end in graph.arc_from)
    if not down:
        return
    working = {hop[1][0] for hop, x in probed.reachabilities.items() if x is Reachability.CARRIED}
    working |= measured
    silent: dict[int, list[int]] = defaultdict(list)
    for arc in down:
        if graph.hop(arc) in probed.detoured:
            yield (
                f"{graph.label(arc)}: probes for its {segment}, {segments[arc]}, come back by a "
                f"detour. Either the link is down, or {graph.names[graph.tail[arc]]} routes that "
                f"{segment} another way, or it is the wrong one"
            )
        elif probed.reachabilities.get(graph.hop(arc)) is Reachability.TOO_LARGE:
            yield f"only small probes cross {graph.label(arc)}; pass its MTU as --mtu, or raise it"
        else:
            silent[link_of(arc)].append(arc)

    # One silent link says little of its router: the fault may as well be its own.
    reached = {graph.index[name] for name in graph.index.keys() & {*working, *network.monitor_at}}
    ends_of = ((network.links[link].a, network.links[link].b) for link in list(silent))
    for name in dict.fromkeys(end for pair in ends_of for end in pair if end not in working):
        router = graph.index[name]
        tried = (x for x in graph.leaving[router] if reached & {router, graph.head[x]})
        if len(own := [link_of(arc) for arc in tried]) > 1:
            labels = some([graph.label(forward_arc(link)) for link in own], 8)
            moved = ". Or else the monitor is at another router" * (name in network.monitor_at)
            yield (
                f"no probe passes {name}, on {labels}. If it is up, "
                f"{steering.router_advice}{moved}. {_FIREWALL}"
            )
            silent = {link: arcs for link, arcs in silent.items() if link not in own}
    for arcs in silent.values():
        heads = [graph.names[graph.head[arc]] for arc in arcs]
        own_segments = (f"{segments[arc]} for {graph.label(arc)}" for arc in arcs)
        yield (
            f"no probe crosses {graph.label(arcs[0])}. If the link is up, check that "
            f"{steering.link_advice.format(routers=' and '.join(heads))}, and the {segment}: "
            f"{', and '.join(own_segments)}. {_FIREWALL}"
        )
