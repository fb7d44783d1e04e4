"""Recognises formats that ELDM does not read, so that the error can say what a file is."""

import itertools
import re
from typing import Any

from eldm.common.errors import InputError, counted, quoted, some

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
_NO_LINK = ("", "-", "x", "inf", "nan", "0", "0.0")
_LARGEST_MATRIX = 2000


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


def refuse_matrix(text: str) -> None:
    """Raise `InputError` if the text is an adjacency matrix: square, with an empty diagonal."""
    lines = (line for line in text.splitlines() if line.strip() and not line.startswith("#"))
    rows = [
        [cell.strip(' "[]') for cell in re.split(r"[,;\t|]| +", re.sub(r" *([,;]) *", r"\1", line))]
        for line in map(str.strip, itertools.islice(lines, _LARGEST_MATRIX))
    ]
    is_named = bool(rows) and not rows[0][0][:1].isdigit()
    below = [rows[1:], [row[1:] for row in rows[1:]]] if is_named else []
    for cells in (*below, rows):
        square = len(cells) > 1 and {len(row) for row in cells} == {len(cells)}
        if square and all(row[at].lower() in _NO_LINK for at, row in enumerate(cells)):
            both = ((cells[a][b], cells[b][a]) for a in range(len(cells)) for b in range(a))
            links = sum(any(cell.lower() not in _NO_LINK for cell in pair) for pair in both)
            raise _seems("a matrix", node=len(cells), link=links)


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
