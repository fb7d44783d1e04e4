"""`eldm.History`: answers an operator's questions from the history database."""

import itertools
import json
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from eldm.common.errors import InputError, quoted, some
from eldm.common.files import PathLike
from eldm.common.times import Time, as_duration, as_time, format_duration, format_time
from eldm.common.values import as_description, as_integer
from eldm.history import database as db
from eldm.history import paths, points
from eldm.history.limits import Limits, check_limits
from eldm.history.record import Document, Record
from eldm.incidents.model import Incident, Kind, Maintenance
from eldm.topologies.arcs import is_backward, link_of, opposite

MAX_POINTS, MAX_INCIDENTS, MAX_STOPS, MAX_WINDOWS = 10_000, 10_000, 100, 1000

_STEPS = (1, 5, 15, 60, 300, 900, 3600, 3 * 3600, 6 * 3600, 86_400, 7 * 86_400)
_ROUTING_HOURS = 100
"""The route for a long period is chosen from about this many of its hours."""
_MOSTLY = 0.99
_LONGEST_WINDOW_S = 366 * 86_400
_ROUTE_NOTE = "ELDM does not know the route that traffic took."


class History:
    """Reads the history that `eldm monitor` records, whether or not that is running.

    Each method returns JSON data, as the command of its name prints with `--json`. A time is a Unix
    time, a `datetime`, or text such as "2h" or "yesterday 23:00". "NAME:PORT" or "NAME:INTERFACE"
    picks among parallel links.

    Args:
        path: The database, such as "network.history.sqlite".
        clock: A function that returns the present Unix time.

    Raises:
        InputError: From any method, if there is no such history, or a name or a time is wrong.
        EldmError: From any method, if the database cannot be used, or lacks the time asked for.
    """

    def __init__(self, path: PathLike, *, clock: Callable[[], float] = time.time) -> None:
        self._path, self._clock = Path(path), clock

    @contextmanager
    def _record(self, *, writes: bool = False) -> Iterator[Record]:
        with db.opened(self._path, writes=writes) as database:
            yield Record(database, self._clock())

    def switches(self) -> list[str]:
        """Return the names of the switches that have recorded links."""
        with self._record() as record:
            return record.graph.names

    def incidents(
        self,
        source: str | None = None,
        target: str | None = None,
        *,
        since: Time | None = None,
        until: Time | None = None,
        only_open: bool = False,
        limit: int = 1000,
    ) -> Document:
        """Return the incidents: first the open ones, and then the others, by their latest end.

        Args:
            source: Return only the incidents of this switch and its links.
            target: Return only those of the links between `source` and this switch.
            since: Leave out the incidents that had ended by this time.
            until: Leave out the incidents that began after this time.
            only_open: Whether to leave out all that have ended.
            limit: The most incidents to return. The result says whether there are `more`.
        """
        limit = as_integer(limit, "the limit", 1, MAX_INCIDENTS)
        with self._record() as record:
            start = 0 if since is None else as_time(since, "since", record.now)
            end = math.inf if until is None else as_time(until, "until", record.now)
            if start > end:
                raise InputError(f"the period starts at {format_time(start)}, after its end")
            name, is_wanted = _selection(record, source, target)
            named = "start <= ? AND instr(fields, ?)", end, json.dumps(name) if name else "{"
            found = itertools.chain(
                db.read_incidents(
                    record.database, f"end IS NULL AND {named[0]} ORDER BY start DESC", *named[1:]
                ),
                db.read_incidents(
                    *(record.database, f"end >= ? AND {named[0]} ORDER BY end DESC"),
                    *(math.inf if only_open else start, *named[1:]),
                ),
            )
            chosen = [x.to_dict() for x in itertools.islice(filter(is_wanted, found), limit + 1)]
            return {**record.header(), "incidents": chosen[:limit], "more": len(chosen) > limit}

    def link(
        self,
        source: str,
        target: str | None = None,
        *,
        since: Time | None = None,
        until: Time | None = None,
        step: float | str | None = None,
        max_points: int = 360,
    ) -> Document:
        """Return one direction's figures over a period, with each step's means and peaks.

        Args:
            source: The switch that the direction leaves.
            target: The switch that it enters. It may be left out if `source` names a port.
            since: The start of the period. By default it is an hour long.
            until: Its end, which is now by default.
            step: The time that one point covers. It is longer where only coarser steps are kept.
            max_points: If no step is given, the most points that the chosen one may give.
        """
        with self._record() as record:
            end = record.graph.split_port(source)
            if target is not None:
                arc = record.find_arc(source, target)
            elif end[1] is not None and (end[0], end[1]) in record.graph.arc_from:
                arc = record.graph.arc_from[end[0], end[1]]
            else:
                raise InputError(
                    f"{quoted(source)} is no link's switch and port; name both switches"
                )
            if since is None:
                since = max(
                    as_time("now" if until is None else until, "until", record.now) - 3600, 0
                )
            start, stop = record.period(since, until)
            wanted_s = (stop - start) / (as_integer(max_points, "max_points", 1, MAX_POINTS) + 0.5)
            step_s = next((x for x in _STEPS if x >= wanted_s), math.ceil(wanted_s / 3600) * 3600)
            step_s = step_s if step is None else math.ceil(as_duration(step, "the step"))
            kept = record.series.finest(start)
            step_s = math.ceil(step_s / kept) * kept
            stored = max(x for x in db.TABLES if step_s % x == 0)
            if (stop - start) / step_s > MAX_POINTS or (stop - start) / stored > 10 * MAX_POINTS:
                raise InputError(
                    f"steps of {format_duration(step_s)} are too many for this period; "
                    f"the limit is {MAX_POINTS:,}, and a long period needs whole minutes or hours"
                )
            start = start // stored * stored
            series = record.series.cover([link_of(arc)], start, stop, step=stored)
            stop = record.end_of(series, stop)
            own = series.points[:, 0, int(is_backward(arc))]
            times = np.maximum(series.start // step_s * step_s, start)
            groups = ((x, points.roll_up(own[times == x])) for x in np.unique(times).tolist())
            history = [{"time": x, **paths.point_fields(point)} for x, point in groups]
            return {
                **record.header(),
                **record.names(arc),
                **{"since": start, "until": stop, "step_s": step_s},
                "summary": paths.point_fields(points.roll_up(own)),
                "history": [point for point in history if point["status"]],
            }

    def path(
        self,
        source: str,
        target: str,
        *,
        via: Sequence[str] = (),
        at: Time | None = None,
        since: Time | None = None,
        until: Time | None = None,
        max_round_trip_ms: float | None = None,
        max_loss: float | None = None,
        min_share: float = 1.0,
    ) -> Document:
        """Return a path's round trip, excess and loss, there and back, and the hop to blame.

        Args:
            source: The switch at which the path starts.
            target: The switch at which it turns back.
            via: Switches that it passes, in order. Elsewhere it takes the quickest route.
            at: A past time. With neither this nor `since`, the latest record is used.
            since: The start of a period, over which the figures are means.
            until: The end of that period, which is now by default.
            max_round_trip_ms: A limit to check the round trip against.
            max_loss: A limit to check the loss against, as a fraction.
            min_share: The share of the measured time for which the limits must have held.
        """
        limits = Limits(max_round_trip_ms, max_loss, min_share)
        if (at is not None and since is not None) or (since is None and until is not None):
            raise InputError("give one time (at), or a period (since, and perhaps until)")
        has_limits = max_round_trip_ms is not None or max_loss is not None
        if limits.min_share != 1 and not has_limits:
            raise InputError("min_share needs a limit on the round trip or on loss")
        if isinstance(via, str) or len(via) > MAX_STOPS:
            raise InputError(f"via must be a list of at most {MAX_STOPS} switches")
        with self._record() as record:
            for name in (source, *via, target):
                record.graph.find(record.graph.split_port(name)[0])
            reader, every_link = record.series, range(record.graph.link_count)
            start, stop = record.moment(at) if since is None else record.period(since, until)
            hours = (min(stop, reader.last or 0) - max(start, reader.first() or 0)) // 3600
            thinned = reader.cover(every_link, start, stop, max(hours // _ROUTING_HOURS, 1))
            if not thinned.points.any():
                raise record.nothing(f"from {format_time(start)} to {format_time(stop)}")
            stops, totals = (source, *via, target), points.roll_up(thinned.points)
            route, avoided = paths.choose_route(record.graph, stops, totals)
            links = [link_of(arc) for arc in route]
            series, asked_s = reader.cover(links, start, stop), 1 if since is None else stop - start
            start, stop = int(series.start.min(initial=start)), record.end_of(series, stop)
            totals, period_s = points.roll_up(series.points), stop - start
            found = _path_fields(record, route, totals)
            found |= {"since": start, "until": stop, "limits": None}
            found["notes"] = [
                f"This route {'passes the given switches' if via else 'is the quickest'}. "
                f"{_ROUTE_NOTE}",
                *_path_notes(record, avoided, totals, period_s, asked_s),
            ]
            if has_limits:
                outside_s = period_s - asked_s
                found["limits"] = check_limits(reader, links, series, limits, period_s, outside_s)
            if at is None and since is None and not record.is_current:
                found["notes"].append("The service is not recording, so this is its last record.")
                if found["limits"]:
                    found["limits"] |= {
                        "verdict": "unknown",
                        "reason": "the path is not measured now",
                    }
            return {**record.header(), **found}

    def maintenance(self) -> Document:
        """Return the maintenance windows that have not ended."""
        with self._record() as record:
            windows = db.read_maintenance(record.database, record.now).values()
            return {**record.header(), "maintenance": [window.to_dict() for window in windows]}

    def start_maintenance(
        self,
        source: str,
        target: str | None = None,
        *,
        duration: float | str,
        start: Time = "now",
        reason: str | None = None,
    ) -> Document:
        """Mark a switch or a link, so that it raises no alert for a time. Return the window.

        Args:
            source: The switch, or one end of the link.
            target: The link's other end. Both of its directions are covered.
            duration: How long, in seconds or as text such as "2h".
            start: When the window starts.
            reason: Text to show with the window.
        """
        if (length_s := as_duration(duration, "the duration")) > _LONGEST_WINDOW_S:
            raise InputError("maintenance can last a year at most")
        with self._record(writes=True) as record:
            begins = as_time(start, "the start", record.now, ahead=True)
            if begins + length_s <= record.now:
                raise InputError(f"that window ended at {format_time(begins + length_s)}")
            link = None if target is None else record.direction(record.find_arc(source, target))
            switch = None if link else record.graph.names[record.graph.find(source)]
            record.database.execute("DELETE FROM maintenance WHERE end <= ?", (record.now,))
            if db.scalar(record.database, "SELECT count(*) FROM maintenance") >= MAX_WINDOWS:
                raise InputError(f"there are {MAX_WINDOWS:,} windows already, which is the limit")
            window = Maintenance(begins, begins + length_s, switch, link, as_description(reason))
            row = window.start, window.end, switch, link and db.link_text(link), window.reason
            record.database.execute("INSERT INTO maintenance VALUES (?, ?, ?, ?, ?)", row)
            return window.to_dict()

    def end_maintenance(self, source: str, target: str | None = None) -> list[Document]:
        """Remove the present and future windows of a switch or a link, and return them.

        Args:
            source: The switch, or one end of the link.
            target: The link's other end.
        """
        with self._record(writes=True) as record:
            windows = db.read_maintenance(record.database, record.now).items()
            if target is None:
                name = record.graph.names[record.graph.find(source)]
                ended = {row: x for row, x in windows if x.switch == name}
            else:
                arcs = [record.find_arc(source, target)]
                ended = {row: x for row, x in windows if x.link and record.is_among(arcs, [x.link])}
            record.database.executemany("DELETE FROM maintenance WHERE rowid = ?", zip(ended))
            return [window.to_dict() for window in ended.values()]


def _selection(
    record: Record, source: str | None, target: str | None
) -> tuple[str | None, Callable[[Incident], bool]]:
    """Return a switch that every wanted incident names, and a test of whether one is wanted."""
    if source is None:
        if target is not None:
            raise InputError("a link needs both of its switches")
        return None, lambda _: True
    if target is None:
        name = record.graph.names[record.graph.find(source)]
        return (
            name,
            lambda x: name in {x.switch, *(end for link in x.links for end in (link.a, link.b))},
        )
    arcs = record.graph.find_arcs(source, target)
    name = record.graph.names[record.graph.tail[arcs[0]]]
    return (
        name,
        lambda x: x.kind is not Kind.MONITOR and record.is_among(arcs, (*x.links, *x.cut_off)),
    )


def _path_notes(
    record: Record, avoided: Sequence[int], totals: Any, period_s: int, asked_s: int
) -> Iterator[str]:
    """Say what a path's figures leave out, or take in beyond the question."""
    if avoided:
        yield f"It goes round {some([record.graph.label(x) for x in avoided])}, which was down."
    if period_s > asked_s:
        yield (
            "Only coarser steps are kept for that time, so this covers "
            f"{format_duration(period_s)} in place of {format_duration(asked_s)}."
        )
    if (recorded_s := totals[..., : points.AMBIGUOUS].sum(-1).min()) < _MOSTLY * period_s:
        yield f"Only {format_duration(recorded_s)} of this period was recorded."


def _path_fields(record: Record, route: Sequence[int], totals: Any) -> Document:
    """Return a path's figures, with those of each direction on the way there and back."""

    def hop(position: int, *, back: bool) -> Document:
        arc = opposite(route[position]) if back else route[position]
        return record.names(arc) | paths.point_fields(totals[position, int(is_backward(arc))])

    there = [hop(position, back=False) for position in range(len(route))]
    back = [hop(position, back=True) for position in reversed(range(len(route)))]
    return {
        "from": there[0]["from"],
        "to": there[-1]["to"],
        "route": [there[0]["from"], *(x["to"] for x in there)],
        "status": paths.worst_status([*there, *back]),
        **paths.path_figures(totals),
        "blame": paths.to_blame([*there, *back]),
        "hops": there,
        "return_hops": back,
    }
