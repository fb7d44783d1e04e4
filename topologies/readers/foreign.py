"""Recognises formats that ELDM does not read, so that the error can say what a file is."""

import itertools
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from eldm.common.errors import InputError, counted, quoted, some
from eldm.common.tabular.tables import DELIMITERS, SPACES, split_lines

_READ = (
    "ELDM reads edge lists (CSV, or with spaces), GML, GraphML, DOT, node-link JSON, its own YAML, "
    "and the topologies of containerlab, p4-utils, p4app and the p4lang tutorials"
)
_BY_TEXT = {
    "GEXF": (r"<gexf\b", r"<node\s", r"<edge\s"),
    "SNDlib's XML": (r"<network\b[^>]*sndlib", r"<node\s", r"<link\s"),
    "a draw.io diagram": (r"<mx(file|GraphModel)\b", r'vertex="1"', r'edge="1"'),
    "SNDlib's native format": (
        r"\A\?SNDlib|^NODES \($",
        r"^[ \t]*[^\s#]+ \( [-\d.]+ [-\d.]+ \)$",
        r"^[ \t]*[^\s#]+ \( \S+ \S+ \) [\d. ]+\(",
    ),
    "the Trivial Graph Format": (r"\A(\d+ [^\d\n].*\n)+#\n", r"^\d+ [^\d\n]", r"^\d+ \d+"),
    "a Pajek network": (r"^\*[Vv]ertices\b", r'^[ \t]*\d+ +"', r"^[ \t]*\d+ +\d+\b"),
    "a Mininet script": (r"^(from|import) (mininet|p4utils)", r"\.add\w*Switch\(", r"\.addLink\("),
}
"""For each format, patterns for its start, for a node, and for a link."""
_NETLAB_KEYS = ("nodes", "provider", "module", "defaults", "defaults.device", "addressing")
_ONOS_KEYS = ("devices", "links", "hosts", "ports", "apps")
_NO_LINK = ("-", "x", "inf", "nan", "n/a")
_NUMBER = re.compile(r"[+-]?[\d.,]+(e[+-]?\d+)?", re.IGNORECASE)
_FIGURE = re.compile(rf"{_NUMBER.pattern} ?[^\W\d]{{0,5}}(/s)?", re.IGNORECASE)
_LARGEST_MATRIX, _MOST_TITLES = 2000, 5


def unreadable(cause: str) -> InputError:
    """Return the error for a file in an unsupported format, with a list of the supported ones."""
    return InputError(f"{cause}. {_READ}")


def _seems(kind: str, **found: int) -> InputError:
    parts = [counted(count, noun) if count else f"no {noun}s" for noun, count in found.items()]
    return unreadable(f"this seems to be {kind}, with {' and '.join(parts)}")


def refuse_text(text: str) -> None:
    """Raise `InputError` if the text is in a known but unsupported text or XML format."""
    for kind, (start, *items) in _BY_TEXT.items():
        if re.search(start, text[:10_000], re.MULTILINE):
            nodes, links = (len(re.findall(item, text, re.MULTILINE)) for item in items)
            raise _seems(kind, node=nodes, link=links)


def refuse_matrix(text: str, header: Sequence[str]) -> None:
    """Raise `InputError` if the text is an adjacency matrix, perhaps below a title.

    `header` is any row that could be an edge list's header. A square of numbers below it is a
    matrix only if its headings differ just in their digits, as in 'node1,node2,node3'.
    """
    stems = {heading.rstrip("0123456789") for heading in header if heading}
    may_be_bare = not header or (len(stems) == 1 and len(header) > 2)
    for delimiter in (x for x in (*DELIMITERS, SPACES) if x in text[:100_000] or x == SPACES):
        rows: list[list[str]] = []
        with suppress(InputError):
            lines = itertools.islice(split_lines(text, delimiter), _LARGEST_MATRIX)
            rows += ([cell.strip("[]") for cell in cells] for _, cells in lines)
        for start in range(min(len(rows), _MOST_TITLES)):
            if cells := (may_be_bare and _unlabelled(rows[start:])) or _labelled(rows[start:]):
                both = ((cells[a][b], cells[b][a]) for a in range(len(cells)) for b in range(a))
                links = sum(not all(map(_is_no_link, pair)) for pair in both)
                raise _seems("a matrix", node=len(cells), link=links)
            if rows[start] == [*header] and not may_be_bare:
                break
            if any(_NUMBER.fullmatch(cell) for cell in rows[start][1:]):
                break  # the row holds data, and is no title


def _is_no_link(cell: str) -> bool:
    return cell.lower() in _NO_LINK or not cell.strip("0.,")


def _labelled(rows: list[list[str]]) -> list[list[str]] | None:
    """Return the cells of a matrix whose rows have the same labels as its columns, or None."""
    heading, *below = rows
    columns, labels = [x.casefold() for x in heading if x], [row[0].casefold() for row in below]
    if len(below) < 2 or labels not in (columns, columns[1:]):
        return None
    cells = [(row[1:] + [""] * len(below))[: len(below)] for row in below]
    if not all(_is_no_link(x) or _FIGURE.fullmatch(x) for row in below for x in row[1:]):
        return None
    is_named = not all(map(_NUMBER.fullmatch, labels))
    return cells if is_named or all(_is_no_link(x[at]) for at, x in enumerate(cells)) else None


def _unlabelled(rows: list[list[str]]) -> list[list[str]] | None:
    """Return the cells of a square of numbers whose diagonal is empty, or is one number."""
    for cells in (rows, [row[1:] for row in rows]):
        size = len(cells)
        is_square = size > 1 and all(len(row) == size for row in cells)
        if is_square and all(_is_no_link(x) or _NUMBER.fullmatch(x) for row in cells for x in row):
            diagonal = {row[at] for at, row in enumerate(cells)}
            if all(map(_is_no_link, diagonal)) or (size > 2 and len(diagonal) == 1):
                return cells
    return None


def refuse_document(document: Any, *, is_yaml: bool) -> None:
    """Raise `InputError` if parsed JSON or YAML is in a known but unsupported format."""
    if isinstance(document, list):
        if document and all(isinstance(x, list) and len(x) == len(document) for x in document):
            raise _seems("a matrix", row=len(document))
        raise unreadable(f"this is not a topology, but a list of {counted(len(document), 'item')}")
    if not isinstance(document, dict):
        raise unreadable(f"this is not a topology, but just {quoted(document)}")

    def count(key: str, within: Any = document) -> int:
        value = within.get(key) if isinstance(within, dict) else None
        return len(value) if isinstance(value, list | dict) else 0

    links = document.get("links", document.get("edges"))
    first = links[0] if isinstance(links, list) and links else None
    end = first.get("src") if isinstance(first, dict) else None
    by_onos = "devices" in document or isinstance(links, dict) or isinstance(end, dict)
    if by_onos and document.keys() <= {*_ONOS_KEYS, "regions", "layouts"}:
        raise _seems("ONOS's network configuration", device=count("devices"), link=count("links"))
    if "elements" in document:
        nodes, edges = (count(key, document["elements"]) for key in ("nodes", "edges"))
        raise _seems("Cytoscape's JSON", node=nodes, link=edges)
    if "adjacency" in document:
        raise _seems("NetworkX's adjacency JSON", node=count("nodes"))
    if "application" in document and "controllers" in document:
        raise _seems("a MiniEdit file", switch=count("switches"), link=count("links"))
    if "project_id" in document and "topology" in document:
        nodes, edges = (count(key, document["topology"]) for key in ("nodes", "links"))
        raise _seems("a GNS3 project", node=nodes, link=edges)
    node_link = isinstance(first, dict) and not first.keys().isdisjoint(("source", "from", "src"))
    if is_yaml and not node_link and not document.keys().isdisjoint(_NETLAB_KEYS):
        raise _seems("a netlab topology", node=count("nodes"), link=count("links"))


def unknown_document(document: dict[str, Any]) -> InputError:
    """Return the error for JSON or YAML that no reader recognises."""
    keys = some([quoted(key) for key in document], 8)
    return unreadable(f"this is not a topology: it has {f'the keys {keys}' if keys else 'no keys'}")
