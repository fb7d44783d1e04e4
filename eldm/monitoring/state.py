"""What outlives a restart: the installed plan and the baseline."""

import json
from dataclasses import dataclass
from pathlib import Path

from eldm.common.documents import check_format
from eldm.common.errors import located
from eldm.common.files import write_atomically
from eldm.common.values import as_mapping
from eldm.inference.baseline import QuietLoop, loops_document, read_loops
from eldm.planner.model import Plan
from eldm.planner.planfile import plan_document, read_plan, read_stored

FORMAT = "eldm.state/1"


@dataclass(frozen=True)
class State:
    """Both are empty at first."""

    plan: Plan | None = None
    baseline: tuple[QuietLoop, ...] = ()


def load_state(path: Path) -> State:
    """The stored state, or an empty one if there is no such file."""
    if not path.exists():
        return State()
    with located(f"{path} (move it away to start afresh)"):
        document = as_mapping(read_stored(path), "the state")
        check_format(document, FORMAT)
        plan = None if document.get("plan") is None else read_plan(document["plan"])
        return State(plan, read_loops(document.get("baseline")))


def save_state(state: State, path: Path) -> None:
    """Store the state, atomically."""
    plan = state.plan and plan_document(state.plan)
    document = {"format": FORMAT, "plan": plan, "baseline": loops_document(state.baseline)}
    write_atomically(path, json.dumps(document) + "\n")
