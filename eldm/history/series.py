"""Reads the points of some links over a period, from the tables that suit that period."""

import math
import sqlite3
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from eldm.history import database as db
from eldm.history import points
from eldm.history.database import KEYS_PER_SECOND, TABLES
from eldm.history.points import LINKS_PER_BLOCK
from eldm.inference.arrays import Flags, Floats, Indices

FINER = {60: 1, 3600: 60}
"""For each step that is rolled up, the step that it is rolled up from."""


@dataclass(frozen=True)
class Series:
    """The recorded steps of a period. `points` is by step, link, direction and column."""

    start: Indices
    length: Indices
    points: Floats

    def among(self, chosen: Flags) -> "Series":
        """Return the series with only the chosen steps."""
        return Series(self.start[chosen], self.length[chosen], self.points[chosen])


def joined(parts: Iterable[Series]) -> Series:
    """Return the steps of several series of the same links as one series."""
    return Series(*map(np.concatenate, zip(*((x.start, x.length, x.points) for x in parts))))


class SeriesReader:
    """Reads from a database within one transaction. Links are given by their ids."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database, self.properties = database, db.read_properties(database)
        self.last: int | None = self.properties.get("last_second")
        """The latest second that the service recorded."""

    def first(self) -> int | None:
        """Return the start of the oldest step that is kept, as exactly as the tables have it."""
        for step, table in TABLES.items():
            if self.kept_from(step) == -math.inf or step == max(TABLES):
                key = db.scalar(self._database, f"SELECT min(key) FROM {table}")
                return None if key is None else int(key // KEYS_PER_SECOND)
        return None

    def kept_from(self, step: int) -> float:
        """Return the time before which the size limit has deleted the points of this step."""
        return float(self.properties.get(f"{TABLES[step]}_kept_from", -math.inf))

    def finest(self, time: float) -> int:
        """Return the shortest step that is still kept for a time."""
        return next((step for step in TABLES if self.kept_from(step) <= time), max(TABLES))

    def read(
        self, links: Sequence[int], step: int, since: int, until: int, every: int = 1
    ) -> Series:
        """Return the points of one table that start in a period. `every` thins them out."""
        wanted: dict[int, list[int]] = {}
        for position, link in enumerate(links):
            wanted.setdefault(link // LINKS_PER_BLOCK, []).append(position)
        # The step that holds the latest second has not been rolled up yet.
        is_rolled = step in FINER and self.last is not None
        unfinished = (self.last or 0) // step * step if is_rolled else None
        query = (
            f"SELECT key, block FROM {TABLES[step]} WHERE key >= ? AND key < ? "
            f"AND key % {KEYS_PER_SECOND} IN ({','.join(map(str, wanted))}) "
            f"AND key / {KEYS_PER_SECOND * step} % ? = 0 AND key / {KEYS_PER_SECOND} IS NOT ?"
        )
        values = since * KEYS_PER_SECOND, until * KEYS_PER_SECOND, every, unfinished
        rows = self._database.execute(query, values).fetchall()
        times, blocks = np.divmod(np.array([key for key, _ in rows], np.int64), KEYS_PER_SECOND)
        start, at = np.unique(times, return_inverse=True)
        found = np.zeros((len(start), len(links), 2, points.WIDTH))
        for block, positions in wanted.items():
            own = np.flatnonzero(blocks == block)
            inside = [links[position] % LINKS_PER_BLOCK for position in positions]
            found[at[own, None], positions] = points.unpack([rows[n][1] for n in own], inside)
        series = Series(start, np.full(len(start), step), found)
        if unfinished is None or not since <= unfinished < until:
            return series
        so_far = self.read(links, FINER[step], unfinished, unfinished + step).points
        latest = Series(np.array([unfinished]), np.array([step]), points.roll_up(so_far)[None])
        return joined([series, latest])

    def cover(
        self, links: Sequence[int], since: int, until: int, every: int = 1, step: int = max(TABLES)
    ) -> Series:
        """Return the fewest steps that make up a period: hours, and finer steps at its ends.

        Where the finer steps are no longer kept, a whole coarser one stands in for them.
        """
        if step not in FINER or since >= until:
            return self.read(links, step, since, until)
        finer, kept_from = FINER[step], self.kept_from(FINER[step])
        first = (math.ceil(since / step) if since >= kept_from else since // step) * step
        last = until // step * step
        if last < kept_from:
            last = math.ceil(until / step) * step
        if first >= last and since >= kept_from:
            return self.cover(links, since, until, step=finer)
        middle = self.read(links, step, first, last, every)
        before, after = (self.cover(links, *x, step=finer) for x in ((since, first), (last, until)))
        return joined([before, middle, after])
