"""`eldm.Simulation`, as a script would use it."""

import gc
import math
from dataclasses import replace

import pytest

import eldm
from eldm import PlanOptions, Simulation, load_topology
from eldm.topologies.model import Monitor
from eldm.topologies.routers import with_labels, with_routers


def link(report, source, target):
    return next(x for x in report.links if (x.source, x.target) == (source, target))


def troubled(report):
    return {(x.source, x.target): x.status for x in report.links if x.status != "ok"}


@pytest.mark.parametrize("kind", ["tos", "srv6", "routers"])
def test_each_kind_of_fault_shows_and_clears(kind):
    topology = eldm.load_topology("abilene")
    topology = with_routers(topology) if kind == "routers" else topology
    options = eldm.PlanOptions(steering="srv6") if kind == "srv6" else None
    there, back = ("Denver", "Seattle"), ("Seattle", "Denver")
    with eldm.Simulation(topology, options, seed=1) as net:
        assert all(x.status == "ok" and x.excess_ms < 0.1 for x in net.run(0).links)
        for fault, expected in (
            ({"delay_ms": 10}, {there: "congested"}),
            ({"bursts_ms": 43}, {there: "congested"}),
            ({"loss": 0.3}, {there: "lossy"}),
            ({"down": True, "both": True}, {there: "down", back: "down"}),
        ):
            net.inject(*there, **fault)
            assert troubled(net.run(7)) == expected
            net.clear(*there)
            assert not troubled(net.run(8))


def test_faults_of_different_kinds_add_up_and_one_of_the_same_kind_replaces():
    with eldm.Simulation("ring-4") as net:
        net.inject("s1", "s2", delay_ms=20)
        net.inject("s1", "s2", delay_ms=4)
        net.inject("s1", "s2", wait_ms=lambda _now: 3)
        net.inject("s2", "s1", delay_ms=2)
        assert link(net.run(2), "s1", "s2").excess_ms == pytest.approx(7, abs=0.1)
        net.clear("s1", "s2")
        assert troubled(net.run(3)) == {("s2", "s1"): "congested"}


@pytest.mark.parametrize("steering", ["tos", "srv6"])
def test_a_function_of_the_time_delays_and_loses_probes(steering):
    with eldm.Simulation("ring-4", eldm.PlanOptions(steering=steering)) as net:
        start = net.now
        net.inject("s2", "s3", wait_ms=lambda now: 5.0 * (now > start + 2))
        assert not troubled(net.run(2))
        assert troubled(net.run(1)) == {("s2", "s3"): "congested"}
        net.inject("s2", "s3", wait_ms=lambda _now: math.nan)
        assert link(net.run(3), "s2", "s3").status == "down"


def test_time_is_exact_and_the_steps_in_which_it_passes_change_nothing():
    reports = []
    for seed, steps in ((3, 1), (3, 700), (4, 1)):
        with eldm.Simulation("ring-5", seed=seed) as net:
            start = net.now
            net.inject("s1", "s2", bursts_ms=43)
            reports += [[net.run(7 / steps) for _ in range(steps)][-1]]
            assert net.now == pytest.approx(start + 7, abs=1e-9)
    assert reports[0] == reports[1] != reports[2]


def test_the_settings_and_the_options_reach_the_service(tmp_path):
    (path := tmp_path / "net.csv").write_text("from,to,delay_ms\na,b,3\nb,c,4\nc,a,5\n")
    with eldm.Simulation(path, eldm.PlanOptions(place=2), threshold_ms=5) as net:
        net.inject("a", "b", delay_ms=3)
        net.inject("b", "c", delay_ms=8)
        report = net.run(2)
    assert troubled(report) == {("b", "c"): "congested"}
    assert link(report, "a", "b").round_trip_ms == pytest.approx(9, abs=0.1)


def test_the_process_is_left_as_it_was():
    before = gc.get_threshold()
    with eldm.Simulation("ring-3"):
        assert gc.get_threshold() == before


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({}, "say what to inject"),
        ({"delay_ms": -2}, "on a link of 1 ms, must be at least -1"),
        ({"loss": 5}, "must be at most 1"),
        ({"bursts_ms": "many"}, "must be a number"),
        ({"wait_ms": 3}, "must be a function"),
    ],
)
def test_a_bad_fault_is_refused(fault, message):
    with pytest.raises(eldm.InputError, match=message):
        eldm.Simulation("ring-3").inject("s1", "s2", **fault)


def test_misuse_has_clear_errors():
    with pytest.raises(eldm.InputError, match="loss threshold"):
        eldm.Simulation("ring-3", loss_threshold=2)
    net = eldm.Simulation("ring-4")
    with pytest.raises(eldm.InputError, match="no link joins"):
        net.clear("s1", "s3")
    with pytest.raises(eldm.EldmError, match="not running"):
        net.run(1)
    with net:
        net.inject("s1", "s2", wait_ms=lambda _now: None)
        with pytest.raises(eldm.InputError, match="the result of wait_ms"):
            net.run(1)
    with pytest.raises(eldm.EldmError, match="only once"), net:
        pass


def test_a_later_injection_on_one_direction_does_not_keep_clear_from_the_other():
    with eldm.Simulation("ring-3") as net:
        net.inject("s2", "s3", delay_ms=10, both=True)
        net.inject("s2", "s3", loss=0)
        net.clear("s2", "s3")
        assert {link.status for link in net.run(1).links} == {"ok"}


@pytest.mark.parametrize("address", [None, "fd00::1"])
def test_labels_find_delay_and_a_cut_as_tos_does(address):
    topology = replace(
        with_labels(load_topology("abilene")), monitors=(Monitor("Denver", None, address),)
    )
    for given in (topology, "abilene"):
        with Simulation(given, PlanOptions(steering="mpls")) as net:
            net.inject("Denver", "Seattle", delay_ms=10)
            net.inject("Houston", "Atlanta", down=True, both=True)
            odd = {(x.source, x.target): x for x in net.run(8).links if x.status != "ok"}
            assert {ends: x.status for ends, x in odd.items()} == {
                ("Denver", "Seattle"): "congested",
                ("Houston", "Atlanta"): "down",
                ("Atlanta", "Houston"): "down",
            }
            assert odd["Denver", "Seattle"].excess_ms == pytest.approx(10, abs=0.2)
