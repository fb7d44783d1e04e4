"""`eldm doctor`: checks this machine for the lab, or a real network for monitoring."""

import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict

from eldm.agents.client.manager import Manager
from eldm.cli.arguments import state_path, tls_files
from eldm.cli.connecting import load_network, one_class_options, switch_options
from eldm.cli.printing import log, print_json
from eldm.common.errors import EldmError, InputError, some
from eldm.common.progress import progress
from eldm.emulation.lab import machine
from eldm.monitoring.backends import open_backend
from eldm.monitoring.state import is_held
from eldm.operations.checkup import Finding, check_network
from eldm.operations.installing import restore_owners
from eldm.operations.router_checkup import check_routers
from eldm.outputs.tables import Table
from eldm.outputs.terminal import show

_P4C_GUIDE = "https://github.com/p4lang/p4c#getting-started"
_PRESENCE, _HEALTH = ("yes", "no", "MISSING"), ("ok", "note", "FIX")
_TRY_NETEM = (
    "from eldm.emulation.lab.links.impairment import has_netem; raise SystemExit(not has_netem())"
)


def _program(name: str, advice: str, *, required: bool = False) -> Finding:
    path = machine.find(name)
    return Finding(name, bool(path), required, path or advice)


def _lab_findings() -> Iterator[Finding]:
    """Check that this machine has the namespaces and the programs that the lab needs."""
    try:
        prefix = machine.isolation()
    except EldmError as error:
        yield Finding("namespaces", False, True, str(error))
    else:
        yield Finding("namespaces", True, True, "without root" if "--user" in prefix else "as root")
        command = [*prefix, "env", f"PATH={machine.search_path()}", sys.executable, "-c"]
        netem = subprocess.run([*command, _TRY_NETEM], capture_output=True).returncode == 0
        advice = "the lab uses its own delay line; `sudo modprobe sch_netem` may add it"
        yield Finding("netem", netem, False, "the kernel delays the links" if netem else advice)
    for name, package in machine.TOOLS.items():
        yield _program(name, machine.install_hint([package]), required=True)
    yield _program("iperf", f"for --traffic: {machine.install_hint(['iperf'])}")
    yield _program(machine.BMV2, f"the lab uses the embedded switch; see {machine.BMV2_GUIDE}")
    yield _program("p4c-bm2-ss", f"needed only to change the P4 program; see {_P4C_GUIDE}")


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence the service's log, since the findings say the same."""
    log.disabled = True
    try:
        yield
    finally:
        log.disabled = False


def _network_findings(arguments: Namespace) -> list[Finding]:
    network, path = load_network(arguments), state_path(arguments)
    options = one_class_options(arguments, network)
    with (
        open_backend(network, switch_options(arguments, network)) as backend,
        Manager(network.agents, tls_files(arguments)) as manager,
        progress("checking"),
    ):
        if (controller := backend.controller) is None:
            with _quiet():
                return list(check_routers(network, manager, options))
        state, held = restore_owners(path, controller), is_held(path)
        return list(check_network(network, controller, manager, state, options, monitored=held))


def doctor(arguments: Namespace) -> None:
    """Print the findings, and raise `EldmError` if something that is required is missing."""
    if arguments.igp_command and not arguments.network:
        raise InputError("--igp-command needs a NETWORK file with the monitors and the agents")
    findings = _network_findings(arguments) if arguments.network else list(_lab_findings())
    if arguments.json:
        print_json({"checks": [asdict(finding) for finding in findings]})
    else:
        heading, words = ("state", _HEALTH) if arguments.network else ("here", _PRESENCE)
        rows = [(x.name, words[0 if x.present else 1 + x.required], x.detail) for x in findings]
        headers = ("part", heading, "detail")
        show(Table(headers, rows, headers))
    if missing := list(dict.fromkeys(x.name for x in findings if x.required and not x.present)):
        if arguments.network:
            raise EldmError(f"there is something to fix at {some(missing, 8)}")
        raise EldmError(f"the lab cannot run without {', '.join(missing)}")
