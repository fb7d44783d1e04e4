import json
from dataclasses import replace

import pytest

from eldm import Samples
from eldm.inference.baseline import WINDOW_ROUNDS, loops_document, read_loops
from eldm.inference.tracker import Tracker
from tests.helpers import World, flagged


def after(tracker, world, rounds, **conditions):
    return [tracker.update(world.round(**conditions)) for _ in range(rounds)][-1]


@pytest.fixture
def learned():
    world = World("abilene-paper")
    tracker = Tracker(world.plan)
    learning = after(tracker, world, WINDOW_ROUNDS)
    assert learning.links[0].excess_ms is None and "learning" in learning.notes[-1]
    return world, tracker


def test_lasting_congestion_is_never_absorbed(learned):
    world, tracker = learned
    assert flagged(after(tracker, world, 200, extra_ms={3: 10})) == {3: "congested"}
    assert not flagged(after(tracker, world, 1))


def test_slow_creep_is_not_absorbed_either(learned):
    world, tracker = learned
    reports = [tracker.update(world.round(extra_ms={3: step / 100})) for step in range(200)]
    assert flagged(reports[-1]) == {3: "congested"}


def test_it_follows_a_faster_link_while_another_stays_congested(learned):
    world, tracker = learned
    faster, slow = world.arc("s3", "s11"), world.arc("s1", "s2")
    report = after(tracker, world, 3 * WINDOW_ROUNDS, extra_ms={faster: -4, slow: 10})
    assert flagged(report) == {slow: "congested"} and not report.notes
    assert report.links[slow].excess_ms == pytest.approx(10, abs=0.3)
    assert not flagged(after(tracker, world, 2))  # slight, so it has to last
    assert flagged(after(tracker, world, 1)) == {faster: "congested"}


def test_baselines_carry_over_to_plans_with_links_gone_and_back(learned):
    world, tracker = learned
    fewer = World(replace(world.topology, links=world.topology.links[1:]), monitors=("s1", "s9"))
    known = read_loops(json.loads(json.dumps(loops_document(tracker.baseline.known))))
    second, arc = Tracker(fewer.plan, known=known), fewer.arc("s5", "s4")
    assert flagged(after(second, fewer, 1, extra_ms={arc: 10})) == {arc: "congested"}
    after(second, fewer, 3 * WINDOW_ROUNDS, extra_ms={0: -1})  # and so learns anew
    third = Tracker(world.plan, known=second.baseline.known)
    assert flagged(after(third, world, 1, extra_ms={0: 10}))[0] == "congested"


def test_a_new_link_is_learned_without_absorbing_old_congestion():
    whole = World("abilene-paper")
    fewer = World(replace(whole.topology, links=whole.topology.links[1:]))
    first = Tracker(fewer.plan)
    after(first, fewer, WINDOW_ROUNDS)
    second, arc = Tracker(whole.plan, known=first.baseline.known), whole.arc("s2", "s3")
    assert after(second, whole, 1, extra_ms={arc: 10}).links[0].excess_ms is None
    report = after(second, whole, WINDOW_ROUNDS, extra_ms={arc: 10})
    assert flagged(report) == {arc: "congested"} and report.links[0].excess_ms < 0.3
    assert not flagged(after(second, whole, 1))


def test_loss_is_counted_over_rounds_and_ages_out(learned):
    world, tracker = learned
    assert flagged(after(tracker, world, 10, loss={19: 0.08})) == {19: "lossy"}
    assert not flagged(after(tracker, world, 10))


@pytest.mark.parametrize("fault", [{"extra_ms": {6: 10}}, {"loss": {6: 1}}])
@pytest.mark.parametrize("starting", [True, False])
def test_a_change_in_mid_round_blames_no_healthy_link(learned, fault, starting):
    world, tracker = learned
    count = len(world.plan.flows)
    for moment in range(0, 20 * count, 7):
        rounds = [world.round(), world.round(**fault)][:: 1 if starting else -1]
        mixed = {
            flow.id: [rounds[n * count + at >= moment].rtt_ms[flow.id][n] for n in range(20)]
            for at, flow in enumerate(world.plan.flows)
        }
        report = tracker.update(Samples(mixed))
        blamed = {n for n, s in flagged(report).items() if s != "unidentified"}
        assert all(arc >> 1 == 3 or report.links[arc].ambiguous for arc in blamed), moment
    assert not flagged(after(tracker, world, 1))


def test_an_unknown_direction_never_becomes_the_baseline():
    world = World("abilene-paper")
    tracker = Tracker(world.plan)
    after(tracker, world, 6, extra_ms={world.arc("s3", "s11"): 10})
    report = after(tracker, world, 20, extra_ms={world.arc("s2", "s3"): 10})
    assert report.links[world.arc("s3", "s2")].ambiguous


def test_one_noisy_round_does_not_end_congestion(learned):
    world, tracker = learned
    after(tracker, world, 1, extra_ms={0: 20})
    assert flagged(after(tracker, world, 1, extra_ms={0: 20}, noise_ms=25))[0] == "congested"
    assert not flagged(after(tracker, world, 1))
