"""Queues what the service has to record, and writes it without ever holding up the measuring."""

import logging
import sqlite3
import threading
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from itertools import groupby
from pathlib import Path

from eldm.common.errors import InputError
from eldm.common.files import unused_name
from eldm.common.precedence import Pause
from eldm.history import database as db
from eldm.history import points
from eldm.history.writer import Sample, Writer
from eldm.incidents.model import Incident, Maintenance
from eldm.inference.report import Report
from eldm.topologies.model import Topology

_QUEUED_S, _QUEUED_BYTES, _QUEUED_INCIDENTS = 3600, 32_000_000, 10_000
"""The most that waits in memory while the database cannot be written. The oldest is dropped."""
_LONGEST_BACKLOG_S = 12
"""The backlog at which writing becomes urgent. At 10,000 switches, the queue is full at 19 s."""
_LONGEST_GAP_S = 5
"""A report stands for the seconds that the service was too busy to sample, up to this many."""


class Recorder:
    """Any thread may queue samples and incidents. One thread at a time calls `flush`."""

    def __init__(self, path: Path, limit_mb: float) -> None:
        self._path, self._limit_mb = path, limit_mb
        self._writer: Writer | None = None
        self._lock = threading.Lock()
        self._samples: deque[Sample] = deque()
        self._incidents: dict[str, Incident | None] = {}
        self._open: dict[str, Incident] = {}
        self._second: int | None = None
        self._restored: list[Incident] | None = None
        self.maintenance: tuple[Maintenance, ...] = ()
        """The windows that had not ended at the last flush."""
        self.problem: str | None = None
        """Why the last flush failed, if it did."""

    @property
    def is_behind(self) -> bool:
        """Whether so much is queued that it should be written with no pause."""
        return len(self._samples) >= _LONGEST_BACKLOG_S

    def sample(self, now: float, network: Topology, report: Report) -> bool:
        """Queue a report if a new second has begun, and say whether one has."""
        last, self._second = self._second, int(now)
        if (second := int(now)) == last:
            return False
        first = last + 1 if last is not None and 0 < second - last <= _LONGEST_GAP_S else second
        rows = points.sample(report.links)
        with self._lock:
            self._samples += (
                Sample(x, network, report.traffic_class, rows) for x in range(first, second + 1)
            )
            while len(self._samples) > min(_QUEUED_S, _QUEUED_BYTES / max(rows.nbytes, 1) + 1):
                self._samples.popleft()
        return True

    def note(self, changed: Mapping[str, Incident | None]) -> None:
        """Queue the incidents that have changed. None deletes one."""
        with self._lock:
            for key, incident in changed.items():
                self._incidents.pop(key, None)
                self._open.pop(key, None)
                self._incidents[key] = incident
                if incident and incident.end is None:
                    self._open[key] = incident
            while len(self._incidents) > _QUEUED_INCIDENTS:
                del self._incidents[next(iter(self._incidents))]

    def take_restored(self) -> list[Incident]:
        """Return the incidents that an earlier run left open. Each is returned only once."""
        with self._lock:
            restored = self._restored or []
            self._restored = self._restored and []
        return restored

    def flush(self, now: float, pause: Pause = lambda: None) -> None:
        """Write all that is queued, and read the maintenance windows. A failure sets `problem`.

        `pause` is called between steps that take a few milliseconds each.
        """
        try:
            self._flush(now, pause)
            self.problem = None
        except InputError as error:
            self.problem = f"no history is recorded: {error}"
        except (sqlite3.OperationalError, OSError) as error:
            cause = getattr(error, "strerror", error)
            self.problem = f"{self._path}: cannot write it: {cause}; measuring goes on"
        except sqlite3.DatabaseError as error:
            self._set_aside(error)
        except Exception as error:  # whatever someone has done to the file, measuring goes on
            self.problem = f"no history is recorded: {self._path} cannot be used: {error!r}"

    def _flush(self, now: float, pause: Pause) -> None:
        if self._writer and self._writer.is_replaced:
            self.close()
        if not (writer := self._writer):
            self._writer = writer = Writer(self._path, self._limit_mb)
            with self._lock:
                self._incidents = {**self._open, **self._incidents}  # the file may be a new one
        if self._restored is None:
            self._restored = list(db.read_incidents(writer.database, "end IS NULL"))
        self.maintenance = tuple(db.read_maintenance(writer.database, now).values())
        while True:
            with self._lock:
                # One minute at a time, so that a nearly full disk can still take some.
                minutes = groupby(self._samples, lambda sample: sample.second // 60)
                samples = next((list(own) for _, own in minutes), [])
                is_last = len(samples) == len(self._samples)
                incidents = dict(self._incidents)
            if not (samples or incidents):
                return
            writer.write(samples, incidents, pause)
            with self._lock:
                for sample in samples:
                    if self._samples and self._samples[0] is sample:
                        self._samples.popleft()
                queued = self._incidents.items()
                self._incidents = {k: x for k, x in queued if x is not incidents.get(k, ...)}
            if is_last:
                return

    def _set_aside(self, error: sqlite3.DatabaseError) -> None:
        """Rename a damaged database, so that the next flush starts a new one."""
        self.close()
        real = self._path.resolve()
        kept = unused_name(real, "damaged")
        try:
            for suffix in ("-wal", "-shm", ""):
                with suppress(FileNotFoundError):
                    Path(f"{real}{suffix}").rename(f"{kept}{suffix}")
        except OSError as failure:
            self.problem = f"{self._path} is damaged, and cannot be renamed: {failure.strerror}"
            return
        logging.getLogger("eldm").warning(
            "%s is damaged (%s). It was set aside as %s, and a new history begins.",
            *(self._path, error, kept.name),
        )

    def close(self) -> None:
        """Close the database. A later flush opens it again."""
        if writer := self._writer:
            self._writer = None
            with suppress(sqlite3.Error):
                writer.database.close()
