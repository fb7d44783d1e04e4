"""Reads edge lists. Each row is a link, and a row with swapped ends is its reverse direction."""

import ast
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from eldm.common.errors import InputError, located, quoted
from eldm.common.tabular.tables import SPACES, Row, Table, find_table, split_lines
from eldm.common.values import as_name, required
from eldm.topologies.builder import MAX_LINKS, MAX_SWITCHES, check_edges, check_size
from eldm.topologies.model import Topology
from eldm.topologies.readers.cables import Cable, figures_in, is_absent, port_of
from eldm.topologies.readers.draft import Draft
from eldm.topologies.readers.foreign import refuse_matrix, unreadable
from eldm.topologies.readers.ports import WITH_PORT, port_name_notes
from eldm.topologies.readers.vocabulary import MEASURES, Layout, Role, term

_MAX_ROWS = 2 * MAX_LINKS + 1
"""A file with more rows has too many links, even if every link has a row for each direction."""
_FIGURE = re.compile(r"[+-]?\.?\d")
_UNIT_APART = re.compile(r"(?<=\d) ([mun\u00b5]?s|[kMG]b\S*)(?!\S)")
_LONGEST_DICT, _ROWS_INSPECTED, _MOST_TITLES = 2000, 2000, 5
_NOT_A_NAME = re.compile(r"-[\d.,]+|\d*[.,]\d+")
"""A negative number or a fraction, as in a table of coordinates or a matrix."""
_TAB_BEFORE_NUMBER = re.compile(r"^[^#\s][^\t\n]*\t[^\t\n]+\t\d", re.MULTILINE)
_LIKELY_DELAY = re.compile(r"\d{1,4}(\.\d*)?")

_Rows = list[tuple[int, list[str]]]


def read_edge_list(text: str, name: str) -> Topology:
    """Read a table of links, with or without a header."""
    draft, table = Draft(name), find_table(text, _is_header, term)
    refuse_matrix(text, table.header if table else ())
    found = _with_header(table, draft) if table else None
    if found is None:
        draft.notes.append("it has no header, so each row's first two cells are a link's ends")
        table = _with_implied_header(text, draft)
        found = (table and _with_header(table, draft)) or _without_header(text, draft)
    for line, cable in _with_ports_apart(found, draft):
        with located(where := f"line {line}"):
            for switch in (cable.a, cable.b):
                if switch not in draft:
                    draft.add_switch(switch)
        draft.add_cable(where, cable, directed=True)
    return draft.build()


def _is_header(cells: list[str]) -> bool:
    roles = {found.role for cell in cells if (found := term(cell))}
    return roles >= {Role.FROM, Role.TO} and not any(cell.startswith("{") for cell in cells)


def _with_header(table: Table, draft: Draft) -> list[tuple[int, Cable]] | None:
    """Read the rows below a header, or return None if the header turns out to be a link."""
    with located(f"line {table.line}"):
        layout = Layout(table.header)
    a, b = layout.at[Role.FROM], layout.at[Role.TO]
    rows = list(itertools.islice(table.rows(layout.used), _MAX_ROWS))
    if _is_a_link(layout, rows):
        return None
    _check_count([(row.cells[a], row.cells[b]) for row in rows])
    figures = [at for role, at in layout.at.items() if role in MEASURES]
    numbers, found = table.numbers(layout.used, figures), []
    for row in rows:
        with located(f"line {row.line}"):
            cells = list(row.cells)
            for at in figures:
                cells[at] = numbers.plain(row, at, wary=row.given > len(table.header) == at + 2)
            ends = _name(cells[a], "from"), _name(cells[b], "to")
            found.append((row.line, draft.reader.from_row(layout, cells, *ends)))
    draft.notes += table.notes(layout.used)
    return found


def _name(cell: str, what: str) -> str:
    return as_name(required({what: cell or None}, what), f"'{what}'")


def _check_count(ends: Sequence[tuple[str, str]]) -> None:
    check_edges(len(ends), lambda: ends)
    names = {name for pair in ends for name in pair}
    if len(names) > MAX_SWITCHES:
        check_size(len({x[1] if (x := WITH_PORT.fullmatch(name)) else name for name in names}), 0)


def _is_a_link(layout: Layout, rows: Sequence[Row]) -> bool:
    """Say whether a header such as 'node1 node2' is a link, because the switches are named so."""
    a, b = layout.at[Role.FROM], layout.at[Role.TO]
    first, second = layout.headings[a], layout.headings[b]
    if len(layout.at) > 2 or (stem := first[:-1]) != second[:-1]:
        return False
    alike = re.compile(rf"{re.escape(stem)}(\d+|[A-Za-z])" if stem else f"{first}|{second}")
    return not rows or any(alike.fullmatch(row.cells[at]) for row in rows for at in (a, b))


def _with_implied_header(text: str, draft: Draft) -> Table | None:
    """Return a list between commas, semicolons or bars as a table, or None for any other list.

    A column's figures are told by their units. Bare numbers are delays, if no other column has any.
    """
    with suppress(InputError):
        next(_bare_rows(text), None)
        return None
    lists = [found for x in ";|," if (found := _delimited(text, x))]
    if not lists:
        return None
    delimiter, titles, rows = max(lists, key=lambda found: len(found[2][0][1]))
    columns = itertools.zip_longest(*(cells[2:] for _, cells in rows), fillvalue="")
    samples = [next((x for x in column if not is_absent(x)), "") for column in columns]
    line, ends = rows[0][0], rows[0][1][:2]
    is_linked = len(rows) == 1 or any(set(ends) & set(cells[:2]) for _, cells in rows[1:])
    if all(map(is_absent, rows[0][1][2:])) and (_is_header(ends) or not is_linked):
        raise unreadable(
            f"no header row is certain, and line {line} could be a link or a header; "
            f"put 'from{delimiter}to' above the links"
        )
    units = [next(iter(figures_in(x.replace(",", "."))), "") for x in samples]
    if not any(units) and sum(map(bool, samples)) == 1 and _FIGURE.match(samples[0]):
        units[0] = "delay"
    draft.ignore("lines above the links", titles)
    # The lines above the links are blanked, so that the others keep their numbers.
    below = "\n" * (line - 1) + text.split("\n", line - 1)[-1] if titles else text
    return Table(below, 0, delimiter, ["from", "to", *units])


def _delimited(text: str, delimiter: str) -> tuple[str, list[str], _Rows] | None:
    """Return the delimiter, any titles and the first rows, if they begin with a link."""
    rows: _Rows = []
    with suppress(InputError):  # reading the table reports any error below the first row
        rows += itertools.islice(split_lines(text, delimiter), _ROWS_INSPECTED)
    titles = [*itertools.takewhile(lambda row: not any(row[1][1:]), rows[:_MOST_TITLES])]
    if not (rows := rows[len(titles) :]) or len(first := rows[0][1]) < 2 or not all(first[:2]):
        return None
    figures = [cell for cell in first[2:] if not is_absent(cell)]
    is_link = all(map(_FIGURE.match, figures)) and (figures or not titles)
    is_link = is_link and not any(_NOT_A_NAME.fullmatch(x) for _, row in rows for x in row[:2])
    return (delimiter, [cells[0] for _, cells in titles], rows) if is_link else None


def _without_header(text: str, draft: Draft) -> list[tuple[int, Cable]]:
    """Read rows as NetworkX and SNAP write them: two names, and then numbers or a dictionary."""
    rows = list(itertools.islice(_bare_rows(text), _MAX_ROWS))
    _check_count([(cells[0], cells[1]) for _, cells in rows])
    first = rows[0][1] if rows else []
    if len(first) == 2 and first[0].isdecimal() and first[1] == str(len(rows) - 1):
        names = {name for _, cells in rows[1:] for name in cells[:2]}
        if first[0] == str(len(names)):
            raise InputError(
                f"line {rows[0][0]} could be a link, or the counts of switches and links; "
                "delete it, or put 'from to' above it"
            )
    # Between spaces, a bare number is a weight of NetworkX. Tabs come from a spreadsheet.
    numbers = [cells[2:] for _, cells in rows if cells[2:]]
    has_delays = bool(_TAB_BEFORE_NUMBER.search(text[:10_000]))
    has_delays = has_delays and all(_LIKELY_DELAY.fullmatch(" ".join(x)) for x in numbers)
    found = []
    for line, (a, b, *rest) in rows:
        with located(f"line {line}"):
            ends = _name(a, "from"), _name(b, "to")
            given = {"delay": rest[0]} if has_delays and rest else _attributes(rest, draft)
            found.append((line, draft.reader.from_attributes(given, *ends)))
    return found


def _bare_rows(text: str) -> Iterator[tuple[int, list[str]]]:
    delimiter = "\t" if re.search(r"^[^#\s][^\t\n]* [^\t\n]*\t\S", text[:10_000], re.M) else SPACES
    for line, cells in split_lines(text, delimiter):
        cells = [*cells[:2], *filter(None, cells[2:])]
        if len(cells) > 2 and cells[2].startswith("{"):
            cells = [*cells[:2], " ".join(cells[2:])]
        elif len(cells) > 2:
            rest = _UNIT_APART.sub(r"\1", " ".join(cells[2:])).split(" ")
            cells = [*cells[:2], *rest] if all(map(_FIGURE.match, rest)) else []
        if len(cells) < 2 or any(mark in name for name in cells[:2] for mark in ",;|"):
            raise unreadable(
                "no header row found with columns for a link's ends, such as 'from,to', "
                f"and line {line} is not two names and some numbers"
            )
        yield line, cells


def _attributes(cells: list[str], draft: Draft) -> dict[str, object]:
    if cells and cells[0].startswith("{"):
        try:
            found = ast.literal_eval(cells[0][:_LONGEST_DICT])
        except (SyntaxError, ValueError, TypeError, MemoryError, RecursionError):
            found = None
        if not isinstance(found, dict):
            raise InputError(f"{quoted(cells[0])} is not a dictionary of plain values")
        return {str(key): value for key, value in found.items()}
    figures: dict[str, object] = {}
    for column, cell in enumerate(cells, 3):
        if (own := figures_in(cell)) and figures.keys().isdisjoint(own):
            figures |= own
        else:
            draft.ignore(
                "columns, which a header such as 'from to delay_ms' would name", [f"{column}"]
            )
    return figures


def _with_ports_apart(found: list[tuple[int, Cable]], draft: Draft) -> list[tuple[int, Cable]]:
    """Read 's1:3' as port 3 of s1, if all ends look like that and none has two cables."""
    ends = Counter(end for _, x in found for end in (x.a, x.b))
    split = {end: match for end in ends if (match := WITH_PORT.fullmatch(end))}
    switches = {match[1] for match in split.values()}
    pairs = {frozenset((x.a, x.b)) for _, x in found} if len(split) == len(ends) else set()
    ported = any(x.a_port is not None or x.b_port is not None for _, x in found)
    if 2 * len(pairs) != len(ends) or len(switches) < 2 or ported:
        draft.notes += port_name_notes(ends)
        return found
    draft.notes.append(f"read {quoted(next(iter(split)))} and the like as a switch and its port")

    def apart(cable: Cable) -> Cable:
        (a, a_port), (b, b_port) = split[cable.a].groups(), split[cable.b].groups()
        ports = port_of(a_port, "a port"), port_of(b_port, "a port")
        return replace(cable, a=a.strip(), b=b.strip(), a_port=ports[0], b_port=ports[1])

    return [(line, apart(cable)) for line, cable in found]
