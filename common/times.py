"""Reads times and durations as people type them, and shows times with their zone."""

import math
import re
import time
import warnings
from datetime import datetime, timedelta, timezone, tzinfo
from numbers import Real

from dateutil import parser, tz

from eldm.common.errors import InputError, quoted

Time = float | str | datetime
"""A Unix time, a `datetime`, or text such as "yesterday 23:00" or "2h"."""

_LATEST = 4e9
"""A Unix time in 2096. A larger number is a mistake, or counts milliseconds."""
_LONGEST_TEXT = 100
_UNITS = {
    name: seconds
    for seconds, names in {
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86_400: "d day days",
        7 * 86_400: "w week weeks",
        30 * 86_400: "mo month months",
        365 * 86_400: "y year years",
    }.items()
    for name in names.split()
}
_TERM = r"(\d+(?:\.\d+)?|(?:an?|last)(?= )) ?([a-z]+)"
_DURATION = re.compile(rf"(?:{_TERM}(?:,? (?:and )?)?)+")
_RELATIVE = re.compile(r"(?:now ?)?(?P<sign>[-+]|in |last (?=\d))? ?(?P<length>.+?)(?P<ago> ago)?")
_DAYS = {"today": 0, "yesterday": -1, "tomorrow": 1}
_WEEKDAY = re.compile(
    r"(?:(last|next) )?(mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b,?"
)
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_NAMED_ZONE = re.compile(r" ([A-Za-z_]+(?:/[\w+-]+)+)$")
_OFFSET = re.compile(r" ?(?:UTC|GMT) ?([-+])(\d\d?)(?::?(\d\d))?$", re.IGNORECASE)
_DAY_AND_MONTH = re.compile(r"(?<![\w:./-])(\d\d?)[./-](\d\d?)(?![\d:])")
_BARE_HOUR = re.compile(r"(?:at )?(\d\d?)(?:[.h](\d\d)?)?")
_TIME_OF_DAY = re.compile(r"(?<![-+\d:])\d\d?(?::\d\d|(?= ?[ap]m\b))", re.IGNORECASE)
_DEFAULTS = (datetime(2000, 1, 1), datetime(2004, 3, 3))
"""Parsing with each of these defaults shows which parts of a date the text itself has."""
_JUST_PASSED_S = 300
"""A time to come that passed this recently is taken to mean today's, and not tomorrow's."""
_EXAMPLES = "such as 2h, 'yesterday 23:00' or '2026-03-01 14:00 UTC'"


def as_duration(value: float | str, what: str) -> float:
    """Return a duration in seconds, from a number of seconds or from text such as '1h30m'."""
    seconds = _duration(" ".join(value.lower().split())) if isinstance(value, str) else value
    if (
        isinstance(seconds, bool)
        or not isinstance(seconds, Real)
        or not 0 < float(seconds) < _LATEST
    ):
        raise InputError(f"{what} must be a duration such as 90s, 30m or 2h, not {quoted(value)}")
    return float(seconds)


def _duration(text: str) -> float | None:
    if len(text) > _LONGEST_TEXT or not _DURATION.fullmatch(re.sub(r"(?<=[a-z])(?=\d)", " ", text)):
        return None
    terms = re.findall(_TERM, text)
    if any(unit not in _UNITS for _, unit in terms):
        return None
    return sum((float(n) if n[0].isdigit() else 1) * _UNITS[unit] for n, unit in terms)


def as_time(value: Time, what: str, now: float, *, ahead: bool = False) -> float:
    """Return a time as Unix time. Text with no zone is local.

    A bare duration, time of day or weekday means the latest such time. With `ahead`, it means the
    next one.
    """
    try:
        found = _parse(" ".join(value.split()), now, ahead) if isinstance(value, str) else value
        found = found.timestamp() if isinstance(found, datetime) else found
    except InputError as error:
        raise InputError(f"{what}: {quoted(value)} {error}") from None
    except (ValueError, ArithmeticError, OSError, Warning):
        found = math.nan
    if isinstance(found, bool) or not isinstance(found, Real) or not 0 <= float(found) < _LATEST:
        raise InputError(f"{what} must be a time {_EXAMPLES}, not {quoted(value)}")
    return float(found)


def _parse(text: str, now: float, ahead: bool) -> float:
    if len(text) > _LONGEST_TEXT:
        raise ValueError
    if text.lower() == "now":
        return now
    if re.fullmatch(r"@[\d.]+|\d{9,10}(\.\d*)?", text):
        return float(text.removeprefix("@"))
    match = _RELATIVE.fullmatch(text.lower())
    if match and (length := _duration(match["length"])) is not None:
        is_past = match["ago"] or match["sign"] in ("-", "last ") or "last" in match["length"]
        is_ahead = not is_past and (ahead or match["sign"])
        return now + length if is_ahead else max(now - length, 0)
    if re.fullmatch(r"[\d.]{,7}", text):  # dateutil would take it for a day of this month
        raise ValueError
    return _calendar_time(*_without_zone(text), now, ahead)


def _without_zone(text: str) -> tuple[str, tzinfo]:
    """Split off a zone's name or an offset from UTC. dateutil would reverse the sign of UTC+2."""
    if match := _OFFSET.search(text):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return text[: match.start()], timezone(offset if match[1] == "+" else -offset)
    if match := _NAMED_ZONE.search(text):
        if (zone := tz.gettz(match[1])) is None:
            raise InputError(
                "has a zone that is not known; give one such as Europe/Paris or +01:00"
            )
        return text[: match.start()], zone
    if match := re.search(r" (?:UTC|GMT)$", text, re.IGNORECASE):
        return text[: match.start()], timezone.utc
    start, _, last = text.rpartition(" ")
    local = dict(zip(time.tzname[::-1], (-time.altzone, -time.timezone)))
    if last in local:  # this tells apart the two times of the hour that comes twice
        return start, timezone(timedelta(seconds=local[last]))
    return text, tz.tzlocal()


def _calendar_time(text: str, zone: tzinfo, now: float, ahead: bool) -> float:
    """Parse a date, a time of day or both. A day may be a word, such as 'yesterday' or 'Friday'."""
    text = re.sub(r"(?i)\bmidnight\b", "00:00", re.sub(r"(?i)\bnoon\b", "12:00", text))
    text = re.sub(r"(?i)(?<![\d.:])(\d\d?)\.(\d\d) ?(?=[ap]\.?m\b)", r"\1:\2", text)
    today = datetime.fromtimestamp(now, zone).replace(tzinfo=None, microsecond=0)
    today, days, repeat_days = today.replace(hour=0, minute=0, second=0), 0, 1
    if word := re.search("last night", text.lower()):  # before or after midnight
        if not text[word.end() :].strip() and not word.start():
            text += " 18:00"
    elif word := re.search(rf"\b({'|'.join(_DAYS)})\b", text.lower()):
        days, repeat_days = _DAYS[word[1]], 0
    elif word := _WEEKDAY.search(text.lower()):
        ahead = word[1] == "next" or (ahead and not word[1])
        days, repeat_days = (_WEEKDAYS.index(word[2][:3]) - today.weekday()) % 7, 7
        days += 7 if word[1] and not days else 0
        days -= 0 if ahead else 14 if days == 7 else 7 * bool(days)
    rest = (text[: word.start()] + text[word.end() :] if word else text).strip() or "00:00"
    if word and (hour := _BARE_HOUR.fullmatch(rest)):
        rest = f"{hour[1]}:{hour[2] or '00'}"
    match = _DAY_AND_MONTH.search(rest)
    if match and match[1] != match[2] and max(int(match[1]), int(match[2])) <= 12:
        raise InputError("could have its day or its month first; write it as 2026-03-01")
    if len(_TIME_OF_DAY.findall(rest)) > 1:
        raise InputError("has two times of day; an offset from UTC needs its sign")
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # dateutil only warns of a zone that it does not know
        found = parser.parse(rest, default=today + timedelta(days))
        others = [parser.parse(rest, default=x) for x in _DEFAULTS]
    if [x.date() for x in others] != [x.date() for x in _DEFAULTS]:  # the text has a date
        found, repeat_days = parser.parse(rest, default=today.replace(month=1, day=1)), 0
        is_on_the_wrong_side = found.date() < today.date() if ahead else found.date() > today.date()
        if others[0].year != others[1].year and is_on_the_wrong_side:  # it has no year
            found = found.replace(year=found.year + (1 if ahead else -1))
        if word and (word.re is not _WEEKDAY or _WEEKDAYS[found.weekday()] != word[2][:3]):
            raise InputError("names a day, and a date that may be another")
    found = found.replace(tzinfo=found.tzinfo or zone)
    if found.timestamp() < now - _JUST_PASSED_S if ahead else found.timestamp() > now:
        found += timedelta(repeat_days if ahead else -repeat_days)
    if not tz.datetime_exists(found):
        raise InputError("is skipped when the clocks go forward")
    return float(found.timestamp())


def format_time(moment: float) -> str:
    """Format a Unix time in the local zone, as in '2026-03-01 14:00:05 CET'."""
    return f"{datetime.fromtimestamp(moment).astimezone():%Y-%m-%d %H:%M:%S %Z}"


def format_duration(seconds: float) -> str:
    """Format a duration with its two largest units, as in '2 h 5 min'."""
    left, parts = round(seconds), list[str]()
    for unit, length in (("d", 86_400), ("h", 3600), ("min", 60), ("s", 1)):
        count, left = divmod(left, length)
        if count or parts:
            parts.append(f"{count} {unit}" * bool(count))
    return " ".join(filter(None, parts[:2])) or "0 s"
