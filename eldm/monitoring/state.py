"""What outlives a restart: the installed plan, the baseline and the links found."""

import fcntl
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from eldm.common.documents import check_format
from eldm.common.errors import EldmError, InputError, located
from eldm.common.files import write_atomically
from eldm.common.values import as_list, as_mapping
from eldm.inference.baseline import QuietLoop, loops_document, read_loops
from eldm.planner.model import Plan
from eldm.planner.planfile import plan_document, read_plan, read_stored
from eldm.topologies.model import Link
from eldm.topologies.readers import native

FORMAT = "eldm.state/1"


@dataclass(frozen=True)
class State:
    """All are empty at first. `discovered` keeps a link that is down from being forgotten."""

    plan: Plan | None = None
    baseline: tuple[QuietLoop, ...] = ()
    discovered: tuple[Link, ...] = ()


def load_state(path: Path) -> State:
    """The stored state, or an empty one if there is no such file."""
    if not path.exists():
        return State()
    with located(f"{path} (move it away to start afresh)"):
        document = as_mapping(read_stored(path), "the state")
        check_format(document, FORMAT)
        plan = None if document.get("plan") is None else read_plan(document["plan"])
        entries = as_list(document.get("discovered", []), "'discovered'")
        links = tuple(native.read_link(as_mapping(entry, "a link")) for entry in entries)
        return State(plan, read_loops(document.get("baseline")), links)


def save_state(state: State, path: Path) -> None:
    """Store the state, atomically."""
    plan = state.plan and plan_document(state.plan)
    document = {"format": FORMAT, "plan": plan, "baseline": loops_document(state.baseline)}
    links = [native.link_fields(link) for link in state.discovered]
    write_atomically(path, json.dumps({**document, "discovered": links}) + "\n")


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Keep a second monitor or installer off this state, and so off its network."""
    try:
        lock = path.with_name(f"{path.name}.lock").open("w")
    except OSError as error:
        raise InputError(
            f"{path}: cannot write beside it: {error.strerror}; pass --state"
        ) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise EldmError(f"another ELDM is running with {path}; stop it first") from None
        yield
