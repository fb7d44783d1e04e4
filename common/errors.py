"""The errors that reach a user, and help with wording them."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager


class EldmError(Exception):
    """The base class of ELDM's errors. Its message is one line, written for the user.

    Raised as it is, it means that something failed while running, and `eldm` exits with status 1.
    """


class InputError(EldmError):
    """A file or an argument is wrong. `eldm` exits with status 2."""


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put a file name, a line or a key in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def quoted(value: object) -> str:
    """Quote a user's value, and shorten it to fit a one-line message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return '; did you mean ...?' if a known name is close to this one, or else ''."""
    by_folded = {option.casefold(): option for option in known}
    close = difflib.get_close_matches(name.casefold()[:200], by_folded, n=1)
    return f"; did you mean {quoted(by_folded[close[0]])}?" if close else ""


def counted(count: int, noun: str) -> str:
    """Format a count with its noun in the right number, as in '1 link' and '2 switches'."""
    ending = "" if count == 1 else "es" if noun.endswith("ch") else "s"
    return f"{count:,} {noun}{ending}"


def some(names: Sequence[str], most: int = 4) -> str:
    """Join the first few names of a list, and say how many more there are."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
