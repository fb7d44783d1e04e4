"""Tables in text files, as spreadsheets save them and as people type them."""

import csv
import io
import itertools
import re
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from eldm.common.errors import InputError, counted, quoted
from eldm.common.files import UNUSUAL_SPACES
from eldm.common.tabular.numerals import Numerals
from eldm.common.tabular.units import squashed

SPACES = " "
"""The delimiter of a table whose cells lie between any run of spaces and tabs."""
DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 50
_LONGEST_HEADER = 100_000
_COMMENT = re.compile(r"[ \t]*(#|//|% |%%|%$)")
_COMMENT_AT_THE_END = re.compile(r'\s#[^"]*$')
_WORD = re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{UNUSUAL_SPACES}]\d{{3}}(?!\d))+\S*|\S+")
"""A run of characters between spaces. A space that is a thousands mark stays inside its number."""
_RULER = re.compile(r"[-=:+\s]{3,}")
_PROSE = re.compile(r"|unnamed\d*|(note|comment|remark|description|status|result|info|label)s?")
"""The headings of text columns. Digits in one are probably the decimals of the number before it."""


class Row(NamedTuple):
    """A row's trimmed cells, padded to the header's width. `given` is how many the file had."""

    line: int
    cells: list[str]
    given: int


def split_lines(text: str, delimiter: str, after: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and cells of each line below line `after`, except blanks and comments."""
    number, between_rows = after, True

    def lines() -> Iterator[str]:
        nonlocal number, between_rows
        for line in itertools.islice(io.StringIO(text), after, None):
            number += 1
            if not (between_rows and _COMMENT.match(line)):
                between_rows = False
                if delimiter == SPACES:
                    line = _spaced(line)
                elif " # " in line:
                    line = re.sub(rf' # [^"{delimiter}]*$', "\n", line)
                yield line

    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True):
            between_rows = True
            cells = [cell.strip() for cell in cells]
            # A spreadsheet puts quotes around a comment that holds its delimiter.
            if any(cells[1:]) or (cells and cells[0] and not cells[0].startswith("#")):
                yield number, cells
    except csv.Error as error:
        raise InputError(f"line {number}: not valid CSV ({error})") from None


def _spaced(line: str) -> str:
    line = _COMMENT_AT_THE_END.sub("", line) if "#" in line else line
    # In a line with no plain space or tab, other spaces can only be what separates the cells.
    is_plain = line.isascii() or not (" " in line.strip() or "\t" in line.strip())
    return " ".join(line.split() if is_plain else _WORD.findall(line))


class Table:
    """A table in a text file: its header, its delimiter, and the rows below the header."""

    def __init__(self, text: str, line: int, delimiter: str, header: list[str]) -> None:
        self._text, self.line, self.delimiter, self.header = text, line, delimiter, header
        self.has_only_points = delimiter == "," and '"' not in text
        """Whether no number can have a decimal comma, which between commas would need quotes."""

    def rows(self, used: Collection[int]) -> Iterator[Row]:
        """Yield the data rows. `used` are the columns that the caller reads."""
        width, last_line = len(self.header), self._text.count("\n") + 1
        first, names = min(used), [(at, squashed(self.header[at])) for at in used]
        initial = self.header[first].lstrip("#% ")[:1].casefold()
        for line, cells in split_lines(self._text, self.delimiter, self.line):
            if (given := len(cells)) != width:
                if line == last_line and given <= max(used):
                    raise InputError(f"line {line}: the file is cut short in the middle of a row")
                self._check_width(line, cells)
                cells += [""] * (width - given)
            start = cells[first][:1].casefold()
            if start == initial and all(squashed(cells[at]) == name for at, name in names):
                continue  # the header again, where two files were joined
            if start not in "-=:" or not _RULER.fullmatch("".join(cells)):
                yield Row(line, cells, given)

    def _check_width(self, line: int, cells: list[str]) -> None:
        found = f"line {line}: {counted(len(cells), 'cell')} under {len(self.header)} column names"
        if any(cells[len(self.header) :]):
            raise InputError(
                f"{found}; name every column, and put quotes around a value that holds "
                f"{self.delimiter!r}"
            )
        if self.delimiter == SPACES and 2 < len(cells) < len(self.header):
            raise InputError(f"{found}; write - for a value that is absent")

    def numbers(self, used: Collection[int], numeric: Collection[int]) -> "Numbers":
        """Return a reader for the numbers in the `numeric` columns."""

        def cells() -> Iterator[tuple[str, str]]:
            return ((self.header[at], row.cells[at]) for row in self.rows(used) for at in numeric)

        marks = "." if self.has_only_points else ",." if self.delimiter == ";" else ".,"
        return Numbers(self, Numerals(marks, cells), used)

    def notes(self, used: Collection[int]) -> list[str]:
        """Return notes on the titles and the columns that the file holds beside the `used` ones."""
        above = itertools.islice(io.StringIO(self._text), max(self.line - 1, 0))
        titles = [
            line.strip(f'{DELIMITERS}" \n')
            for line in above
            if not _COMMENT.match(line) and squashed(line) not in ("", "sep")
        ]
        notes = unused_note("lines above the header", titles)
        spare = [at for at in range(len(self.header)) if at not in used]
        if nameless := {at for at in spare if not self.header[at]}:
            filled = {at for row in self.rows(used) for at in nameless if row.cells[at]}
            spare = [at for at in spare if at not in nameless - filled]
        return notes + unused_note("columns", [self.header[at] or f"{at + 1}" for at in spare])


class Numbers:
    """Reads a table's numbers, and refuses those that could mean two things."""

    def __init__(self, table: Table, numerals: Numerals, used: Collection[int]) -> None:
        self._table, self._numerals = table, numerals
        spare = set(range(len(table.header))).difference(used)
        self._prose = {at for at in spare if _PROSE.fullmatch(squashed(table.header[at]))}

    def plain(self, row: Row, at: int, *, wary: bool = False) -> str:
        """Return a cell's number with a decimal point, or refuse one that a comma may have split.

        `wary` says that the next cell is not expected to hold digits.
        """
        cell, name = row.cells[at], self._table.header[at]
        if cell.isdigit() and self._table.delimiter == "," and at + 1 < row.given:
            after = row.cells[at + 1]
            if after.isdigit() and (wary or at + 1 in self._prose):
                raise InputError(
                    f"{name} could be {cell[:20]} or {cell[:20]}.{after[:20]}, if a decimal comma "
                    "split the row; write it with a decimal point"
                )
        return self._numerals.plain(cell, name)


def unused_note(what: str, names: Sequence[str]) -> list[str]:
    """Return a note that lists what a file holds and ELDM did not use, if there is anything."""
    most = 40
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return [f"unused {what}: {', '.join(map(quoted, names[:most]))}{rest}"] if names else []


def find_table(
    text: str, is_header: Callable[[list[str]], bool], knows: Callable[[str], object]
) -> Table | None:
    """Find a table's header, below any title and whatever the delimiter.

    A comment counts as the header only if there is no other, and the first row has as many cells.
    If its words are separated by spaces, it must start with two that the caller `knows`.
    """
    comments: deque[tuple[int, str]] = deque(maxlen=_HEADER_WITHIN_LINES)
    lines: list[tuple[int, str]] = []
    for number, line in enumerate(io.StringIO(text), 1):
        if line.strip() and not _COMMENT.match(line):
            lines.append((number, line))
            if len(lines) == _HEADER_WITHIN_LINES:
                break
        elif not lines:
            comments.append((number, line))
    for delimiters in (DELIMITERS, SPACES):
        for (number, line), below in zip(lines, [*lines[1:], None]):
            for delimiter in delimiters:
                header = _cells(line, delimiter)
                # A title such as "Links from Oslo to Bergen" is no header.
                fits = delimiter != SPACES or not below or _has_width(below[1], delimiter, header)
                if fits and is_header(header):
                    return Table(text, number, delimiter, header)
    for number, line in reversed(comments) if lines else ():
        for delimiter in (*DELIMITERS, SPACES):
            header = _cells(line.lstrip("#/% \t"), delimiter)
            fits = len(_cells(lines[0][1], delimiter)) == len(header)
            if fits and is_header(header) and (delimiter != SPACES or all(map(knows, header[:2]))):
                return Table(text, number, delimiter, header)
    return None


def _has_width(line: str, delimiter: str, header: list[str]) -> bool:
    width = len(_cells(line, delimiter))
    return width == len(header) or (len(header) == 3 and width == 2)


def _cells(line: str, delimiter: str) -> list[str]:
    line = line[:_LONGEST_HEADER]
    reader = csv.reader(
        [_spaced(line) if delimiter == SPACES else line], delimiter=delimiter, skipinitialspace=True
    )
    return [cell.strip() for cell in next(reader)]
