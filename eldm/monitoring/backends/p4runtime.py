"""The data plane of P4 switches, reached over P4Runtime."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

from eldm.common.errors import EldmError
from eldm.controller.client import Client
from eldm.controller.controller import Controller
from eldm.controller.discovery import Discovery
from eldm.inference.report import LinkReport
from eldm.monitoring.backends.base import SwitchState
from eldm.monitoring.backends.installation import Installation
from eldm.monitoring.liveness.links import ProbeFindings
from eldm.planner.model import Flow, Plan
from eldm.topologies.model import End, Hop, Topology


class P4RuntimeBackend:
    """A `Backend`, which documents the methods."""

    def __init__(self, network: Topology, controller: Controller, *, audits: bool = True) -> None:
        """Without `audits`, what the caller's last survey found is taken to hold."""
        self._controller, self._audits = controller, audits
        self._discovery = Discovery(network, controller)
        self._installation = Installation(controller)
        self._explored: set[str] = set()

    def relist(self, network: Topology) -> None:
        """Follow the controller to a new version of the network file."""
        self._discovery.relist(network)
        self._controller.connect(0)

    def connect(self) -> None:
        self._controller.connect()
        self._installation.audit(self._controller.clients)

    def switches(self) -> Mapping[str, SwitchState]:
        return {name: self._state(name, c) for name, c in self._controller.clients.items()}

    def _state(self, name: str, client: Client) -> SwitchState:
        if client.problem:
            return SwitchState(problem=client.problem)
        ready, primary = name in self._controller.p4info, bool(client.arbitrator.primary_stream)
        # Since its last audit, the switch may have restarted with no program.
        unchanged = not self._audits or name in self._explored
        unchanged = unchanged or self._installation.is_current(name)
        return SwitchState(
            answers=True,
            ready=ready,
            primary=primary,
            listening=ready and primary and unchanged and self._discovery.has_packet_io(name),
            is_backup=client.arbitrator.is_backup,
            obstacle=client.arbitrator.obstacle,
            problem=self._installation.problems.get(name),
        )

    @contextmanager
    def exploring(self) -> Iterator[None]:
        def take(name: str) -> ExitStack:
            stack = ExitStack()
            with suppress(EldmError):  # its state gives the obstacle
                stack.enter_context(clients[name].arbitrator.primary("to find its links"))
            return stack

        clients, states = self._controller.clients, self.switches()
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
            self._controller.clients[name].check_soon()
        return sightings

    def attachment(self, frames: Iterable[bytes]) -> End | None:
        return self._discovery.attachment(frames)

    def want(self, plan: Plan) -> None:
        self._installation.want(plan)

    def audit(self, switches: Collection[str]) -> set[str]:
        return self._installation.audit(switches)

    def installed(self, plan: Plan) -> list[Flow]:
        return self._installation.installed(plan)

    def explain(self, links: Sequence[LinkReport], probed: ProbeFindings) -> list[str]:
        return []

    def owners(self) -> Mapping[str, str]:
        return {name: owner.value for name, owner in self._controller.owners.copy().items()}

    def totals(self) -> Mapping[str, int]:
        return {"table_writes": self._controller.writes, "role_borrows": self._controller.borrows}
