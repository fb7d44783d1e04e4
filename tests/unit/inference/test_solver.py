"""Round trips and their errors, solved from files of samples."""

import random

import numpy as np
import pytest
from scipy.optimize import minimize

from eldm import InputError, LinkReport, Samples, Solver, SwarmOptions, load_topology, solve
from eldm.inference.arrays import incidence
from eldm.inference.linear import flows
from eldm.inference.pso import swarm
from tests.support.helpers import World, column, flagged, flow_matrix, network, random_network, rank


def random_world(seed, symmetric=True, **options):
    rng = random.Random(seed)
    topology = random_network(rng, rng.randint(4, 12), rng.randint(1, 8))
    delays = np.random.default_rng(seed).uniform(0, 9, 2 * len(topology.links))
    delays = np.repeat(delays[::2], 2) if symmetric else delays
    monitors = tuple(rng.sample(topology.graph.names, rng.randint(1, 3)))
    return World(topology, seed, delays, monitors=monitors, **options)


def with_flow(samples, flow, times):
    return Samples({**samples.rtt_ms, flow: times})


@pytest.mark.parametrize("method", ["robust", "pso"])
@pytest.mark.parametrize("seed", range(10))
def test_symmetric_delays_are_exact_without_noise(seed, method):
    world = random_world(seed, host_to_host=seed % 2, min_flows=1 + seed % 3)
    report = solve(world.plan, world.round(noise_ms=0), method=method)
    assert column(report, "delay_ms") == pytest.approx(world.delays, abs=1e-6)
    assert not flagged(report)


@pytest.mark.parametrize("seed", range(30))
def test_exactly_the_determined_round_trips_are_reported(seed):
    world = random_world(seed, symmetric=False, algorithm=("basis", "pfs", "ilp")[seed % 3])
    loops = [flow for flow in world.plan.flows if flow.ports]
    absent = {flow.id for flow in random.Random(seed).sample(loops, seed % 4 * len(loops) // 8)}
    samples = {k: v for k, v in world.round(noise_ms=0).rtt_ms.items() if k not in absent}
    report = world.solver.solve(Samples(samples))
    matrix = flow_matrix(world.plan)[[flow.id not in absent for flow in loops]]
    for arc, link in enumerate(report.links):
        both = np.isin(range(world.graph.arc_count), [arc, arc ^ 1])
        if rank(np.vstack([matrix, both])) == rank(matrix):
            assert link.round_trip_ms == pytest.approx(world.delays[both].sum(), abs=1e-6)
            assert link.delay_ms >= 0
        else:
            assert link.status == "unidentified"
            assert {link.round_trip_ms, link.delay_ms, link.stderr_ms, link.loss} == {None}


@pytest.mark.parametrize("seed", range(8))
def test_the_split_is_the_least_asymmetric_one_with_no_negative_delay(seed):
    world = random_world(seed, symmetric=False)
    world = World(world.topology, delays=world.delays**3 / 20)  # lopsided, so that limits bind
    matrix = flow_matrix(world.plan)
    best = minimize(
        lambda x: ((x[::2] - x[1::2]) ** 2).sum() / 100,
        world.delays,
        bounds=[(0, None)] * len(world.delays),
        constraints={"type": "eq", "fun": lambda x: matrix @ (x - world.delays)},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    report = world.solver.solve(world.round(noise_ms=0))
    assert column(report, "delay_ms") == pytest.approx(best.x, abs=0.02)


def test_with_no_calibration_the_monitors_links_are_unknown():
    world = World("abilene-paper")
    report = world.solver.solve(with_flow(world.round(), "f1", []))
    assert report.links[world.arc("s1", "s2")].round_trip_ms is None
    assert report.links[world.arc("s2", "s3")].round_trip_ms == pytest.approx(6, abs=0.2)


@pytest.mark.parametrize("noise", ["normal", "exponential"])
@pytest.mark.parametrize("min_flows", [1, 3])
def test_intervals_hold_the_truth_95_times_in_100(noise, min_flows):
    world, rng = World("sndlib/polska", min_flows=min_flows), np.random.default_rng(0)
    exact, held = world.round(noise_ms=0).rtt_ms, []
    for _ in range(100):
        draw = {k: (v + getattr(rng, noise)(scale=0.1, size=20)).tolist() for k, v in exact.items()}
        report = world.solver.solve(Samples(draw))
        error = abs(column(report, "round_trip_ms") - 2 * world.delays)
        held.append(error <= 1.96 * column(report, "stderr_ms"))
    assert 0.90 <= np.mean(held) <= 0.99


def test_spikes_move_nothing():
    world = World("rediris")
    for _ in range(30):
        report = world.solver.solve(world.round(spikes=0.05))
        assert column(report, "delay_ms") == pytest.approx(world.delays, abs=0.2)


def test_one_sample_a_flow_gives_no_error_bars():
    world = World("ring-4")
    report = world.solver.solve(world.round(probes=1, noise_ms=0))
    assert {link.stderr_ms for link in report.links} == {None}
    assert column(report, "delay_ms") == pytest.approx(1)


@pytest.mark.parametrize("probes", [1, 20])
def test_a_contradicting_flow_is_named_and_does_no_harm(probes):
    world = World("sndlib/polska", min_flows=6, place=2)
    samples, named = world.round(probes, noise_ms=0.01), 0
    for flow in world.plan.flows[5::4]:
        late = [time + 8 for time in samples.rtt_ms[flow.id]]
        report = world.solver.solve(with_flow(samples, flow.id, late))
        if report.contradicting_flows == ((flow.id,),):
            named += 1
            assert column(report, "round_trip_ms") == pytest.approx(2 * world.delays, abs=0.1)
        else:
            assert all(flow.id in group for group in report.contradicting_flows)
    assert named >= 8


def test_flows_that_check_only_each_other_are_all_named():
    world = World(network("a-b"), algorithm="pfs", stop="all", monitors=("a", "b"))
    samples = world.round()
    report = world.solver.solve(with_flow(samples, "f3", [x + 8 for x in samples.rtt_ms["f3"]]))
    assert report.contradicting_flows == (("f1", "f2", "f3", "f4"),)
    assert abs(report.links[0].round_trip_ms - 2) < 1.96 * report.links[0].stderr_ms


def test_a_large_plan_with_spare_flows_finds_its_contradiction():
    world = World("gabriel/400/0", min_flows=2, place=3)
    samples, flow = world.round(), world.plan.flows[-1].id
    report = world.solver.solve(with_flow(samples, flow, [x + 30 for x in samples.rtt_ms[flow]]))
    assert flow in report.contradicting_flows[0]


def test_an_impossible_delay_is_not_printed():
    world = World(network("a-b b-c"), monitors=("a",))
    report = world.solver.solve(Samples({"f1": [0.1] * 5, "f2": [9.0] * 5, "f3": [4.0] * 5}))
    assert report.links[2].round_trip_ms is None and "negative" in report.links[2].note


def test_jitter_appears_only_where_it_stands_out():
    world = World("abilene-paper")
    arc = world.arc("s3", "s11")
    report = world.solver.solve(world.round(probes=300, queue_ms={arc: 2}))
    assert {n for n, link in enumerate(report.links) if link.jitter_ms} == {arc, arc ^ 1}
    assert report.links[arc].jitter_ms == pytest.approx(2, rel=0.3)


def test_a_plan_is_factorised_once(monkeypatch):
    built, real = [], flows.System
    monkeypatch.setattr(flows, "System", lambda *given: built.append(1) or real(*given))
    world = World("rediris")
    for _ in range(5):
        world.solver.solve(world.round(extra_ms={0: 10}), world.round())
    assert len(built) == 1


def test_nothing_answers():
    world = World("ring-4")
    for samples in (Samples({}), Samples({flow.id: [None] * 20 for flow in world.plan.flows})):
        report = world.solver.solve(samples, samples)
        assert set(flagged(report).values()) == {"unidentified"}
    assert "access link" in report.notes[0]


@pytest.mark.parametrize(
    "times", [{"f99": [1.0]}, {"f1": ["x"]}, {"f1": 1.0}, {"f1": [-1.0]}, {"f1": [float("inf")]}]
)
def test_the_api_refuses_bad_samples(times):
    with pytest.raises(InputError):
        World("ring-4").solver.solve(Samples(times))


def test_the_solver_is_given_no_configured_delays():
    report = Solver(load_topology("abilene-paper")).solve(Samples({}))
    assert {link.delay_ms for link in report.links} == {None}


@pytest.mark.parametrize(
    ("count", "mean", "worst"),
    [(1, 2.61, 7.20), (2, 2.29, 6.77), (3, 0.71, 3.50), (4, 0.14, 1.00), (5, 0, 0)],
)
def test_the_raw_swarm_has_the_authors_error(count, mean, worst):
    world = World("abilene-paper", algorithm="pfs", monitors=("s1", "s2", "s9", "s5", "s7")[:count])
    matrix = incidence(
        [f.arcs(world.graph) for f in world.plan.flows if f.ports], world.graph.arc_count
    )
    error = abs(swarm(matrix, matrix @ world.delays, SwarmOptions()) - world.delays)
    assert (error.mean(), error.max()) == pytest.approx((mean, worst), abs=0.02)


def test_the_swarm_is_seeded_and_improves_on_least_squares():
    matrix = incidence([[0], [0], [0], [0], [0, 1], [0, 1], [0, 1]], 2)
    rtt_ms = np.array([1, 1, 1, 9, 3, 3, 3.0])
    assert swarm(matrix, rtt_ms, SwarmOptions(generations=0, particles=1)) == pytest.approx([3, 0])
    found = swarm(matrix, rtt_ms, SwarmOptions(seed=3))
    assert found == pytest.approx([1, 2], abs=0.01)
    assert (found == swarm(matrix, rtt_ms, SwarmOptions(seed=3))).all()
    assert (found != swarm(matrix, rtt_ms, SwarmOptions(seed=4, generations=5))).any()


def test_the_swarms_report_is_as_honest():
    world = World("abilene-paper", algorithm="pfs")
    samples = world.round()
    assert flagged(solve(world.plan, samples, method="pso")) == flagged(world.solver.solve(samples))


def test_a_reports_links_are_ordinary_frozen_ones():
    world = World("ring-3")
    link = world.solver.solve(world.round()).links[0]
    assert type(link) is LinkReport and {link} == {LinkReport(**vars(link))}
    with pytest.raises(AttributeError):
        link.status = "down"
