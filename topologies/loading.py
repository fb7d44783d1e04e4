"""From what a user typed to a Topology: a file in any of our formats, or a name."""

import os
import re
from dataclasses import replace
from pathlib import Path

from eldm.common.documents import parse_json, parse_yaml
from eldm.common.errors import InputError, located, suggestion
from eldm.common.files import MIB, PathLike, Text, read_text
from eldm.common.values import as_mapping, as_name
from eldm.topologies.model import Topology
from eldm.topologies.named import known_names, named_topology
from eldm.topologies.readers.edgelist import read_edge_list
from eldm.topologies.readers.gml import read_gml
from eldm.topologies.readers.graphml import read_graphml
from eldm.topologies.readers.native import read_native
from eldm.topologies.readers.nodelink import read_node_link
from eldm.topologies.readers.tutorial import read_tutorial

MAX_BYTES = 32 * MIB

_BY_SUFFIX = {
    ".csv": "csv",
    ".tsv": "csv",
    ".gml": "gml",
    ".graphml": "graphml",
    ".json": "json",
    ".yaml": "yaml",
    ".yml": "yaml",
}
_BY_CONTENT = {
    "graphml": re.compile(r"\A\s*<"),
    "json": re.compile(r"\A\s*[{\[]"),
    "gml": re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE),
    "yaml": re.compile(r"^(switches|links):", re.MULTILINE),
}


def load_topology(source: PathLike) -> Topology:
    """Load a network from a file, or by a name that `eldm topologies` lists."""
    path = Path(source)
    with located(source):
        exists = os.path.exists(path)  # noqa: PTH110  (Path.exists raises on overlong names)
        if not exists or path.is_dir():
            if topology := named_topology(str(source)):
                return topology
            if not exists and path.suffix.lower() in _BY_SUFFIX:
                raise InputError("no such file")
            if not exists:
                hint = suggestion(str(source), known_names()) or "; `eldm topologies` lists names"
                raise InputError(f"no such file or named network{hint}")
        return _parse(read_text(path, MAX_BYTES), path)


def _parse(text: Text, path: Path) -> Topology:
    name = as_name(path.stem[:100].strip() or "network", "the file's name")
    start = text.content[:10_000]
    kind = _BY_SUFFIX.get(path.suffix.lower()) or next(
        (kind for kind, pattern in _BY_CONTENT.items() if pattern.search(start)), "csv"
    )
    if kind == "json":
        topology = _read_json(parse_json(text.content), name)
    elif kind == "yaml":
        topology = read_native(parse_yaml(text.content), name)
    else:
        reader = {"csv": read_edge_list, "gml": read_gml, "graphml": read_graphml}[kind]
        topology = reader(text.content, name)
    return replace(topology, notes=text.notes + topology.notes)


def _read_json(parsed: object, name: str) -> Topology:
    document = as_mapping(parsed, "a JSON topology")
    if "nodes" in document:
        return read_node_link(document, name)
    if "hosts" in document:
        return read_tutorial(document, name)
    if "flows" in document:
        raise InputError("this is a plan, and a topology is needed here")
    if "links" in document or "switches" in document:
        return read_native(document, name)
    raise InputError("this JSON is not a topology: it has no 'nodes', 'switches' or 'links'")
