"""Reads numbers with decimal commas or thousands marks. What '1.500' means depends on its file."""

import re
from collections.abc import Callable, Iterable
from functools import cached_property

from eldm.common.errors import InputError, quoted
from eldm.common.files import UNUSUAL_SPACES
from eldm.common.tabular.units import squashed

_GROUP_MARKS = f".,'\u2019{UNUSUAL_SPACES}"
"""The plain space is not among the thousands marks, since '120 130' may be two numbers."""
_NUMBER = re.compile(rf"([+-]?[\d{_GROUP_MARKS}]*\d)((?:[eE][+-]?\d+)?\D*)")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(?![\d.,]|[eE][+\d-])")
_GROUPED = re.compile(
    rf"[+-]?[1-9]\d{{0,2}}([{_GROUP_MARKS}])\d{{3}}(?:\1\d{{3}})*(?:(?!\1)[.,]\d+)?"
)
_OTHER = {".": ",", ",": "."}
_LONGEST = 100


class Numerals:
    """Reads the numbers of one file. `cells` yields them all, to settle one that is ambiguous."""

    def __init__(self, marks: str, cells: Callable[[], Iterable[tuple[str, str]]]) -> None:
        """`marks` are the decimal marks that such a file may have, the usual one first."""
        self._marks, self._cells = marks, cells

    def plain(self, cell: str, heading: str) -> str:
        """Rewrite a number with a decimal point and no thousands marks. Other text is unchanged."""
        if ambiguous := _AMBIGUOUS.match(cell):
            if not self._is_decimal(ambiguous[0], ambiguous[1], heading):
                large, small = cell.replace(ambiguous[1], ""), cell.replace(",", ".")
                raise InputError(
                    f"{heading} {quoted(cell)} could be {large} or {small}; "
                    "write it with no thousands mark, or with other than three decimals"
                )
            return cell.replace(",", ".")
        return cell if cell.replace(".", "", 1).isdigit() else _without_marks(cell)[0]

    def _is_decimal(self, number: str, mark: str, heading: str) -> bool:
        """Say whether the mark in an ambiguous number such as '1.500' is a decimal mark."""
        is_round = number.endswith("0")
        if self._marks == mark and not is_round:
            return True
        shown, with_whole_numbers = self._evidence
        if shown:
            return shown == {mark}
        # Whoever pads 2.5 to three decimals pads 2 as well.
        if is_round and heading in with_whole_numbers:
            return False
        # Ping gives milliseconds to three decimals, with a point, wherever it is run.
        return mark == self._marks[0] or (mark == "." and squashed(heading).endswith("ms"))

    @cached_property
    def _evidence(self) -> tuple[set[str], set[str]]:
        """The decimal marks of the file's unambiguous numbers, and its columns of integers."""
        marks, whole = set(), set()
        for heading, cell in self._cells():
            if cell.isdigit():
                whole |= {heading} if cell != "0" else set()
            elif not _AMBIGUOUS.match(cell) and (mark := _without_marks(cell)[1]):
                marks.add(mark)
        return marks, whole


def _without_marks(cell: str) -> tuple[str, str | None]:
    """Rewrite an unambiguous number, and return it with the decimal mark that it shows, if any."""
    if len(cell) > _LONGEST or not (number := _NUMBER.fullmatch(cell)):
        return cell, None
    digits, rest = number.groups()
    if not _AMBIGUOUS.fullmatch(digits) and (grouped := _GROUPED.fullmatch(digits)):
        return digits.replace(grouped[1], "").replace(",", ".") + rest, _OTHER.get(grouped[1])
    marks = [mark for mark in digits if mark in _OTHER]
    return (digits.replace(",", ".") + rest, marks[0]) if len(marks) == 1 else (cell, None)
