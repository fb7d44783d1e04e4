"""Writes what was discovered into a network file, and keeps whatever a user has typed there."""

import io
import json
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq
from ruamel.yaml.error import YAMLError

from eldm.common.documents import parse_yaml
from eldm.common.errors import InputError, located, some
from eldm.common.files import read_text, unused_name, write_atomically
from eldm.topologies.arcs import link_of
from eldm.topologies.loading import MAX_BYTES, load_partial
from eldm.topologies.matching import match_renamed
from eldm.topologies.merging import merge, renamed
from eldm.topologies.model import Topology
from eldm.topologies.readers import native
from eldm.topologies.routers import check_routers, clashes


@dataclass(frozen=True)
class Discovery:
    """A network that was discovered, and how far it outranks what a file says."""

    network: Topology
    has_ports: bool
    """Whether its ports are real ones. The IGP's are only numbered."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Its switches' names, by other names that a file may use for them."""
    has_default_agents: bool = False
    """Whether its agents' addresses are guesses, one for each monitor."""


def update_network_file(path: Path, found: Discovery) -> tuple[Topology, list[str]]:
    """Create or update a network file. Return the network that it now holds, and any notes.

    If anything in an existing file cannot be kept, a copy of that file is. If the file and the
    discovery do not add up to a valid network, this raises `InputError` and writes nothing.
    """
    is_json = path.suffix.lower() == ".json"
    network, text, is_whole = found.network, None, not (path.is_file() and path.stat().st_size)
    notes: list[str] = []
    try:
        typed = None if is_whole else load_partial(path)
    except InputError:
        typed = None
    if typed:
        with located(f"{path} was not changed"):
            known, network, notes = _merged(typed, found)
        routes = ([{link.a, link.b} for link in x.links] for x in (known, network))
        if all(old == new for old, new in zip(*routes)) and len(network.links) >= len(known.links):
            text = _plain(network, is_json) if is_json else _edited(path, typed, network)
        is_whole = text is not None and set(known.agents) <= set(network.agents)
    if not is_whole:
        notes.append(f"not all of {path} could be kept, so it was copied to {_copy(path).name}")
    write_atomically(path, text or _plain(network, is_json))
    return network, notes


def _merged(typed: Topology, discovery: Discovery) -> tuple[Topology, Topology, list[str]]:
    """Return the file's network under its switches' current names, its update, and any notes."""
    found = discovery.network
    names = {x: discovery.aliases[x] for x in typed.graph.names if x in discovery.aliases}
    names = {x: name for x, name in names.items() if x not in found.graph.index}
    known = renamed(typed, names := match_renamed(typed, found) | names)
    if discovery.has_default_agents and known.agents:
        guesses = zip(found.agents, found.monitors)
        new = (agent for agent, monitor in guesses if monitor.switch not in known.monitor_at)
        found = replace(found, agents=tuple(dict.fromkeys((*known.agents, *new))))
    network, missing = merge(known, found, has_ports=discovery.has_ports)
    clashing = {network.links[link_of(arc)] for a, b, _ in clashes(network) for arc in (a, b)}
    dropped = [x for x in missing if x in clashing or (found.is_of_routers and not x.has_segments)]
    network = replace(network, links=tuple(x for x in network.links if x not in dropped))
    check_routers(network)

    notes = [f"renamed {old} to {new}" for old, new in names.items()]
    if kept := [f"{x.a} - {x.b}" for x in missing if x not in dropped]:
        notes.append(f"kept {some(kept, 8)}, which the file lists, and which was not found")
    if dropped:
        links = some([f"{x.a} - {x.b}" for x in dropped], 8)
        notes.append(f"removed {links}, which was not found, and has no label or SID of its own")
    if stranded := [x.switch for x in network.monitors if x.switch not in found.graph.index]:
        notes.append(f"found no link at {some(stranded)}, where the file has a monitor")
    return known, network, notes


def _plain(network: Topology, is_json: bool) -> str:
    if is_json:
        return json.dumps(native.to_document(network), indent=1, ensure_ascii=False) + "\n"
    return native.to_yaml(network)


def _copy(path: Path) -> Path:
    try:
        return Path(shutil.copy2(path, unused_name(path, "old")))
    except OSError as error:
        raise InputError(f"{path}: cannot keep a copy of it: {error.strerror}") from None


def _edited(path: Path, known: Topology, network: Topology) -> str | None:
    """Return the file's YAML with only the changed values replaced, so that its comments stay.

    Returns None unless the result reads back as `network`.
    """
    editor, output = YAML(), io.StringIO()
    editor.preserve_quotes, editor.width = True, 1000
    old, new = native.to_document(known), native.to_document(network)
    try:
        document = editor.load(read_text(path, MAX_BYTES).content)
        for key in ("switches", "links", "monitors", "agents", "csid_blocks"):
            if (entries := new.get(key, [])) != old.get(key, []) or key in ("switches", "links"):
                document[key] = _edited_list(document.get(key), old.get(key, []), entries)
        editor.dump(document, output)
        again = native.read_native(parse_yaml(output.getvalue()), network.name, is_partial=True)
    except (YAMLError, InputError, ValueError, TypeError):
        return None
    return output.getvalue() if replace(again, notes=()) == replace(network, notes=()) else None


def _edited_list(typed: Any, old: list[Any], new: list[Any]) -> Any:
    """Update the entries of a list in the file. `old` is how they were read, in the same order."""
    typed = typed or CommentedSeq()
    for at, entry in enumerate(new):
        if at >= len(typed):
            typed.append(_on_one_line(entry))
        elif isinstance(typed[at], dict):
            # Ports are spelled out, or those that were implied would shift with later edits.
            changed = (x for x in entry if entry[x] != old[at].get(x) or x.endswith("_port"))
            typed[at].update({key: entry[key] for key in changed})
        elif entry != old[at]:
            typed[at] = _on_one_line(entry)
    return typed


def _on_one_line(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    mapping = CommentedMap(entry)
    mapping.fa.set_flow_style()
    return mapping
