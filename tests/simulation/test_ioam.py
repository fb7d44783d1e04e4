"""The live detector on tours, with clocks that were never set, and drift up to 100 ppm apart."""

import math
import random

import numpy as np
import pytest

from eldm import load_topology
from eldm.emulation.simulator import queueing
from eldm.emulation.simulator.oscillators import oscillators
from eldm.emulation.simulator.timeline import DetectorRun, Timeline
from eldm.inference.detector import Detector
from eldm.inference.ioam.delay_flows import DelayFlows
from eldm.inference.online.adaptive import ProbePriorities
from eldm.inference.online.streams import Streams
from eldm.inference.settings import AlarmSettings
from eldm.topologies.delays import configured_delays
from tests.support.helpers import column, flagged, network, plan_for

pytestmark = pytest.mark.slow


LOLLIPOP = "a-b b-c c-a c-d d-e"
"""A triangle, and two bridges."""


def watching(
    topology=LOLLIPOP, seed=0, delays_ms=None, known=(), seconds=8, prepare=None, **options
):
    topology = network(topology) if " " in topology else load_topology(topology)
    graph = topology.graph
    delays_ms = delays_ms or [4 * x for x in configured_delays(topology)[0]]
    timeline = Timeline(graph, delays_ms, seed)
    timeline.spikes, timeline.switch_ms = 0.005, 0.2
    timeline.clocks = dict(zip(graph.names, oscillators(len(graph.names), 100, 1, seed)))
    if prepare:
        prepare(timeline, graph.find_arc)
    options.setdefault("monitors", (graph.names[0],))
    watch = DetectorRun(
        plan_for(topology, steering="srv6", **options), timeline, Detector(known=known)
    )
    watch.arc, watch.topology = graph.find_arc, topology
    watch.run(seconds)
    return watch


def alarms(report):
    links = enumerate(report.links)
    quiet = ("ok", "unidentified")
    return {arc: x.status + "?" * x.ambiguous for arc, x in links if x.status not in quiet}


def ever(reports):
    return {item for _, report in reports for item in alarms(report).items()}


def first(reports, wanted):
    return next((at for at, report in reports if alarms(report) == wanted), math.inf)


def probed(watch):
    return int(np.count_nonzero(watch.detector.demand.every))


def test_the_wire_and_the_switch_are_given_apart_and_cycles_give_the_split():
    delays_ms = [6, 2, 6, 2, 6, 2, 3, 3, 1, 1]
    watch = watching(delays_ms=delays_ms)
    assert not flagged(watch.report) and not watch.report.notes and probed(watch) == 2
    assert column(watch.report, "delay_ms") == pytest.approx(delays_ms, abs=0.05)
    assert column(watch.report, "switch_ms") == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("ends", ["cd", "dc", "de", "ed", "ab", "bc", "ac"])
def test_a_queue_is_given_its_direction_at_once_and_on_bridges_too(ends):
    watch = watching(seed=ord(ends[0]))
    watch.timeline.queues[arc := watch.arc(*ends)] = queueing.constant(5)
    reports = watch.run(3)
    assert first(reports, {arc: "congested"}) <= 1 and ever(reports) == {(arc, "congested")}
    there, back = watch.report.links[arc], watch.report.links[arc ^ 1]
    assert (there.excess_ms, back.excess_ms) == pytest.approx((5, 0), abs=0.2)
    assert (there.delay_ms, there.switch_ms) == pytest.approx((9, 0.2), abs=0.2)
    watch.timeline.queues.clear()
    assert first(watch.run(3), {}) <= 2


def test_a_bridges_queue_is_still_right_after_five_minutes_and_may_change_sides():
    watch = watching()
    watch.timeline.queues[arc := watch.arc("e", "d")] = queueing.constant(5)
    reports = watch.run(300)[5:]
    assert all(alarms(report) == {arc: "congested"} for _, report in reports)
    assert [x.links[arc].excess_ms for _, x in reports] == pytest.approx(
        [5] * len(reports), abs=0.3
    )
    watch.timeline.queues = {arc ^ 1: queueing.constant(5)}
    assert first(watch.run(4), {arc ^ 1: "congested"}) <= 3


@pytest.mark.parametrize("kind", ["bursts", "exponential", "sawtooth"])
def test_moving_queues_on_a_bridge(kind):
    watch, rng = watching(), random.Random(1)
    wait, mean_ms = {
        "bursts": (queueing.bursty(43, rng), queueing.mean_of_bursts_ms(43)),
        "exponential": (queueing.exponential(10, rng), 10),
        "sawtooth": (queueing.sawtooth(10, 30, 1.3), 20),
    }[kind]
    watch.timeline.queues[arc := watch.arc("d", "c")] = wait
    reports = watch.run(45)
    assert ever(reports) == {(arc, "congested")} and first(reports, {arc: "congested"}) < 4
    sizes_ms = [report.links[arc].excess_ms for at, report in reports if at > 10]
    assert np.median(sizes_ms) == pytest.approx(mean_ms, rel=0.2)
    assert watch.report.links[arc ^ 1].excess_ms == pytest.approx(0, abs=0.3)


def test_both_directions_of_a_bridge_each_get_their_own_queue():
    watch, rng = watching(), random.Random(2)
    arc = watch.arc("c", "d")
    watch.timeline.queues = {
        arc: queueing.exponential(10, rng),
        arc ^ 1: queueing.exponential(4, rng),
    }
    watch.run(15)
    assert alarms(watch.report) == {arc: "congested", arc ^ 1: "congested"}
    there, back = watch.report.links[arc], watch.report.links[arc ^ 1]
    assert (there.excess_ms, back.excess_ms) == pytest.approx((10, 4), rel=0.3)
    assert there.round_trip_ms == pytest.approx(8 + there.excess_ms + back.excess_ms, abs=0.5)


@pytest.mark.parametrize(("ends", "told"), [("dc", False), ("bc", True)])
def test_a_queue_as_slow_as_drift_has_no_direction_on_a_bridge(ends, told):
    watch = watching()
    arc, start = watch.arc(*ends), watch.timeline.now
    watch.timeline.queues[arc] = lambda now: 0.02 * (now - start)  # 20 ppm
    reports = watch.run(150)
    assert (arc ^ 1, "congested") not in ever(reports)
    there, back = watch.report.links[arc], watch.report.links[arc ^ 1]
    assert there.excess_low_ms <= 3 <= there.excess_high_ms + 0.15 and back.excess_low_ms == 0
    if told:
        assert alarms(watch.report) == {arc: "congested"}
    else:
        assert there.excess_ms is None and back.ambiguous and "unknown" in there.note


@pytest.mark.parametrize("step_s", [0.0005, -0.002, 0.004, -0.03, 0.4, -86_000.25, 1.0])
def test_a_clock_that_steps_flags_nothing_and_leaves_the_figures(step_s):
    watch = watching(delays_ms=[30] * 10)
    watch.timeline.noise_ms = 0.2
    for clock in watch.timeline.clocks.values():
        clock.offset_s += step_s
        assert not any(flagged(report) for _, report in watch.run(2.03))
    watch.run(6)
    assert column(watch.report, "delay_ms") == pytest.approx(30, abs=0.15)
    assert column(watch.report, "excess_ms") == pytest.approx(0, abs=0.15)


@pytest.mark.parametrize("step_s", [0.003, -0.003, 0.0012, 0.3])
@pytest.mark.parametrize("switch", "de")
def test_nor_does_a_step_move_a_queue(switch, step_s):
    watch = watching()
    watch.timeline.queues[arc := watch.arc("d", "e")] = queueing.constant(5)
    watch.run(5.02)
    watch.timeline.clocks[switch].offset_s += step_s
    assert all(alarms(report) == {arc: "congested"} for _, report in watch.run(10))
    assert watch.report.links[arc].excess_ms == pytest.approx(5, abs=0.2)


@pytest.mark.parametrize("after_s", [0.5, 0.9, 1.3, 1.7, 2.1])
@pytest.mark.parametrize("step_s", [0.02, -0.02])
def test_nor_a_step_that_hides_behind_a_new_and_deeper_queue(step_s, after_s):
    watch = watching()
    watch.timeline.queues[arc := watch.arc("d", "c")] = queueing.constant(60)
    watch.run(after_s)
    at, clock = watch.timeline.now + 0.1, watch.timeline.clocks["c"]
    watch.timeline.clocks["c"] = lambda now: clock(now) + step_s * (now > at)  # also in mid-tour
    reports = watch.run(6)
    assert ever(reports) == {(arc, "congested")}
    assert all(abs(report.links[arc].excess_ms - 60) < 2 for _, report in reports)


NONSENSE = {
    "none": lambda now: math.nan,
    "frozen": lambda now: 0.25,
    "random": lambda now: random.Random(now).random(),
    "twice as fast": lambda now: 2 * now,
    "3% slow": lambda now: 0.97 * now,
    "1% fast": lambda now: 1.01 * now,
    "ticks of 4 ms": lambda now: now // 0.004 * 0.004,
}


def with_nonsense(kind, from_the_start):
    def spoil(timeline, _=None):
        timeline.clocks["c"] = NONSENSE[kind]

    watch = watching(prepare=spoil if from_the_start else None)
    spoil(watch.timeline)
    assert not ever(watch.run(12)) and not flagged(watch.report)
    assert "those of c are missing or make no sense" in " ".join(watch.report.notes)
    errors_ms = column(watch.report, "round_trip_ms") - 8
    read = [watch.arc("a", "b"), watch.arc("d", "e")]
    assert np.abs(errors_ms).max() < 0.5 and np.abs(errors_ms[read]).max() < 0.05
    return watch


@pytest.mark.parametrize("kind", NONSENSE)
def test_stamps_that_stop_making_sense_cost_only_precision(kind):
    assert probed(with_nonsense(kind, from_the_start=False)) > 2


@pytest.mark.parametrize("kind", NONSENSE)
def test_stamps_that_make_no_sense_cost_no_verdict_and_are_read_once_they_do(kind):
    watch = with_nonsense(kind, from_the_start=True)
    for ends in ("de", "cb"):
        watch.timeline.queues = {(arc := watch.arc(*ends)): queueing.constant(10)}
        watch.run(5)
        assert alarms(watch.report) == {arc: "congested"}
    watch.timeline.queues, watch.timeline.clocks["c"] = {}, float
    watch.run(20)
    assert not flagged(watch.report) and not watch.report.notes and probed(watch) == 2


@pytest.mark.parametrize(("before_s", "for_s"), [(0, 20), (8, 70)])
def test_a_switch_that_drops_options_is_no_cut_and_no_loss(before_s, for_s):
    watch = watching(seconds=before_s)
    watch.timeline.dropping_options = {"d"}
    assert not ever(watch.run(for_s)) and not flagged(watch.report)
    assert "drops hop-by-hop options" in " ".join(watch.report.notes)
    assert column(watch.report, "round_trip_ms") == pytest.approx(8, abs=0.6)
    watch.timeline.queues[arc := watch.arc("c", "b")] = queueing.constant(10)
    assert first(watch.run(3), {arc: "congested"}) < 1.5
    watch.timeline.queues, watch.timeline.dropping_options = {}, set()
    assert not ever(watch.run(70)[20:]) and not watch.report.notes and probed(watch) == 2


def test_a_cut_from_the_start_waits_for_one_timeout_and_costs_other_links_no_stamps():
    watch = watching(seconds=0)
    watch.timeline.loss = dict.fromkeys(cut := (watch.arc("d", "e"), watch.arc("e", "d")), 1)
    assert first(watch.run(12), dict.fromkeys(cut, "down?")) < 7.5
    assert "hop-by-hop" not in " ".join(watch.report.notes)
    watch.follow(plan_for(watch.topology, steering="srv6", monitors=("a",), max_length=4))
    watch.run(2)
    assert "stamps" not in " ".join(watch.report.notes)


def test_a_link_that_takes_over_a_second_is_not_read_as_a_short_one():
    watch = watching(delays_ms=[4] * 8 + [600, 600], seconds=20)
    assert column(watch.report, "round_trip_ms") == pytest.approx([8] * 8 + [1200] * 2, abs=0.5)


def test_a_tour_of_over_a_second_is_read_all_the_same():
    watch = watching(delays_ms=[150] * 10, seconds=12)
    assert column(watch.report, "delay_ms") == pytest.approx(150, abs=0.1) and probed(watch) == 2


@pytest.mark.parametrize(("ends", "status"), [("bc", "congested"), ("cd", "congested?")])
def test_after_a_restart_only_a_cycle_can_give_a_standing_queue_its_direction(ends, status):
    def congest(timeline, arc):
        timeline.queues[arc(*ends)] = queueing.constant(5)

    watch = watching(seed=1, known=watching().detector.baseline, prepare=congest)
    arc = watch.arc(*ends)
    assert alarms(watch.report) == dict.fromkeys([arc, arc ^ 1][: 1 + ("?" in status)], status)
    assert watch.report.links[arc].min_round_trip_ms == pytest.approx(13.2, abs=0.3)


@pytest.mark.parametrize("link", range(14))
def test_a_cut_is_found_by_shorter_paths(link):
    watch = watching(
        "abilene-paper", link, configured_delays(load_topology("abilene-paper"))[0], seconds=4
    )
    cut = [2 * link, 2 * link + 1] if link % 3 else [2 * link + link % 2]
    watch.timeline.loss = dict.fromkeys(cut, 1)
    reports = watch.run(2)
    assert ever(reports) == {(arc, "down") for arc in cut}
    assert first(reports, dict.fromkeys(cut, "down")) <= 1.2


def test_so_is_loss_and_then_the_reserve_goes_back_to_sleep():
    watch = watching()
    watch.timeline.loss[arc := watch.arc("c", "b")] = 0.1
    reports = watch.run(40)
    assert ever(reports) == {(arc, "lossy")} and first(reports, {arc: "lossy"}) < 20
    assert watch.report.links[arc].loss == pytest.approx(0.1, abs=0.04) and probed(watch) > 2
    watch.timeline.loss.clear()
    watch.run(65)
    assert not flagged(watch.report) and probed(watch) == 2


def test_an_alarm_and_its_direction_outlive_the_tour_that_found_them():
    watch = watching()
    watch.timeline.queues[arc := watch.arc("d", "c")] = queueing.constant(5)
    watch.run(3)
    watch.follow(plan_for(watch.topology, steering="srv6", monitors=("e", "b")))
    assert all(alarms(report) == {arc: "congested"} for _, report in watch.run(8))
    assert column(watch.report, "age_s").max() < 0.3


def test_links_beyond_the_trace_are_measured_by_loops():
    chain = " ".join(f"s{n}-s{n + 1}" for n in range(33))
    watch = watching(chain)
    far, near = watch.arc("s32", "s33"), watch.arc("s29", "s28")
    assert column(watch.report, "round_trip_ms") == pytest.approx(8.3, abs=0.8)
    watch.timeline.queues = dict.fromkeys((far, near), queueing.constant(10))
    watch.run(4)
    assert alarms(watch.report) == {far: "congested?", far ^ 1: "congested?", near: "congested"}


def test_a_late_link_gets_extra_probes_before_the_loops_that_cross_it():
    plan = plan_for("ring-20")
    delay_flows = DelayFlows(plan.topology.graph, [0], plan.flows)
    flows, row = delay_flows.flows, delay_flows.rows[0]
    streams = Streams(flows.visits, 0.05, 20, AlarmSettings(), 0)
    priorities = ProbePriorities(flows, np.arange(len(flows)))
    priorities._unsettled = [at for at in range(len(flows)) if at != row]
    streams.anomaly_run[row] = 2
    assert priorities.flows(streams)[0] == row
