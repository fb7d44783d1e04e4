"""Tables as data, and as plain text."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from rich.cells import cell_len


@dataclass(frozen=True)
class Table:
    """A table whose headers may have two lines. Columns named in `left` are aligned left."""

    headers: Sequence[str]
    rows: Sequence[Sequence[object]]
    left: Collection[str]

    def __str__(self) -> str:
        headings = [["", *header.split("\n")][-2:] for header in self.headers]
        above = [list(line) for line in zip(*headings) if any(line)]
        cells = [*above, *([str(cell) for cell in row] for row in self.rows)]
        widths = [max(map(cell_len, column)) for column in zip(*cells)]
        cells.insert(len(above), ["-" * width for width in widths])

        def padded(cell: str, header: str, width: int) -> str:
            room = " " * (width - cell_len(cell))
            return cell + room if header in self.left else room + cell

        lines = ("  ".join(map(padded, row, self.headers, widths)) for row in cells)
        return "\n".join(line.rstrip() for line in lines)


Block = Table | str
"""A table or a line of text. A command's output is a list of these."""
