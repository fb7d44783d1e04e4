"""GML as the Internet Topology Zoo, igraph and yEd write it.

NetworkX refuses most of the Zoo (repeated labels, undeclared parallel links) and recurses without
a limit, so this is a small reader of our own.
"""

import html
import re
from functools import partial
from typing import Any

from eldm.common.documents import MAX_DEPTH, too_deep
from eldm.common.errors import InputError, quoted
from eldm.topologies.builder import check_edges
from eldm.topologies.model import Topology
from eldm.topologies.readers.draft import Draft
from eldm.topologies.readers.graphs import Edge, Node, add_graph
from eldm.topologies.readers.vocabulary import term

_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\n\[\]"]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_EDGE = re.compile(r"edge\s*\[")
_ENDS = re.compile(r"source\s+(\S+)\s+target\s+([^\s\]]+)")
_DIRECTED = re.compile(r"directed\s+1")

_Block = list[tuple[str, Any, int]]
"""A GML block: its keys with their values and line numbers. A value is text or another block."""


def read_gml(text: str, name: str) -> Topology:
    """Read the first graph of a GML file."""
    mirrored = partial(_ENDS.findall, text) if _DIRECTED.search(text) else None
    check_edges(len(_EDGE.findall(text)), mirrored)
    graphs = [value for key, value, _ in _parse(text) if key == "graph" and isinstance(value, list)]
    if not graphs:
        raise InputError("it has no 'graph [ ... ]' block")
    draft, nodes, edges = Draft(name), [], []
    directed = any(key == "directed" and value == "1" for key, value, _ in graphs[0])
    for key, block, line in graphs[0]:
        if key in ("node", "edge") and isinstance(block, list):
            fields, where = _fields(block), f"line {line}"
            if key == "edge":
                ends = fields.pop("source", None), fields.pop("target", None)
                edges.append(Edge(where, *ends, fields, directed))
            elif fields.get("isgroup") == "1":  # yEd saves a group as a node.
                draft.ignore("groups", [str(fields.get("label") or fields.get("id"))])
            else:
                nodes.append(Node(where, fields.pop("id", None), fields))
        elif key not in ("directed", "multigraph"):
            draft.ignore("graph attributes", [key])
    draft.ignore("graphs", [str(number) for number in range(2, len(graphs) + 1)])
    add_graph(draft, nodes, edges)
    return draft.build()


def _fields(block: _Block) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value, line in block:
        if fields.setdefault(key, value) != value and term(key):
            raise InputError(f"line {line}: the key {quoted(key)} is given twice")
        fields[key] = value
    return fields


def _unescaped(text: str) -> str:
    try:
        return html.unescape(text)
    except ValueError:  # a character reference with thousands of digits
        return text


def _parse(text: str) -> _Block:
    stack: list[_Block] = [[]]
    key, line = None, 1
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token == "\n":
            line += 1
        elif token[0] == "#":
            continue
        elif token == '"':
            raise InputError(f"line {line}: a quote is never closed; is the file cut short?")
        elif key is None:
            if token == "]" and len(stack) > 1:
                stack.pop()
            elif _KEY.fullmatch(token):
                key = token.lower()
            else:
                raise InputError(f"line {line}: expected a GML key, not {quoted(token)}")
        elif token == "]":
            raise InputError(f"line {line}: the key {quoted(key)} has no value")
        elif token == "[":
            if len(stack) > MAX_DEPTH:
                raise too_deep()
            block: _Block = []
            stack[-1].append((key, block, line))
            stack.append(block)
            key = None
        else:
            stack[-1].append((key, _unescaped(token.strip('"')), line))
            line += token.count("\n")
            key = None
    if key is not None or len(stack) > 1:
        raise InputError(f"line {line}: the file is cut short, with a block or a key left open")
    return stack[0]
