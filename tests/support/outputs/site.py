"""ELDM's HTTP server, showing the reports of a simulated network."""

import math
import time
import urllib.error
import urllib.parse
import urllib.request
from dataclasses import replace

import pytest

from eldm import History
from eldm.history.recorder import Recorder
from eldm.incidents.faults import Observation
from eldm.incidents.tracker import Tracker
from eldm.outputs.server.web import serving
from eldm.outputs.store import Snapshot, SnapshotStore
from eldm.topologies.named import from_pairs
from tests.support.helpers import World

HOSTILE = '<img src=x onerror="document.title=\'hacked\'"> \\ "q" & {x}'


class Site:
    def __init__(self, topology, folder):
        self.world, self.store = World(topology), SnapshotStore("test")
        self._baseline, self._now = self.world.round(), time.time()
        self._recorder = Recorder(folder / "test.history.sqlite", 250)
        self.store.history = History(folder / "test.history.sqlite", clock=lambda: self._now)
        self._tracker, self.problems = Tracker(), ()
        self._tracker.follow(self.world.topology)

    def show(self, **conditions):
        report = self.world.solver.solve(self.world.round(**conditions), self._baseline)
        switches, monitors = (
            self.world.topology.switches,
            tuple(self.world.plan.topology.monitor_at),
        )
        roles = {switch.name: "primary" for switch in switches}
        links = tuple(replace(link, age_s=0.1, switch_ms=0.1) for link in report.links)
        shown = replace(report, links=links), switches, monitors, roles, {"a": True}
        for _ in range(40):
            self._now += 1
            self._tracker.update(Observation(links, monitors), self._now, self._now)
        self._recorder.note(self._tracker.take_changes())
        self._recorder.sample(self._now, self.world.topology, shown[0])
        self._recorder.flush(self._now)
        snapshot = Snapshot(*shown, self.problems, time.time(), math.inf)
        self.store.publish(replace(snapshot, incidents=self._tracker.incidents()))

    def expire(self):
        self.store.snapshot = replace(self.store.snapshot, expires=0)


@pytest.fixture
def site(tmp_path):
    made = Site(
        from_pairs("test", [("a", "b"), ("b", HOSTILE), (HOSTILE, "a"), ("a", "b")]), tmp_path
    )
    made.show()
    made.show(extra_ms={2: 10})
    with serving(made.store, "127.0.0.1:0") as made.url:
        yield made


def status_of(url, **options):
    try:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(urllib.request.Request(url, **options)) as response:
            return response.status
    except urllib.error.HTTPError as error:
        with error:
            return error.code
