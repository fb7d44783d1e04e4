"""Reads Graphviz's DOT, including Cumulus's topology.dot. Pydot does the parsing."""

import itertools
import re
import warnings
from collections.abc import Iterator, Mapping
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
_PART = re.compile(rf"{_QUOTED}|[^:]+", re.DOTALL)
_COMPASS = ("n", "ne", "e", "se", "s", "sw", "w", "nw", "c", "_")
_NOT_A_NAME = re.compile(r"[<>{}|\\]")
_INTERFACE = re.compile(r"[A-Za-z][A-Za-z-]*\d[\d/-]*")
_MANAGEMENT = ("oob-switch", "oob-server")


def read_dot(text: str, name: str) -> Topology:
    """Read the first graph. In a digraph, opposite edges make one link."""
    first, *others = _parse(text)
    draft = Draft(name)
    graph = _Graph(draft, directed=first["type"] == "digraph", strict=bool(first["strict"]))
    graph.add(first, {"node": {}, "edge": {}})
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


def _parse(text: str) -> list[Mapping[str, Any]]:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"DOT is read up to {MAX_CHARACTERS // 1024} KiB; save it as an edge list")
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


class _Graph:
    """The nodes and edges of a graph and all its subgraphs."""

    def __init__(self, draft: Draft, *, directed: bool, strict: bool) -> None:
        self._draft, self._directed, self._strict = draft, directed, strict
        self.nodes: dict[str, dict[str, str]] = {}
        self.edges: list[Edge] = []
        self._joined: set[object] = set()

    def add(self, graph: Mapping[str, Any], defaults: dict[str, dict[str, str]]) -> list[str]:
        """Add a graph's statements in their order, and return its nodes."""
        defaults, own = dict(defaults), []
        self._draft.ignore("graph attributes", _attributes(graph["attributes"]))
        kinds = ("nodes", "edges", "subgraphs")
        statements = [(kind, x) for kind in kinds for same in graph[kind].values() for x in same]
        for kind, statement in sorted(statements, key=lambda pair: pair[1]["sequence"]):
            attributes = _attributes(statement["attributes"])
            if kind == "subgraphs":
                own += self.add(statement, defaults)
            elif kind == "edges":
                tails, heads = (list(self._ends(x, defaults)) for x in statement["points"])
                own += [key for key, _ in (*tails, *heads)]
                if len(self.edges) + len(tails) * len(heads) > MAX_EDGES:
                    raise InputError(f"DOT is read up to {MAX_EDGES:,} edges")
                for tail, head in itertools.product(tails, heads):
                    self._add_edge(tail, head, defaults["edge"] | attributes)
            elif (word := statement["name"].lower()) in defaults:
                defaults[word] = defaults[word] | attributes
            elif word == "graph":
                self._draft.ignore("graph attributes", attributes)
            else:
                ((key, _),) = self._ends(statement["name"], defaults)
                self.nodes[key] |= attributes
                own.append(key)
        return list(dict.fromkeys(own))

    def _ends(
        self, point: str | Mapping[str, Any], defaults: dict[str, dict[str, str]]
    ) -> Iterator[tuple[str, str | None]]:
        if not isinstance(point, str):
            yield from ((key, None) for key in self.add(point, defaults))
            return
        key, *rest = map(_unquoted, _PART.findall(point))
        self.nodes.setdefault(key, dict(defaults["node"]))
        yield key, rest[0] if rest else None

    def _add_edge(
        self, tail: tuple[str, str | None], head: tuple[str, str | None], attributes: dict[str, str]
    ) -> None:
        for key, port in (("tailport", tail[1]), ("headport", head[1])):
            port = port or attributes.pop(key, None)
            if port and port not in _COMPASS:
                attributes[key] = port
            elif _INTERFACE.fullmatch(attributes.get(label := key.replace("port", "label"), "")):
                attributes[key] = attributes.pop(label)
        pair = (tail[0], head[0]) if self._directed else frozenset((tail[0], head[0]))
        if self._strict and pair in self._joined:
            self._draft.ignore("repeats of an edge in a strict graph", [f"{tail[0]} - {head[0]}"])
            return
        self._joined.add(pair)
        where = f"edge {len(self.edges) + 1}"
        self.edges.append(Edge(where, tail[0], head[0], attributes, self._directed))
