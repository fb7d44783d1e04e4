"""Locating loss and outages from files of samples."""

import itertools
import random
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import beta

from eldm import PlanOptions, Solver, load_topology, make_plan
from eldm.inference import parameters
from eldm.inference.linear.flows import FlowSet
from eldm.inference.localization.failures import smallest_failure_sets
from eldm.inference.localization.loss import LossCounts, find_loss
from eldm.inference.rates import Counts
from tests.support.helpers import World, column, flagged, network


def down(report):
    return {arc: link.ambiguous for arc, link in enumerate(report.links) if link.status == "down"}


def test_five_percent_loss_is_located_in_200_probes():
    world, hits = World("sndlib/nobel-germany"), []
    for arc in [*range(world.graph.arc_count)] * 3:
        report = world.solver.solve(world.round(200, loss={arc: 0.05}))
        hits.append(flagged(report) == {arc: "lossy"})
    assert sum(hits) >= 0.95 * len(hits)


def test_two_lossy_links_on_one_path_get_their_own_rates():
    world = World("abilene-paper")
    loss = {world.arc("s1", "s2"): 0.05, world.arc("s3", "s11"): 0.2}
    report = world.solver.solve(world.round(2000, loss=loss))
    assert {arc: report.links[arc].loss for arc in flagged(report)} == pytest.approx(
        loss, abs=0.015
    )


def test_loss_on_a_bridge_is_a_tie():
    world = World(network("a-b b-c c-a c-d"), monitors=("a",))
    report = world.solver.solve(world.round(200, loss={6: 0.1}))
    assert flagged(report) == {6: "lossy", 7: "lossy"}
    assert all(link.ambiguous and link.loss is None for link in report.links[6:])


def test_slight_loss_everywhere_blames_nobody():
    world = World("sndlib/polska")
    loss = dict.fromkeys(range(world.graph.arc_count), 0.002)
    assert (
        sum(bool(flagged(world.solver.solve(world.round(200, loss=loss)))) for _ in range(20)) <= 1
    )


def test_heavy_loss_is_not_a_failure_further_on():
    world = World("abilene-paper")
    arc = world.arc("s1", "s2")
    for _ in range(20):
        assert not down(world.solver.solve(world.round(loss={arc: 0.85})))


@pytest.mark.parametrize("both", [False, True])
def test_a_cut_is_found_on_any_link(both):
    world = World("abilene-paper")
    for arc in range(world.graph.arc_count):
        cut = {arc, arc ^ 1} if both else {arc}
        report = world.solver.solve(world.round(loss=dict.fromkeys(cut, 1)))
        assert cut <= down(report).keys()
        assert all(tied or blamed in cut for blamed, tied in down(report).items())
        assert all(report.links[blamed].delay_ms is None for blamed in cut)


def test_a_cut_bridge_is_a_tie_between_its_directions():
    world = World(network("a-b b-c c-d"), monitors=("a",))
    report = world.solver.solve(world.round(loss={2: 1}))
    assert down(report) == {2: True, 3: True}
    assert [link.status for link in report.links[4:]] == ["unidentified"] * 2


@given(st.lists(st.sets(st.sampled_from(range(0, 16, 2)), min_size=1), min_size=1, max_size=9))
@settings(max_examples=400)
def test_smallest_explanations_match_brute_force(needs):
    for size in itertools.count(1):
        sets = [set(s) for s in itertools.combinations(range(0, 16, 2), size)]
        if sets := [chosen for chosen in sets if all(chosen & need for need in needs)]:
            break
    failures = smallest_failure_sets(needs, 16)
    assert failures.certain == set.intersection(*sets)
    assert failures.certain | failures.possible == set.union(*sets)


def test_two_lossy_links_do_not_pass_for_the_one_that_leads_to_both():
    world = World("abilene-paper")
    loss = {world.arc("s2", "s4"): 0.05, world.arc("s11", "s10"): 0.05}
    reports = [world.solver.solve(world.round(200, loss=loss)) for _ in range(40)]
    assert sum(flagged(report).keys() == loss.keys() for report in reports) >= 36


def lossy_file(world, arcs, loss, probes):
    samples = world.round(probes, loss=dict.fromkeys(arcs, loss))
    report = Solver(world.plan, loss_threshold=loss / 2).solve(samples)
    named = {arc for arc, link in enumerate(report.links) if link.status == "lossy"}
    return report, named, {arc for arc in named if not report.links[arc].ambiguous}


@pytest.mark.parametrize(
    ("name", "count", "files"),
    [("abilene-paper", 5, 12), ("sndlib/germany50", 20, 3), ("fattree-8", 8, 1)],
)
def test_many_lossy_links_are_named_and_no_healthy_one_is_certain(name, count, files):
    world, rng, found = World(name), random.Random(0), 0
    for _ in range(files):
        arcs = set(rng.sample(range(world.graph.arc_count), count))
        report, named, outright = lossy_file(world, arcs, 0.01, 2000)
        assert outright <= arcs and (column(report, "loss_high")[list(arcs)] >= 0.0095).all()
        found += len(named & arcs)
    assert found >= 0.75 * count * files


def test_a_cause_that_there_was_no_time_to_test_is_not_certain(monkeypatch):
    monkeypatch.setattr("eldm.inference.localization.likelihood._MAX_RECONSIDERED", 0)
    world, rng = World("abilene-paper"), random.Random(0)
    for _ in range(10):
        arcs = set(rng.sample(range(28), 8))
        _, named, outright = lossy_file(world, arcs, 0.01, 2000)
        assert named and outright <= arcs


def test_loss_of_a_tenth_of_a_percent_is_located_in_20_000_probes():
    world = World("abilene-paper")
    report, named, outright = lossy_file(world, [14], 0.001, 20_000)
    assert named == outright == {14} and report.links[14].loss == pytest.approx(0.001, rel=0.5)


@pytest.mark.parametrize("lost", [0, 1, 5])
def test_a_few_probes_give_a_bound_on_loss(lost):
    world = World(network("a-b"), monitors=("a",))
    samples = world.round(1000)
    loop = next(flow for flow in world.plan.flows if flow.ports)
    samples.rtt_ms[loop.id][:lost] = [None] * lost
    link = world.solver.solve(samples).links[0]
    assert link.loss == (None if lost else 0) and link.status == "ok"
    assert link.loss_high == pytest.approx(beta.ppf(0.999, lost + 1, 1000 - lost), rel=0.05)


def test_proven_loss_on_every_link_is_not_called_too_little_to_blame():
    world = World("abilene-paper")
    report = world.solver.solve(world.round(2000, loss=dict.fromkeys(range(28), 0.004)))
    assert not flagged(report) and re.fullmatch(r"lost \d+ of 38,000 probes", report.notes[-1])


def two_equal_answers(seed, known=frozenset()):
    """On a ring, loss on the directions 2 and 11 gives the same counts as loss on 3 and 10."""
    plan = make_plan(load_topology("ring-12"), PlanOptions(monitors=("s9",)))
    flows = FlowSet(plan.topology.graph, plan.flows)
    sent = np.full(len(plan.flows), 5000.0)
    share = 0.05 * flows.matrix[:, [2, 11]].sum(axis=1)
    counts = Counts(sent, np.random.default_rng(seed).binomial(5000, share) * 1.0)
    return find_loss(flows, LossCounts([counts]), 1e-4, parameters.LIVE, known).causes


def test_no_link_is_named_alone_if_an_answer_without_it_fits_as_well():
    for seed in range(120):
        causes = two_equal_answers(seed)
        assert causes and not {x.columns for x in causes} & {(3,), (10,)}


@pytest.mark.parametrize("known", [2, 3, 10, 11])
def test_a_known_lossy_link_does_not_hide_a_second_one(known):
    for seed in range(10):
        assert len(two_equal_answers(seed, {known})) == 2
