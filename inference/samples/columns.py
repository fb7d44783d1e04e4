"""Recognises the column headings in a file of samples, and the words for a lost probe."""

import re

from eldm.common.errors import InputError, quoted
from eldm.common.tabular.units import TIME, squashed
from eldm.inference.samples.model import TRACE_COLUMNS

_FAILED = (
    *("lost", "loss", "drop", "dropped", "timeout", "timedout", "requesttimedout", "noreply"),
    *("noresponse", "noanswer", "unreachable", "fail", "failed", "failure", "error", "missing"),
)
LOST = frozenset((*_FAILED, "", "x", "nan", "na", "null", "none", "nil", "inf"))
"""The words for a lost probe, without punctuation: '-' and '*' become '', and '#N/A' becomes 'na'.
"""

_ANSWERED = ("ok", "success", "reply", "replied", "received", "answered")
_YES, _NO = ("1", "1.0", "true", "yes", "y"), ("0", "0.0", "false", "no", "n")
_IN_WORDS = ("status", "state", "result", "outcome", "error")
_YES_IS_LOST = dict.fromkeys(_ANSWERED, False) | dict.fromkeys(
    ("lost", "islost", "loss", "dropped", "timedout"), True
)
"""The headings of yes/no columns, and for each whether yes means that the probe was lost."""
COUNTERS = re.compile(
    r".*(seq|ttl|bytes|size|count|index|stamp|sent|received|lost|id|number|hops).*"
    r"|n|round|probe|run|time|timeout|tos|loss|success|ok"
)
"""Matches the headings of columns that hold whole numbers, such as sequence numbers."""
_NAMES = {"flow": "flow", "flowid": "flow", "path": "path", "unit": "unit", "units": "unit"}
_NAMES |= {"rttunit": "unit", "rttunits": "unit"}
_TIME_WORDS = ("rtt", "roundtriptime", "roundtrip", "latency", "ping", "time")
"""The words that name a column of round-trip times. If a file has several, the first wins."""
_TIME = re.compile(rf"({'|'.join(_TIME_WORDS)})\d*(\D*)\d*")
_COPY_NUMBER = re.compile(r"[\W_]*\d+$")


def _time_column(heading: str) -> tuple[int, float | None] | None:
    """Parse a heading such as 'rtt_ms', 'RTT 2 (us)' or 'rtt_ms.1'.

    Returns the position of its word in `_TIME_WORDS` and its unit in ms, if it names a unit.
    Returns None if the column does not hold round-trip times.
    """
    if not (match := _TIME.fullmatch(squashed(heading))):
        return None
    factor = TIME.factor_in(_COPY_NUMBER.sub("", heading[:100]), match[2])
    if match[1] == "time" and (factor is None or factor > 1):  # probably the time of sending
        return None
    return (_TIME_WORDS.index(match[1]), factor) if factor or not match[2] else None


def is_known(heading: str) -> bool:
    """Return whether a heading names a flow, a path, a round-trip time or its unit."""
    return squashed(heading) in _NAMES or _time_column(heading) is not None


def says_lost(heading: str, cell: str) -> bool | None:
    """Return whether a cell in a status column means a lost probe, or None if that is unclear."""
    word, flag = squashed(cell), _YES_IS_LOST.get(squashed(heading))
    if flag is not None and cell.lower() in (*_YES, *_NO):
        return (cell.lower() in _YES) == flag
    if word in _FAILED or word.endswith(("timeout", "timedout", "unreachable")):
        return True
    return False if word in (*_ANSWERED, "", "none") else None


def is_header(cells: list[str]) -> bool:
    """Return whether a row has a heading for a flow or a path, and one for a round-trip time."""
    named = {_NAMES.get(squashed(cell)) for cell in cells}
    return not named.isdisjoint(("flow", "path")) and any(map(_time_column, cells))


class Columns:
    """The positions of the meaningful columns in a table of samples."""

    def __init__(self, header: list[str], *, has_plan: bool, stamps: bool) -> None:
        expected = TRACE_COLUMNS if stamps else ("sent_s",) * has_plan  # a live run saves that
        names = _NAMES | {squashed(name): name for name in expected}
        self.at: dict[str, int] = {}
        for at, heading in enumerate(header):
            if (name := names.get(squashed(heading))) and self.at.setdefault(name, at) != at:
                raise InputError(f"two columns give '{name}'")
        if not has_plan and "path" in self.at:
            self.at.pop("flow", None)

        found = {at: x for at, heading in enumerate(header) if (x := _time_column(heading))}
        best = min((factor is None, rank) for rank, factor in found.values())
        alike = {
            at: factor for at, (rank, factor) in found.items() if (factor is None, rank) == best
        }
        # Beside rtt_ms, rtt_us is the same probe again, and rtt_ms_95 is a percentile.
        self.times = {
            at: factor
            for at, factor in alike.items()
            if factor == alike[min(alike)]
            and all(int(x) <= len(alike) for x in re.findall(r"\d{1,9}", header[at]))
        }
        """The position of each column of times, with its unit in ms if the heading names one."""
        if not self.times:
            raise InputError(f"{quoted(header[min(alike)])} seems to be no probe's own time")
        words = [squashed(heading) for heading in header]
        # In a row with several times, or with a number sent, `lost` is a count and not a flag.
        has_flags = len(self.times) == 1 and {"sent", "count"}.isdisjoint(words)
        known = (*_IN_WORDS, *(_YES_IS_LOST if has_flags else ()))
        self.statuses = [at for at, word in enumerate(words) if word in known]
        self.used = {*self.at.values(), *self.times, *self.statuses}
