"""Liveness, incidents and their history, in the real service over a simulated network."""

import math
import random
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from eldm import PlanOptions, Simulation
from eldm.monitoring.state import load_state, save_state
from eldm.topologies.routers import with_routers
from tests.support.fake_network import FakeNetwork
from tests.support.helpers import network

pytestmark = pytest.mark.slow

MESH = network("s1-b s1-c b-d c-d d-e b-c")


def simulation(kind, **settings):
    options = PlanOptions(steering="tos" if kind == "tos" else "srv6", monitors=("s1",))
    return Simulation(with_routers(MESH) if kind == "routers" else MESH, options, **settings)


def link(report, source="b", target="d"):
    return next(x for x in report.links if (x.source, x.target) == (source, target))


def incidents(history):
    return history.incidents()["incidents"]


@pytest.mark.parametrize(
    ("kind", "loss", "both"),
    [("tos", 0.85, True), ("tos", 0.95, False), ("srv6", 0.85, True), ("routers", 0.93, False)],
)
def test_a_link_that_loses_most_probes_is_steadily_in_trouble(kind, loss, both):
    with simulation(kind) as net:
        net.inject("b", "d", loss=loss, both=both)
        net.run(4)
        seen = [link(net.run(0.25)) for _ in range(120)]
        assert {x.status for x in seen} <= {"lossy", "down"}
        assert {x.status for x in seen[-40:]} == {"lossy"}
        assert seen[-1].loss == pytest.approx(loss, abs=0.1)
        (incident,) = incidents(net.history)
        assert incident["fault_s"] > 28
        net.clear("b", "d")
        assert {x.status for x in net.run(15).links} == {"ok"}


@pytest.mark.parametrize("kind", ["tos", "routers"])
def test_a_flapping_link_stays_down_and_says_why(kind):
    with simulation(kind) as net:
        seen = []
        for half in range(12):  # after its third failure, the link must stay up for over 10 s
            net.inject("b", "d", down=half % 2 == 0, both=True)
            seen += [link(net.run(0.5)) for _ in range(16)]
        assert {x.status for x in seen[-100:]} == {"down"}
        assert all("flapping" in x.note for x in seen[-100:]) and seen[-1].loss is None
        assert [(x["kind"], x["end"]) for x in incidents(net.history)] == [("flapping", None)]
        assert not net._store.snapshot.problems  # it is up now, so no setting is to be checked


def test_an_overload_that_recurs_every_minute_is_one_incident():
    rng = random.Random(0)

    def wait_ms(now):
        return 0.0 if now % 60 > 45 else math.nan if rng.random() < 0.1 else 30 + 5 * rng.random()

    with simulation("tos") as net:
        net.inject("b", "d", wait_ms=wait_ms)
        net.run(75)
        (incident,) = incidents(net.history)
        assert incident["kind"] == "congestion" and incident["start"] < 10
        blamed = net.history.path("s1", "e", via=["b", "d"], since=10)["blame"]
        assert (blamed["from"], blamed["to"]) == ("b", "d")


@pytest.mark.parametrize("kind", ["tos", "srv6", "routers"])
def test_a_dead_switch_is_one_incident(kind):
    with simulation(kind) as net:
        for neighbour in "bce":
            net.inject("d", neighbour, down=True, both=True)
        net.run(14)
        (incident,) = incidents(net.history)
        assert (incident["kind"], incident["switch"], len(incident["links"])) == (
            "switch_down",
            "d",
            6,
        )


def test_an_accepted_shift_is_a_path_change_and_so_is_the_way_back():
    with simulation("tos", accept_shift_s=5) as net:
        quiet_ms = link(net.run(0)).round_trip_ms
        net.inject("b", "d", delay_ms=10)
        net.run(15)
        net.clear("b", "d")
        net.run(5)
        found = [(x["kind"], x["before_ms"], x["after_ms"]) for x in incidents(net.history)]
        low, high = (pytest.approx(quiet_ms + x, abs=0.3) for x in (0, 10))
        assert found == [("path_change", high, low), ("path_change", low, high)]


def test_the_excess_of_a_path_over_a_bridge_is_known_though_its_direction_is_not():
    with simulation("tos") as net:
        net.inject("d", "e", delay_ms=10)
        net.run(8)
        found = net.history.path("s1", "e")
        assert found["excess_ms"] == pytest.approx(10, abs=0.5) and found["blame"]["ambiguous"]
        assert "ambiguous" in incidents(net.history)[0]["summary"]


def test_incidents_outlive_a_restart_with_their_ids_and_starts(tmp_path):
    world = FakeNetwork(MESH, tmp_path)
    world.start()
    world.delays_ms[world.arc("s1", "c")] += 10
    world.unreachable, world.loss = {"e"}, {world.arc("b", "d"): 0.9}
    world.run(20)
    before = {x["id"]: (x["kind"], x["start"]) for x in incidents(world.store.history)}
    assert sorted(kind for kind, _ in before.values()) == ["congestion", "loss", "switch_down"]
    world.start(seconds=0)
    for _ in range(20):
        shown = world.store.snapshot.incidents
        assert {x.id: (x.kind, round(x.start, 6)) for x in shown if x.end is None} == before
        world.run(1)
    assert all(x["last_seen"] > world.now - 3 for x in incidents(world.store.history))


def test_a_dead_agent_is_one_incident_of_the_monitor(tmp_path):
    world = FakeNetwork(MESH, tmp_path)
    world.start()
    world.absent_agents = {"s1"}
    world.run(30)
    assert [(x["kind"], x["agent"]) for x in incidents(world.store.history)] == [("monitor", "s1")]


def test_measuring_goes_on_while_the_database_is_locked(tmp_path, monkeypatch):
    monkeypatch.setattr("eldm.history.database._BUSY_S", 0)
    world = FakeNetwork(MESH, tmp_path)
    world.start()
    with closing(sqlite3.connect(tmp_path / "state.history.sqlite")) as other:
        other.execute("BEGIN EXCLUSIVE")
        world.delays_ms[0] += 10
        assert world.run(15) == {0: "congested"} and "locked" in world.store.snapshot.problems[0]
    world.run(2)
    assert {x["component"] for x in incidents(world.store.history)} == {None, "storage"}
    assert world.store.history.link("s1", "b")["summary"]["seconds"]["congested"] >= 15


def test_a_link_under_maintenance_is_still_measured_and_recorded():
    with simulation("tos") as net:
        net.history.start_maintenance("d", "b", duration="10s")
        net.run(2)
        net.inject("b", "d", delay_ms=10)
        assert link(net.run(6)).status == "congested"
        assert [(x["in_maintenance"], x["fault_s"]) for x in incidents(net.history)] == [(True, 0)]
        net.run(6)
        assert incidents(net.history)[0]["fault_s"] == pytest.approx(3.5, abs=1)


def rebooted(world):
    """Give every port another number, as a reboot may, with the parallel links' swapped."""
    links = (replace(x, a_port=9 - x.a_port, b_port=9 - x.b_port) for x in world.network.links)
    world.network = replace(world.network, links=tuple(links))
    world.graph = world.timeline.graph = world.network.graph


@pytest.mark.parametrize("how", ["restart", "reload", "state of 1.1"])
def test_a_standing_fault_survives_new_port_numbers(tmp_path, how):
    topology = with_routers(network("s1-b b-c b-c c-s1"))
    topology = replace(
        topology,
        links=tuple(replace(x, a_port=x.a_port + 1, b_port=x.b_port + 1) for x in topology.links),
    )
    world = FakeNetwork(topology, tmp_path)
    world.delays_ms[4] += 3
    world.start(steering="srv6")
    world.delays_ms[2] += 10
    assert world.run(3) == {2: "congested"}
    rebooted(world)
    if how == "state of 1.1":
        save_state(replace(load_state(world.state_file), links=()), world.state_file)
        world.state_file.write_text(world.state_file.read_text().replace(', "links": []}', "}"))
    if how == "reload":
        world.loop.reload(
            world.network,
            PlanOptions(tos=(0,), steering="srv6"),
            lambda: world.loop._backend.relist(world.network, None),
        )
    else:
        world.start(steering="srv6", seconds=0)
    assert world.run(12).keys() - {3} == {2}
    assert world.link(2).round_trip_excess_ms == pytest.approx(10, abs=0.3)
    assert [x["kind"] for x in incidents(world.store.history)] == ["congestion"]
