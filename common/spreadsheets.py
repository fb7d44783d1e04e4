"""CSV as spreadsheets save it, and CSV that is safe to open in one."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from eldm.common.errors import InputError, quoted

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 50
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?\s*[^\W\d]*")
_THOUSANDS_COMMA = re.compile(r"[1-9]\d{0,2},\d{3}")
_FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Row:
    """One row, by column name, with its cells trimmed. Absent cells are empty."""

    line: int
    cells: dict[str, str]
    delimiter: str

    def number(self, column: str) -> str:
        """A cell that holds a number, with any decimal comma turned into a point."""
        cell = self.cells.get(column, "")
        if "," not in cell or not _DECIMAL_COMMA.fullmatch(cell):
            return cell
        if self.delimiter != ";" and _THOUSANDS_COMMA.fullmatch(cell):
            raise InputError(
                f"{column} {quoted(cell)} could be {cell.replace(',', '')} or "
                f"{cell.replace(',', '.')}; write it without the comma"
            )
        return cell.replace(",", ".")


def read_rows(
    text: str, columns: Mapping[str, str], needed: Sequence[Sequence[str]]
) -> Iterator[Row]:
    """Yield the rows below the header, wherever it is and whatever the delimiter.

    `columns` maps each accepted spelling to a column's name. The header is the first line
    with all the columns of one entry of `needed`. Other columns are ignored.
    """
    header_line, delimiter, header = _find_header(text, columns, needed)
    names = [columns.get(cell) for cell in header]
    for name in filter(None, names):
        if names.count(name) > 1:
            raise InputError(f"line {header_line}: two columns give '{name}'")
    wanted = [(position, name) for position, name in enumerate(names) if name]
    last_line = text.count("\n") + 1

    lines = itertools.islice(io.StringIO(text), header_line, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            line = header_line + reader.line_num
            if not "".join(cells).strip() or (cells[0].startswith("#") and not any(cells[1:])):
                continue
            if any(cell.strip() for cell in cells[len(header) :]):
                raise InputError(
                    f"line {line}: {len(cells)} cells under {len(header)} column names; "
                    f"put quotes around a value that holds {delimiter!r}"
                )
            if line == last_line and len(cells) <= wanted[-1][0]:
                raise InputError(f"line {line}: the file is cut short in the middle of a row")
            cells += [""] * (len(header) - len(cells))
            if _heading(cells[wanted[0][0]]) == header[wanted[0][0]] and all(
                _heading(cells[position]) == header[position] for position, _ in wanted
            ):
                continue  # the header again, where two files were joined
            yield Row(line, {name: cells[at].strip() for at, name in wanted}, delimiter)
    except csv.Error as error:
        raise InputError(f"line {header_line + reader.line_num}: not valid CSV ({error})") from None


def _find_header(
    text: str, columns: Mapping[str, str], needed: Sequence[Sequence[str]]
) -> tuple[int, str, list[str]]:
    for number, line in enumerate(itertools.islice(io.StringIO(text), _HEADER_WITHIN_LINES), 1):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True))
            header = [_heading(cell) for cell in cells]
            found = {columns.get(cell) for cell in header}
            if any(found.issuperset(choice) for choice in needed):
                return number, delimiter, header
    choices = " or ".join(f"'{','.join(choice)}'" for choice in needed)
    raise InputError(f"no header row found; the first row must name the columns {choices}")


def _heading(cell: str) -> str:
    """'Delay (ms)' is delay_ms."""
    return "_".join(re.findall(r"[^\W_]+", cell.casefold()))


def format_csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """CSV in which no text cell can start a formula. None becomes an empty cell."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow(
            f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
            for cell in row
        )
    return out.getvalue()
