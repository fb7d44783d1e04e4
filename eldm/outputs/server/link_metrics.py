"""The Prometheus gauges that have a series for every link direction.

A figure that is not known, or has been withdrawn, has no series. The text is joined from whole
columns, because the client library takes seconds on a large network. It suits both of Prometheus's
text formats.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, repeat

import numpy as np
import orjson

from eldm.common.errors import InputError, quoted, suggestion
from eldm.inference.arrays import Floats, Objects
from eldm.inference.figures import FIGURES
from eldm.inference.link_table import LinkTable
from eldm.inference.report import Status
from eldm.outputs.store import SnapshotStore, in_parts

_DESCRIPTIONS = {figure.metric: figure.description for figure in FIGURES} | {
    "ambiguous": "1 if the status may belong to another link or direction.",
    "status": "1 for the status that the link has, and 0 for the others.",
    "info": "The names of a link. It is 1.",
}
_FIELDS = {figure.metric: figure.name for figure in FIGURES} | {"ambiguous": "ambiguous"}
LINK_METRICS = tuple(_DESCRIPTIONS)
"""The gauges, by their names after `eldm_link_`."""


def as_link_metrics(names: Sequence[str]) -> frozenset[str]:
    """Validate the names of --link-metrics, which may have their prefix, or be `all` or `none`."""
    special = {"all": LINK_METRICS, "none": ()}
    chosen = [x for name in names for x in special.get(name, [name.removeprefix("eldm_link_")])]
    for name in chosen:
        if name not in LINK_METRICS:
            hint = suggestion(name, LINK_METRICS) or f"; choose from {', '.join(LINK_METRICS)}"
            raise InputError(f"--link-metrics: there is no gauge {quoted(name)}{hint}")
    return frozenset(chosen)


def link_metrics(store: SnapshotStore, wanted: Collection[str] = LINK_METRICS) -> Iterator[bytes]:
    """Yield the text of the `wanted` gauges, in parts."""
    snapshot = store.current()
    links = LinkTable.of(snapshot.report.links if wanted else ())
    links = links.with_columns(age_s=links.column("age_s") + snapshot.aged_s)
    parts = []
    for part in in_parts(len(links)):
        parts.append(_Series(links[part]))
        yield b""  # so that the caller can pause
    for metric in filter(wanted.__contains__, LINK_METRICS):
        name = f"eldm_link_{metric}"
        yield f"# HELP {name} {_DESCRIPTIONS[metric]}\n# TYPE {name} gauge\n".encode()
        for series in parts:
            if metric == "status":
                yield series.statuses(name)
            elif metric == "info":
                yield series.names(name, snapshot.report.traffic_class)
            else:
                yield series.figures(name, _FIELDS[metric])


class _Series:
    """Formats the series of some directions. Each method takes the name of a gauge."""

    def __init__(self, links: LinkTable) -> None:
        self._links = links
        ports = self._links.column("source_port")
        self._sources: Objects = np.array(
            [b'from="%b",port="%d"' % x for x in zip(self._escaped("source"), ports)], object
        )
        self._targets: Objects = np.array([b'to="%b"' % x for x in self._escaped("target")], object)
        self._labels = self._sources + b"," + self._targets

    def _escaped(self, field: str) -> list[bytes]:
        column = self._links.column(field).tolist()
        escaped = {value: _escaped(value) for value in set(column)}
        return list(map(escaped.__getitem__, column))

    def figures(self, name: str, field: str) -> bytes:
        values = self._links.column(field).astype(float) / (1000 if field.endswith("_ms") else 1)
        is_known = np.isfinite(values)
        return _lines(name, self._labels[is_known], values[is_known])

    def statuses(self, name: str) -> bytes:
        middles = np.array([f',status="{status.value}",'.encode() for status in Status], object)
        labels = self._sources[:, None] + middles + self._targets[:, None]
        flags = np.column_stack([self._links.has_status(status) for status in Status])
        return _lines(name, labels.ravel(), flags.ravel().astype(float))

    def names(self, name: str, traffic_class: str | None) -> bytes:
        columns = (
            *(self._escaped("description"), self._labels),
            *(self._escaped("from_interface"), self._escaped("to_interface")),
            repeat(_escaped(traffic_class)),
        )
        form = b'description="%b",%b,from_interface="%b",to_interface="%b",traffic_class="%b"'
        return _lines(name, map(form.__mod__, zip(*columns)), np.ones(len(self._links)))


def _lines(name: str, labels: Iterable[bytes], values: Floats) -> bytes:
    """Return one line for each set of labels, with its value."""
    numbers = orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")
    pieces = zip(repeat(f"{name}{{".encode()), labels, repeat(b"} "), numbers, repeat(b"\n"))
    return b"".join(chain.from_iterable(pieces))


def _escaped(value: str | None) -> bytes:
    return (value or "").replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"").encode()
