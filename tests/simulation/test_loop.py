"""The monitoring loop, with no lab."""

import random
import weakref
from collections import Counter
from dataclasses import replace

import networkx as nx
import pytest

from eldm.emulation.simulator import queueing
from eldm.monitoring.relearning import relearn
from eldm.monitoring.state import load_state
from tests.support.fake_network import FakeNetwork
from tests.support.helpers import network, random_network

pytestmark = pytest.mark.slow


@pytest.fixture
def world(tmp_path):
    return FakeNetwork("abilene-paper", tmp_path)


def test_a_link_that_passes_only_lldp_is_planned_around_and_gets_recovery_probes(world):
    assert world.start(timeout_ms=1000) == {}
    slow = world.arc("s4", "s5")
    world.delays_ms[slow] += 1200
    assert world.run(10) == {slow: "down", slow ^ 1: "unidentified"}
    plans = len(world.plans)
    assert world.run(70) == {slow: "down", slow ^ 1: "unidentified"} and len(world.plans) == plans
    world.delays_ms[slow] -= 1200
    assert world.run(6) == {}


def test_with_no_timeout_given_that_link_is_measured(world):
    world.start()
    slow = world.arc("s4", "s5")
    world.delays_ms[slow] += 1200
    assert world.run(20) == {slow: "congested"}
    assert world.link(slow).excess_ms == pytest.approx(1200, abs=0.5)
    world.delays_ms[slow] += 6000
    assert world.run(60) == {slow: "congested"}


def test_satellite_hops_are_never_down(tmp_path):
    world = FakeNetwork(network("s1-b b-c c-d d-e e-f f-s1"), tmp_path)
    world.delays_ms = [280.0] * 12
    world.start()
    assert world.run(30) == {} and not world.ever_down
    world.cut = {0, 1}  # so the longest loop doubles
    assert world.run(30) == {0: "down", 1: "down"} and world.ever_down == {0, 1}


@pytest.mark.parametrize(("seed", "backup"), [(seed, bool(seed % 2)) for seed in range(8)])
def test_any_cuts_are_found_and_mended_with_lldp_or_without(tmp_path, seed, backup):
    rng = random.Random(seed)
    world = FakeNetwork(random_network(rng, 7, 4), tmp_path)
    world.backup = backup
    assert world.start() == {}
    world.cut = set(rng.sample(range(world.graph.arc_count), rng.randint(1, 3)))
    troubled = world.run(30)

    working = nx.MultiGraph()
    working.add_nodes_from(world.graph.names)
    broken = {arc >> 1 for arc in world.cut}
    links = world.network.links
    working.add_edges_from((x.a, x.b) for n, x in enumerate(links) if n not in broken)
    reached = nx.node_connected_component(working, "s1")
    for arc in range(world.graph.arc_count):
        ends = {links[arc >> 1].a, links[arc >> 1].b}
        if arc >> 1 not in broken:
            assert troubled.get(arc) == (None if ends <= reached else "unidentified")
        elif ends <= reached or not backup:
            assert troubled[arc] == ("down" if arc in world.cut else "unidentified")
        else:  # with probes alone, a bridge has no direction, and what is behind it is unknown
            assert troubled[arc] == ("down?" if ends & reached else "unidentified")
    world.cut = set()
    assert world.run(30) == {} and not world.explorations


def test_the_only_link_comes_back(tmp_path):
    world = FakeNetwork(network("s1-b"), tmp_path)
    world.backup = True
    world.start()
    world.cut = {0}
    assert world.run(60) == {0: "down?", 1: "down?"}
    world.cut = set()
    assert world.run(5) == {}


def test_lldp_that_stops_on_a_link_with_probes_is_no_failure(world):
    world.start()
    world.no_lldp = {4, 5}
    assert world.run(20) == {} and not world.ever_down and len(world.plans) == 1
    assert "a bridge" in world.store.snapshot.problems[0]
    world.no_lldp = set()
    assert world.run(2) == {} and not world.store.snapshot.problems


def test_a_restart_as_a_backup_changes_no_flow_even_with_a_link_down(world):
    found = replace(world.network, links=())
    world.start(found)
    world.cut = {world.arc("s4", "s5"), world.arc("s5", "s4")}
    before = world.run(10)
    plans, world.explorations, world.backup = len(world.plans), 0, True
    assert world.start(found) == before and list(before.values()) == ["down"] * 2
    assert len(world.plans) == plans and not world.explorations


def test_where_it_cannot_write_the_plan_stays_and_a_cut_still_shows(world):
    world.start()
    world.backup, world.obstacle = True, "no"
    world.cut = {world.arc("s3", "s11"), world.arc("s11", "s3")}
    assert {arc for arc, status in world.run(20).items() if "down" in status} == world.cut
    world.cut = set()
    assert world.run(5) == {} and len(world.plans) == 1


def test_a_plan_that_could_not_be_written_is_made_once_it_can(world):
    world.start()
    world.obstacle, world.cut = "no", {0, 1}
    assert "unidentified" in world.run(20).values()
    world.obstacle = None
    assert world.run(3) == {0: "down", 1: "down"}


def test_recovery_flows_keep_within_the_table_size(world):
    world.start(table_size=20)
    world.cut = {0, 1}
    world.run(10)
    for plan in world.plans:
        rules = Counter({name: len(own) for name, own in plan.method.entries(plan).items()})
        assert max(rules.values()) <= 20 and rules == Counter(plan.summary.rules_per_switch)
    world.cut = set()
    assert "down" not in world.run(40).values()


def test_switches_that_go_and_come_together_cause_no_plan_in_between(world):
    world.start()
    for step in (world.unreachable.update, world.unreachable.difference_update):
        for half in (world.graph.names[:5], world.graph.names[5:]):
            step(half)
            world.run(1)
        troubled = world.run(8)
    assert troubled == {} and len(world.plans) == 1 and not world.ever_down


def test_a_silent_monitor_is_covered_for_and_taken_back(tmp_path):
    world = FakeNetwork("abilene-paper", tmp_path, monitors=("s1", "s9"))
    world.start()
    world.mute_hosts = {"s9"}
    assert world.run(40) == {} and world.store.snapshot.monitors == ("s1",)
    assert len(world.plans) == 2 and not world.ever_down
    world.mute_hosts = set()
    assert world.run(5) == {} and world.store.snapshot.monitors == ("s1", "s9")


def test_one_baseline_is_relearned_and_other_congestion_stays(world):
    world.start()
    rerouted, congested = world.arc("s1", "s2"), world.arc("s3", "s11")
    for arc, extra_ms in ((rerouted, 7), (rerouted ^ 1, 7), (congested, 10)):
        world.delays_ms[arc] += extra_ms
    assert len(world.run(5)) == 3
    assert relearn(world.state_file, "s2", "s1")
    world.start()
    assert world.run(5) == {congested: "congested"}
    assert world.link(congested).excess_ms == pytest.approx(10, abs=0.3)
    world.delays_ms[rerouted] += 10
    assert world.run(3) == {congested: "congested", rerouted: "congested"}


def test_each_probe_size_has_its_own_baseline(world):
    world.start()
    world.delays_ms = [delay_ms + 1.2 for delay_ms in world.delays_ms]  # 1,500 bytes at 10 Mbit/s
    assert world.start(probe_bytes=1500) == {}
    assert set(world.start().values()) == {"congested?"}


@pytest.mark.parametrize("loss", [{0: 0.7, 1: 0.7}, {0: 0.8, 1: 0.8}, {0: 0.9}])
def test_a_very_lossy_link_takes_no_other_down(world, loss):
    world.backup = True
    world.start()
    world.loss = loss
    world.run(40)
    world.loss = {}
    assert world.ever_down <= {0, 1}
    assert world.run(20).keys() <= {0, 1}


def test_the_one_chosen_monitor_is_never_set_aside(tmp_path):
    world = FakeNetwork("abilene-paper", tmp_path, monitors=("s1", "s9"))
    world.start(monitors=("s1",))
    world.mute_hosts = {"s1"}
    world.run(10)
    world.mute_hosts = set()
    assert world.run(5) == {}


def test_an_agent_that_is_a_moment_late_at_a_restart_changes_no_flow(tmp_path, monkeypatch):
    world = FakeNetwork("abilene-paper", tmp_path, monitors=("s1", "s9"))
    world.start()
    describe, back_at = world.describe, world.now + 3

    def late():
        world.absent_agents = {"s9"} if world.now < back_at else set()
        return describe()

    monkeypatch.setattr(world, "describe", late)
    assert world.start() == {} and len(world.plans) == 1


def test_the_only_link_is_still_tried_after_a_restart(tmp_path):
    world = FakeNetwork(network("s1-b"), tmp_path)
    world.start()
    world.cut, world.backup = {0, 1}, True
    world.run(10)
    assert world.start() == {0: "down?", 1: "down?"}
    world.cut = set()
    assert world.run(5) == {}


def test_a_plan_that_is_kept_takes_the_size_asked_for(world):
    world.start()
    world.obstacle = "read-only"
    assert world.start(probe_bytes=1500) == {} and world.schedules[-1].largest_bytes == 1500


def test_a_cut_is_planned_around_in_seconds_and_other_alarms_stay(world):
    world.start()
    bursty, cut = world.arc("s9", "s8"), {world.arc("s2", "s3"), world.arc("s3", "s2")}
    world.queues[bursty] = queueing.bursty(43, random.Random(0))
    assert world.run(6) == {bursty: "congested"}
    world.cut, cut_at, seen = cut, world.now, []

    def note():
        age_s = max(x.age_s or 0 for x in world.store.snapshot.report.links)
        seen.append((world.now - cut_at, age_s, world.troubled()))

    for _ in range(5):
        world.loop.round(note)
    expected = {bursty: "congested"} | dict.fromkeys(cut, "down")
    assert all(troubled in (expected, {bursty: "congested"}) for _, _, troubled in seen)
    assert next(at for at, _, troubled in seen if troubled == expected) < 1
    assert seen[-1][1] < 1 and len(world.plans) == 2


@pytest.mark.parametrize(("period_s", "a_second"), [(0, 400), (1, 380), (10, 38)])
def test_the_period_sets_the_pace_and_adaptive_probing_adds_no_probe(world, period_s, a_second):
    world.start(period_s=period_s)
    world.queues[0] = queueing.exponential(10, random.Random(0))
    sent, rounds, start = world.store.totals["probes_sent"], world.store.totals["rounds"], world.now
    world.run(20)
    seconds = world.now - start
    assert (world.store.totals["probes_sent"] - sent) / seconds == pytest.approx(a_second, rel=0.05)
    assert seconds / (world.store.totals["rounds"] - rounds) == pytest.approx(
        max(period_s, 0.95), abs=0.06
    )
    assert world.prioritized


def test_spare_probes_never_break_a_limit_on_a_links_share(world):
    world.start(max_share=1e-4)
    world.queues[0] = queueing.constant(10)
    assert world.run(5) == {0: "congested"} and not world.prioritized


def test_a_link_that_comes_back_slow_never_shows_its_old_figures(world):
    world.start()
    slow, seen = world.arc("s3", "s11"), []
    world.delays_ms[slow] += 1500
    for _ in range(12):
        world.loop.round(lambda: seen.append(world.link(slow).status))
    assert "ok" not in seen[seen.index("down") :] and seen[-1] == "congested"
    assert type(world.link(slow).status) is str
    totals = world.store.totals
    assert totals["late"] > 20 and totals["probes_sent"] < 21 * 385


def test_a_long_fixed_timeout_makes_no_fault_of_the_monitors(world):
    world.start(timeout_ms=5000)
    world.loss = {"s1": 0.01, world.arc("s3", "s11"): 0.05}
    for _ in range(30):
        world.loop.round()
        assert not any("do not come back" in x for x in world.store.snapshot.problems)
    assert world.troubled() == {world.arc("s3", "s11"): "lossy"}


def test_with_nothing_to_measure_rounds_do_not_race(world):
    world.absent_agents = {"s1"}
    world.start(period_s=0)
    assert world.store.totals["rounds"] <= 9


def test_lldp_takes_turns_on_links_that_carry_probes_and_still_finds_a_cut(tmp_path):
    world = FakeNetwork("germany50", tmp_path, monitors=("Kassel",))
    assert world.start() == {}
    asked = []
    for _ in range(12):
        assert world.run(0.5) == {}
        asked.append(len(world._frames))
    assert min(asked) > 0 and max(asked) <= 40 and not world.store.snapshot.problems

    world.mute_hosts, world.cut = {"Kassel"}, {10, 11}  # so only LLDP can tell
    world.run(12)
    assert world.ever_down == {10, 11}


@pytest.mark.parametrize("link", [0, 6, 13])
def test_with_tours_a_cut_is_planned_around_though_no_switch_can_be_written_to(tmp_path, link):
    world = FakeNetwork("abilene-paper", tmp_path)
    world.backup, world.obstacle = True, "another controller is primary"
    assert world.start(steering="srv6", seconds=5) == {}
    world.queues[7], world.cut = queueing.constant(10), {2 * link, 2 * link + 1}
    assert world.run(3) == {7: "congested", **dict.fromkeys(world.cut, "down")}
    assert world.ever_blamed == {7, *world.cut} and len(world.plans) == 2
    assert max(x.age_s or 0 for x in world.store.snapshot.report.links) < 0.5
    world.cut = set()
    assert world.run(6) == {7: "congested"}


def test_with_tours_a_larger_probe_gets_a_baseline_of_its_own(tmp_path):
    world = FakeNetwork("ring-20", tmp_path)
    world.start(steering="srv6", seconds=5)
    world.cut = {0, 1}  # which puts the far end 19 links away
    world.run(8)
    assert world.troubled() == {0: "down", 1: "down"} and world.link(5).excess_ms < 0.1
    assert {size for size, x in load_state(world.state_file).baselines.items() if x} == {800, 1496}


def test_routine_audits_reach_every_switch_a_few_at_a_time(world):
    world.start()
    audits, world.audit = [], lambda switches: audits.append(list(switches)) or set()
    assert world.run(25) == {}
    counts = Counter(name for switches in audits for name in switches)
    assert max(map(len, audits)) <= 4
    assert counts.keys() == set(world.graph.names) and set(counts.values()) <= {2, 3}


def test_other_work_gives_way_only_while_a_change_of_delay_is_being_placed(world):
    world.start()
    assert world.store.precedence.settled.is_set()
    settled, arc = [], world.arc("s4", "s5")
    world.delays_ms[arc] += 10
    for _ in range(4):
        world.loop.round(on_tick=lambda: settled.append(world.store.precedence.settled.is_set()))
    world._note()
    assert world.troubled() == {arc: "congested"} and not all(settled) and settled[-1]
    world.mute_hosts = {"s1"}  # every flow falls silent, and LLDP must then go on
    world.run(3)
    assert world.store.precedence.settled.is_set()


def test_an_old_plan_is_freed_within_a_minute(world):
    world.start()
    old = weakref.ref(world.loop._detector.flows)
    world.cut = {0, 1}
    world.run(60)
    assert old() is None
