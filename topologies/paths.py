"""Reads a path of switches as users write it, such as 's1:3>s2>s1'."""

from eldm.common.values import as_name
from eldm.topologies.model import Graph


def split_path(text: str, graph: Graph) -> list[str]:
    """Split a path such as 's1:3>s2>s1' into its switches, each with its port if it has one."""
    stops: list[str] = []
    pending = ""
    for piece in text.split(">"):  # a name may itself hold '>'
        pending += piece
        name = as_name(pending, "a switch in the path") if pending.strip() else ""
        if graph.split_port(name)[0] not in graph.index:
            name = name.removesuffix("-").strip()  # as in s1 -> s2
        if graph.split_port(name)[0] in graph.index:
            stops.append(name)
            pending = ""
        elif len(pending) > 400:
            break
        else:
            pending += ">"
    if pending:
        graph.find(pending.partition(">")[0].strip())
    return stops
