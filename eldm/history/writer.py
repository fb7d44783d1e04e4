"""Writes samples and incidents, rolls the samples up, and keeps the database within its size."""

import itertools
import math
import sqlite3
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eldm.common.precedence import Pause
from eldm.history import DEFAULT_LIMIT_MB, points
from eldm.history import database as db
from eldm.history.database import KEYS_PER_SECOND, TABLES
from eldm.history.points import LINKS_PER_BLOCK
from eldm.incidents.model import Incident
from eldm.inference.arrays import Floats, Indices
from eldm.topologies.matching import match_links
from eldm.topologies.model import Topology

_SHARES = {"seconds": 0.25, "minutes": 0.17, "hours": 0.53, "incidents": 0.05}
"""Each table's share of a full database. A table may use the room that the others leave."""
_SLACK = 0.02
"""The share of the limit that is freed at once, so that the tables are seldom measured."""
_BLOCKS_AT_ONCE = 32
"""The blocks that are packed in one call. This many fit a processor's cache."""
_ROWS_AT_ONCE = 1000
"""The rows that are read between two pauses."""
_LOG_BYTES = 2_000_000
"""The size at which the write-ahead log is folded into the database."""


class Sample(NamedTuple):
    """One second of a network. `rows` is what `points.sample` makes of its report."""

    second: int
    network: Topology
    traffic_class: str | None
    rows: Floats


class Writer:
    """The connection that records. With a limit of 0, it records no figures and deletes none."""

    def __init__(self, path: Path, limit_mb: float) -> None:
        self.database = db.connect(path, "rwc")
        self._path, self._has_figures = path.resolve(), limit_mb > 0
        self._limit = 1e6 * (limit_mb or DEFAULT_LIMIT_MB)
        self._log_bytes = int(min(_LOG_BYTES, self._limit / 10))
        self._network: Topology | None = None
        self._slots = np.zeros(0, np.intp)
        """Where each arc is stored: twice its link's id, plus 1 for the stored link's way back."""
        self._packed: tuple[Floats, list[tuple[int, bytes]]] | None = None
        """The rows and the blocks of the sample that was packed last."""
        self._inode = self._path.stat().st_ino
        self._page = db.scalar(self.database, "PRAGMA page_size")
        self.database.executescript(
            f"PRAGMA wal_autocheckpoint = {self._log_bytes // self._page}; "
            f"PRAGMA journal_size_limit = {self._log_bytes};"
        )

    @property
    def is_replaced(self) -> bool:
        """Whether the file has been deleted or replaced since it was opened."""
        return not self._path.exists() or self._path.stat().st_ino != self._inode

    def write(
        self,
        samples: Sequence[Sample],
        incidents: Mapping[str, Incident | None],
        pause: Pause = lambda: None,
    ) -> None:
        """Store samples and incidents, and delete the incidents that are None.

        The samples of one minute and one network are stored together, or not at all. `pause` is
        called between steps of a few milliseconds, and never while the database is locked.
        """
        database = self.database
        self._check_log()
        minutes = itertools.groupby(samples, lambda x: (id(x.network), x.second // 60))
        batches = [list(own) for _, own in minutes]
        for batch in batches[:-1]:
            self._write(batch, {}, pause)
        self._write(batches[-1] if batches else [], incidents, pause)
        size = self._page * db.scalar(database, "PRAGMA page_count")
        if size > self._limit and db.scalar(database, "PRAGMA freelist_count"):  # it was lowered
            database.executescript("PRAGMA incremental_vacuum; PRAGMA wal_checkpoint(TRUNCATE);")

    def _check_log(self) -> None:
        """Refuse to let the write-ahead log grow without end while a reader holds it open."""
        log = Path(f"{self._path}-wal")
        is_long = log.exists() and log.stat().st_size > max(self._limit / 10, 4 * self._log_bytes)
        if is_long and db.scalar(self.database, "PRAGMA wal_checkpoint(TRUNCATE)"):
            raise sqlite3.OperationalError("a reader keeps a transaction open")

    def _write(
        self,
        samples: Sequence[Sample],
        incidents: Mapping[str, Incident | None],
        pause: Pause,
    ) -> None:
        """Store the samples of one minute and one network, with some incidents."""
        database, seconds = self.database, list[tuple[int, bytes]]()
        properties: dict[str, object] = {}
        if samples:
            self._begin(samples[0], pause)
            properties["last_second"] = samples[-1].second
            if named := [x.traffic_class for x in samples if x.traffic_class]:
                properties["traffic_class"] = named[-1]
        for sample in samples if self._has_figures and len(self._slots) else ():
            first_key = sample.second * KEYS_PER_SECOND
            seconds += ((first_key + n, block) for n, block in self._blocks(sample, pause))
        with db.transaction(database, writes=True):
            db.write_properties(database, **properties)
            # If the clock was set back, what is recorded for a second stays.
            database.executemany("INSERT OR IGNORE INTO seconds VALUES (?, ?)", seconds)
            rows = [db.incident_row(x) for x in incidents.values() if x]
            database.executemany("REPLACE INTO incidents VALUES (?, ?, ?, ?)", rows)
            dropped = [(key,) for key, x in incidents.items() if not x]
            database.executemany("DELETE FROM incidents WHERE id = ?", dropped)
            self._trim()

    def _begin(self, sample: Sample, pause: Pause) -> None:
        """Register a sample's network if that is new, and roll up any minute or hour that is over.

        Queries ignore the rolled-up points until `last_second` has moved past their minute or hour.
        """
        is_new = sample.network is not self._network
        # If another program holds the lock, this fails before any time is spent on packing.
        with db.transaction(self.database, writes=True):
            slots = self._register(sample.network) if is_new else self._slots
        if is_new:
            self._network, self._slots, self._packed = sample.network, slots, None
        last = db.read_properties(self.database).get("last_second", sample.second)
        for finer, step in itertools.pairwise(TABLES):
            if last // step != sample.second // step:
                self._roll_up(finer, step, last // step * step, pause)

    def _blocks(self, sample: Sample, pause: Pause) -> list[tuple[int, bytes]]:
        """Return each packed block of a sample, with its number."""
        # A large network's report lasts for several seconds, and need be packed only once.
        if self._packed and np.array_equal(self._packed[0], sample.rows, equal_nan=True):
            return self._packed[1]
        block_of, blocks = self._slots // (2 * LINKS_PER_BLOCK), list[tuple[int, bytes]]()
        numbers = np.unique(block_of)
        for some in np.split(numbers, range(_BLOCKS_AT_ONCE, len(numbers), _BLOCKS_AT_ONCE)):
            pause()
            arcs = np.flatnonzero((block_of >= some[0]) & (block_of <= some[-1]))
            table = np.zeros((len(some), 2 * LINKS_PER_BLOCK, points.WIDTH))
            place = some.searchsorted(block_of[arcs]), self._slots[arcs] % (2 * LINKS_PER_BLOCK)
            table[place] = points.one_second(sample.rows[arcs])
            blocks += zip(some.tolist(), points.pack(table.reshape(len(some), -1, 2, points.WIDTH)))
        self._packed = sample.rows, blocks
        return blocks

    def _register(self, network: Topology) -> Indices:
        """Give each link the id that it had before, even with other ports, or else a new one.

        Returns the slot of each arc.
        """
        stored, is_current = db.read_links(self.database)
        by_recency = sorted(range(len(stored)), key=is_current.__getitem__)
        id_of = {stored[n].ends: n for n in by_recency}
        same = match_links((stored[n] for n in reversed(id_of.values())), network.links)
        current = {same[hop].ends: (n, same[hop]) for hop, n in id_of.items() if hop in same}
        new_ids, slots = itertools.count(len(stored)), []
        for link in network.links:
            is_turned = link.ends[::-1] in current
            if not is_turned and link.ends not in current:
                current[link.ends] = next(new_ids), link
            first = 2 * current[link.ends[::-1] if is_turned else link.ends][0]
            slots += [first + is_turned, first + 1 - is_turned]
        self.database.execute("UPDATE links SET is_current = 0")
        rows = [(n, db.link_text(link)) for n, link in current.values()]
        self.database.executemany("REPLACE INTO links VALUES (?, 1, ?)", rows)
        db.write_properties(self.database, network=network.name)
        return np.array(slots, np.intp)

    def _roll_up(self, finer: int, step: int, start: int, pause: Pause) -> None:
        """Store the points of the step that begins at `start`, from those of the finer table."""
        query = f"SELECT key, block FROM {TABLES[finer]} WHERE key >= ? AND key < ?"
        keys = start * KEYS_PER_SECOND, (start + step) * KEYS_PER_SECOND
        blocks: dict[int, list[bytes]] = {}
        found, rows = self.database.execute(query, keys), []
        while some := found.fetchmany(_ROWS_AT_ONCE):
            pause()
            for key, block in some:
                blocks.setdefault(key % KEYS_PER_SECOND, []).append(block)
        for n, own in blocks.items():
            pause()
            rows.append((keys[0] + n, *points.pack(points.roll_up(points.unpack(own))[None])))
        with db.transaction(self.database, writes=True):
            self.database.executemany(f"REPLACE INTO {TABLES[step]} VALUES (?, ?)", sorted(rows))

    def _trim(self) -> None:
        """Delete the oldest rows of the tables that have most outgrown their shares."""
        room = self._limit - 2 * self._log_bytes
        for _ in range(2 * len(_SHARES)):
            pages, free = (
                db.scalar(self.database, f"PRAGMA {x}_count") for x in ("page", "freelist")
            )
            if (excess := (pages - free) * self._page - room) <= 0:
                return
            sizes = {name: self._size(name) for name in _SHARES}
            name = max(sizes, key=lambda name: sizes[name] / _SHARES[name])
            if not self._has_figures:
                name, excess = "incidents", sizes["incidents"] - _SHARES["incidents"] * room
            surplus = sizes[name] - _SHARES[name] * (sum(sizes.values()) - excess)
            if excess <= 0 or not self._delete_oldest(name, min(excess, surplus) + _SLACK * room):
                return

    def _size(self, table: str) -> int:
        column = "fields" if table == "incidents" else "block"
        return int(db.scalar(self.database, f"SELECT total(length({column})) FROM {table}"))

    def _delete_oldest(self, table: str, size: float) -> bool:
        """Delete about this many bytes from a table, and say whether it had any to delete."""
        order, column = ("end", "fields") if table == "incidents" else ("key", "block")
        query = f"SELECT {order}, length({column}) FROM {table} WHERE {order} NOTNULL ORDER BY 1"
        rows, last = self.database.execute(query), None
        while size > 0 and (row := rows.fetchone()):
            last, size = row[0], size - (row[1] or 0)
        rows.close()
        if last is None:
            return False
        kept_from = math.floor(last if table == "incidents" else last / KEYS_PER_SECOND) + 1
        bound = kept_from if table == "incidents" else kept_from * KEYS_PER_SECOND
        self.database.execute(f"DELETE FROM {table} WHERE {order} < ?", (bound,))
        db.write_properties(self.database, **{f"{table}_kept_from": kept_from})
        return True
