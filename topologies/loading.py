"""Loads a topology from a file in any supported format, or by its name."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eldm.common.documents import parse_json, parse_yaml
from eldm.common.errors import InputError, located, quoted, suggestion
from eldm.common.files import MIB, PathLike, Text, read_text
from eldm.common.tabular.tables import unused_note
from eldm.common.values import as_name
from eldm.topologies.builder import check_size
from eldm.topologies.model import Topology
from eldm.topologies.named import known_names, named_topology
from eldm.topologies.readers import foreign
from eldm.topologies.readers.dot import read_dot
from eldm.topologies.readers.edgelist import read_edge_list
from eldm.topologies.readers.frr.database import read_database
from eldm.topologies.readers.gml import read_gml
from eldm.topologies.readers.graphml import read_graphml
from eldm.topologies.readers.labs.containerlab import read_containerlab
from eldm.topologies.readers.labs.containerlab_text import is_containerlab, parse_containerlab
from eldm.topologies.readers.labs.p4app import read_p4app
from eldm.topologies.readers.labs.p4utils import read_generated, read_p4utils
from eldm.topologies.readers.labs.tutorial import read_tutorial
from eldm.topologies.readers.native import read_native
from eldm.topologies.readers.nodelink import read_node_link

if TYPE_CHECKING:
    import networkx

MAX_BYTES = 32 * MIB

_BY_SUFFIX = {f".{kind}": kind for kind in ("csv", "dot", "gml", "graphml", "json", "yaml")}
_BY_SUFFIX |= {".tsv": "csv", ".gv": "dot", ".yml": "yaml"}
_BY_CONTENT = {
    "graphml": re.compile(r"\A\s*<"),
    "json": re.compile(r"\A\s*[{\[]"),
    "dot": re.compile(r"^[ \t]*(strict +)?(di)?graph\b[^\n{\[]*\s*\{", re.MULTILINE | re.I),
    "gml": re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE),
    "yaml": re.compile(r"^(switches|links|monitors|topology|nodes):", re.MULTILINE),
}
_READERS = {"csv": read_edge_list, "dot": read_dot, "gml": read_gml, "graphml": read_graphml}
_YAML_LINK = re.compile(r"[\s{](?:from|endpoints): ")


def load_topology(source: "PathLike | networkx.Graph") -> Topology:
    """Load a network from a file, by name, or from a NetworkX graph.

    Args:
        source: The path of a file in one of the formats of docs/formats.md, or a name that `eldm
            topologies` lists, such as "abilene". A graph is read as its node-link JSON would be.

    Returns:
        The topology. Its `notes` say what had to be corrected or ignored.

    Raises:
        InputError: There is no such file or name, or the file is malformed or too large.
    """
    if not isinstance(source, str | os.PathLike):
        return _from_networkx(source)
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


def load_partial(path: PathLike) -> Topology:
    """Load a network file that may leave its switches and links to the IGP."""
    with located(path):
        text = read_text(path, MAX_BYTES)
        is_json = Path(path).suffix.lower() == ".json"
        document = parse_json(text.content) if is_json else parse_yaml(text.content)
        network = read_native(document, _name_of(Path(path)), is_partial=True)
        return replace(network, notes=text.notes)


def _name_of(path: Path) -> str:
    return as_name(path.stem[:100].strip() or "network", "the file's name")


def _from_networkx(graph: "networkx.Graph") -> Topology:
    import networkx  # imported here, because it is slow to import

    if not isinstance(graph, networkx.Graph):
        raise InputError(f"a topology is a path, a name or a NetworkX graph, not {quoted(graph)}")
    name = as_name(str(graph.name)[:100].strip() or "network", "the graph's name")
    with located(name):
        document = networkx.node_link_data(networkx.relabel_nodes(graph, str), edges="edges")
        return read_node_link(document | {"graph": None}, name)


def _parse(text: Text, path: Path) -> Topology:
    name, content, repeated = _name_of(path), text.content, list[str]()
    foreign.refuse_text(content)
    kind = _BY_SUFFIX.get(path.suffix.lower()) or next(
        (kind for kind, pattern in _BY_CONTENT.items() if pattern.search(content[:10_000])), "csv"
    )
    notes: list[str] = []
    is_lab = path.suffix.lower() not in (".csv", ".json") and is_containerlab(content)
    if kind == "yaml" or is_lab:
        check_size(0, sum(1 for _ in _YAML_LINK.finditer(content)))
        document, notes = parse_containerlab(content) if is_lab else (parse_yaml(content), [])
        topology = _read_document(document, name, is_yaml=True)
    elif kind == "json":
        topology = _read_document(parse_json(content, repeated), name, is_yaml=False)
    else:
        topology = _READERS[kind](content, name)
    twice = unused_note("earlier values of keys that are given twice", sorted(set(repeated)))
    project = topology.project and replace(topology.project, folder=path.absolute().parent)
    return replace(topology, notes=(*text.notes, *notes, *twice, *topology.notes), project=project)


def _read_document(document: Any, name: str, *, is_yaml: bool) -> Topology:
    """Read parsed JSON or YAML, whose keys show which tool's format it is."""
    if isinstance(document, dict) and "flows" in document and "nodes" not in document:
        raise InputError("this is a plan, and a topology is needed here")
    if isinstance(document, dict) and "ted" in document:
        return read_database(document, name).network
    foreign.refuse_document(document, is_yaml=is_yaml)
    if isinstance(inner := document.get("topology"), dict):
        if "nodes" in inner:
            return read_containerlab(document, name)
        if "switches" in inner or "links" in inner:
            return read_p4utils(document, name)
    if "targets" in document:
        return read_p4app(document, name)
    if "nodes" in document:
        nodes = document["nodes"] if isinstance(document["nodes"], list) else ()
        by_p4utils = any(isinstance(node, dict) and "isSwitch" in node for node in nodes)
        return (read_generated if by_p4utils else read_node_link)(document, name)
    if "hosts" in document and "format" not in document:
        return read_tutorial(document, name)
    if not document.keys().isdisjoint(("links", "switches", "monitors", "format")):
        return read_native(document, name)
    raise foreign.unknown_document(document)
