"""Node-link JSON, as NetworkX, D3, vis.js and topohub write it."""

from typing import Any

from eldm.common.errors import located
from eldm.common.values import as_list, as_mapping
from eldm.topologies.builder import check_edges
from eldm.topologies.model import Topology
from eldm.topologies.readers.draft import Draft
from eldm.topologies.readers.graphs import Edge, Node, add_graph
from eldm.topologies.readers.vocabulary import Layout, Role

_WRAPPERS = ("data", "attributes", "properties")


def read_node_link(document: dict[str, Any], name: str) -> Topology:
    """Read a document that has `nodes`, and either `edges` or `links`."""
    draft = Draft(name)
    add_graph(draft, *nodes_and_edges(document, draft))
    return draft.build()


def nodes_and_edges(document: dict[str, Any], draft: Draft) -> tuple[list[Node], list[Edge]]:
    """Return a document's nodes and edges. A node with no id is keyed by its position."""
    key = "edges" if "edges" in document else "links"
    listed = as_list(document.get(key), "'edges' or 'links'")
    directed = str(document.get("directed")).lower() == "true"
    pairs = ((str(x.get("source")), str(x.get("target"))) for x in listed if isinstance(x, dict))
    check_edges(len(listed), (lambda: pairs) if directed else None)
    known = ("nodes", key, "directed", "multigraph")
    draft.ignore(
        "keys", (other for other, value in document.items() if other not in known and value)
    )

    nodes, have_ids = [], False
    for position, entry in enumerate(as_list(document["nodes"], "'nodes'")):
        where = f"node {position + 1}"
        fields = _flat(entry if isinstance(entry, dict | list) else {"id": entry}, where)
        own = next((fields.pop(x) for x in ("id", "Id", "ID", "key") if x in fields), None)
        have_ids |= own is not None
        nodes.append(Node(where, position if own is None else own, fields))
    keys = _References(nodes, have_ids)

    edges = []
    for number, entry in enumerate(listed, 1):
        with located(where := f"edge {number}"):
            fields = _flat(entry, "it")
            names = ["source", "target"]
            if "source" not in fields or "target" not in fields:
                layout = Layout(list(fields))
                names = [
                    layout.headings[layout.at[x]] for x in (Role.FROM, Role.TO) if x in layout.at
                ]
            ends = [keys.key_of(fields.pop(end)) for end in names] + [None, None]
            if document.get("multigraph"):
                fields.pop("key", None)
            edges.append(Edge(where, ends[0], ends[1], fields, directed))
    return nodes, edges


def _flat(entry: object, what: str) -> dict[str, Any]:
    fields = dict(as_mapping(entry, what))
    for wrapper in _WRAPPERS:
        if isinstance(fields.get(wrapper), dict):
            fields = {**fields.pop(wrapper), **fields}
    return fields


class _References:
    """Resolves an edge's end, which may be a node's id, its name or its position, to its key."""

    def __init__(self, nodes: list[Node], have_ids: bool) -> None:
        self._nodes, self._have_ids = nodes, have_ids
        self._keys = {str(node.key) for node in nodes}
        self._numbered = any(key.isdecimal() for key in self._keys)
        self._named: dict[str, list[object]] = {}
        for node in nodes:
            label = node.attributes.get("name", node.attributes.get("label"))
            self._named.setdefault(str(label), []).append(node.key)

    def key_of(self, end: object) -> object:
        if isinstance(end, dict):  # D3 puts the node itself there, once it has drawn it
            end = end.get("id", end.get("name"))
        if isinstance(end, str) and len(named := self._named.get(end, [])) == 1:
            return end if self._have_ids and end in self._keys else named[0]
        if isinstance(end, int) and not self._numbered and 0 <= end < len(self._nodes):
            return self._nodes[end].key
        return end
