"""Excess delay against a baseline, and its direction."""

import random

import numpy as np
import pytest
from scipy.optimize import linprog

from eldm import Samples
from eldm.inference.arrays import incidence
from eldm.inference.linear import asymmetry
from eldm.inference.localization.causes import Symptom, locate
from eldm.inference.parameters import OFFLINE, OUTLIER_SHARE
from eldm.inference.rates import Counts
from tests.support.helpers import World, column, flagged, flow_matrix, network, random_network


@pytest.mark.parametrize(("name", "monitors"), [("abilene-paper", 1), ("sndlib/nobel-eu", 3)])
def test_one_congested_direction_is_found_exactly(name, monitors):
    world = World(name, place=monitors)
    baseline = world.round()
    for arc in range(world.graph.arc_count):
        report = world.solver.solve(world.round(extra_ms={arc: 10}), baseline)
        truth = world.delays + 10 * (np.arange(world.graph.arc_count) == arc)
        assert flagged(report) == {arc: "congested"}
        assert column(report, "delay_ms") == pytest.approx(truth, abs=0.5)
        assert not report.links[arc].ambiguous


def test_three_at_once_and_both_directions():
    world = World("rediris")
    parallel = world.graph.between(world.graph.find("Baleares"), world.graph.find("Cataluna"))[1]
    extra = {parallel: 10, 0: 10, 1: 4, world.arc("Nacional", "Andalucia"): 25}
    report = world.solver.solve(world.round(extra_ms=extra), world.round())
    assert flagged(report).keys() == extra.keys()
    assert {arc: report.links[arc].excess_ms for arc in extra} == pytest.approx(extra, abs=0.5)


def test_a_link_that_got_faster_takes_no_skew_from_a_queue_beside_it():
    world = World("abilene-paper", monitors=("s1",))
    faster, queued = world.arc("s3", "s11"), world.arc("s11", "s10")
    baseline = world.round(extra_ms={faster: 3, faster ^ 1: 3})
    report = world.solver.solve(world.round(extra_ms={queued: 10}), baseline)
    truth = world.delays + 10 * (np.arange(world.graph.arc_count) == queued)
    assert column(report, "delay_ms") == pytest.approx(truth, abs=0.2)


def test_on_a_bridge_the_direction_is_not_guessed():
    world = World(network("a-b b-c c-a c-d"), monitors=("a",))
    report = world.solver.solve(world.round(extra_ms={6: 10}), world.round())
    assert flagged(report) == {6: "congested", 7: "congested"}
    for link in report.links[6:]:
        assert link.ambiguous and "direction unknown" in link.note
        assert (link.excess_ms, link.delay_ms, link.excess_low_ms) == (None, None, 0)
        assert 10 <= link.excess_high_ms < 10.6
        assert link.round_trip_ms == pytest.approx(12, abs=0.2)


@pytest.mark.parametrize("seed", range(30))
def test_the_bounds_hold_all_that_fits_and_little_more(seed):
    rng = random.Random(seed)
    topology = random_network(rng, rng.randint(4, 9), rng.randint(1, 4))
    algorithm = "pfs" if seed % 5 == 0 else "basis"
    world = World(topology, algorithm=algorithm, monitors=tuple(topology.graph.names[:2]))
    arcs, matrix = world.graph.arc_count, flow_matrix(world.plan)
    extra = {arc: rng.choice([5, 10, 20]) for arc in rng.sample(range(arcs), arcs // 3)}
    report = world.solver.solve(world.round(noise_ms=0, extra_ms=extra), world.round(noise_ms=0))
    seen = matrix @ [extra.get(arc, 0) for arc in range(arcs)]
    for unit, link in zip(np.eye(arcs), report.links):
        if link.round_trip_ms is not None:
            low, high = (
                sign * linprog(sign * unit, A_eq=matrix, b_eq=seen).fun for sign in (1, -1)
            )
            assert link.excess_low_ms - 1e-6 <= low and high <= link.excess_high_ms + 1e-6
            if algorithm == "basis":
                assert (link.excess_low_ms, link.excess_high_ms) == pytest.approx(
                    (low, high), abs=0.01
                )


def test_a_quiet_network_raises_no_flag():
    world = World("fattree-4", place=2)
    assert not any(flagged(world.solver.solve(world.round(), world.round())) for _ in range(300))


def test_a_faster_link_blames_no_other():
    world = World("abilene-paper")
    baseline = world.round(extra_ms={world.arc("s2", "s3"): 6})
    report = world.solver.solve(world.round(extra_ms={world.arc("s9", "s8"): 10}), baseline)
    assert flagged(report) == {world.arc("s9", "s8"): "congested"}
    assert "1 link faster" in report.notes[0]


def test_a_fluctuating_queue_is_measured_by_its_mean():
    world = World("abilene-paper")
    arc = world.arc("s2", "s3")
    report = world.solver.solve(world.round(400, queue_ms={arc: 8}), world.round(400))
    assert flagged(report) == {arc: "congested"}
    assert report.links[arc].excess_ms == pytest.approx(8, rel=0.3)


def test_a_fluctuating_queue_shows_in_20_probes_and_lands_on_no_other_link():
    world, found = World("abilene-paper"), 0
    for arc in [*range(world.graph.arc_count)] * 2:
        report = world.solver.solve(world.round(queue_ms={arc: 20}), world.round())
        found += arc in flagged(report)
        others = [link for n, link in enumerate(report.links) if n >> 1 != arc >> 1]
        assert all(link.status == "ok" and (link.excess_ms or 0) < 1 for link in others)
    assert found >= 48


@pytest.mark.parametrize("with_baseline", [True, False])
@pytest.mark.parametrize("ends", [("s3", "s11"), ("s9", "s8")])
def test_bursts_in_a_file_are_congestion(ends, with_baseline):
    world = World("abilene-paper")
    arc, baseline = world.arc(*ends), world.round() if with_baseline else None
    samples = world.round(200, burst_ms={arc: 43}, spikes=0.005)
    report = world.solver.solve(samples, baseline)
    link = report.links[arc]
    assert flagged(report) == {arc: "congested"} and "a queue of" in link.note
    truth = world.delays + 4.6 * (np.arange(world.graph.arc_count) == arc)
    assert column(report, "delay_ms") == pytest.approx(truth, abs=1.3)
    assert np.delete(column(report, "delay_ms") - truth, arc) == pytest.approx(0, abs=0.2)
    if with_baseline:
        assert link.excess_low_ms < 4.6 < link.excess_high_ms
        assert (link.excess_ms, link.excess_p95_ms) == pytest.approx((4.6, 33), rel=0.3)


def test_a_queue_that_starts_midway_has_the_mean_of_the_whole():
    world = World("abilene-paper")
    quiet, slow = world.round(), world.round(extra_ms={8: 20})
    mixed = Samples(
        {flow: times[:15] + slow.rtt_ms[flow][:5] for flow, times in quiet.rtt_ms.items()}
    )
    report = world.solver.solve(mixed, quiet)
    assert flagged(report) == {8: "congested"}
    assert (report.links[8].excess_ms, report.links[8].excess_p95_ms) == pytest.approx(
        (5, 20), abs=0.3
    )


def test_a_flow_that_missed_some_bursts_does_not_move_the_blame_to_the_links_beyond():
    matrix = incidence([[0], [0, 1], [0, 2], *([3, n] for n in range(4, 21))], 21)
    counts = Counts(np.full(20, 200.0), np.array([22.0, 50, 50, *[0] * 17]))
    symptom = Symptom(OUTLIER_SHARE, matrix.sum(axis=1), is_common=True)
    causes = locate(matrix, [counts], symptom, OFFLINE, set()).causes
    assert [cause.columns for cause in causes if cause.proven] == [(0,)] and len(causes) == 3


def test_spikes_everywhere_are_no_queue_anywhere():
    world = World("rediris")
    baseline = world.round(spikes=0.05)
    assert not any(
        flagged(world.solver.solve(world.round(spikes=0.05), baseline)) for _ in range(60)
    )


def test_excess_on_unidentified_links_is_not_passed_over():
    world = World("abilene-paper", algorithm="pfs")
    report = world.solver.solve(world.round(extra_ms={world.arc("s3", "s11"): 10}), world.round())
    assert "no identified link accounts for" in report.notes[0]


def test_rounding_makes_nothing_certain():
    rounds = ([0.5, 16.1, 23.7, 31.1, 31.1], [0.5, 16.1, 13.7, 21.1, 21.1])
    samples = (Samples({f"f{n}": np.array([x]) for n, x in enumerate(r, 1)}) for r in rounds)
    world = World("ring-3", monitors=("s1",))
    healthy = world.solver.solve(*samples).links[world.arc("s3", "s2")]
    assert healthy.status == "ok" or healthy.ambiguous


def test_a_rough_split_finds_the_same_directions_with_less_work(monkeypatch):
    def counted(asymmetry_solver, skew):
        solves.append(1)
        return solve(asymmetry_solver, skew)

    def search(iterations):
        monkeypatch.setattr(asymmetry, "_ROUGH_ITERATIONS", iterations)
        world.solver.solve(samples, quiet)  # so that the baseline's own split is done
        solves.clear()
        links = world.solver.solve(samples, quiet).links
        return len(solves), [(link.status, link.ambiguous) for link in links]

    world, solves, solve = World("germany50"), [], asymmetry.AsymmetrySolver._unobservable
    quiet, samples = world.round(), world.round(extra_ms=dict.fromkeys(range(0, 176, 5), 10))
    monkeypatch.setattr(asymmetry.AsymmetrySolver, "_unobservable", counted)
    (whole, statuses), (rough, rough_statuses) = search(100), search(10)
    assert rough < whole / 2 and rough_statuses == statuses
