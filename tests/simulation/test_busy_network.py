"""Queues on many links at once, and what the service then says of every link."""

import random

import numpy as np
import pytest

from eldm import PlanOptions, Simulation
from tests.support.helpers import World, column, network
from tests.support.loads import LoadedNetwork

pytestmark = pytest.mark.slow


def watched(steering, shape, share, seconds, seed=0, at_the_start=False):
    loaded = LoadedNetwork("abilene-paper", steering, shape, share, seed)
    if at_the_start:
        loaded.start_load()
    with loaded.net:
        loaded.start_load()
        return loaded.watch(seconds)


@pytest.mark.parametrize("steering", ["tos", "srv6"])
@pytest.mark.parametrize(
    ("shape", "share"), [("mixed", 0.25), ("sawtooth", 0.5), ("light", 0.5), ("exponential", 1)]
)
def test_the_bounds_and_intervals_hold_the_truth(steering, shape, share):
    scores = watched(steering, shape, share, 25 if steering == "tos" else 12)
    assert scores["bounded"][5:].mean() >= 0.99 and scores["in interval"][5:].mean() >= 0.88
    assert np.median(scores["width_ms"][-1]) < 20 and np.median(scores["error_ms"][-1]) < 1.3
    assert scores["blamed"].sum() <= 0.005 * scores["blamed"].size
    assert not scores["passed as ok"][5:].any()


@pytest.mark.parametrize(
    ("steering", "share", "seconds", "at_the_start"),
    [("srv6", 0.5, 10, False), ("srv6", 1, 10, True), ("tos", 0.5, 60, True)],
)
def test_bursts_on_many_directions_are_shown(steering, share, seconds, at_the_start):
    scores = watched(steering, "bursts", share, seconds, 1, at_the_start)
    assert scores["shown"][-1].mean() >= 0.9 and not scores["blamed"].any()
    assert scores["bounded"][5:].mean() >= 0.98  # a few seconds are a small sample


def test_delay_that_is_not_yet_placed_is_said_and_a_long_window_places_it():
    loaded = LoadedNetwork("abilene-paper", "tos", "bursts", 1)
    with loaded.net as net:
        loaded.start_load()
        early, late = net.run(9), net.run(60)
    assert any("not yet placed" in note for note in early.notes)
    unplaced = [x for x in early.links if x.status != "congested"]
    assert unplaced and all(x.status == "unidentified" and x.excess_ms is None for x in unplaced)
    assert all(x.round_trip_ms is not None and x.excess_high_ms > 4.6 for x in unplaced)
    assert {(x.status, x.cause) for x in late.links} == {("congested", "queue")}
    assert 20 < column(late, "window_s").max() < 70


def test_among_several_queues_most_busy_directions_soon_stop_reading_ok_with_no_note():
    shares = []
    for seed in range(3):
        loaded = LoadedNetwork("topozoo/Geant2012", "tos", "bursts", 0.1, seed)
        with loaded.net:
            loaded.start_load()
            scores = loaded.watch(16)
        shares.append(scores["passed as ok"][5:].mean())
        assert scores["bounded"][5:].mean() >= 0.95
    assert np.mean(shares) <= 0.06


def test_the_alarms_end_with_the_load():
    loaded = LoadedNetwork("abilene-paper", "tos", "bursts", 0.5)
    with loaded.net as net:
        loaded.start_load()
        net.run(40)
        for link in net.run(0).links:
            net.clear(link.source, link.target)
        assert {x.status for x in net.run(12).links} == {"ok"}


def test_a_file_from_a_busy_network_has_every_links_mean():
    world = World("abilene-paper")
    queues = dict.fromkeys(random.Random(0).sample(range(28), 20), 3.0)
    report = world.solver.solve(world.round(2000, queue_ms=queues), world.round())
    truth_ms = np.array([queues.get(arc, 0) for arc in range(28)])
    round_trip_ms = np.repeat((world.delays + truth_ms).reshape(-1, 2).sum(axis=1), 2)
    assert column(report, "round_trip_ms") == pytest.approx(round_trip_ms, abs=1.2)
    assert (column(report, "excess_low_ms") <= truth_ms).all()
    assert (column(report, "excess_high_ms") >= truth_ms).all()
    assert all(report.links[arc].status == "congested" for arc in queues)


def test_a_direction_that_holds_some_probes_until_others_overtake_them_is_congested():
    rng = random.Random(0)
    with Simulation("ring-4", PlanOptions(steering="srv6")) as net:
        net.inject("s2", "s3", wait_ms=lambda _now: 120.0 * (rng.random() < 0.1))
        links = [x for x in net.run(40).links if x.status != "ok"]
    assert [(x.source, x.target, x.status) for x in links] == [("s2", "s3", "congested")]
    assert links[0].excess_ms == pytest.approx(12, rel=0.35)


@pytest.mark.parametrize("shape", ["bursts", "exponential"])
def test_traffic_discredits_no_timestamps(shape):
    loaded = LoadedNetwork("abilene-paper", "srv6", shape, 1)
    with loaded.net as net:
        loaded.start_load()
        reports = [net.run(1) for _ in range(20)]
    assert not [note for report in reports for note in report.notes if "timestamps" in note]


@pytest.mark.parametrize("link", [("a", "b"), ("c", "d")], ids=["on a cycle", "a bridge"])
def test_timestamps_give_a_queue_of_100_microseconds_its_size_and_direction(link):
    options = PlanOptions(steering="srv6", monitors=("a",))
    with Simulation(network("a-b b-c c-a c-d"), options, threshold_ms=0.05, noise_ms=0.005) as net:
        net.inject(*link, delay_ms=0.1)
        for seconds in (1, 25):
            (slow,) = [x for x in net.run(seconds).links if x.status != "ok"]
            assert (slow.source, slow.target) == link
            assert slow.excess_ms == pytest.approx(0.1, abs=0.01)


def test_load_that_comes_to_a_whole_network_is_not_diluted_by_the_quiet_before():
    loaded = LoadedNetwork("topozoo/Geant2012", "tos", "bursts", 0.5, seed=1)
    with loaded.net as net:
        loaded.start_load()
        error_ms = column(net.run(20), "round_trip_ms") - loaded.round_trip_ms
    assert -0.6 < error_ms[loaded.excess_ms > 0].mean() < 1.3  # its standard deviation is 0.4
