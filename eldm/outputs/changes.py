"""The log of the latest alarms that started or ended."""

import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from eldm.inference.link_table import LinkTable
from eldm.inference.report import LinkReport, Status
from eldm.topologies.model import End

MAX_CHANGES = 100
_QUIET = (Status.OK.value, Status.UNIDENTIFIED.value)


class Changes:
    """Keeps the latest changes of status. One thread at a time may `note`, and any may read."""

    def __init__(self) -> None:
        self._alarms: dict[End, tuple[str, bool]] = {}
        self._latest: deque[dict[str, Any]] = deque(maxlen=MAX_CHANGES)
        self.count = 0
        """How many reports have changed some alarm."""
        self.revision = 0
        """How many reports have changed some status, even just between `ok` and `unidentified`."""
        self._unidentified = b""

    def note(self, links: Sequence[LinkReport]) -> None:
        """Compare a report's links with the last report's, and log each alarm that has changed."""
        before, table = self._alarms, LinkTable.of(links)
        alarmed = table.among(~table.has_status(*_QUIET))
        self._alarms = {(x.source, x.source_port): (x.status, x.ambiguous) for x in alarmed}
        unidentified = table.has_status(Status.UNIDENTIFIED).tobytes()
        self.revision += unidentified != self._unidentified or self._alarms != before
        self._unidentified = unidentified
        if not (changed := {end for end, _ in self._alarms.items() ^ before.items()}):
            return
        self.count += 1
        ends = zip(table.column("source"), table.column("source_port"))
        for link in table.among(np.array([end in changed for end in ends], bool)):
            where = {"from": link.source, "from_port": link.source_port, "to": link.target}
            where |= {"from_interface": link.from_interface, "to_interface": link.to_interface}
            what = {"status": link.status, "ambiguous": link.ambiguous}
            self._latest.appendleft({"time": time.time(), **where, **what})

    def latest(self) -> list[dict[str, Any]]:
        """Return the logged changes as JSON data, newest first."""
        return list(self._latest.copy())
