"""Takes a lab from its start to a report, or to a running service."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from eldm.agents.client.manager import DEFAULT_TIMEOUT_MS, Manager
from eldm.common.errors import EldmError, InputError, counted
from eldm.common.files import write_atomically
from eldm.common.progress import progress
from eldm.controller.controller import Controller, SwitchOptions
from eldm.controller.pipeline import Pipeline, load_pipeline
from eldm.emulation.lab import machine
from eldm.emulation.lab.launcher import StartedLab, start_lab
from eldm.emulation.lab.project import ProjectFiles, read_project
from eldm.emulation.lab.session import (
    install_routes,
    measure,
    plan_for_one_machine,
    program_lab,
    slowed_for_one_machine,
)
from eldm.emulation.lab.switches import check_bmv2_flags
from eldm.inference.samples.model import Samples, pooled
from eldm.monitoring.backends import backend_class, open_backend
from eldm.monitoring.backends.base import Backend
from eldm.monitoring.loop import MonitorLoop, Settings
from eldm.monitoring.poller import Clock
from eldm.monitoring.probing.sessions import Probing
from eldm.monitoring.service import Service, Setup
from eldm.monitoring.state import State, exclusive, save_state
from eldm.outputs.store import SnapshotStore
from eldm.outputs.truth import add_truth
from eldm.planner.fitting import options_of
from eldm.planner.model import Plan
from eldm.planner.options import PlanOptions
from eldm.planner.planning import make_plan
from eldm.topologies.delays import configured_delays
from eldm.topologies.model import Topology

Traffic = tuple[str, str, float | None]
"""An iperf stream between two hosts: its UDP rate in Mbit/s, or None for TCP."""

_QUEUES_FILL_S = 1.0
log = logging.getLogger("eldm")


@dataclass(frozen=True, kw_only=True)
class LabOptions:
    """How a lab is to be built and loaded, beyond its network and its plan."""

    switch: str = "auto"
    pipeline: Pipeline | None = None
    """The user's own P4 program. A project's files are loaded only with one."""
    hosts: tuple[str, ...] = ()
    traffic: tuple[Traffic, ...] = ()
    bmv2_flags: str | Sequence[str] = ()
    clock_ppm: float = 0.0
    seed: int | None = None
    sets_pace: bool = True
    """Whether to slow the probes to what one machine can carry."""


@dataclass(frozen=True)
class Experiment:
    """All that is known about a lab before it starts. Get one from `prepare`."""

    topology: Topology
    plan: Plan
    planning: PlanOptions
    is_plan_given: bool
    options: LabOptions
    switch_options: SwitchOptions
    files: ProjectFiles


def prepare(topology: Topology, choice: Plan | PlanOptions, options: LabOptions) -> Experiment:
    """Read a project's files, and make a plan unless one that fits the topology is given."""
    if options.pipeline and "pipeline" in backend_class(topology).refused_flags:
        raise InputError("--pipeline applies to P4 switches, not to routers")
    options = replace(options, bmv2_flags=check_bmv2_flags(options.bmv2_flags))
    topology, files = read_project(topology, options.pipeline)
    if isinstance(choice, Plan):
        plan, planning = slowed_for_one_machine(choice), options_of(choice)
    elif options.sets_pace:
        plan, planning = plan_for_one_machine(topology, choice)
    else:
        plan, planning = make_plan(topology, choice), choice
    # The lab's hosts really have the MAC addresses that the planner made up.
    plan = replace(plan, known_macs=frozenset(plan.topology.monitor_at))
    planning = replace(planning, steering=plan.steering.value, place=None, candidates=())
    on_switches = SwitchOptions(options.pipeline or load_pipeline(), table=plan.method.table)
    is_given = isinstance(choice, Plan)
    return Experiment(topology, plan, planning, is_given, options, on_switches, files)


def check_traffic(lab: StartedLab, stream: Traffic) -> None:
    """Refuse a stream that would load no link: the switches must carry it to its end."""
    source, target, mbps = stream
    if (switch := lab.host(source).switch) == lab.host(target).switch:
        raise InputError(
            f"traffic from {source} to {target} would load no link: both are at {switch}"
        )
    if not machine.find("iperf"):
        raise EldmError(f"traffic needs iperf; run: {machine.install_hint(['iperf'])}")
    if not lab.reaches(source, target, is_tcp=mbps is None):
        raise EldmError(
            f"the switches carry no {'TCP' if mbps is None else 'UDP'} from {source} to {target}, "
            "so that traffic would load no link. A link on the way may be down, or your P4 "
            "program drops it. A program needs ELDM's `routes` table, or a runtime_json"
        )


@contextmanager
def started(experiment: Experiment) -> Iterator[StartedLab]:
    """Start the experiment's lab, with nothing installed on its switches."""
    topology, options, began = experiment.topology, experiment.options, time.monotonic()
    hosts = [*options.hosts, *(name for stream in options.traffic for name in stream[:2])]
    with ExitStack() as stack:
        with progress("starting the lab"):
            starting = start_lab(
                topology,
                experiment.plan,
                options.switch,
                hosts,
                options.clock_ppm,
                helpers=experiment.planning.helpers,
                bmv2_flags=options.bmv2_flags,
                seed=options.seed,
            )
            lab = stack.enter_context(starting)
        log.info(
            "Started %s (%s) and %s in %.1f s. Links are delayed by %s.",
            counted(len(topology.switches), "switch"),
            lab.switch,
            counted(len(topology.links), "link"),
            time.monotonic() - began,
            lab.impairment,
        )
        if not lab.has_ioam and experiment.plan.method.uses_ioam:
            log.info(
                "note: routers stamp only with root and Linux 5.15 or later, so this lab runs "
                "on round trips alone"
            )
        yield lab


def export_network(lab: StartedLab, folder: Path) -> Path:
    """Copy the lab's network file to a folder. Only an earlier lab's file may be overwritten."""
    copy = folder / lab.network_file.name
    if copy.exists() and b"/lab-" not in copy.read_bytes():
        raise InputError(f"{copy} is not a lab's file; choose another folder for --save")
    write_atomically(copy, lab.network_file.read_bytes())
    return copy


class ProgrammedLab:
    """A lab with the experiment's plan installed. Get one from `programmed`."""

    def __init__(
        self, lab: StartedLab, experiment: Experiment, backend: Backend, manager: Manager
    ) -> None:
        self._lab, self._experiment = lab, experiment
        self._backend, self._manager = backend, manager
        self.state_file = lab.network_file.with_suffix(".state.json")

    def measure(self, probing: Probing, rounds: int) -> tuple[Samples, Samples | None]:
        """Probe some rounds. Return their samples, and a baseline from before any traffic began."""
        plan, traffic = self._experiment.plan, self._experiment.options.traffic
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
        self, settings: Settings, store: SnapshotStore, clock: Clock = time
    ) -> tuple[MonitorLoop, Callable[[], None]]:
        """Create a service for the lab. Return its loop, and what to call after each round.

        The experiment's planning takes the place of that in `settings`.
        """
        lab, controller, experiment = self._lab, self._backend.controller, self._experiment
        quiet_ms, waiting = configured_delays(lab.topology)[0], list(experiment.options.traffic)
        epochs: dict[str, int] = {}

        def annotate(document: dict[str, Any]) -> None:
            if delays_ms := lab.latest_delays_ms():
                add_truth(document, lab.switch, lab.topology.graph, delays_ms, quiet_ms)

        def restore_routes(controller: Controller, switches: list[str]) -> None:
            install_routes(lab, controller, switches)

        def after_round() -> None:
            lab.delays_ms()  # fails if the lab has stopped
            if controller and not experiment.files.updates:
                clients = controller.clients.items()
                latest = {name: client.epoch for name, client in clients}
                # A switch on which the user has become primary keeps the user's routes.
                ours = [name for name, client in clients if client.arbitrator.primary_stream]
                if changed := [name for name in ours if latest[name] != epochs.get(name)]:
                    loop.submit(restore_routes, controller, changed)
                epochs.update(latest)
            if any(link.excess_high_ms is not None for link in store.snapshot.report.links):
                while waiting:
                    lab.start_traffic(*waiting.pop())

        store.annotate = annotate
        given = experiment.plan if experiment.is_plan_given else None
        probing = replace(settings.probing, classes_alike=True)
        settings = replace(settings, planning=experiment.planning, plan=given, probing=probing)
        setup = Setup(lab.network, settings, experiment.switch_options)
        loop = Service(setup, self._backend, self._manager, store, clock=clock).loop
        return loop, after_round


@contextmanager
def programmed(lab: StartedLab, experiment: Experiment) -> Iterator[ProgrammedLab]:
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
                    program_lab(lab, controller, plan, experiment.files)
                rules, flows = counted(plan.summary.rules, "rule"), counted(len(plan.flows), "flow")
                log.info("Installed %s for %s in %.1f s.", rules, flows, time.monotonic() - began)
            for stream in experiment.options.traffic:
                check_traffic(lab, stream)
            yield ready
