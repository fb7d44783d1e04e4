"""`eldm doctor`."""

import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict, dataclass

from eldm.cli.printing import print_json
from eldm.common.errors import EldmError
from eldm.emulation import machine
from eldm.outputs.text import table

_P4C_GUIDE = "https://github.com/p4lang/p4c#getting-started"
_TRY_NETEM = "from eldm.emulation.impairment import has_netem; raise SystemExit(not has_netem())"


@dataclass(frozen=True)
class _Finding:
    name: str
    present: bool
    required: bool
    detail: str


def _program(name: str, advice: str, *, required: bool = False) -> _Finding:
    path = machine.find(name)
    return _Finding(name, bool(path), required, path or advice)


def _findings() -> Iterator[_Finding]:
    try:
        prefix = machine.isolation()
    except EldmError as error:
        yield _Finding("namespaces", False, True, str(error))
    else:
        yield _Finding(
            "namespaces", True, True, "without root" if "--user" in prefix else "as root"
        )
        command = [
            *prefix,
            "env",
            f"PATH={machine.search_path()}",
            sys.executable,
            "-c",
            _TRY_NETEM,
        ]
        netem = subprocess.run(command, capture_output=True, check=False).returncode == 0
        advice = "the lab uses its own delay line; `sudo modprobe sch_netem` may add it"
        yield _Finding("netem", netem, False, "the kernel delays the links" if netem else advice)
    for name, package in machine.TOOLS.items():
        yield _program(name, machine.install_hint([package]), required=True)
    yield _program("iperf", f"for --traffic: {machine.install_hint(['iperf'])}")
    yield _program(machine.BMV2, f"the lab uses the embedded switch; see {machine.BMV2_GUIDE}")
    yield _program("p4c-bm2-ss", f"needed only to change the P4 program; see {_P4C_GUIDE}")


def doctor(arguments: Namespace) -> None:
    """List what the lab needs. Fails if the lab cannot run."""
    findings = list(_findings())
    if arguments.json:
        print_json({"checks": [asdict(finding) for finding in findings]})
    else:
        rows = [
            (x.name, "yes" if x.present else "MISSING" if x.required else "no", x.detail)
            for x in findings
        ]
        headers = ("part", "here", "detail")
        print(table(headers, rows, headers))
    if missing := [x.name for x in findings if x.required and not x.present]:
        raise EldmError(f"the lab cannot run without {', '.join(missing)}")
