"""The state file, which keeps the plan, the baseline and the known links across restarts."""

import codecs
import fcntl
import logging
import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from eldm.common.documents import check_format, json_parts
from eldm.common.errors import EldmError, InputError, located, quoted
from eldm.common.files import remove_abandoned, replacing, unused_name
from eldm.common.precedence import Pause
from eldm.common.values import as_integer, as_list, as_mapping
from eldm.controller.loading import Owner
from eldm.inference.linear.baseline import QuietLoop, loop_document, read_loops, with_ports
from eldm.planner.model import Plan
from eldm.planner.options import SMALLEST_PROBE_BYTES
from eldm.planner.planfile import plan_document, read_plan, read_stored
from eldm.topologies.matching import match_links
from eldm.topologies.model import Link, Topology
from eldm.topologies.readers import native

FORMAT = "eldm.state/1"


class Busy(EldmError):
    """Another ELDM process holds the lock on the state file."""


@dataclass(frozen=True)
class State:
    """The contents of a state file. Every field is empty at first."""

    plan: Plan | None = None
    baselines: Mapping[int, tuple[QuietLoop, ...]] = field(default_factory=dict)
    """The baseline for each probe size, since a larger probe takes longer on every link."""
    discovered: tuple[Link, ...] = ()
    """The links that LLDP found. They are stored because LLDP may not show them again."""
    failed: tuple[Link, ...] = ()
    owners: Mapping[str, str] = field(default_factory=dict)
    """For each switch, the `Owner` of the program that it last ran."""
    links: tuple[Link, ...] = ()
    """The links with interface names or segments, with the ports that the baselines use."""

    def baseline_for(self, probe_bytes: int) -> tuple[QuietLoop, ...]:
        """Return the baseline for probes of this size."""
        return self.baselines.get(probe_bytes, ())

    def with_baseline(self, probe_bytes: int, loops: tuple[QuietLoop, ...]) -> "State":
        """Return the state with these loops as the baseline for probes of this size."""
        return replace(self, baselines={**self.baselines, probe_bytes: loops})

    def renumbered(self, network: Topology) -> "State":
        """Return the state with the ports that its links have in this version of the network."""
        same = match_links(self.links, network.links)
        moves = {hop: link.ends for hop, link in same.items() if link.ends != hop}
        baselines = {size: with_ports(loops, moves) for size, loops in self.baselines.items()}
        failed = (same[x.ends].without_delays() if x.ends in moves else x for x in self.failed)
        # A link that is left out of the file for a while may return with other ports.
        used = {hop for loops in baselines.values() for loop in loops for hop in loop.hops}
        used -= {*same, *network.graph.hops}
        named = (x for x in network.links if x.has_segments or x.a_interface or x.b_interface)
        links = (*(x.without_delays() for x in named), *(x for x in self.links if x.ends in used))
        return replace(self, baselines=baselines, failed=tuple(failed), links=links)


def load_state(path: Path) -> State:
    """Read a state file. A missing or empty file gives an empty state."""
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return State()
    with located(f"{path} (move it away to start afresh)"):
        document = as_mapping(read_stored(path), "the state")
        check_format(document, FORMAT)
        plan = None if document.get("plan") is None else read_plan(document["plan"])
        baselines = {SMALLEST_PROBE_BYTES: read_loops(document.get("baseline"))}
        larger = as_mapping(document.get("baselines_by_size", {}), "'baselines_by_size'")
        baselines |= {as_integer(size, "a size"): read_loops(x) for size, x in larger.items()}
        owners = as_mapping(document.get("owners", {}), "'owners'")
        if odd := [owner for owner in owners.values() if owner not in list(Owner)]:
            raise InputError(f"an owner is 'eldm' or 'user', not {quoted(odd[0])}")
        discovered, failed = (_links(document, key) for key in ("discovered", "failed"))
        planned = plan.topology.links if plan and "links" not in document else ()
        links = _links(document, "links") or tuple(link for link in planned if link.sid)
        return State(plan, baselines, discovered, failed, owners, links)


def recover(path: Path) -> None:
    """Clear up after a crash or a power cut. Call this inside `exclusive`.

    A state file that was cut short or zeroed is set aside. Any other that cannot be read stays for
    `load_state` to refuse, since it may be from a later release, or not be a state file at all.
    """
    remove_abandoned(path.resolve().parent)
    with suppress(OSError):
        if path.is_file() and path.stat().st_size and _is_damaged(path):
            set_aside(path, "is cut short or damaged")


def _is_damaged(path: Path) -> bool:
    """Say whether a file starts as JSON or with zero bytes, and cannot be parsed."""
    with path.open("rb") as file:
        start = file.read(64).removeprefix(codecs.BOM_UTF8).lstrip()
    try:
        read_stored(path)
    except InputError:
        return start.startswith(b"{") or not any(start[:8])
    return False


def set_aside(path: Path, cause: str) -> None:
    """Rename a state file that cannot be used, to a name that no file has yet, and log that."""
    real = path.resolve()
    kept = unused_name(real, "damaged")
    try:
        real.rename(kept)
    except OSError as error:
        raise InputError(f"{path} {cause}, and cannot be renamed: {error.strerror}") from None
    logging.getLogger("eldm").warning(
        "%s %s. It was set aside as %s, and ELDM starts afresh: it plans and learns "
        "the baseline again, and no longer knows whose P4 program each switch ran.",
        *(path, cause, kept.name),
    )


def _links(document: Mapping[str, object], key: str) -> tuple[Link, ...]:
    entries = as_list(document.get(key, []), f"'{key}'")
    links = tuple(native.read_link(as_mapping(entry, "a link")) for entry in entries)
    if any(link.a == link.b or min(link.a_port, link.b_port) < 0 for link in links):
        raise InputError(f"each link in '{key}' needs two switches, and a port on each")
    return links


def save_state(state: State, path: Path, pause: Pause = lambda: None) -> None:
    """Write a state file, atomically. `pause` is called between the parts of a large one."""
    pause()
    baselines = {size: map(loop_document, loops) for size, loops in state.baselines.items()}
    document: dict[str, object] = {
        "format": FORMAT,
        "plan": state.plan and plan_document(state.plan),
        "baseline": baselines.pop(SMALLEST_PROBE_BYTES, []),
        "baselines_by_size": baselines,
        "discovered": map(native.link_fields, state.discovered),
        "failed": map(native.link_fields, state.failed),
        "owners": dict(state.owners),
        "links": map(native.link_fields, state.links),
    }
    with replacing(path) as file:
        for part in json_parts(document):
            pause()
            file.write(part.encode())
        file.write(b"\n")


class StateFile:
    """The running service's state, and the file that keeps it. Any thread may use it."""

    def __init__(self, path: Path, state: State) -> None:
        self._path, self.state, self._lock = path, state, threading.Lock()
        self._saving, self.is_closed = threading.Lock(), False
        self._waiting: set[int] = set()
        self._saved: State | None = state
        """What the file holds, if that is known."""
        self.problem: str | None = None
        """Why the last attempt to save failed, if it did."""

    def change(self, **changes: Any) -> None:
        """Replace these fields of the state, for the next `save` to write."""
        with self._lock:
            self.state = replace(self.state, **changes)

    @property
    def is_awaited(self) -> bool:
        """Whether a thread is waiting in `save`, so that a save under way should not pause."""
        return bool(self._waiting)

    def save(self) -> None:
        """Save the state at once, if the file does not hold it yet."""
        self._waiting.add(threading.get_ident())
        try:
            self.save_with_pauses(lambda: None)
        finally:
            self._waiting.remove(threading.get_ident())

    def save_with_pauses(self, pause: Pause) -> None:
        """Save the state if it has changed, and call `pause` between the parts of the file."""
        with self._saving:
            if self.is_closed or (state := self.state) == self._saved:
                return
            try:
                save_state(state, self._path, pause)
                self._saved, self.problem = state, None
            except EldmError as error:  # a full disk is no reason to stop measuring
                self._saved, self.problem = None, str(error)

    def update(self, **changes: Any) -> None:
        """Replace these fields of the state, and save it now."""
        self.change(**changes)
        self.save()

    def expire(self) -> None:
        """Make the next save write the state, in case the file has been removed or damaged."""
        self._saved = None

    def close(self) -> None:
        """Save nothing from now on, since another process may be about to take the file's lock."""
        self.is_closed = True


@contextmanager
def exclusive(path: Path, *, create: bool = True) -> Iterator[None]:
    """Lock the state file, which keeps a second service or installer off its network."""
    lock_path = path.with_name(f"{path.name}.lock")
    if not (create or lock_path.exists()):
        yield
        return
    try:
        lock = lock_path.open("a" if create else "r")
    except OSError as error:
        raise InputError(
            f"{path}: cannot write beside it: {error.strerror}; pass --state"
        ) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Busy(f"another ELDM is running with {path}; stop it first") from None
        yield


@contextmanager
def watched_exit(path: Path) -> Iterator[bool]:
    """Yield whether the last service on this state file crashed. Use it inside `exclusive`."""
    lock_path = path.with_name(f"{path.name}.lock")
    abrupt = bool(lock_path.stat().st_size)
    with suppress(OSError), lock_path.open("w") as lock:
        print(os.getpid(), file=lock, flush=True)
        os.fsync(lock.fileno())
    try:
        yield abrupt
    finally:
        with suppress(OSError):
            os.truncate(lock_path, 0)


def is_held(path: Path) -> bool:
    """Say whether an ELDM process holds the lock on this state file."""
    try:
        with exclusive(path, create=False):
            return False
    except Busy:
        return True
