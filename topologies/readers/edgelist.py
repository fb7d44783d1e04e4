"""CSV edge lists: one row a link, and a row's mirror image for its reverse direction."""

from eldm.common.errors import located
from eldm.common.spreadsheets import read_rows
from eldm.topologies.builder import Builder
from eldm.topologies.model import Topology
from eldm.topologies.readers.native import read_link

_NUMBERS = ("from_port", "to_port", "delay_ms", "capacity_mbps", "distance_km")
_COLUMNS = {
    **{name: name for name in ("from", "to", *_NUMBERS)},
    **dict.fromkeys(("source", "src"), "from"),
    **dict.fromkeys(("target", "destination", "dst"), "to"),
    **dict.fromkeys(("delay", "delayms", "latency_ms"), "delay_ms"),
    "bandwidth_mbps": "capacity_mbps",
}


def read_edge_list(text: str, name: str) -> Topology:
    """Read an edge list."""
    builder = Builder(name)
    for row in read_rows(text, _COLUMNS, [("from", "to")]):
        with located(f"line {row.line}"):
            fields = {**row.cells, **{column: row.number(column) for column in _NUMBERS}}
            link = read_link({key: cell or None for key, cell in fields.items()})
            builder.add_link(link, mirrors=True, declare=True)
    return builder.build()
