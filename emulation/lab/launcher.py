"""Starts a lab in namespaces of its own, and ends it."""

import fcntl
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from ipaddress import ip_address, ip_network
from pathlib import Path

from eldm.common.errors import EldmError, InputError
from eldm.common.files import write_atomically
from eldm.controller.p4info import CPU_PORT
from eldm.emulation.lab import machine
from eldm.emulation.lab.clocks import find_library
from eldm.emulation.lab.hosts.layout import first_hosts, lab_hosts
from eldm.emulation.lab.remote import Remote, labs_folder, running_labs
from eldm.emulation.lab.specification import Specification
from eldm.planner.model import Plan
from eldm.planner.options import DEFAULT_HELPERS, Steering, p4_steerings
from eldm.planner.planning import default_steering
from eldm.topologies.model import Topology
from eldm.topologies.readers import native
from eldm.topologies.routers import with_labels, with_routers, without_routers

MAX_SWITCHES, MAX_HOSTS = 250, 500
_ROUTER_PORTS = 10**7
"""The limit on a router's port number, which is part of an interface name of 15 characters."""


class StartedLab(Remote):
    """A lab that this process started. `network` is what an operator knows: it has no delays."""

    def __init__(self, folder: Path, network: Topology) -> None:
        super().__init__(folder)
        self.network = network
        self.network_file = folder / "network.yaml"
        write_atomically(self.network_file, native.to_yaml(network))


def fit_for_lab(topology: Topology, switch: str, steering: str | None = None) -> Topology:
    """Convert a topology to what `switch` and `steering` ask for. 'auto' keeps its kind of switch.

    The result is of P4 switches, of SRv6 routers, or of MPLS routers.
    """
    wanted = Steering(steering or default_steering(topology))
    is_for_p4 = wanted in p4_steerings()
    if switch not in ("auto", machine.LINUX):
        if steering and not is_for_p4:
            raise InputError(f"--steering {steering} needs routers; pass --switch {machine.LINUX}")
        return without_routers(topology)
    if switch == "auto" and is_for_p4 and not topology.is_of_routers:
        return topology
    if not wanted.method.on_routers:
        wanted = default_steering(topology)
    return with_routers(topology) if wanted in p4_steerings() else with_labels(topology)


@contextmanager
def start_lab(
    topology: Topology,
    plan: Plan,
    switch: str = "auto",
    hosts: Sequence[str] = (),
    clock_ppm: float = 0.0,
    *,
    helpers: str = DEFAULT_HELPERS,
    bmv2_flags: Sequence[str] = (),
    seed: int | None = None,
) -> Iterator[StartedLab]:
    """Start a lab with unprogrammed switches, an agent on each monitor, and further `hosts`.

    If the topology is of routers, the lab runs Linux routers whatever `switch` says. If it has a
    project, the lab has all of that project's hosts too.
    """
    graph, monitors, of_routers = topology.graph, plan.topology.monitors, topology.is_of_routers
    if len(graph.names) > MAX_SWITCHES:
        raise InputError(
            f"the lab runs up to {MAX_SWITCHES} switches, not {len(graph.names):,}; "
            "`eldm simulate` takes larger networks"
        )
    everyone = lab_hosts(topology, plan, hosts)
    if len(everyone) > MAX_HOSTS:
        raise InputError(f"the lab runs up to {MAX_HOSTS} hosts, not {len(everyone):,}")
    highest = dict.fromkeys(graph.names, 0)
    for name, port in (*graph.arc_from, *((host.switch, host.port or 0) for host in everyone)):
        if not (0 < port < CPU_PORT or (of_routers and port < _ROUTER_PORTS)):
            raise InputError(f"{name} uses port {port}; the lab has ports 1 to {CPU_PORT - 1}")
        highest[name] = max(highest[name], port)
    switch = machine.check_machine(machine.LINUX if of_routers else switch)
    if any(topology.labels):
        machine.check_mpls()
    if clock_ppm and of_routers:
        raise InputError("--clock-ppm applies to P4 switches; routers share the kernel's clock")
    if clock_ppm:
        find_library()
    if bmv2_flags and switch != "bmv2":
        raise InputError(f"--bmv2-flags applies to BMv2, and this lab would run {switch} switches")
    pinged = {x.destination for x in plan.flows if x.turn is None and ":" not in x.destination}
    pinged -= {monitor.address for monitor in monitors}
    others = sorted(x for x in pinged if ip_address(x) not in ip_network(helpers))

    with _own_folder() as folder:
        switches = tuple(
            replace(s, address=f"unix:{folder}/s{n}.sock", device_id=n, ports=highest[s.name])
            for n, s in enumerate(topology.switches, 1)
        )
        switches = topology.switches if of_routers else switches
        agents = {m.switch: f"unix:{folder}/agent{n}.sock" for n, m in enumerate(monitors, 1)}
        configured = replace(
            topology, switches=switches, monitors=first_hosts(everyone), agents=(), notes=()
        )
        specification = Specification(
            configured,
            switch,
            everyone,
            agents,
            helpers=[helpers, *others],
            clock_ppm=clock_ppm,
            bmv2_flags=bmv2_flags,
            working_folder=str(Path.cwd()),
            seed=seed,
        )
        (folder / "lab.json").write_text(json.dumps(specification.to_document()))
        network = replace(
            configured.without_delays(), monitors=monitors, agents=(*agents.values(),)
        )
        with _supervisor(folder):
            yield StartedLab(folder, network)


@contextmanager
def _own_folder() -> Iterator[Path]:
    running_labs()  # This removes the folder of any lab that was killed.
    folder = Path(tempfile.mkdtemp(prefix="lab-", dir=labs_folder()))
    try:
        with (folder / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            # The lock gets its real name only once it is held, so that nobody sees it unlocked.
            (folder / "lock").rename(folder / "owner.lock")
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _supervisor(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        log = stack.enter_context((folder / "lab.log").open("w+", errors="replace"))
        # Leaving this context closes the pipe that keeps the lab alive, and waits for its end.
        process = stack.enter_context(
            subprocess.Popen(
                [*machine.isolation(), sys.executable, "-m", "eldm.emulation.lab.supervisor"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                cwd=folder,
                env={**os.environ, "PATH": machine.search_path()},
                start_new_session=True,  # Ctrl-C is for the owner alone
            )
        )
        assert process.stdin and process.stdout
        # The line ends the lab even if a forked child of this process holds the pipe open too.
        stack.callback(process.communicate, "\n")
        line = process.stdout.readline()
        if line != "\n":
            log.seek(0)
            reason = line.strip() or " ".join(log.read().split())[-300:]
            raise EldmError(f"the lab could not start: {reason}")
        yield
