"""Counts false alarms at thresholds low enough to give some.

Too many show that a test overstates its evidence. Too few show that it wastes evidence, and so is
slower to find real faults than it could be.
"""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from eldm import Solver
from eldm.inference import parameters as params
from eldm.inference.linear.fit import fit_flows
from eldm.inference.linear.flows import FlowSet
from eldm.inference.linear.minimum_rtt import estimate_minima
from eldm.inference.localization.causes import Symptom, locate
from eldm.inference.localization.queues import find_queues
from eldm.inference.rates import Counts
from eldm.inference.settings import AlarmSettings
from eldm.inference.window import window_of
from tests.support.helpers import World, column, network, plan_for

CHANCE, PROBES = 0.01, 2000


def flows_of(name, **options):
    plan = plan_for(name, **options)
    return FlowSet(plan.topology.graph, plan.flows)


def causes(flows, affected, detection, is_common=False):
    counts = Counts(np.full(len(flows), float(PROBES)), affected * 1.0)
    thresholds = replace(params.OFFLINE, detection=detection)
    symptom = Symptom(CHANCE, flows.visits, is_common)
    return [
        x for x in locate(flows.matrix, [counts], symptom, thresholds, set()).causes if x.proven
    ]


def test_evidence_is_a_log_likelihood_ratio():
    flows = flows_of("abilene-paper")
    crossing = flows.crossing([flows.graph.find_arc("s3", "s11")])
    affected = np.where(crossing, 60, 20)
    (cause,) = causes(flows, affected, 10)
    ratio = binom.logpmf(60, PROBES, 0.03) - binom.logpmf(60, PROBES, CHANCE)
    assert cause.evidence == pytest.approx(crossing.sum() * ratio, rel=0.01)


def test_chance_proves_a_cause_as_often_as_the_threshold_says():
    # Each of some 25 distinct candidates passes a threshold of 4 with a chance of 0.0023.
    flows, rng = flows_of("abilene-paper"), np.random.default_rng(0)
    draws = rng.binomial(PROBES, -math.expm1(-CHANCE), (600, len(flows)))
    assert 10 <= sum(bool(causes(flows, affected, 4)) for affected in draws) <= 45


@pytest.mark.parametrize("is_common", [False, True])
def test_what_every_hop_does_alike_is_seldom_put_on_one_link(is_common):
    flows, rng = flows_of("abilene-paper", monitors=("s1", "s9")), np.random.default_rng(0)
    draws = rng.binomial(PROBES, -np.expm1(-CHANCE - 0.01 * flows.visits), (100, len(flows)))
    assert sum(bool(causes(flows, affected, 5, is_common)) for affected in draws) <= 5


def test_what_every_flow_has_alike_is_seldom_put_on_one_link():
    flows, rng = flows_of("abilene-paper", monitors=("s1", "s9")), np.random.default_rng(0)
    draws = rng.binomial(PROBES, CHANCE + 0.002, (200, len(flows)))
    assert sum(bool(causes(flows, affected, 5, True)) for affected in draws) <= 25


def test_late_probes_on_many_links_name_none_of_them():
    flows = flows_of("abilene-paper")
    hazard = 0.2 * np.isin(range(flows.matrix.shape[1]), [1, 6, 9, 14, 22, 25])
    affected = PROBES * -np.expm1(-CHANCE - flows.matrix @ hazard)
    assert causes(flows, affected, 13) and not causes(flows, affected, 13, is_common=True)


@pytest.mark.parametrize(("further_ms", "queues"), [(10, 1), (60, 0)])
def test_a_queue_that_fits_the_counts_must_fit_the_means_too(further_ms, queues):
    flows = flows_of(network("a-b b-c"), monitors=("a",))
    window = window_of([[1, 1, 1, 1, 1 + late_ms] * 200 for late_ms in (0, 10, further_ms)])
    minima, settings = estimate_minima(window, flows.visits, 0.5), AlarmSettings()
    found = find_queues(flows, window, minima, np.zeros(3), [], settings, params.OFFLINE, set())
    assert len(found.found) == queues and found.unexplained.any() == (not queues)


def test_queues_on_many_links_are_not_put_on_a_few(monkeypatch):
    monkeypatch.setattr(params, "OFFLINE", replace(params.OFFLINE, detection=5, isolation=2))
    world, rng, wrong = World("abilene-paper"), np.random.default_rng(0), 0
    baseline = world.round()
    for _ in range(30):
        busy = rng.choice(28, 10, replace=False).tolist()
        report = world.solver.solve(world.round(100, burst_ms=dict.fromkeys(busy, 25)), baseline)
        truth_ms = np.isin(range(28), busy) * 25**2 / 400
        low_ms, high_ms = column(report, "excess_low_ms"), column(report, "excess_high_ms")
        wrong += ((low_ms > truth_ms) | (high_ms < truth_ms)).sum()
    assert wrong <= 0.01 * 30 * 28


@pytest.mark.parametrize(("sigmas", "fewest", "most"), [(params.SIGMAS, 0, 1), (3, 10, 50)])
def test_flows_contradict_each_other_by_chance_as_often_as_the_threshold_says(
    monkeypatch, sigmas, fewest, most
):
    # Each of some 30 flows lies 3 standard errors out with a chance of 0.0027.
    monkeypatch.setattr(params, "SIGMAS", sigmas)
    flows, rng = flows_of("abilene-paper", min_flows=3), np.random.default_rng(0)
    system = flows.system(np.arange(len(flows)))
    draws = rng.normal(10 * flows.visits, 2, (400, len(flows)))
    fits = (fit_flows(system, rtt_ms, np.full(len(flows), 4.0)) for rtt_ms in draws)
    assert fewest <= sum(bool(fit.contradictions) for fit in fits) <= most


def test_a_quiet_link_is_congested_as_often_as_the_threshold_says(monkeypatch):
    # With next to no threshold in ms, a rise of 2 standard errors is an alarm: 2.3% by chance.
    monkeypatch.setattr(params, "SIGMAS", 2.0)
    world = World("abilene-paper")
    solver = Solver(world.plan, threshold_ms=0.001)
    reports = [solver.solve(world.round(), world.round()) for _ in range(60)]
    alarms = np.array([[x.status == "congested" for x in report.links] for report in reports])
    assert 0.005 <= alarms.reshape(-1, 2).any(axis=1).mean() <= 0.06
