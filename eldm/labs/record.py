"""The record of a run of a lab or a simulation: its reports, its injections and its samples."""

import math
import pickle
import tempfile
import threading
import weakref
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from itertools import chain
from operator import itemgetter
from typing import Any

from eldm.inference.link_table import LinkTable
from eldm.inference.report import JSON_NAMES, LinkReport, Report
from eldm.monitoring.probing.samples import Sample, SampleCollector
from eldm.planner.model import Plan

Row = dict[str, Any]

_LINK_COLUMNS = [JSON_NAMES.get(field.name, field.name) for field in fields(LinkReport)]
_SAMPLE_COLUMNS = ("time_s", "flow", "path", "rtt_ms", "stamps_ms", "transit_ms")


class _Spool:
    """A list of chunks that is kept in a nameless temporary file, so that memory does not grow."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  (the finalizer closes it)
        self._sizes: list[int] = []
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def append(self, chunk: object) -> None:
        data = zlib.compress(pickle.dumps(chunk), 1)
        with self._lock:
            self._file.write(data)
            self._sizes.append(len(data))

    def __iter__(self) -> Iterator[Any]:
        with self._lock:
            self._file.seek(0)
            chunks = [self._file.read(size) for size in self._sizes]
        return (pickle.loads(zlib.decompress(chunk)) for chunk in chunks)


class Record:
    """What happened in a `Lab` or a `Simulation`. Get it as `net.record`, also after the run.

    Each method returns a list of rows, which `pandas.DataFrame` takes as it is. `time_s` is on the
    clock of `net.now`.

    Attributes:
        baseline_learned_s: When every measured link first had a baseline, or None.
    """

    def __init__(self, time_of: Callable[[float], float]) -> None:
        """`time_of` converts a time on the service's monotonic clock to one of the record's."""
        self.baseline_learned_s: float | None = None
        self.collector = SampleCollector(self._add_samples)
        self._time_of = time_of
        self._reports, self._samples = _Spool(), _Spool()
        self._injections: list[Row] = []
        self._latest: object = None

    def reports(self) -> list[Row]:
        """Return a row for each direction of each report that differed from the one before.

        An injection of delay repeats the latest report, so that the truth changes at once.

        A row has `time_s`, the fields of a link in a report's JSON, and `configured_ms`. That is
        the direction's true delay at the time, with any `delay_ms` and without any queue.
        """
        return [
            {"time_s": time_s, **dict(zip(_LINK_COLUMNS, link)), "configured_ms": true_ms}
            for time_s, links, delays_ms in sorted(self._reports, key=itemgetter(0))
            for link, true_ms in zip(links, delays_ms)
        ]

    def injections(self) -> list[Row]:
        """Return a row for each direction of each `inject` and `clear`, and for traffic.

        `action` names the method. The row has all the faults that the direction has after it.
        """
        return [dict(row) for row in self._injections]

    def samples(self) -> list[Row]:
        """Return a row for each probe, with the `flow`, its `path`, and `rtt_ms` or None if lost.

        `time_s` is when it was sent. A probe with IOAM timestamps has `stamps_ms` and `transit_ms`.
        """
        with self.collector.lock:
            chunks = [*self._samples, self._rows(self.collector.held())]
        return [dict(zip(_SAMPLE_COLUMNS, x)) for x in sorted(chain(*chunks), key=itemgetter(0))]

    def add_report(self, time_s: float, report: Report, delays_ms: Sequence[float]) -> None:
        """Record a report, with the true delay of each of its directions."""
        links = LinkTable.of(report.links).rows()
        if links and (links, delays_ms) != self._latest:
            self._latest = links, delays_ms
            self._reports.append((time_s, links, delays_ms))

    def add_injection(self, row: Row) -> None:
        """Record a change that the experiment made."""
        self._injections.append(row)

    def _add_samples(self, _plan: Plan, samples: Sequence[Sample]) -> None:
        self._samples.append(self._rows(samples))

    def _rows(self, samples: Sequence[Sample]) -> list[tuple[Any, ...]]:
        flows = {id(sample.flow): sample.flow for sample in samples}
        names = {key: (flow.id, ">".join(flow.path)) for key, flow in flows.items()}
        return [
            (
                self._time_of(x.sent_at),
                *names[id(x.flow)],
                None if math.isnan(x.rtt_ms) else x.rtt_ms,
                *((list(x.trace.stamps_ms), list(x.trace.transit_ms)) if x.trace else (None, None)),
            )
            for x in samples
        ]
