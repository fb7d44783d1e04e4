"""Seeded simulations must give the reports that are stored in reports.json.gz.

This is a characterisation test: it shows that a refactoring has changed no result, and says
nothing about whether the results are right. After a change that is meant to alter them, record
them again with `ELDM_RECORD=1 .venv/bin/pytest -k recorded_report`.
"""

import gzip
import json
import math
import os
import random
from pathlib import Path

import pytest

from eldm import load_topology
from eldm.emulation.simulator import queueing
from eldm.emulation.simulator.oscillators import oscillators
from eldm.topologies.routers import with_routers
from tests.support.fake_network import START_S, FakeNetwork
from tests.support.helpers import World

RECORDED = Path(__file__).parent / "reports.json.gz"
METHODS = ("tos", "srv6", "routers")


def network_and_options(method, name):
    topology = load_topology(name)
    options = {} if method == "tos" else {"steering": "srv6"}
    return with_routers(topology) if method == "routers" else topology, options


def reports_from_files(method, _folder):
    """Rounds of samples on a network with bridges, each solved against a quiet baseline."""
    topology, options = network_and_options(method, "rediris")
    world = World(topology, seed=1, place=2, **options)
    bridge, quiet = world.arc("Nacional", "Madrid"), world.round(50)
    for faults in (
        {},
        {"extra_ms": {bridge: 10, 7: 4}, "spikes": 0.01},
        {"burst_ms": {12: 43}, "queue_ms": {21: 5}},
        {"loss": {9: 0.05, 30: 1}},
    ):
        yield world.solver.solve(world.round(120, **faults), quiet).to_dict()


def reports_of_the_service(method, folder):
    """Each report of the monitoring service, as faults come and go."""
    topology, options = network_and_options(method, "abilene-paper")
    world, reports = FakeNetwork(topology, folder), []
    trunk, leaf, other = world.arc("s3", "s11"), world.arc("s9", "s8"), world.arc("s4", "s5")
    world.spikes = 0.005
    world.start(seconds=0, **options)
    clocks = world.timeline.clocks
    if method == "srv6":
        clocks |= zip(world.graph.names, oscillators(len(world.graph.names), 100, 1, seed=2))

    def note():
        report = world.store.snapshot.report.to_dict()
        reports.append({"time_s": round(world.now - START_S, 3), **report})

    def run(seconds, queues=(), loss=(), cut=()):
        world.queues, world.loss, world.cut = dict(queues), dict(loss), set(cut)
        until = world.now + seconds
        while world.now < until:
            world.loop.round(note)

    run(6)
    run(3, queues={trunk: queueing.constant(10)})
    run(6, queues={leaf: queueing.bursty(43, random.Random(3))})
    run(8, loss={other: 0.1})
    run(4, cut={trunk, trunk ^ 1})
    clocks["s7"] = lambda _now: math.nan  # this switch stops writing timestamps
    run(6)
    return reports


def assert_same(actual, recorded, where):
    """Figures may differ in their last digits between builds of NumPy, and nothing else may."""
    if isinstance(recorded, dict):
        assert list(actual) == list(recorded), where
        for key, value in recorded.items():
            assert_same(actual[key], value, f"{where}.{key}")
    elif isinstance(recorded, list):
        for position, pair in enumerate(zip(actual, recorded)):
            assert_same(*pair, f"{where}[{position}]")
        assert len(actual) == len(recorded), where
    elif isinstance(recorded, float):
        assert actual is not None and math.isclose(actual, recorded, abs_tol=2e-4), where
    else:
        assert actual == recorded, where


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scenario", [reports_from_files, reports_of_the_service])
def test_the_recorded_reports_are_reproduced(scenario, method, tmp_path):
    name, reports = f"{scenario.__name__}/{method}", list(scenario(method, tmp_path))
    recorded = json.loads(gzip.decompress(RECORDED.read_bytes())) if RECORDED.exists() else {}
    if os.environ.get("ELDM_RECORD"):
        recorded[name] = json.loads(json.dumps(reports), parse_float=lambda x: round(float(x), 4))
        RECORDED.write_bytes(gzip.compress(json.dumps(recorded).encode(), mtime=0))
    statuses = {link["status"] for report in reports for link in report["links"]}
    assert statuses >= {"ok", "congested", "lossy", "down"}
    assert_same(reports, recorded[name], name)
