"""Saves a running service's samples, with their plans, as files that `eldm solve` reads."""

import itertools
import logging
import math
from collections.abc import Sequence
from pathlib import Path

from eldm.common.errors import EldmError
from eldm.common.files import MIB, make_folder
from eldm.common.tabular.spreadsheets import format_csv
from eldm.inference.samples.model import TRACE_COLUMNS, trace_cells
from eldm.monitoring.probing.samples import Sample
from eldm.outputs.journal import Journal
from eldm.planner.model import Plan
from eldm.planner.planfile import save_plan

_MAX_BYTES = 100 * MIB
"""A file is left at this size, so that it stays within the limit of the samples' reader."""
log = logging.getLogger("eldm")


class SampleFiles:
    """Writes plan.json and samples.csv, then plan-2.json and samples-2.csv, and so on.

    A new pair begins when the plan changes or the file is full. No existing file is overwritten.
    `unix_offset_s` is what to add to the monotonic clock for a Unix time.
    """

    def __init__(self, folder: Path, unix_offset_s: float) -> None:
        self._folder, self._offset_s = make_folder(folder), unix_offset_s
        self._plan: Plan | None = None
        self._file: Journal | None = None
        self._size = 0
        self._failure = ""

    def add(self, plan: Plan, samples: Sequence[Sample]) -> None:
        """Append samples of one plan. A full disk loses them, and is reported once."""
        if not self._file or plan != self._plan or self._size > _MAX_BYTES:
            self._begin(plan)
        width = 2 + (len(TRACE_COLUMNS) if plan.method.uses_ioam else 1)
        header = ("flow", "rtt_ms", *TRACE_COLUMNS)[:width]
        text = format_csv(header, (self._row(sample)[:width] for sample in samples))
        data = (text.partition("\n")[2] if self._size else text).encode()
        if self._file and self._file.append(data):
            self._size += len(data)

    def _row(self, sample: Sample) -> tuple[object, ...]:
        rtt_ms = "lost" if math.isnan(sample.rtt_ms) else sample.rtt_ms
        sent_s = f"{sample.sent_at + self._offset_s:.6f}"
        return sample.flow.id, rtt_ms, sent_s, *trace_cells(sample.trace)[1:]

    def _begin(self, plan: Plan) -> None:
        endings = (f"-{n}" * (n > 1) for n in itertools.count(1))
        pairs = (
            (self._folder / f"plan{x}.json", self._folder / f"samples{x}.csv") for x in endings
        )
        self._plan, self._file, self._size = plan, None, 0
        try:
            plan_path, samples_path = next(x for x in pairs if not any(map(Path.exists, x)))
            save_plan(plan, plan_path)
            self._file = Journal(str(samples_path), "samples")
        except (EldmError, OSError) as error:
            if not self._failure:
                log.warning("%s; samples are left out until that ends", error)
            self._failure = str(error)
        else:
            self._failure = ""
            log.info("saving samples; to solve them: eldm solve %s %s", plan_path, samples_path)
