"""Resolves the names and times in a question against what the history database holds."""

import math
import sqlite3
from collections.abc import Iterable
from typing import Any

from eldm.common.errors import EldmError, InputError
from eldm.common.times import Time, as_time, format_time
from eldm.history import database as db
from eldm.history.series import Series, SeriesReader
from eldm.incidents.model import direction_fields
from eldm.topologies.arcs import is_backward, link_of
from eldm.topologies.matching import match_links
from eldm.topologies.model import Link, Switch, Topology

_CURRENT_S, _LINKS_PER_SECOND = 10, 1000
"""A record is current if its latest second is at most `_CURRENT_S` old, and one second more for
every `_LINKS_PER_SECOND` links, since a large network's history is written with a delay."""

Document = dict[str, Any]


class NotRecorded(EldmError):
    """The history has no figures for the time that was asked for."""


class Record:
    """The database within one transaction, with its links as a network."""

    def __init__(self, database: sqlite3.Connection, now: float) -> None:
        self.database, self.now, self.series = database, now, SeriesReader(database)
        links, self._is_current = db.read_links(database)
        names = dict.fromkeys(name for link in links for name in (link.a, link.b))
        self.network = Topology("", tuple(map(Switch, names)), tuple(links))
        self.graph = self.network.graph
        self.graph.arc_from |= {
            hop[0]: arc for arc, hop in enumerate(self.graph.hops) if self._is_current[link_of(arc)]
        }
        current_s = _CURRENT_S + len(links) // _LINKS_PER_SECOND
        self.is_current = self.series.last is not None and now - self.series.last <= current_s

    def find_arc(self, source: str, target: str) -> int:
        """Return the arc that a user named. A link of today goes before one that was removed."""
        arcs = [x for x in self.graph.find_arcs(source, target) if self._is_current[link_of(x)]]
        return arcs[0] if len(arcs) == 1 else self.graph.find_arc(source, target)

    def direction(self, arc: int) -> Link:
        """Return an arc's link, turned so that it starts where the arc does."""
        link = self.network.links[link_of(arc)]
        return link.turned() if is_backward(arc) else link

    def names(self, arc: int) -> Document:
        """Return the JSON fields that name an arc."""
        return {**direction_fields(self.direction(arc)), "is_parallel": self.graph.is_parallel(arc)}

    def is_among(self, arcs: Iterable[int], links: Iterable[Link]) -> bool:
        """Say whether some links, named as they were at any time, include one of these arcs'."""
        wanted = {self.direction(arc).ends for arc in arcs}
        (a, _), (b, _) = next(iter(wanted))
        rivals = map(self.direction, self.graph.between(self.graph.index[a], self.graph.index[b]))
        own = (link for link in links if {link.a, link.b} == {a, b})
        return any(link.ends in wanted for link in match_links(own, rivals).values())

    def period(self, since: Time, until: Time | None) -> tuple[int, int]:
        """Return a period in whole seconds. If the service runs, it ends with the latest record."""
        start = as_time(since, "since", self.now)
        end = self.now if until is None else as_time(until, "until", self.now)
        if start >= min(end, self.now):
            what = "in the future" if start >= self.now else f"not before {format_time(end)}"
            raise InputError(f"the period starts at {format_time(start)}, which is {what}")
        latest = self.series.last + 1 if self.is_current and self.series.last else self.now
        return math.floor(start), max(math.ceil(min(end, latest)), math.floor(start) + 1)

    def moment(self, at: Time | None) -> tuple[int, int]:
        """Return the recorded step that holds a time, or else the latest one."""
        if (last := self.series.last) is None:
            raise self.nothing("yet")
        time = last if at is None else int(as_time(at, "at", self.now))
        time = last if 0 < time - last <= _CURRENT_S and time <= self.now else time
        step = self.series.finest(time)
        return time // step * step, time // step * step + step

    def end_of(self, series: Series, until: int) -> int:
        """Return where a series for a period ends. That is later if its last step is a long one."""
        end = int((series.start + series.length).max(initial=0))
        return max(until, min(end, (self.series.last or 0) + 1))

    def header(self) -> Document:
        """Return the JSON fields with which every answer starts."""
        known = self.series.properties
        names = {name: known.get(name) for name in ("network", "traffic_class")}
        return {**names, "recorded_until": self.series.last, "stale": not self.is_current}

    def nothing(self, when: str) -> EldmError:
        """Return the error for a time that has no figures, which says what time has some."""
        first, last = self.series.first(), self.series.last
        if first is None or last is None:
            return NotRecorded("the history has no figures")
        span = f"{format_time(first)} to {format_time(last)}"
        return NotRecorded(f"nothing was recorded {when}; the history runs from {span}")
