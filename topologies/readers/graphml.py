"""GraphML, as the Internet Topology Zoo, NetworkX and yEd write it."""

import io
import re
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from eldm.common.documents import MAX_DEPTH, too_deep
from eldm.common.errors import InputError, some
from eldm.topologies.builder import check_edges
from eldm.topologies.model import Topology
from eldm.topologies.readers.draft import Draft
from eldm.topologies.readers.foreign import unreadable
from eldm.topologies.readers.graphs import Edge, Node, add_graph

_ENDS = re.compile(r'source="([^"<]*)"\s+target="([^"<]*)"')
_DIRECTED = re.compile(r"\bdirected\b")
_LABELS = ("NodeLabel", "EdgeLabel", "Label.Text", "Label")
_NAMED = ("label", "name")


def read_graphml(text: str, name: str) -> Topology:
    """Read the first graph of a GraphML file, with the graphs inside its groups."""
    mirrored = partial(_ENDS.findall, text) if _DIRECTED.search(text) else None
    check_edges(text.count("<edge "), mirrored)
    root = _parse(text)
    if not (graphs := root.findall("{*}graph")):
        raise unreadable(f"it is XML whose <{_tag(root)[:60]}> holds no <graph>")
    draft, keys = Draft(name), _Keys(root)
    nodes: list[Node] = []
    edges: list[Edge] = []
    groups: dict[str | None, Node] = {}

    def walk(graph: Element, directed: bool) -> None:
        directed = graph.get("edgedefault", "directed" * directed) == "directed"
        draft.ignore("graph attributes", (x for x, data in keys.of(graph).items() if data))
        for element in graph:
            fields = keys.of(element)
            if (tag := _tag(element)) == "node":
                # The Zoo also has a data key called "id"; edges refer to the XML attribute.
                node = Node(f"node {len(nodes) + len(groups) + 1}", element.get("id"), fields)
                if inner := element.findall("{*}graph"):
                    groups[element.get("id")] = node
                    for each in inner:
                        walk(each, directed)
                else:
                    nodes.append(node)
            elif tag == "edge":
                own = {k: x for k, x in element.attrib.items() if k not in ("id", "directed")}
                ends = own.pop("source", None), own.pop("target", None)
                one_way = element.get("directed", str(directed).lower()) == "true"
                edges.append(Edge(f"edge {len(edges) + 1}", *ends, {**own, **fields}, one_way))
            elif tag not in ("data", "desc"):
                draft.ignore("elements", [tag])

    walk(graphs[0], False)
    # A group is only a frame, unless an edge ends on it.
    ends = {end for edge in edges for end in (edge.source, edge.target)}
    nodes += [group for key, group in groups.items() if key in ends]
    if joined := [str(key) for key in groups if key in ends]:
        draft.notes.append(f"groups that an edge ends on count as switches too ({some(joined)})")
    frames = (x.attributes.get("label") or key for key, x in groups.items() if key not in ends)
    draft.ignore("groups", map(str, frames))
    draft.ignore("graphs", [str(number) for number in range(2, len(graphs) + 1)])
    add_graph(draft, nodes, edges)
    return draft.build()


class _Keys:
    """A GraphML file's key declarations, which give its data their names and defaults."""

    def __init__(self, root: Element) -> None:
        keys = root.findall("{*}key")
        self._names = {key.get("id"): key.get("attr.name") or key.get("id", "") for key in keys}
        self._defaults = {
            kind: {
                self._names[key.get("id")]: key.findtext("{*}default")
                for key in keys
                if key.get("for", "all") in (kind, "all")
            }
            for kind in ("node", "edge")
        }

    def of(self, element: Element) -> dict[str, Any]:
        """Return an element's data by name. From a drawing, only the label is taken."""
        fields: dict[str, Any] = dict(self._defaults.get(_tag(element), {}))
        drawn = []
        for data in element.iterfind("{*}data"):
            if len(data):
                labels = (x for x in data.iter() if _tag(x) in _LABELS)
                drawn += [text for x in labels if (text := (x.get("Text") or x.text or "").strip())]
            else:
                key = data.get("key", "")
                fields[self._names.get(key, key)] = (data.text or "").strip()
        if drawn and not any(value for key, value in fields.items() if key.lower() in _NAMED):
            fields["label"] = drawn[0] if _tag(element) == "node" else " ".join(drawn)
            if _tag(element) == "node" and set(drawn) != {drawn[0]}:
                fields["further labels"] = drawn[1:]
        return fields


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _parse(text: str) -> Element:
    depth = 0
    element: Element
    try:
        for event, element in iterparse(io.StringIO(text.lstrip()), ("start", "end")):  # noqa: B007
            depth += 1 if event == "start" else -1
            if depth > MAX_DEPTH:
                raise too_deep()
    except DefusedXmlException:
        raise InputError("it declares XML entities, which are not allowed") from None
    except ParseError as error:
        raise InputError(f"not valid XML, or cut short ({error})") from None
    return element
