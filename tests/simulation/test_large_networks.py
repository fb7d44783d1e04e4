"""What a large network needs, tried on small ones with the same slow pace and shallow history."""

import gc
import random
import re
import weakref
from dataclasses import replace
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest

import eldm
from eldm.emulation.simulator.timeline import DetectorRun, Timeline
from eldm.inference import arrays
from eldm.inference.ioam.clocks import ClockFilters
from eldm.inference.linear import asymmetry
from eldm.inference.link_table import LinkTable
from eldm.inference.online import streams
from eldm.inference.online.history import Observations
from eldm.inference.settings import AlarmSettings
from eldm.monitoring.pacing import JudgementPacer
from eldm.monitoring.runtime import Runtime
from eldm.topologies.named import from_pairs
from tests.support.fake_network import FakeNetwork
from tests.support.helpers import World


def advice(report):
    return [note for note in report.notes if "probed only every" in note]


def test_the_service_says_what_to_pass_if_its_pace_is_too_slow(tmp_path):
    world = FakeNetwork("abilene-paper", tmp_path)
    world.start(gap_ms=200, seconds=1)
    (note,) = advice(world.store.snapshot.report)
    assert "every 3.8 s" in note and "--max-rate" not in note
    world.start(gap_ms=float(re.search(r"--gap-ms ([\d.]+)", note)[1]), seconds=1)
    assert not advice(world.store.snapshot.report) and world.schedules[-1].interval_s <= 0.5
    world.start(period_s=100, seconds=1)  # which is slow by choice
    assert not advice(world.store.snapshot.report)


def feed(own, start, end, gap_s, rtt_ms, flow=0):
    times = np.arange(start, end, gap_s)
    own.take(Observations(np.full(len(times), flow), times, np.full(len(times), rtt_ms)))


def test_extra_probes_do_not_push_a_step_out_of_a_shallow_history(monkeypatch):
    monkeypatch.setattr(streams, "_MAX_OBSERVATIONS", 2 * 69)
    own = streams.Streams(np.ones(2), 0.7, 20, AlarmSettings(), 0)
    for second in range(14):
        feed(own, second, second + 1, 0.0125, 15.0)
        own.delays(second + 1)
    feed(own, 14, 15, 0.0125, 5.0)  # all of it arrives while one judgement runs
    assert own.change_points.since(15)[0] == pytest.approx(14, abs=0.1)
    assert own.history.reaches_back_to()[0] < 15 - 3.5


def test_a_minimum_does_not_hold_across_a_fault_that_was_too_brief_for_a_step():
    own = streams.Streams(np.ones(2), 0.7, 20, AlarmSettings(), 0)
    for n in range(18):
        feed(own, 0.7 * n, 0.7 * n + 0.1, 1, 15.0 if 11 <= n < 14 else 5.0)
        feed(own, 0.7 * n, 0.7 * n + 0.1, 1, 15.0 if n == 12 else 5.0, flow=1)
        validity = own.delays(0.7 * n + 0.1)[2]
    assert validity.since.tolist() == pytest.approx([0.7 * 14, 0])


def test_conjugate_gradients_split_the_round_trips_as_the_factors_do(monkeypatch):
    graph = nx.random_regular_graph(4, 60, seed=0)
    topology = from_pairs("test", ((f"s{a}", f"s{b}") for a, b in graph.edges))
    rng, found = random.Random(0), []
    links = (replace(x, delay_ms=1, reverse_delay_ms=rng.uniform(0.5, 2)) for x in topology.links)
    world = World(replace(topology, links=tuple(links)))
    samples = world.round()
    for most in (10**9, 0):
        monkeypatch.setattr(asymmetry, "_ALWAYS_FACTORISED", most)
        found.append([x.delay_ms for x in eldm.solve(world.plan, samples).links])
        monkeypatch.setattr(asymmetry, "splu", None)
    assert found[1] == pytest.approx(found[0], abs=1e-4) and np.std(found[0]) > 0.1


def test_a_table_of_links_reads_as_its_reports():
    with eldm.Simulation("abilene", seed=1) as net:
        net.inject("Denver", "Seattle", delay_ms=10)
        links = net.run(3).links
    table = LinkTable.of(links)
    assert type(links) is tuple and table[-1] == links[-1] and tuple(table[3:9]) == links[3:9]
    ((arc, slow),) = table.chosen(table.has_status("congested")).items()
    assert slow == links[arc] and (slow.source, slow.target) == ("Denver", "Seattle")
    changed = table.with_reports({0: slow})
    assert tuple(changed) == (slow, *links[1:]) and tuple(table) == links
    assert changed.has_status("congested").sum() == 2
    assert tuple(table.without_figures("old")) == tuple(x.without_figures("old") for x in links)


def test_analysing_rows_in_batches_changes_no_report(monkeypatch):
    def busy_report():
        with eldm.Simulation("abilene", eldm.PlanOptions(steering="srv6"), seed=1) as net:
            net.inject("Denver", "Seattle", delay_ms=10)
            net.inject("Chicago", "New York", bursts_ms=30)
            return net.run(8).to_dict()["links"]

    whole = busy_report()
    monkeypatch.setattr(arrays, "_CELLS_AT_ONCE", 300)
    assert busy_report() == [pytest.approx(link, abs=1e-6) for link in whole]
    assert [link["status"] for link in whole].count("congested") == 2


@pytest.mark.parametrize("steering", ["tos", "srv6"])
def test_a_cut_is_urgent_until_a_report_shows_it(steering):
    world = World("abilene-paper", steering=steering)
    timeline = Timeline(world.graph, world.delays.tolist())
    watch, arc, seen = DetectorRun(world.plan, timeline), world.arc("s4", "s5"), []
    watch.run(8)
    watch.detector.is_due = lambda now: now % 0.7 < 0.05  # as if judging took long
    timeline.loss = {arc: 1, arc ^ 1: 1}
    for _ in range(80):
        watch.tick()
        seen.append((watch.report.links[arc].status == "down", watch.detector.is_urgent))
    assert seen[seen.index((True, False)) - 1] == (False, True) and seen[-1] == (True, False)


@pytest.mark.parametrize(
    ("is_urgent", "is_changing", "rest_s"),
    [(True, True, 0.1), (False, False, 0.8), (False, True, 1.6)],
)
def test_a_routine_judgement_gives_way_to_an_urgent_one(is_urgent, is_changing, rest_s):
    detector = SimpleNamespace(is_urgent=is_urgent, is_changing=is_changing, is_due=bool)
    pacer = JudgementPacer(detector)
    pacer.note(9.6, 10)
    assert pacer.is_due(10.01 + rest_s) and not pacer.is_due(9.99 + rest_s)


def test_a_plan_that_collections_skip_is_freed_with_the_next_plan():
    plan, runtime = nx.Graph(), Runtime(0)
    plan.cycle, old = plan, weakref.ref(plan)
    with runtime.tuned():
        runtime.tidy(1, 0)
        del plan
        runtime.tidy(1, 100)
        assert old() is not None
        runtime.tidy(2, 101)
        assert old() is None
    assert gc.get_freeze_count() == 0


def test_a_clock_filter_takes_readings_in_any_batches():
    rng, found = np.random.default_rng(0), []
    links, at = np.tile([0, 1], 63), np.arange(126) / 40
    offsets_ms = 300 * links + 0.05 * at + rng.normal(0, 0.01, 126)
    for size in (2, 6, 9):
        clocks = ClockFilters(2, 0.5)
        for part in np.split(np.arange(126), 126 // size):
            clocks.take(links[part], at[part], 0.1 * np.sin(part) ** 2, offsets_ms[part])
        found.append(clocks.offset_ms(np.arange(2), 4).tolist())
    assert found[0] == found[1] == found[2] == pytest.approx([0.2, 300.2], abs=0.05)


@pytest.mark.parametrize("ends", [("s3", "s2"), ("s11", "s3"), ("s5", "s6"), ("s4", "s5")])
def test_a_cut_does_not_wait_for_a_direction_that_no_flow_crosses_alone(ends):
    world = World("abilene-paper", monitors=("s1", "s3"))
    timeline, arc = Timeline(world.graph, world.delays.tolist()), world.arc(*ends)
    walks = [set(flow.arcs(world.graph)) for flow in world.plan.flows]
    assert all(arc in walk for walk in walks if arc ^ 1 in walk)
    watch = DetectorRun(world.plan, timeline)
    watch.run(3)
    timeline.loss = {arc: 1, arc ^ 1: 1}
    statuses = [link.status for link in watch.run(0.65)[-1][1].links]
    assert statuses[arc] == "down" and statuses.count("down") == 1
