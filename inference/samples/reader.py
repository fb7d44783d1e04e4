"""Reads a CSV file of samples, as written by ELDM, a script or a spreadsheet."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from eldm.common.errors import InputError, counted, located, quoted
from eldm.common.files import MIB, PathLike, read_text
from eldm.common.tabular.numerals import Numerals
from eldm.common.tabular.tables import Row, Table, find_table, unused_note
from eldm.common.tabular.units import TIME, squashed, unit_of
from eldm.common.traces import WRAP_MS, Trace
from eldm.common.values import MAX_MS, as_number
from eldm.inference.samples.columns import COUNTERS, LOST, Columns, is_header, is_known, says_lost
from eldm.inference.samples.model import NO_STAMP, Samples
from eldm.inference.samples.paths import FlowNames
from eldm.planner.model import Flow, Plan
from eldm.topologies.model import Topology

MAX_BYTES = 128 * MIB

_WANTED = "the first row must name the columns 'flow,rtt_ms' or 'path,rtt_ms'"
_OTHER_TOOLS = {
    "fping's output": r"^\S+ +: \[\d+\], .* [\d.]+ ms",
    "ping's output": r"^.*(?:bytes from|Reply from) .*time[=<]",
}
"""Patterns that recognise the output of other tools, so that the error can name them."""
_MAX_S = 1e10
"""The largest send time. Unix times are below it, and a float still resolves their microseconds."""
_PUNCTUATION = r"\s*[;|]\s*|,\s+"
_BETWEEN_TIMES = re.compile(
    rf"{_PUNCTUATION}|\s*[ \t\n]\s*(?=[\d.*-]|lost|nan|none|null|timeout)", re.IGNORECASE
)
"""What separates the times in one cell. Other kinds of space are thousands marks."""
_THOUSANDS_SPACE = re.compile(r"([1-9]\d{0,2}(?:\s+\d{3})+)(?:[.,]\d+)?\D*")
_LONGEST_LIKELY_MS = 60_000
"""Several groups of digits that would make a longer time than this are a list of times."""


def load_samples(path: PathLike, network: Plan | Topology) -> Samples:
    """Read round-trip times from a CSV file.

    Args:
        path: A file with a column `rtt_ms`, and either `flow` or `path`. See docs/formats.md.
        network: The plan that was probed. A topology will do if every row has a `path`.

    Returns:
        The samples, with a note for each thing that was assumed or ignored.

    Raises:
        InputError: The file cannot be read, or does not match the network.
    """
    names = FlowNames(network)
    rtt_ms: dict[str, list[float | None]] = defaultdict(list)
    traces: dict[str, list[Trace]] = defaultdict(list)
    tours = {f.id: f for f in network.flows if f.stamps} if isinstance(network, Plan) else {}
    with located(path):
        text = read_text(path, MAX_BYTES)
        if (table := find_table(text.content, is_header, is_known)) is None:
            raise _not_samples(text.content)
        with located(f"line {table.line}"):
            columns = Columns(table.header, has_plan=isinstance(network, Plan), stamps=bool(tours))
        reader = _Reader(table, columns)
        for row in table.rows(columns.used):
            try:
                flow = names.flow_of(reader.cell(row, "flow"), reader.cell(row, "path"))
                rtt_ms[flow] += (times := reader.times(row))
                if reader.cell(row, "stamps_ms"):
                    if flow not in tours:
                        raise InputError(f"it has stamps, and {flow} is not a tour")
                    traces[flow].append(reader.trace(row, times, tours[flow]))
            except InputError as error:
                raise InputError(f"line {row.line}: {error}") from None
        if not any(rtt_ms.values()):
            raise InputError("it has a header and no samples")
        notes = (*text.notes, *table.notes(columns.used), *reader.notes())
    named = tuple(f"{Path(path).name}: {note}" for note in notes)
    return Samples(dict(rtt_ms), tuple(names.paths.values()), dict(traces), named)


def _not_samples(text: str) -> InputError:
    """Return an error that says what a file with no usable header seems to be."""
    lines = "\n".join(line[:200] for line in text[:MIB].splitlines())
    for kind, reply in _OTHER_TOOLS.items():
        if re.search(reply, lines, re.MULTILINE):
            return InputError(
                f"this seems to be {kind}, which does not say what loop a probe took. ELDM needs "
                f"a table with a row for each probe, and {_WANTED}"
            )
    if text.lstrip().startswith(("{", "[")):
        return InputError(f"this seems to be JSON. Samples are a CSV table, and {_WANTED}")
    return InputError(f"no header row found; {_WANTED}")


class _Reader:
    """Reads the rows of one table of samples, and counts what it had to assume."""

    def __init__(self, table: Table, columns: Columns) -> None:
        self._table, self._columns = table, columns
        self._numbers = table.numbers(columns.used, columns.times)
        is_plain = list(columns.times.values()) == [1] and table.has_only_points
        is_plain = is_plain and not columns.statuses and "unit" not in columns.at
        self._plain_at = min(columns.times) if is_plain else None
        self._assumed: Counter[str] = Counter()
        self._odd_statuses: dict[str, None] = {}

    def cell(self, row: Row, name: str) -> str:
        return row.cells[self._columns.at[name]] if name in self._columns.at else ""

    def times(self, row: Row) -> list[float | None]:
        """Return the round-trip time of each probe in a row, with None for a lost one."""
        if self._plain_at is not None and "." in (text := row.cells[self._plain_at]):
            with suppress(ValueError):  # a fast path for the usual row, at twice the speed
                if 0 < (time := float(text)) <= MAX_MS and text[-1] != "0":
                    return [time]
        columns, times = self._columns, list[float | None]()
        if columns.statuses and self._says_lost(row):
            self._assumed["failed row"] += 1
            return [None] * len(columns.times)
        for at in columns.times:
            if len(columns.times) > 1 and not row.cells[at]:
                if at >= row.given:
                    continue
                self._assumed["empty cell"] += 1
            for cell in self._cells(row, at):
                times.append(None if cell is None else self._time(row, at, cell))
        return times

    def _cells(self, row: Row, at: int) -> Iterator[str | None]:
        """Yield the time or times in one cell as plain numerals, with None for a lost probe."""
        cell = row.cells[at]
        if cell.replace(".", "", 1).isdigit():
            yield self._numbers.plain(row, at, wary=cell.isdigit() and self._may_be_split(row, at))
        elif squashed(cell) in LOST or cell in ("-1", "-1.0"):
            yield None
        elif len(parts := _BETWEEN_TIMES.split(cell.strip("[]() "))) == 1 and cell == parts[0]:
            yield self._numbers.plain(row, at)
        else:
            self._refuse_thousands_spaces(cell, at)
            name = self._table.header[at]
            numerals = Numerals(".,", lambda: ((name, part) for part in parts))
            yield from (None if squashed(x) in LOST else numerals.plain(x, name) for x in parts)

    def _refuse_thousands_spaces(self, cell: str, at: int) -> None:
        """Refuse a list of times in which a plain space could be a thousands mark."""
        for piece in re.split(_PUNCTUATION, cell.strip("[]() ")):
            if (match := _THOUSANDS_SPACE.fullmatch(piece)) and " " in match[1]:
                factor = self._columns.times[at] or TIME.factors["ns"]
                groups = match[1].split()
                if len(groups) == 2 or float("".join(groups)) * factor <= _LONGEST_LIKELY_MS:
                    raise InputError(
                        f"{quoted(piece)} could be one time or two; write it without the space, "
                        "or put ';' between times"
                    )

    def _may_be_split(self, row: Row, at: int) -> bool:
        """Return whether a decimal comma could have split this cell's number over two cells."""
        if at + 1 in self._columns.times or at + 1 >= len(self._table.header):
            return row.given != len(self._table.header)
        return self._table.delimiter == "," and at + 1 not in self._whole_numbers

    @cached_property
    def _whole_numbers(self) -> set[int]:
        """The columns after a time that hold whole numbers of their own, such as a count."""
        after = {at + 1 for at in self._columns.times if at + 1 < len(self._table.header)}
        found = {at for at in after if COUNTERS.fullmatch(squashed(self._table.header[at]))}
        for row in self._table.rows(self._columns.used) if after - found else ():
            found |= {at for at in after if row.cells[at].isdigit() and "." in row.cells[at - 1]}
        return found

    def _time(self, row: Row, at: int, cell: str) -> float | None:
        """Convert one numeral to ms. A time of zero means a lost probe, and gives None."""
        name, factor = self._table.header[at], self._columns.times[at]
        if unit := self.cell(row, "unit"):
            if (own := TIME.factor(unit)) is None or factor not in (None, own):
                raise InputError(f"the unit {quoted(unit)} does not fit the column {quoted(name)}")
            factor = own
        time = TIME.read(cell, name, factor or 1.0)
        if time and factor is None and not unit_of(cell):
            raise InputError(
                f"{name} {quoted(cell)} could be in any unit; name it, as in rtt_ms or rtt_us"
            )
        if not time:
            self._assumed["zero"] += 1
        return time or None

    def _says_lost(self, row: Row) -> bool:
        lost = False
        for at in self._columns.statuses:
            verdict = says_lost(self._table.header[at], row.cells[at])
            if verdict is None:
                self._odd_statuses[row.cells[at]] = None
            lost |= bool(verdict)
        return lost

    def trace(self, row: Row, times: list[float | None], tour: Flow) -> Trace:
        """Read the IOAM timestamps in a row."""
        if len(times) != 1:
            raise InputError("a row with stamps must have one time")
        if times[0] is None:
            raise InputError("a lost probe cannot have stamps")

        def values(column: str, most: float) -> list[float]:
            words = self.cell(row, column).split()
            if words and len(words) != len(tour.path):
                raise InputError(
                    f"{column} has {len(words)} values, "
                    f"and {tour.id} visits {len(tour.path)} switches"
                )
            return [
                math.nan if x.lower() == NO_STAMP else as_number(x, column, 0, most) for x in words
            ]

        at = self._columns.at.get("sent_s")
        sent = "" if at is None else self._numbers.plain(row, at)
        sent_s = as_number(sent, "sent_s", -_MAX_S, _MAX_S)
        return Trace(sent_s, times[0], values("stamps_ms", WRAP_MS), values("transit_ms", MAX_MS))

    def notes(self) -> list[str]:
        lost = (f"took {counted(n, what)} for lost probes" for what, n in self._assumed.items())
        return [*lost, *unused_note("statuses, whose times were read", list(self._odd_statuses))]
