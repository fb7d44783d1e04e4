"""Assembles the service that `eldm monitor` runs, and reloads its network file."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from eldm.agents.client.manager import Manager
from eldm.common.errors import InputError
from eldm.controller.controller import SwitchOptions
from eldm.monitoring.backends import backend_class
from eldm.monitoring.backends.base import Backend
from eldm.monitoring.loop import MonitorLoop, Settings
from eldm.monitoring.planning import unlisted_links
from eldm.monitoring.poller import Clock
from eldm.monitoring.state import State, load_state
from eldm.outputs.store import SnapshotStore
from eldm.topologies.model import Topology

log = logging.getLogger("eldm")


@dataclass(frozen=True)
class Setup:
    """Everything that the service takes from files and flags."""

    network: Topology
    settings: Settings
    switch_options: SwitchOptions


class Service:
    """A `MonitorLoop` that resumes from the state file. The caller must hold that file's lock."""

    def __init__(
        self,
        setup: Setup,
        backend: Backend,
        manager: Manager,
        store: SnapshotStore,
        *,
        after_a_crash: bool = False,
        clock: Clock = time,
    ) -> None:
        network, settings = setup.network, setup.settings
        self._backend, self._manager, state = backend, manager, load_state(settings.state)
        backend.restore(state, after_a_crash=after_a_crash)
        if state.plan and not isinstance(backend, backend_class(state.plan.topology)):
            state = State(owners=state.owners)
        # A read-only service receives no LLDP, and can measure only the installed plan.
        if settings.read_only and state.plan:
            state = replace(state, discovered=unlisted_links(state.plan, network))
        if settings.plan:
            links = (*state.discovered, *unlisted_links(settings.plan, network))
            state = replace(state, discovered=tuple(dict.fromkeys(links)))
        if state.plan and (stored := state.plan.steering) != settings.planning.steering:
            if settings.read_only:
                raise InputError(f"the installed plan is for --steering {stored.value}")
            state = replace(state, plan=None)
        self.loop = MonitorLoop(network, backend, manager, store, settings, state, clock)

    def reload(self, load: Callable[[], Setup], done: str = "reloaded the network file") -> None:
        """Move to the setup that `load` reads, and log `done`. Measurements and state carry on."""
        try:
            setup = load()
            if not isinstance(self._backend, backend_class(setup.network)):
                raise InputError("going between routers and P4 switches takes a restart")
        except InputError as error:
            log.warning("not reloaded: %s", error)
            return

        def relist() -> None:
            self._backend.relist(setup.network, setup.switch_options)
            self._manager.relist(setup.network.agents, setup.switch_options.tls)
            log.info("%s", done)

        self.loop.reload(setup.network, setup.settings.planning, relist, setup.settings.plan)
