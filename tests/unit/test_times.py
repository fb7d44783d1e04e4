"""Times and durations as people type them."""

import time
from datetime import datetime, timezone

import pytest

from eldm import InputError
from eldm.common.times import as_duration, as_time, format_duration, format_time

NOW = datetime(2026, 3, 31, 10, 0, tzinfo=timezone.utc).timestamp()
"""A Tuesday, at noon in Berlin, two days after the clocks went forward there."""


@pytest.fixture(autouse=True)
def berlin(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("now", "03-31 12:00:00 CEST"),
        *((x, "03-31 10:00:00 CEST") for x in ("2h", "-2h", "now-2h", "2 Hours ago", "last 2h")),
        *((x, "03-31 11:00:00 CEST") for x in ("an hour ago", "last hour", "11am", "today 11:00")),
        *((x, "03-31 10:30:00 CEST") for x in ("1h30m", "1.5h", "1 hour and 30 minutes ago")),
        *((x, "03-30 23:15:00 CEST") for x in ("23:15", "yesterday 23:15", "11:15pm yesterday")),
        *((x, "03-30 23:00:00 CEST") for x in ("yesterday 23", "Monday at 23", "yesterday 23h")),
        *((x, "03-30 15:10:00 CEST") for x in ("yesterday 15.10", "3.10pm", "Mon 3.10 pm")),
        ("0s", "03-31 12:00:00 CEST"),
        ("1 Jan", "01-01 00:00:00 CET"),
        ("yesterday at 23:15", "03-30 23:15:00 CEST"),
        ("last night 23:15", "03-30 23:15:00 CEST"),
        ("last night 03:15", "03-31 03:15:00 CEST"),
        ("yesterday", "03-30 00:00:00 CEST"),
        ("yesterday noon", "03-30 12:00:00 CEST"),
        ("Saturday 9:00", "03-28 09:00:00 CET"),
        ("tuesday 9:00", "03-31 09:00:00 CEST"),
        *((x, "03-24 13:00:00 CET") for x in ("tuesday 13:00", "last Tue 13:00")),
        ("2026-03-01", "03-01 00:00:00 CET"),
        *((x, "03-01 15:00:00 CET") for x in ("2026-03-01T14:00Z", "2026-03-01 14:00 utc")),
        *((x, "03-01 13:00:00 CET") for x in ("2026-03-01 14:00 UTC+2", "2026-03-01 14:00+02:00")),
        ("2026-03-01 09:00 America/New_York", "03-01 15:00:00 CET"),
        ("Sun Mar  1 14:00:00 CET 2026", "03-01 14:00:00 CET"),
        *((x, "03-15 14:00:00 CET") for x in ("15 March 14:00", "15.03.2026 14:00", "3/15 2pm")),
        *((x, "03-01 01:00:00 CET") for x in ("1772323200", "@1772323200", 1772323200)),
        (datetime(2026, 3, 2, 5), "03-02 05:00:00 CET"),
    ],
)
def test_past_times(typed, meant):
    assert format_time(as_time(typed, "it", NOW)) == f"2026-{meant}"


def test_a_shown_time_reads_back_even_in_the_hour_that_comes_twice():
    for moment in (NOW, 1792888200, 1792891800):
        assert as_time(format_time(moment), "it", NOW) == moment
    assert format_time(as_time("Dec 24", "it", NOW)).startswith("2025-12-24")
    assert format_time(as_time("1 Jan", "it", NOW, ahead=True)).startswith("2027-01-01")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        *((x, "03-31 14:00") for x in ("2h", "in 2 hours", "14:00")),
        *((x, "04-01 02:00") for x in ("2am", "tomorrow 02:00", "wed 2:00")),
        *((x, "04-07 09:00") for x in ("tuesday 9:00", "next tuesday 9:00")),
        ("Dec 24 22:00", "12-24 22:00"),
        ("11:58", "03-31 11:58"),
    ],
)
def test_times_to_come(typed, meant):
    assert format_time(as_time(typed, "it", NOW, ahead=True)).startswith(f"2026-{meant}")


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("03/04/2026", "day or its month"),
        ("2026-03-29 02:30", "clocks go forward"),
        *((x, "two times") for x in ("2026-03-01T14:00:00 02:00", "9am 10am")),
        *((x, "names a day") for x in ("yesterday 5 March", "Friday 2026-03-01")),
        ("14:00 Mars/Olympus", "zone"),
        *((x, "must be a time") for x in ("", "5", "14:00 PST", "25:00", "2 parsecs", "1" * 13)),
        *(
            (x, "must be a time")
            for x in ("1h " * 5000, float("nan"), None, True, "9" * 90 + "y x")
        ),
    ],
    ids=lambda x: str(x)[:20],
)
def test_what_could_be_misread_is_refused(typed, words):
    with pytest.raises(InputError, match=words):
        as_time(typed, "it", NOW)


def test_durations():
    assert [as_duration(x, "it") for x in ("90s", "1h 30m", "2 days", 5)] == [90, 5400, 172_800, 5]
    assert [format_duration(x) for x in (0, 59.6, 3725, 86_460)] == [
        "0 s",
        "1 min",
        "1 h 2 min",
        "1 d",
    ]
