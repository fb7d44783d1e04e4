"""Writes what was discovered into a network file, and keeps whatever a user has typed there."""

import io
import json
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq
from ruamel.yaml.error import YAMLError

from eldm.common.documents import parse_yaml
from eldm.common.errors import InputError, some
from eldm.common.files import read_text, unused_name, write_atomically
from eldm.topologies.loading import MAX_BYTES, load_partial
from eldm.topologies.merging import merge
from eldm.topologies.model import Topology
from eldm.topologies.readers import native


def update_network_file(
    path: Path, found: Topology, *, has_ports: bool
) -> tuple[Topology, list[str]]:
    """Create or update a network file. Return the network that it now holds, and any notes.

    If anything in an existing file cannot be kept, a copy of that file is. `has_ports` is as for
    `merge`.
    """
    is_json, notes = path.suffix.lower() == ".json", []
    network, text = found, None
    if path.is_file() and path.stat().st_size:
        try:
            known = load_partial(path)
        except InputError:
            known = None
        if known:
            network, missing = merge(known, found, has_ports=has_ports)
            if names := [f"{link.a} - {link.b}" for link in missing]:
                notes.append(f"kept {some(names, 8)}, which {path} lists, and which was not found")
            is_whole = len(network.links) >= len(known.links) and all(
                {old.a, old.b} == {new.a, new.b} for old, new in zip(known.links, network.links)
            )
            if is_whole:
                text = _plain(network, is_json) if is_json else _edited(path, known, network)
        if text is None:
            notes.append(f"not all of {path} could be kept, so it was copied to {_copy(path).name}")
    write_atomically(path, text or _plain(network, is_json))
    return network, notes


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
