"""Output for people: drawn by Rich on a terminal, and plain text anywhere else."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table as RichTable
from rich.text import Text

from eldm.outputs.tables import Block, Table

_MAX_DRAWN_ROWS = 1000
"""The longest table that Rich draws, which takes it a second. A longer one is plain text."""
_STYLES = {
    **dict.fromkeys(("down", "down?", "FIX", "MISSING"), "bold red"),
    **dict.fromkeys(("congested", "congested?"), "bold yellow"),
    **dict.fromkeys(("lossy", "lossy?"), "bold magenta"),
    **dict.fromkeys(("ok", "yes"), "green"),
    "unidentified": "dim",
}
_VERDICTS = ("status", "state", "here")
"""The columns that are coloured."""


def show(*blocks: Block) -> None:
    """Print tables and lines of text, in colour on a terminal."""
    is_long = any(isinstance(x, Table) and len(x.rows) > _MAX_DRAWN_ROWS for x in blocks)
    if sys.stdout.isatty() and not is_long:
        Console().print(_drawn(blocks))
    else:
        print(*blocks, sep="\n")


@contextmanager
def live_screen() -> Iterator[Callable[[Sequence[Block]], None]]:
    """Yield a function that redraws blocks in place. Log lines scroll away above them."""
    with Live(
        console=Console(),
        auto_refresh=False,
        transient=True,
        vertical_overflow="crop",
        redirect_stderr=sys.stderr.isatty(),
    ) as live:
        yield lambda blocks: live.update(_drawn(blocks), refresh=True)


def _drawn(blocks: Sequence[Block]) -> Group:
    """Convert blocks for Rich. All text is wrapped in `Text`, or users' names would be markup."""
    return Group(*(_table(x) if isinstance(x, Table) else Text(x) for x in blocks))


def _table(table: Table) -> RichTable:
    drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for header in table.headers:
        is_text = header in table.left
        drawn.add_column(
            Text(header),
            justify="left" if is_text else "right",
            overflow="fold",
            no_wrap=not is_text or header in _VERDICTS,
        )
    for row in table.rows:
        cells = zip(table.headers, map(str, row))
        drawn.add_row(*(Text(x, _STYLES.get(x, "") * (name in _VERDICTS)) for name, x in cells))
    return drawn
