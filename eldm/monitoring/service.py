"""`eldm monitor` on P4 switches: what it is made of, and how it reads its files again."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

from eldm.agents.manager import Manager
from eldm.common.errors import InputError
from eldm.common.rpc import Tls
from eldm.controller.fleet import Controller
from eldm.controller.pipeline import Pipeline
from eldm.monitoring.installing import recall, unlisted_links
from eldm.monitoring.loop import MonitorLoop, Settings
from eldm.monitoring.p4runtime import P4RuntimePlane
from eldm.outputs.board import Board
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
    """The caller holds the state's lock."""

    def __init__(
        self,
        setup: Setup,
        controller: Controller,
        manager: Manager,
        board: Board,
        *,
        after_a_crash: bool = False,
    ) -> None:
        network, settings = setup.network, setup.settings
        state = recall(settings.state, controller)
        if settings.read_only and state.plan:  # it hears no LLDP, and can measure no other plan
            state = replace(state, discovered=unlisted_links(state.plan, network))
        for client in controller.clients.values():
            client.seat.may_have_left_a_stream = after_a_crash
        self._controller, self._manager = controller, manager
        if state.plan and state.plan.steering != settings.planning.steering:
            if settings.read_only:
                raise InputError(
                    f"the installed plan is for --steering {state.plan.steering.value}"
                )
            state = replace(state, plan=None)
        self._plane = P4RuntimePlane(network, controller)
        self.loop = MonitorLoop(network, self._plane, manager, board, settings, state)

    def reload(self, load: Callable[[], Setup]) -> None:
        """Between rounds, take up a new setup. Connections, figures and the state carry on."""
        try:
            setup = load()
        except InputError as error:
            log.warning("not reloaded: %s", error)
            return
        with self.loop.reloading(setup.network, setup.settings.planning):
            self._controller.relist(setup.network.switches, setup.pipeline, setup.tls)
            self._manager.relist(setup.network.agents, setup.tls)
            self._plane.relist(setup.network)
        log.info("reloaded the network file")
