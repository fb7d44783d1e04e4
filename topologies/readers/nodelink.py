"""Node-link JSON, as NetworkX, D3 and topohub write it."""

from typing import Any

from eldm.common.values import as_list, as_mapping
from eldm.topologies.model import Topology
from eldm.topologies.readers.attributes import Record, build_graph


def read_node_link(document: dict[str, Any], name: str) -> Topology:
    """Read `nodes`, and `edges` or `links`. Nodes with no id go by their position."""
    nodes: list[Record] = [
        (f"node {position + 1}", {"id": position, **as_mapping(node, f"node {position + 1}")})
        for position, node in enumerate(as_list(document["nodes"], "'nodes'"))
    ]
    edges: list[Record] = [
        (f"edge {number}", as_mapping(edge, f"edge {number}"))
        for number, edge in enumerate(
            as_list(document.get("edges", document.get("links")), "'edges' or 'links'"), 1
        )
    ]
    return build_graph(name, nodes, edges, directed=document.get("directed") is True)
