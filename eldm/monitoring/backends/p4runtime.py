"""The backend for P4 switches, which ELDM programs and asks for LLDP over P4Runtime."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

from eldm.agents.client.manager import Descriptions
from eldm.common.errors import EldmError
from eldm.controller.client import Client
from eldm.controller.controller import Controller, SwitchOptions
from eldm.controller.discovery import Discovery
from eldm.monitoring.backends.base import Backend, SwitchState
from eldm.monitoring.backends.hosts import Hosts, locate_by_lldp
from eldm.monitoring.backends.installation import Installation
from eldm.monitoring.state import State
from eldm.planner.model import Flow, Plan
from eldm.topologies.model import End, Hop, Monitor, Topology


class P4RuntimeBackend(Backend):
    """P4 switches. `Backend` documents the members."""

    monitor_advice = "its route and neighbour entry for the helper addresses"
    controller: Controller

    def __init__(self, network: Topology, controller: Controller, *, audits: bool = True) -> None:
        """Without `audits`, a switch is assumed not to have changed since the caller read it."""
        self._network, self.controller, self._audits = network, controller, audits
        self._discovery = Discovery(network, controller)
        self._installation = Installation(controller)
        self._explored: set[str] = set()

    @classmethod
    def open(cls, network: Topology, options: SwitchOptions) -> Backend:
        return cls(network, Controller(network.switches, options))

    @staticmethod
    def missing_fields(network: Topology) -> str | None:
        if network.agents and all(switch.address for switch in network.switches):
            return None
        return (
            "monitoring needs `agents`, and an `address` for each switch, or on routers a `sid` "
            "for each link; to try a topology without them, use `eldm emulate --serve`"
        )

    def relist(self, network: Topology, options: SwitchOptions) -> None:
        self._network = network
        self.controller.relist(network.switches, options.pipeline, options.tls)
        self._discovery.relist(network)
        self.controller.connect(0)

    def restore(self, state: State, *, after_a_crash: bool) -> None:
        self.controller.restore_owners(state.owners)
        for client in self.controller.clients.values():
            client.arbitrator.may_have_left_a_stream = after_a_crash

    def close(self) -> None:
        self.controller.close()

    def connect(self) -> None:
        self.controller.connect()
        self._installation.audit(self.controller.clients)

    def switches(self) -> Mapping[str, SwitchState]:
        return {name: self._state(name, c) for name, c in self.controller.clients.items()}

    def _state(self, name: str, client: Client) -> SwitchState:
        if client.problem:
            return SwitchState(problem=client.problem)
        ready, primary = name in self.controller.p4info, bool(client.arbitrator.primary_stream)
        # Since its last audit, the switch may have restarted with no program.
        unchanged = not self._audits or name in self._explored
        unchanged = unchanged or self._installation.is_current(name)
        sends_lldp = self._discovery.has_packet_io(name) and not client.is_lagging
        return SwitchState(
            answers=True,
            ready=ready,
            primary=primary,
            listening=ready and primary and unchanged and sends_lldp,
            is_backup=client.arbitrator.is_backup,
            obstacle=client.arbitrator.obstacle,
            problem=self._installation.problems.get(name),
        )

    @contextmanager
    def exploring(self) -> Iterator[None]:
        def take(name: str) -> ExitStack:
            stack = ExitStack()
            with suppress(EldmError):  # The switch's state reports the obstacle.
                stack.enter_context(clients[name].arbitrator.primary("to find its links"))
            return stack

        clients, states = self.controller.clients, self.switches()
        names = [n for n in clients if states[n].ready and self._discovery.has_packet_io(n)]
        with ThreadPoolExecutor(32) as pool, ExitStack() as held:
            for stack in pool.map(take, names):
                held.enter_context(stack)
            self._explored = set(names)
            held.callback(self._explored.clear)
            yield

    def sweep(
        self, *, all_ports: bool, overdue: Collection[Hop], spared: Collection[End]
    ) -> Mapping[Hop, float]:
        sightings = self._discovery.take_sightings()
        senders = {sender for sender, _ in overdue}
        self._discovery.sweep(all_ports=all_ports, overdue=senders, spared=spared)
        # A frozen switch keeps its stream open, and must not pass for links that have failed.
        for name in {name for hop in overdue for name, _ in hop}:
            self.controller.clients[name].check_soon()
        return sightings

    def locate_agents(
        self, descriptions: Descriptions, located: Mapping[str, Monitor], stored: Sequence[Monitor]
    ) -> Hosts:
        attachment = self._discovery.attachment
        return locate_by_lldp(self._network, attachment, descriptions, located, stored)

    def want(self, plan: Plan) -> None:
        self._installation.want(plan)

    def audit(self, switches: Collection[str]) -> set[str]:
        return self._installation.audit(switches)

    def installed(self, plan: Plan) -> list[Flow]:
        return self._installation.installed(plan)

    def owners(self) -> Mapping[str, str]:
        return self.controller.stored_owners()

    def totals(self) -> Mapping[str, int]:
        return {"table_writes": self.controller.writes, "role_borrows": self.controller.borrows}
