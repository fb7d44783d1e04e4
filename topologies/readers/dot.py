"""Reads Graphviz's DOT, including Cumulus's topology.dot. Pydot does the parsing."""

import itertools
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from eldm.common.errors import InputError
from eldm.common.tabular.units import RATE, TIME
from eldm.topologies.model import Topology
from eldm.topologies.readers.draft import Draft
from eldm.topologies.readers.graphs import Edge, Node, add_graph

MAX_CHARACTERS = 256 * 1024
MAX_DEPTH = 5
"""The limits are low because pydot is slow, and twice as slow for each level of subgraphs."""
MAX_EDGES = 100_000
"""An edge between two subgraphs stands for one between each pair of their nodes."""

_QUOTED = r'"(?:[^"\\]|\\.)*"'
_TOKEN = re.compile(
    rf"{_QUOTED}|/\*.*?(?:\*/|\Z)|(?://|#)[^\n]*|[{{}}\[\];]|\b(?:name|src|dst)(?=\s*=)", re.DOTALL
)
_ID = rf"(?:{_QUOTED}|[\w.]+)"
_NODE = re.compile(rf"{_ID}(?:\s*:\s*{_ID}){{0,2}}", re.DOTALL)
_COMMENT = r"/\*(?:[^*]|\*(?!/))*(?:\*/|\Z)|(?://|#)[^\n]*(?![^\n])"
_GAP = rf"(?:\s|{_COMMENT})*"
_HTML = r"<(?:[^<>]|<[^<>]*>)*>"
_NODE_LIST = re.compile(
    rf"{_COMMENT}|\[(?:{_QUOTED}|{_HTML}|{_COMMENT}|[^\]])*"
    rf"|({_NODE.pattern}(?:{_GAP},{_GAP}{_NODE.pattern})+)|{_ID}",
    re.DOTALL,
)
"""Its group matches a list such as 'a, b:2', outside comments and attributes."""
_LISTED = "\x01"
"""Starts the name that stands for a list of nodes. No file that is read has this character."""
_PART = re.compile(rf"{_QUOTED}|[^:\s][^:]*", re.DOTALL)
_COMPASS = ("n", "ne", "e", "se", "s", "sw", "w", "nw", "c", "_")
_NOT_A_NAME = re.compile(r"[<>{}|\\]")
_INTERFACE = re.compile(r"[A-Za-z][A-Za-z-]*\d[\d/-]*")
_MANAGEMENT = ("oob-switch", "oob-server")
_TURNED = {"tailport": "headport", "headport": "tailport"}

_Defaults = dict[str, dict[str, str]]
"""The default attributes for each of "node" and "edge"."""
_End = tuple[str, str | None]


def read_dot(text: str, name: str) -> Topology:
    """Read the first graph. In a digraph, opposite edges make one link."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"DOT is read up to {MAX_CHARACTERS // 1024} KiB; save it as an edge list")
    text, lists = _without_node_lists(text)
    first, *others = _parse(text)
    draft = Draft(name)
    graph = _Graph(draft, lists, directed=first["type"] == "digraph", strict=bool(first["strict"]))
    graph.add(first, _Scope(), {"node": {}, "edge": {}})
    draft.ignore("graphs", [str(number) for number in range(2, len(others) + 2)])

    # Cumulus's files also hold the network that manages the switches, and stand-ins for devices.
    apart = [
        key
        for key, attributes in graph.nodes.items()
        if attributes.get("function") in (*_MANAGEMENT, "fake") or key.startswith("oob-mgmt-")
    ]
    draft.ignore("nodes that are fake, or for management", apart)
    left_out, nodes = set(apart), []
    for key, attributes in graph.nodes.items():
        if key not in left_out:
            if _NOT_A_NAME.search(attributes.get("label", "")):
                draft.ignore("node attributes", ["label"])
                del attributes["label"]
            nodes.append(Node(f"node {key[:60]!r}", key, attributes))
    add_graph(draft, nodes, [x for x in graph.edges if left_out.isdisjoint((x.source, x.target))])
    return draft.build()


def _without_node_lists(text: str) -> tuple[str, dict[str, list[str]]]:
    """Replace each list of nodes, which pydot cannot parse, with one name. Return the lists too."""
    lists: dict[str, list[str]] = {}

    def replaced(match: re.Match[str]) -> str:
        if not match[1]:
            return match[0]
        nodes = re.findall(rf"{_COMMENT}|({_NODE.pattern})", match[1], re.DOTALL)
        lists[name := f'"{_LISTED}{len(lists)}"'] = list(filter(None, nodes))
        return name + "\n" * match[1].count("\n")

    return _NODE_LIST.sub(replaced, text), lists


def _parse(text: str) -> list[Mapping[str, Any]]:
    text = _for_pydot(text)
    # Pydot is slow to import, and uses names that pyparsing has deprecated.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from pydot.dot_parser import GraphParser
        from pyparsing import ParseBaseException

    try:
        return [graph.obj_dict for graph in GraphParser.parser.parse_string(text, parse_all=True)]
    except ParseBaseException as error:
        raise InputError(f"line {error.lineno}: not valid DOT, at column {error.col}") from None
    except (TypeError, RecursionError):
        raise InputError("not valid DOT") from None


def _for_pydot(text: str) -> str:
    """Check the nesting, and rewrite the valid DOT constructs that pydot cannot parse."""
    depth, in_list = 0, False

    def respelt(match: re.Match[str]) -> str:
        nonlocal depth, in_list
        token = match[0]
        depth += {"{": 1, "}": -1}.get(token, 0)
        if depth > MAX_DEPTH:
            raise InputError(f"it is nested more than {MAX_DEPTH} levels deep")
        in_list = token == "[" or (in_list and token != "]")
        if in_list and token == ";":
            return ","
        return f'"{token}"' if in_list and token.isalpha() else token

    text = _TOKEN.sub(respelt, text)
    if depth > 0:
        raise InputError("the file is cut short, with a '{' left open")
    return text


def _unquoted(text: str) -> str:
    return text[1:-1].replace('\\"', '"') if text.startswith('"') else text


def _attributes(given: Mapping[str, str | None]) -> dict[str, str]:
    found: dict[str, str] = {}
    for key, value in given.items():
        is_unit = value is None and (TIME.factor(key) or RATE.factor(key))
        if is_unit and found and found[last := next(reversed(found))][-1:].isdigit():
            found[last] += key  # pydot takes delay=5ms for two attributes
        else:
            found[_unquoted(key)] = _unquoted("true" if value is None else value)
    return found


@dataclass
class _Scope:
    """A graph or a subgraph. One with a name keeps all of this when it is opened again."""

    nodes: dict[str, None] = field(default_factory=dict)
    defaults: _Defaults = field(default_factory=lambda: {"node": {}, "edge": {}})
    subgraphs: dict[str, "_Scope"] = field(default_factory=dict)


class _Graph:
    """The nodes and edges of a graph and all its subgraphs."""

    def __init__(
        self, draft: Draft, lists: Mapping[str, list[str]], *, directed: bool, strict: bool
    ) -> None:
        self._draft, self._lists, self._directed, self._strict = draft, lists, directed, strict
        self.nodes: dict[str, dict[str, str]] = {}
        self.edges: list[Edge] = []
        self._keyed: dict[object, int] = {}
        """The position of each edge that a later statement can refer to, by its ends and key."""
        self._opened: dict[int, _Scope] = {}
        """The subgraphs that have been added, by `id`. Pydot gives one within a chain twice."""
        self._pairs = 0

    def add(self, graph: Mapping[str, Any], scope: _Scope, outer: _Defaults) -> None:
        """Add a graph's statements in their order. `outer` has the defaults that it inherits."""
        self._draft.ignore("graph attributes", _attributes(graph["attributes"]))
        kinds = ("nodes", "edges", "subgraphs")
        statements = [(kind, x) for kind in kinds for same in graph[kind].values() for x in same]
        for kind, statement in sorted(statements, key=lambda pair: pair[1]["sequence"]):
            attributes = _attributes(statement["attributes"])
            defaults = {word: outer[word] | own for word, own in scope.defaults.items()}
            if kind == "subgraphs":
                self._ends(statement, scope, defaults)
            elif kind == "edges":
                tails, heads = (self._ends(x, scope, defaults) for x in statement["points"])
                self._pairs += len(tails) * len(heads)
                if self._pairs > MAX_EDGES:
                    raise InputError(f"DOT is read up to {MAX_EDGES:,} edges")
                for tail, head in itertools.product(tails, heads):
                    self._add_edge(tail, head, defaults["edge"], dict(attributes))
            elif (word := statement["name"].lower()) in defaults:
                scope.defaults[word] |= attributes
            elif word == "graph":
                self._draft.ignore("graph attributes", attributes)
            else:
                for key, _ in self._ends(statement["name"], scope, defaults):
                    self.nodes[key] |= attributes

    def _ends(
        self, point: str | Mapping[str, Any], scope: _Scope, defaults: _Defaults
    ) -> list[_End]:
        """Add a node, a list of nodes or a subgraph, and return its nodes with their ports."""
        if isinstance(point, str):
            nodes = (_PART.findall(x) for x in self._lists.get(point, [point]))
            parts = [[_unquoted(part.strip()) for part in node] for node in nodes]
            ends = [(key, rest[0] if rest else None) for key, *rest in parts]
        else:
            if id(point) not in self._opened:
                name, inner = _unquoted(point["name"]), _Scope()
                inner = scope.subgraphs.setdefault(name, inner) if name else inner
                self._opened[id(point)] = inner
                self.add(point, inner, defaults)
            ends = [(key, None) for key in self._opened[id(point)].nodes]
        for key, _ in ends:
            self.nodes.setdefault(key, dict(defaults["node"]))
            scope.nodes[key] = None
        return ends

    def _add_edge(
        self, tail: _End, head: _End, defaults: dict[str, str], attributes: dict[str, str]
    ) -> None:
        """Add an edge. As in Graphviz, a repeated key or a repeat in a strict graph updates it."""
        pair = (tail[0], head[0]) if self._directed else frozenset((tail[0], head[0]))
        name, at = attributes.pop("key", None), len(self.edges)
        if self._strict or name is not None:
            at = self._keyed.setdefault((pair, None if self._strict else name), at)
        if at == len(self.edges):
            attributes = defaults | attributes
            self.edges.append(Edge(f"edge {at + 1}", tail[0], head[0], {}, self._directed))
        for key, port in (("tailport", tail[1]), ("headport", head[1])):
            port = port or attributes.pop(key, None)
            if port and port not in _COMPASS:
                attributes[key] = port
            elif _INTERFACE.fullmatch(attributes.get(label := key.replace("port", "label"), "")):
                attributes[key] = attributes.pop(label)
        if (edge := self.edges[at]).source != tail[0]:
            attributes = {_TURNED.get(key, key): value for key, value in attributes.items()}
        self.edges[at] = edge._replace(attributes={**edge.attributes, **attributes})
