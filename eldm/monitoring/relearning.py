"""Forgets the baseline, of all links or of one, whether or not a service is running."""

import json
import logging
import secrets
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from eldm.common.errors import EldmError, InputError, located
from eldm.common.files import write_atomically
from eldm.common.values import as_mapping
from eldm.inference.linear.baseline import without_link
from eldm.monitoring.state import Busy, State, exclusive, load_state, save_state, set_aside
from eldm.planner.planfile import read_stored
from eldm.topologies.arcs import link_of
from eldm.topologies.model import Link
from eldm.topologies.readers import native

_REQUEST = ".relearn-"


def forget_everything(path: Path) -> None:
    """Reset the state file, but keep the plan and the record of whose program each switch runs."""
    try:
        state = load_state(path)
    except InputError:
        if not path.is_file():
            raise
        set_aside(path, "is no state file that this ELDM can read")
        state = State()
    save_state(State(plan=state.plan, owners=state.owners), path)


def without_baseline(state: State, link: Link) -> State:
    """Return the state without this link's baseline delay."""
    baselines = {size: without_link(loops, link.ends) for size, loops in state.baselines.items()}
    return replace(state, baselines=baselines)


def relearn(path: Path, source: str, target: str) -> bool:
    """Forget one link's baseline. Returns False if a running service was asked to do that."""
    if (plan := load_state(path).plan) is None:
        raise InputError(f"{path} holds no plan, so nothing has been learned; pass --state")
    link = plan.topology.links[link_of(plan.topology.graph.find_arc(source, target))]
    try:
        with exclusive(path):
            save_state(without_baseline(load_state(path), link), path)
    except Busy:
        request = path.with_name(f"{path.name}{_REQUEST}{secrets.token_hex(4)}")
        write_atomically(request, json.dumps(native.link_fields(link)))
        with suppress(FileNotFoundError):
            request.chmod(0o644)  # the service may run as another user
        return False
    return True


def pending_requests(path: Path) -> Iterator[Link]:
    """Yield the links that `relearn` has asked this state's service to forget, each once."""
    with suppress(OSError):
        for request in sorted(path.parent.iterdir()):
            if not request.name.startswith(path.name + _REQUEST) or not request.stat().st_mode & 4:
                continue
            try:
                with located(request):
                    link = native.read_link(as_mapping(read_stored(request), "the request"))
            except EldmError as error:
                logging.getLogger("eldm").warning("%s", error)
                request.unlink()
            else:
                request.unlink()
                yield link
