"""Checks that this machine can run a lab, and says what to install or allow if it cannot."""

import os
import shutil
import subprocess
import sys
from collections import defaultdict
from contextlib import suppress
from functools import cache
from pathlib import Path

from eldm.common.errors import EldmError

LINUX = "linux"
"""The value of --switch for a lab of Linux routers."""
BMV2 = "simple_switch_grpc"
BMV2_GUIDE = "https://github.com/p4lang/behavioral-model#installing-bmv2"
TOOLS = {
    "unshare": "util-linux",
    "nsenter": "util-linux",
    "mnexec": "mininet",
    "ifconfig": "net-tools",
    "ip": "iproute2",
    "tc": "iproute2",
    "ethtool": "ethtool",
}
"""Each program that every lab runs, and its Debian package."""

_NAMESPACES = ("--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc")


def search_path() -> str:
    """Return PATH with the system folders added, which Debian leaves out for ordinary users."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])


def find(program: str) -> str | None:
    """Return the path of a program, or None if it is not installed."""
    return shutil.which(program, path=search_path())


def descendants(pid: int) -> list[int]:
    """Return the ids of the processes that a process has started, and of those that they have."""
    children = defaultdict(list)
    for status in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            parent = int(status.read_bytes().rpartition(b")")[2].split()[1])
            children[parent].append(int(status.parent.name))
    family = [pid]
    for member in family:
        family += children[member]
    return family[1:]


def install_hint(packages: list[str]) -> str:
    """Return the apt-get command for packages. Recommended ones would start Open vSwitch."""
    return f"sudo apt-get install --no-install-recommends {' '.join(dict.fromkeys(packages))}"


@cache
def isolation() -> tuple[str, ...]:
    """Return the command prefix for new namespaces. When their first process ends, all do."""
    if sys.platform != "linux" or not (unshare := find("unshare")):
        raise EldmError("the lab needs Linux and its unshare; `eldm simulate` runs anywhere")
    choices: list[tuple[str, ...]] = [(unshare, "--user", "--map-root-user", *_NAMESPACES)]
    if os.geteuid() == 0:
        choices.insert(0, (unshare, *_NAMESPACES))
    for prefix in choices:
        attempt = subprocess.run([*prefix, "true"], capture_output=True, text=True, check=False)
        if attempt.returncode == 0:
            return prefix
    fix = (
        "in a container, start it with --privileged"
        if os.geteuid() == 0
        else "run it with sudo, or allow user namespaces (on Ubuntu: "
        "sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0)"
    )
    raise EldmError(
        f"the lab cannot make its namespaces ({attempt.stderr.strip()}); {fix}. "
        "`eldm simulate` needs none"
    )


def check_machine(switch: str) -> str:
    """Raise `EldmError` unless a lab can run here, and return its kind of switch."""
    isolation()
    if missing := [program for program in TOOLS if not find(program)]:
        hint = install_hint([TOOLS[program] for program in missing])
        raise EldmError(f"the lab needs {', '.join(missing)}; run: {hint}")
    if switch == "bmv2" and not find(BMV2):
        raise EldmError(f"{BMV2} is not on PATH; see {BMV2_GUIDE}, or pass --switch embedded")
    if switch == LINUX and not Path("/proc/sys/net/ipv6/conf/all/seg6_enabled").exists():
        raise EldmError("a lab of routers needs a kernel with IPv6 switched on")
    if switch == "auto":
        return "bmv2" if find(BMV2) else "embedded"
    return switch


def check_mpls() -> None:
    """Raise `EldmError` unless the kernel can forward MPLS."""
    if not Path("/proc/sys/net/mpls").exists():
        raise EldmError(
            "a lab with labels needs MPLS forwarding, which this kernel lacks or has not loaded; "
            "try `sudo modprobe mpls_router` (CONFIG_MPLS_ROUTING). `eldm simulate` needs none"
        )
