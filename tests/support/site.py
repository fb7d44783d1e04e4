"""ELDM's HTTP server, showing the reports of a simulated network."""

import math
import time
import urllib.error
import urllib.parse
import urllib.request
from dataclasses import replace

import pytest

from eldm.outputs.store import Snapshot, SnapshotStore
from eldm.outputs.web import serving
from eldm.topologies.named import from_pairs
from tests.support.helpers import World

HOSTILE = '<img src=x onerror="document.title=\'hacked\'"> \\ "q" & {x}'


class Site:
    def __init__(self, topology):
        self.world, self.store = World(topology), SnapshotStore("test")
        self._baseline = self.world.round()

    def show(self, **conditions):
        report = self.world.solver.solve(self.world.round(**conditions), self._baseline)
        switches, monitors = (
            self.world.topology.switches,
            tuple(self.world.plan.topology.monitor_at),
        )
        roles = {switch.name: "primary" for switch in switches}
        links = tuple(replace(link, age_s=0.1, switch_ms=0.1) for link in report.links)
        shown = replace(report, links=links), switches, monitors, roles, {"a": True}
        self.store.publish(Snapshot(*shown, (), time.time(), math.inf))
        self.store.record()

    def expire(self):
        self.store.snapshot = replace(self.store.snapshot, expires=0)


@pytest.fixture
def site():
    made = Site(from_pairs("test", [("a", "b"), ("b", HOSTILE), (HOSTILE, "a"), ("a", "b")]))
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
