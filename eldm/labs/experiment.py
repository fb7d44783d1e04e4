"""Takes a lab from its start to a report, or to a running service."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from eldm.agents.client.manager import DEFAULT_TIMEOUT_MS, Manager
from eldm.common.errors import InputError, counted
from eldm.common.files import write_atomically
from eldm.common.progress import progress
from eldm.controller.controller import SwitchOptions
from eldm.emulation.lab.launcher import Lab, start_lab
from eldm.emulation.lab.session import measure, program_lab, restore_routes
from eldm.inference.samples.model import Samples, pooled
from eldm.monitoring.backends import open_backend
from eldm.monitoring.backends.base import Backend
from eldm.monitoring.loop import MonitorLoop, Settings
from eldm.monitoring.service import Service, Setup
from eldm.monitoring.sessions import Probing
from eldm.monitoring.state import State, exclusive, save_state
from eldm.outputs.store import SnapshotStore
from eldm.outputs.truth import add_truth
from eldm.planner.model import Plan
from eldm.topologies.delays import configured_delays
from eldm.topologies.model import Topology

Traffic = tuple[str, str, float | None]
"""An iperf stream between the hosts at two switches: its UDP rate in Mbit/s, or None for TCP."""

_QUEUES_FILL_S = 1.0
log = logging.getLogger("eldm")


@dataclass(frozen=True)
class Experiment:
    """The network, plan, hosts and traffic that a lab is to have."""

    topology: Topology
    plan: Plan
    switch_options: SwitchOptions
    switch: str
    hosts: tuple[str, ...] = ()
    traffic: tuple[Traffic, ...] = ()
    clock_ppm: float = 0.0


@contextmanager
def started(experiment: Experiment) -> Iterator[Lab]:
    """Start the experiment's lab, with nothing installed on its switches."""
    topology, began = experiment.topology, time.monotonic()
    hosts = [*experiment.hosts, *(name for stream in experiment.traffic for name in stream[:2])]
    with ExitStack() as stack:
        with progress("starting the lab"):
            lab = stack.enter_context(
                start_lab(topology, experiment.plan, experiment.switch, hosts, experiment.clock_ppm)
            )
        log.info(
            "Started %s (%s) and %s in %.1f s, with delays by %s.",
            counted(len(topology.switches), "switch"),
            lab.switch,
            counted(len(topology.links), "link"),
            time.monotonic() - began,
            lab.impairment,
        )
        if not lab.has_ioam:
            log.info(
                "note: routers stamp only with root and Linux 5.15 or later, so this lab runs "
                "on round trips alone"
            )
        yield lab


def export_network(lab: Lab, folder: Path) -> Path:
    """Copy the lab's network file to a folder. Only an earlier lab's file may be overwritten."""
    copy = folder / lab.network_file.name
    if copy.exists() and b"/lab-" not in copy.read_bytes():
        raise InputError(f"{copy} is not a lab's file; choose another folder for --save")
    write_atomically(copy, lab.network_file.read_bytes())
    return copy


class ProgrammedLab:
    """A lab with the experiment's plan installed. Get one from `programmed`."""

    def __init__(
        self, lab: Lab, experiment: Experiment, backend: Backend, manager: Manager
    ) -> None:
        self._lab, self._experiment = lab, experiment
        self._backend, self._manager = backend, manager
        self.state_file = lab.network_file.with_suffix(".state.json")

    def measure(self, probing: Probing, rounds: int) -> tuple[Samples, Samples | None]:
        """Probe some rounds. Return their samples, and a baseline from before any traffic began."""
        plan, traffic = self._experiment.plan, self._experiment.traffic
        timeout_ms = probing.timeout_ms or self._safe_timeout_ms()

        def probe(what: str) -> Samples:
            began = time.monotonic()
            with progress(f"probing {what}"):
                samples = measure(self._manager, plan, probing.probes, timeout_ms)
            count, seconds = counted(probing.probes, "probe"), time.monotonic() - began
            log.info("Probed %s, %s a flow, in %.2f s.", what, count, seconds)
            return samples

        baseline = probe("the baseline") if traffic else None
        for stream in traffic:
            self._lab.start_traffic(*stream)
        time.sleep(_QUEUES_FILL_S if traffic else 0)
        return pooled([probe(f"round {n + 1}") for n in range(rounds)]), baseline

    def _safe_timeout_ms(self) -> float:
        """Return a timeout that allows for the lab's slowest loop, which one round cannot learn."""
        topology, flows = self._experiment.topology, self._experiment.plan.all_flows
        delays_ms, _ = configured_delays(topology)
        slowest = max(sum(delays_ms[arc] for arc in flow.arcs(topology.graph)) for flow in flows)
        return max(DEFAULT_TIMEOUT_MS, 1.5 * slowest)

    def monitor(
        self, settings: Settings, store: SnapshotStore
    ) -> tuple[MonitorLoop, Callable[[], None]]:
        """Create a service for the lab. Return its loop, and what to call after each round."""
        lab, controller = self._lab, self._backend.controller
        delays_ms, waiting = lab.delays_ms(), list(self._experiment.traffic)
        epochs: dict[str, int] = {}

        def annotate(document: dict[str, Any]) -> None:
            add_truth(document, lab.switch, lab.topology.graph, delays_ms)

        def after_round() -> None:
            delays_ms[:] = lab.delays_ms()
            if controller:
                clients = controller.clients.items()
                latest = {name: client.epoch for name, client in clients}
                # A switch on which the user has become primary keeps the user's routes.
                ours = [name for name, client in clients if client.arbitrator.primary_stream]
                if changed := [name for name in ours if latest[name] != epochs.get(name)]:
                    loop.submit(restore_routes, lab, controller, changed)
                epochs.update(latest)
            if any(link.excess_high_ms is not None for link in store.snapshot.report.links):
                while waiting:
                    lab.start_traffic(*waiting.pop())

        store.annotate = annotate
        placed = replace(settings, planning=replace(settings.planning, place=None, candidates=()))
        setup = Setup(lab.network, placed, self._experiment.switch_options)
        loop = Service(setup, self._backend, self._manager, store).loop
        return loop, after_round


@contextmanager
def programmed(lab: Lab, experiment: Experiment) -> Iterator[ProgrammedLab]:
    """Install the plan in the lab, and lock the lab's state file as a service would."""
    plan, began = experiment.plan, time.monotonic()
    with (
        open_backend(lab.network, experiment.switch_options) as backend,
        Manager(lab.network.agents) as manager,
    ):
        ready = ProgrammedLab(lab, experiment, backend, manager)
        with exclusive(ready.state_file):
            save_state(State(plan), ready.state_file)
            if controller := backend.controller:
                with progress("programming the switches"):
                    program_lab(lab, controller, plan)
                rules, flows = counted(plan.summary.rules, "rule"), counted(len(plan.flows), "flow")
                log.info("Installed %s for %s in %.1f s.", rules, flows, time.monotonic() - began)
            yield ready
