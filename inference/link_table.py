"""The links of a report as arrays, so that a large network needs no object for each direction."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import MISSING, fields, make_dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from eldm.inference.arrays import Flags, Floats, Indices, Objects
from eldm.inference.figures import FIGURES
from eldm.inference.report import JSON_NAMES, LinkReport
from eldm.topologies.arcs import opposite
from eldm.topologies.model import Graph

_FIELDS = [field.name for field in fields(LinkReport)]
_FIGURES = [figure.name for figure in FIGURES]
_OTHERS = [name for name in _FIELDS if name not in _FIGURES]
_DEFAULTS = {x.name: x.default for x in fields(LinkReport) if x.default is not MISSING}
_FEW_ROWS = 64
"""A table this small builds all its reports as quickly as it would build a few by themselves."""
_Draft = make_dataclass("_Draft", _FIELDS)
"""A mutable twin of `LinkReport`. A frozen dataclass takes four times as long to build."""


class LinkTable(Sequence[LinkReport]):
    """An immutable sequence of `LinkReport`, stored as one array for each field.

    A row is one direction of a link. A figure that is not known is NaN in its column.
    """

    def __init__(self, figures: Floats, others: Objects) -> None:
        self._figures, self._others = figures, others
        self._flags: dict[str, Flags] = {}

    @classmethod
    def of(cls, links: Iterable[LinkReport]) -> "LinkTable":
        """Return these reports as a table."""
        if isinstance(links, cls):
            return links
        links = list(links)
        figures, others = (
            np.array(list(map(attrgetter(*names), links)), kind).reshape(-1, len(names)).T
            for names, kind in ((_FIGURES, float), (_OTHERS, object))
        )
        return cls(figures, others)

    @classmethod
    def blank(cls, graph: Graph) -> "LinkTable":
        """Return a table with each arc of a graph, by name, as `unidentified`."""
        back = [opposite(arc) for arc in range(graph.arc_count)]
        names, ports, interfaces = (
            np.array(x, object) for x in (graph.names, graph.port, graph.interface)
        )
        columns = _DEFAULTS | {"source": names[graph.tail], "target": names[graph.head]}
        columns |= {"source_port": ports, "from_interface": interfaces}
        columns |= {"target_port": ports[back], "to_interface": interfaces[back]}
        columns |= {"description": graph.description}
        others = np.empty((len(_OTHERS), graph.arc_count), object)
        for own, name in zip(others, _OTHERS):
            own[:] = columns[name]
        return cls(np.full((len(_FIGURES), graph.arc_count), np.nan), others)

    def column(self, field: str) -> NDArray[Any]:
        """Return one field of every row. The caller must not change the array."""
        table, names = (self._figures, _FIGURES) if field in _FIGURES else (self._others, _OTHERS)
        return np.asarray(table[names.index(field)])

    def has_status(self, *statuses: str) -> Flags:
        """Flag the rows that have one of these statuses."""
        flags = np.zeros(len(self), bool)
        for status in statuses:
            if (name := getattr(status, "value", status)) not in self._flags:
                self._flags[name] = self.column("status") == name
            flags |= self._flags[name]
        return flags

    def chosen(self, rows: Flags) -> dict[int, LinkReport]:
        """Return the reports of the flagged rows, by their positions."""
        positions = np.flatnonzero(rows)
        if len(self) <= _FEW_ROWS:
            return {at: self[at] for at in positions.tolist()}
        return dict(zip(positions.tolist(), self.among(positions)))

    def among(self, rows: Indices | Flags | slice) -> "LinkTable":
        """Return a table of some rows."""
        return LinkTable(self._figures[:, rows], self._others[:, rows])

    def with_columns(self, **columns: object) -> "LinkTable":
        """Return a copy in which some fields have new values: an array, or one for all rows."""
        table = LinkTable(self._figures.copy(), self._others.copy())
        for field, values in columns.items():
            table.column(field)[:] = values
        return table

    def without_figures(self, note: str) -> "LinkTable":
        """Return a copy in which every row is `unidentified`, with only its names and a note."""
        table = self.with_columns(
            status=_DEFAULTS["status"], ambiguous=False, cause=None, note=note
        )
        table._figures[:] = np.nan
        return table

    def with_rows(self, rows: Indices, links: Iterable[LinkReport]) -> "LinkTable":
        """Return a copy with these reports at these positions."""
        table, new = self.with_columns(), LinkTable.of(links)
        table._figures[:, rows], table._others[:, rows] = new._figures, new._others
        return table

    def with_reports(self, links: Mapping[int, LinkReport]) -> "LinkTable":
        """Return the table with some reports replaced, which are given by their positions."""
        return self.with_rows(np.array(list(links)), links.values()) if links else self

    def rounded(self, decimals: int) -> "LinkTable":
        """Return a copy whose figures have this many decimals."""
        return LinkTable(self._figures.round(decimals), self._others)

    def documents(self, omitted: Set[str]) -> list[dict[str, Any]]:
        """Return each row as JSON data, without the `omitted` fields."""
        columns = zip(_FIELDS, self._lists())
        kept = {JSON_NAMES.get(name, name): own for name, own in columns if name not in omitted}
        return [dict(zip(kept, row)) for row in zip(*kept.values())]

    def rows(self) -> list[tuple[Any, ...]]:
        """Return each row's values in the order of `LinkReport`'s fields, with None for NaN."""
        return list(zip(*self._lists()))

    def _lists(self) -> list[list[Any]]:
        figures = self._figures.astype(object)
        figures[np.isnan(self._figures)] = None
        columns = dict(zip(_FIGURES + _OTHERS, figures.tolist() + self._others.tolist()))
        return [columns[name] for name in _FIELDS]

    @cached_property
    def _reports(self) -> tuple[LinkReport, ...]:
        reports = tuple(map(_Draft, *self._lists()))
        for report in reports:
            report.__class__ = LinkReport
        return reports

    def __len__(self) -> int:
        return int(self._figures.shape[1])

    def __iter__(self) -> Iterator[LinkReport]:
        return iter(self._reports)

    @overload
    def __getitem__(self, at: int) -> LinkReport: ...

    @overload
    def __getitem__(self, at: slice) -> "LinkTable": ...

    def __getitem__(self, at: int | slice) -> "LinkReport | LinkTable":
        if isinstance(at, slice):
            return self.among(at)
        if len(self) <= _FEW_ROWS or "_reports" in vars(self):
            return self._reports[at]
        return self.among(np.array([at]))._reports[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and tuple(self) == tuple(other)

    def __hash__(self) -> int:
        return hash(self._reports)

    def __repr__(self) -> str:
        return repr(self._reports)
