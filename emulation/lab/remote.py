"""Finds the running labs, and talks to one from any terminal."""

import fcntl
import json
import os
import shutil
import socket
import stat
import struct
import sys
import tempfile
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from eldm.common.errors import EldmError, InputError, some
from eldm.emulation.lab import machine
from eldm.emulation.lab.hosts.layout import find_host
from eldm.emulation.lab.specification import DELAYS_FILE, Specification, read_specification
from eldm.topologies.model import End, Topology
from eldm.topologies.project import Host

_DEADLINE_S = 90


def labs_folder() -> Path:
    """Return this user's private folder, in which each lab keeps its sockets."""
    default = Path(tempfile.gettempdir()) / f"eldm-{os.geteuid()}"
    folder = Path(os.environ.get("ELDM_LABS") or default).absolute()
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError as error:
        raise EldmError(f"cannot make {folder}: {error.strerror}; set ELDM_LABS") from None
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.geteuid() or status.st_mode & 0o077:
        raise EldmError(f"{folder} is not a private folder of yours; remove it, or set ELDM_LABS")
    if len(os.fsencode(folder)) > 70:
        raise EldmError(f"{folder} is too long a path for Unix sockets; set ELDM_LABS")
    return folder


def running_labs() -> list[Path]:
    """Return the folders of the labs that are up, and remove those whose owner has gone."""
    found = []
    for ended in labs_folder().glob("ended-lab-*"):
        shutil.rmtree(ended, ignore_errors=True)
    for lock in sorted(labs_folder().glob("lab-*/owner.lock")):
        try:
            with lock.open() as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            shutil.rmtree(lock.parent, ignore_errors=True)
        except BlockingIOError:
            found += [lock.parent] if (lock.parent / "control.sock").exists() else []
        except FileNotFoundError:
            continue
    return found


def find_lab(name: str | None = None) -> "Remote":
    """Return the running lab with this name. Without a name, there must be just one."""
    labs = {folder.name: folder for folder in running_labs()}
    if not labs:
        raise EldmError("no lab of yours is running; start one with `eldm emulate abilene --keep`")
    if name is None and len(labs) == 1:
        return Remote(*labs.values())
    if name not in labs:
        raise InputError(f"choose a lab with --lab: {some(list(labs), 8)}")
    return Remote(labs[name])


class Remote:
    """A client of a running lab's control socket."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._supervisor_pid = 0

    def _ask(self, command: str, **arguments: object) -> Any:
        try:
            with socket.socket(socket.AF_UNIX) as sock, sock.makefile("rw") as stream:
                sock.settimeout(_DEADLINE_S)
                sock.connect(str(self.folder / "control.sock"))
                peer = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
                self._supervisor_pid = struct.unpack("@iII", peer)[0]
                print(json.dumps({"command": command, "arguments": arguments}), file=stream)
                stream.flush()
                reply = json.loads(stream.readline())
        except (OSError, ValueError):
            raise EldmError(f"{self.folder.name} has stopped") from None
        if "error" in reply:
            raise EldmError(reply["error"])
        return reply["result"]

    @cached_property
    def _description(self) -> dict[str, Any]:
        return dict(self._ask("describe"))

    @cached_property
    def _specification(self) -> Specification:
        return read_specification(self._description["specification"])

    @property
    def topology(self) -> Topology:
        """The lab as configured, with its switches' addresses, and each first host as a monitor."""
        return self._specification.topology

    @property
    def hosts(self) -> Sequence[Host]:
        """All of the lab's hosts."""
        return self._specification.hosts

    def host(self, name: str) -> Host:
        """Return the host with this name, or else the first host at the switch with this name."""
        return find_host(self.hosts, name, self.topology)

    @property
    def switch(self) -> str:
        """The lab's kind of switch: 'bmv2', 'embedded' or 'linux'."""
        return self._specification.switch

    @property
    def impairment(self) -> str:
        """How the lab delays frames: 'netem' or 'delay line'."""
        return str(self._description["impairment"])

    @property
    def has_ioam(self) -> bool:
        """Whether the lab's switches or routers can write IOAM timestamps."""
        return bool(self._description["has_ioam"])

    def delays_ms(self) -> list[float]:
        """Return each arc's delay, including any that has been injected."""
        return list(self._ask("delays"))

    def latest_delays_ms(self) -> list[float]:
        """Return what `delays_ms` would, without waiting for the lab. If it has stopped, none."""
        try:
            return list(json.loads((self.folder / DELAYS_FILE).read_bytes()))
        except FileNotFoundError:
            return []

    def impair(self, arc: int, extra_ms: float | None = None, loss: float | None = None) -> None:
        """Set the delay added to an arc, or its loss. A loss of 1 cuts it."""
        self._ask("impair", arc=arc, extra_ms=extra_ms, loss=loss)

    def burst(self, arc: int, peak_ms: float) -> None:
        """Fill an arc's queue to this depth every 100 to 300 ms, or stop that with 0."""
        self._ask("burst", arc=arc, peak_ms=peak_ms)

    def step_clock(self, switch: str, seconds: float) -> None:
        """Step a switch's clock, within the next two seconds."""
        self._ask("step_clock", switch=switch, seconds=seconds)

    def _ends(self, source: str, target: str) -> dict[str, str]:
        return {"source": self.host(source).name, "target": self.host(target).name}

    def reaches(self, source: str, target: str, *, is_tcp: bool) -> bool:
        """Say whether UDP, or a TCP handshake, gets from one host to another."""
        return bool(self._ask("reaches", **self._ends(source, target), is_tcp=is_tcp))

    def start_traffic(self, source: str, target: str, mbps: float | None) -> None:
        """Run iperf between two hosts: UDP at this rate, or TCP for None."""
        self._ask("start_traffic", **self._ends(source, target), mbps=mbps)

    def stop_traffic(self, source: str, target: str) -> None:
        """Stop the iperf stream that `start_traffic` started between these hosts."""
        self._ask("stop_traffic", **self._ends(source, target))

    def kill(self, kind: str, switch: str) -> None:
        """Kill a process, as a crash would. `kind` is 'switch', or 'agent' for the agent at it."""
        self._ask("stop", label=f"{kind} {switch}")

    def restart(self, kind: str, switch: str) -> None:
        """Restart a switch or its agent. `kind` is 'switch' or 'agent'."""
        switches, agents = ([switch], []) if kind == "switch" else ([], [switch])
        self._ask("start", switches=switches, agents=agents)

    def host_command(self, host: str, command: Sequence[str]) -> list[str]:
        """Return the command line that runs a command on a host, or on a switch's first host."""
        return self._entering(self._description["hosts"][self.host(host).name], command)

    def capture_command(self, end: End, seconds: float, frames: float) -> list[str]:
        """Return the command line that runs capture.py on a switch's port."""
        pid, interface = self._ask("interface", switch=end[0], port=end[1])
        program = sys.executable, "-m", "eldm.emulation.lab.links.capture"
        return self._entering(pid, [*program, interface, str(seconds), str(frames)])

    def _entering(self, pid: int, command: Sequence[str]) -> list[str]:
        """Return the command line that runs a command in the namespaces of a process of the lab."""
        enter = [str(machine.find("nsenter")), "--target", str(self._supervisor_pid)]
        if "--user" in machine.isolation():
            enter += ["--user", "--preserve-credentials"]
        enter += ["--mount", "--pid", "--net", f"--wd={Path.cwd()}"]
        return [*enter, str(machine.find("mnexec")), "-a", str(pid), *command]
