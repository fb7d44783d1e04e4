"""The service that `eldm monitor` runs: what it is made of, and how it reads its files again."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

from eldm.agents.client.manager import Manager
from eldm.common.errors import InputError
from eldm.common.rpc import Tls
from eldm.controller.controller import Controller
from eldm.controller.pipeline import Pipeline
from eldm.monitoring.backends.p4runtime import P4RuntimeBackend
from eldm.monitoring.backends.routers import RouterBackend
from eldm.monitoring.loop import MonitorLoop, Settings
from eldm.monitoring.state import State, load_state
from eldm.operations.installing import restore_owners, unlisted_links
from eldm.outputs.store import SnapshotStore
from eldm.topologies.model import Topology

log = logging.getLogger("eldm")


@dataclass(frozen=True)
class Setup:
    """Everything that comes from files and flags."""

    network: Topology
    settings: Settings
    pipeline: Pipeline
    tls: Tls | None = None


class Service:
    """The caller holds the state's lock. Routers have no controller."""

    def __init__(
        self,
        setup: Setup,
        controller: Controller | None,
        manager: Manager,
        store: SnapshotStore,
        *,
        after_a_crash: bool = False,
    ) -> None:
        network, settings = setup.network, setup.settings
        self._backend: P4RuntimeBackend | RouterBackend
        if controller:
            self._backend = P4RuntimeBackend(network, controller)
            state = restore_owners(settings.state, controller)
            for client in controller.clients.values():
                client.arbitrator.may_have_left_a_stream = after_a_crash
        else:
            self._backend, state = RouterBackend(network), load_state(settings.state)
        if state.plan and state.plan.topology.is_of_routers != network.is_of_routers:
            state = State(owners=state.owners)
        if settings.read_only and state.plan:  # it hears no LLDP, and can measure no other plan
            state = replace(state, discovered=unlisted_links(state.plan, network))
        self._controller, self._manager = controller, manager
        if state.plan and state.plan.steering != settings.planning.steering:
            if settings.read_only:
                raise InputError(
                    f"the installed plan is for --steering {state.plan.steering.value}"
                )
            state = replace(state, plan=None)
        self.loop = MonitorLoop(network, self._backend, manager, store, settings, state)

    def reload(self, load: Callable[[], Setup]) -> None:
        """Between rounds, take up a new setup. Connections, figures and the state carry on."""
        try:
            setup = load()
            if setup.network.is_of_routers == bool(self._controller):
                raise InputError("going between routers and P4 switches takes a restart")
        except InputError as error:
            log.warning("not reloaded: %s", error)
            return
        with self.loop.reloading(setup.network, setup.settings.planning):
            if self._controller:
                self._controller.relist(setup.network.switches, setup.pipeline, setup.tls)
            self._manager.relist(setup.network.agents, setup.tls)
            self._backend.relist(setup.network)
        log.info("reloaded the network file")
