"""The live detector, on a simulated network with time in it."""

import json
import random
from dataclasses import replace

import numpy as np
import pytest

from eldm import load_topology
from eldm.emulation.simulator import queueing
from eldm.inference.linear.baseline import loop_document, read_loops
from eldm.inference.linear.flows import FlowSet
from eldm.inference.linear.minimum_rtt import estimate_minima
from eldm.inference.online.history import History, Observations
from eldm.inference.online.hysteresis import AlarmState
from eldm.inference.online.loss_windows import LossWindows
from eldm.inference.online.streams import Streams
from eldm.inference.settings import AlarmSettings
from eldm.inference.verdict.evidence import Delays, Verdict
from eldm.inference.window import Window
from tests.support.helpers import column, flagged, network, plan_for, random_network
from tests.support.simulated import ABILENE, LEAF, TRUNK, ever, first, watching

pytestmark = pytest.mark.slow


def test_quiet_links_are_measured_and_young():
    watch, timeline = watching(warm_s=1)
    assert watch.report.links[0].excess_ms is None and "learning" in watch.report.notes[-1]
    assert not ever(watch.run(30)) and not watch.report.notes
    assert column(watch.report, "delay_ms") == pytest.approx(timeline.delays_ms, abs=0.02)
    for name in ("excess_ms", "loss"):
        assert column(watch.report, name) == pytest.approx(0, abs=0.03)
    assert (column(watch.report, "excess_p95_ms") < 0.03).sum() >= 26
    assert 0 < column(watch.report, "age_s").max() < 0.3


def test_a_step_on_any_direction_shows_there_alone_within_half_a_second():
    watch, timeline = watching()
    for arc in range(ABILENE.graph.arc_count):
        timeline.queues = {arc: queueing.constant(10)}
        rising = watch.run(1)
        assert watch.report.links[arc].excess_ms == pytest.approx(10, abs=0.2)
        timeline.queues = {}
        falling = watch.run(2.5)
        assert first(rising, {arc: "congested"}) <= 0.5 and first(falling, {}) <= 2
        assert ever(rising + falling) == {arc: "congested"}


@pytest.mark.parametrize("arc", [TRUNK, LEAF])
@pytest.mark.parametrize(
    ("model", "mean_ms", "p95_ms"),
    [
        (lambda rng: queueing.bursty(43, rng), 4.6, 33),
        (lambda rng: queueing.exponential(10, rng), 10, 30),
        (lambda _: queueing.sawtooth(20, 50, 2.5), 35, 48.5),
        (lambda _: queueing.sawtooth(0, 30, 1.25), 15, 28.5),
        (lambda _: lambda now: 50 * (now * 0.7 % 1 > 0.03), 48.5, 50),
    ],
    ids=["bursty", "exponential", "sawtooth", "emptying sawtooth", "full but for instants"],
)
def test_a_moving_queue_has_its_mean_and_percentile_and_blames_no_other(
    arc, model, mean_ms, p95_ms
):
    watch, timeline = watching()
    timeline.queues[arc] = model(timeline.rng)
    onset, lasting = watch.run(7), watch.run(5)
    assert all(flagged(report) == {arc: "congested"} for _, report in lasting)
    links = [report.links[arc] for _, report in lasting]
    assert np.median([x.excess_ms for x in links]) == pytest.approx(mean_ms, rel=0.3)
    assert np.median([x.excess_p95_ms for x in links]) == pytest.approx(p95_ms, rel=0.2)
    error = column(watch.report, "round_trip_ms") - 2 * np.array(timeline.delays_ms)
    assert np.delete(error, [arc, arc ^ 1]) == pytest.approx(0, abs=0.5)
    assert error[arc] == pytest.approx(links[-1].excess_ms, abs=0.5)
    timeline.queues.clear()
    assert ever(onset + watch.run(6)) == {arc: "congested"} and not flagged(watch.report)


def test_bursts_behind_a_standing_queue_are_told_from_it():
    watch, timeline = watching()
    timeline.queues = {TRUNK: queueing.constant(20), LEAF: queueing.bursty(43, timeline.rng)}
    assert ever(watch.run(10)) == flagged(watch.report) == {TRUNK: "congested", LEAF: "congested"}
    assert watch.report.links[TRUNK].excess_ms == pytest.approx(20, abs=0.3)
    assert watch.report.links[LEAF].excess_ms == pytest.approx(4.6, rel=0.4)


def test_on_a_bridge_bursts_have_no_direction():
    watch, timeline = watching(network("s1-b b-c c-s1 c-d"))
    timeline.queues[6] = queueing.bursty(43, timeline.rng)
    watch.run(8)
    assert flagged(watch.report) == {6: "congested", 7: "congested"}
    for link in watch.report.links[6:]:
        assert link.ambiguous and (link.excess_ms, link.excess_p95_ms, link.delay_ms) == (None,) * 3
        assert link.excess_low_ms == 0 and link.excess_high_ms > 4.6


def test_extra_probes_at_a_bad_moment_do_not_raise_a_mean():
    gaps_s, rtt_ms = np.array([1, 1, 1, 0.25, 0.25, 0.25, 0.25]), np.array([0, 0, 0, 8, 8, 8, 8.0])
    window = Window(1, np.zeros(7, np.intp), rtt_ms, gaps_s, ())
    assert window.mean(rtt_ms, rtt_ms >= 0) == [2]


def test_flows_that_stay_in_a_plan_keep_their_probes():
    watch, _ = watching()
    had = watch.detector.fewest_probes()
    watch.follow(plan_for(ABILENE, monitors=("s1",)))
    assert watch.detector.fewest_probes() == had > 50


def test_a_large_network_spends_its_extra_probes_on_the_suspect_links():
    topology = load_topology("topozoo/TataNld")
    watch, timeline = watching(topology, monitors=(), warm_s=14)
    assert not flagged(watch.report) and not watch.report.notes
    for arc in (30, 101, 250):
        timeline.queues = {arc: queueing.constant(10)}
        reports = watch.run(2)  # in which a flow has three or four probes of its own
        assert arc in flagged(watch.report) and ever(reports).keys() <= {arc, arc ^ 1}
        timeline.queues = {}
        watch.run(5)


@pytest.mark.parametrize(("ends", "seed"), [("s11 s10", 0), ("s10 s11", 2), ("s10 s11", 5)])
def test_the_flow_that_tells_two_directions_apart_gets_spare_probes(ends, seed):
    # One flow crosses this link both ways, and the only other one crosses it one way.
    watch, timeline = watching(seed=seed, monitors=("s1", "s9"), warm_s=4, gap_ms=4.5)
    arc = ABILENE.graph.find_arc(*ends.split())
    timeline.queues = {arc: queueing.bursty(36, timeline.rng)}
    reports = watch.run(11)
    assert ever(reports) == {arc: "congested"} and first(reports, {arc: "congested"}) < 6


@pytest.mark.parametrize("seed", range(3))
def test_that_flow_clears_a_direction_though_it_is_often_a_little_late(seed):
    watch, timeline = watching(seed=seed, monitors=("s1", "s9"), warm_s=4, gap_ms=3)
    arc, rng = ABILENE.graph.find_arc("s10", "s11"), timeline.rng
    timeline.queues = {
        arc: queueing.bursty(36, rng),
        ABILENE.graph.find_arc("s6", "s5"): lambda _: 1.2 * (rng.random() < 0.07),
    }
    reports = watch.run(11)
    assert ever(reports) == {arc: "congested"} and first(reports, {arc: "congested"}) < 5


@pytest.mark.parametrize(
    ("arc", "share", "seconds"), [(TRUNK, 0.02, 60), (LEAF, 0.2, 15), (0, 0.7, 15)]
)
def test_loss_is_located_measured_and_ends(arc, share, seconds):
    watch, timeline = watching()
    timeline.loss[arc] = share
    reports = watch.run(seconds)
    assert watch.report.links[arc].loss == pytest.approx(share, rel=0.3)
    assert watch.report.links[arc].excess_ms < 0.1
    timeline.loss.clear()
    assert ever(reports + watch.run(seconds / 2)).keys() == {arc} and not flagged(watch.report)


def test_loss_on_two_branches_is_not_put_on_their_trunk():
    topology = load_topology("sndlib/cost266")
    watch, timeline = watching(topology, 1148656493, ("Budapest",), warm_s=6)
    ends = ("Rome", "Zagreb"), ("Sofia", "Belgrade")
    timeline.loss = {topology.graph.find_arc(*pair): 0.05 for pair in ends}
    links = (item for _, report in watch.run(25) for item in enumerate(report.links))
    outright = {arc for arc, link in links if link.status == "lossy" and not link.ambiguous}
    assert outright and outright <= timeline.loss.keys()


@pytest.mark.parametrize("name", ["abilene-paper", "germany50"])
def test_a_priority_flow_is_not_left_out_for_having_so_many_probes(name):
    topology, flow = load_topology(name), np.zeros(2000, np.intp)
    flows = FlowSet(topology.graph, plan_for(topology, place=1).flows)
    streams = Streams(flows.visits, len(flows) / 400, 20, AlarmSettings(), 0)
    for start in (0, 20, 40):
        rtt_ms = np.where(np.arange(2000) % 50 == 25, np.nan, 1)
        streams.take(Observations(flow, start + np.arange(2000) / 100, rtt_ms))
    losses = LossWindows(flows, streams, AlarmSettings()).recent(60)
    assert max(view[losses.flow == 0].sum() for view in losses.subwindows) >= 1000


@pytest.mark.parametrize("seed", range(8))
def test_a_cut_is_down_within_a_second_and_its_mending_blames_nothing(seed):
    watch, timeline = watching(seed=seed)
    arc = random.Random(seed).randrange(ABILENE.graph.arc_count)
    timeline.loss = {arc: 1, arc ^ 1: 1}
    reports = watch.run(1)
    assert ever(reports[-1:]) == {arc: "down", arc ^ 1: "down"}
    timeline.loss = {}
    assert ever(reports + watch.run(4)).keys() == {arc, arc ^ 1} and not flagged(watch.report)


def test_a_path_that_is_suddenly_slow_loses_nothing():
    watch, timeline = watching()
    timeline.queues[LEAF] = queueing.constant(300)
    assert ever(watch.run(5)) == {LEAF: "congested"} and watch.report.links[LEAF].loss == 0


def test_alarms_outlive_a_plan():
    watch, timeline = watching()
    steady, lossy = ABILENE.graph.find_arc("s4", "s2"), ABILENE.graph.find_arc("s5", "s6")
    timeline.queues = {LEAF: queueing.bursty(43, timeline.rng), steady: queueing.constant(10)}
    timeline.loss[lossy] = 0.1
    watch.run(12)
    expected = {LEAF: "congested", steady: "congested", lossy: "lossy"}
    assert flagged(watch.report) == expected
    watch.follow(plan_for(ABILENE, monitors=("s7",)))  # no flow stays
    reports = watch.run(10)
    assert all(flagged(report) == expected for _, report in reports)
    assert reports[0][1].links[steady].age_s > reports[-1][1].links[steady].age_s / 2
    timeline.queues, timeline.loss = {}, {}
    watch.run(8)
    assert not flagged(watch.report)


def test_figures_age_and_are_then_withdrawn():
    watch, timeline = watching()
    later = watch.detector.judge(timeline.now + 6)
    assert column(later, "age_s") == pytest.approx(6.2, abs=0.2) and not flagged(later)
    gone = watch.detector.judge(timeline.now + 9)
    assert set(flagged(gone).values()) == {"unidentified"}
    assert {(x.round_trip_ms, x.loss, x.age_s) for x in gone.links} == {(None,) * 3}


@pytest.mark.parametrize("monitors", [("s1",), ("s1", "s9")])
@pytest.mark.parametrize(
    "model",
    [
        lambda _: queueing.constant(20),
        lambda rng: queueing.bursty(43, rng),
        lambda _: queueing.sawtooth(10, 50, 2),
    ],
    ids=["constant", "bursty", "sawtooth"],
)
def test_a_busy_access_link_is_named_and_blames_no_link(model, monitors):
    watch, timeline = watching(monitors=monitors)
    assert not watch.detector.access_troubles
    timeline.queues["s1"] = model(timeline.rng)
    reports = watch.run(10)
    (trouble,) = watch.detector.access_troubles
    assert trouble.switch == "s1" and trouble.wait_ms > 2 and not trouble.loss
    timeline.queues.clear()
    assert not ever(reports + watch.run(6)) and not watch.detector.access_troubles


@pytest.mark.parametrize("share", [0.05, 0.5, 0.975, 1])
def test_a_monitors_own_loss_is_named_and_blames_no_link(share):
    watch, timeline = watching()
    timeline.loss["s1"] = share
    reports = watch.run(20)
    (trouble,) = watch.detector.access_troubles
    assert trouble.switch == "s1" and trouble.loss == pytest.approx(share, rel=0.5)
    timeline.loss.clear()
    assert not ever(reports + watch.run(6))


def test_no_loss_is_put_on_a_link_while_the_monitor_loses_much_by_itself():
    watch, timeline = watching()
    timeline.loss["s1"] = 0.3
    reports = watch.run(3)
    timeline.loss[LEAF] = 0.8  # as a limit for each address does to a flow with extra probes
    assert not ever(reports + watch.run(20))


def test_an_access_link_that_has_changed_for_good_is_not_busy_for_ever():
    watch, timeline = watching(alarms=AlarmSettings(accept_shift_s=5))
    timeline.queues["s1"] = queueing.constant(2)
    watch.run(3)
    assert watch.detector.access_troubles
    watch.run(4)
    assert not watch.detector.access_troubles


def test_lasting_congestion_and_slow_creep_are_never_absorbed():
    watch, timeline = watching()
    start = timeline.now
    timeline.queues = {3: queueing.constant(10), TRUNK: lambda now: (now - start) / 20}
    assert ever(watch.run(50)) == flagged(watch.report) == {3: "congested", TRUNK: "congested"}


def test_the_baseline_follows_a_faster_link_while_another_stays_congested():
    watch, timeline = watching()
    timeline.queues[0] = queueing.constant(10)
    timeline.delays_ms[TRUNK] -= 4
    watch.run(8)
    assert flagged(watch.report) == {0: "congested"} and not watch.report.notes
    assert watch.report.links[0].excess_ms == pytest.approx(10, abs=0.3)
    timeline.delays_ms[TRUNK] += 6
    watch.run(2)
    assert flagged(watch.report) == {0: "congested", TRUNK: "congested"}


def test_a_stored_baseline_serves_another_plan_and_a_new_link_absorbs_nothing():
    fewer, _ = watching(replace(ABILENE, links=ABILENE.links[1:]))
    known = read_loops(json.loads(json.dumps(list(map(loop_document, fewer.detector.baseline)))))
    watch, timeline = watching(monitors=("s1", "s9"), warm_s=0, known=known)
    timeline.queues[TRUNK] = queueing.constant(10)
    watch.run(1)
    assert flagged(watch.report) == {TRUNK: "congested"} and watch.report.links[0].excess_ms is None
    watch.run(5)
    assert flagged(watch.report) == {TRUNK: "congested"} and watch.report.links[0].excess_ms < 0.1


def test_an_unknown_direction_never_becomes_the_baseline():
    watch, timeline = watching(warm_s=0)
    timeline.queues = {TRUNK: queueing.constant(10)}
    watch.run(5)
    timeline.queues = {ABILENE.graph.find_arc("s2", "s3"): queueing.constant(10)}
    watch.run(15)
    assert watch.report.links[ABILENE.graph.find_arc("s3", "s2")].ambiguous


@pytest.mark.parametrize("seed", range(12))
def test_on_any_network_and_plan_no_healthy_link_is_blamed_outright(seed):
    rng = random.Random(seed)
    topology = random_network(rng, rng.randint(4, 10), rng.randint(1, 6))
    options = [{}, {"min_flows": 2}, {"host_to_host": True}][seed % 3]
    watch, timeline = watching(
        topology, seed, tuple(rng.sample(topology.graph.names, 2)), **options
    )
    faulty = rng.sample(range(topology.graph.arc_count), 2)
    models = [queueing.constant(10), queueing.bursty(43, rng), queueing.exponential(10, rng)]
    timeline.queues[faulty[0]], timeline.loss[faulty[1]] = models[seed // 3 % 3], 0.2
    reports = watch.run(10)
    assert flagged(watch.report).keys() >= set(faulty)
    for _, report in reports:
        assert all(report.links[arc].ambiguous for arc in ever([(0, report)]).keys() - set(faulty))


def test_a_history_keeps_the_latest_in_order_and_takes_late_replies():
    rng, history = np.random.default_rng(0), History(3, 16)
    flow, sent_at = rng.integers(0, 3, 200), np.arange(200.0)
    rtt_ms = np.where(sent_at % 7 == 0, np.nan, sent_at)
    for batch in np.array_split(np.arange(200), 9):
        history.add(Observations(flow[batch], sent_at[batch], rtt_ms[batch]))
    history.add(Observations(flow[[7, 196]], sent_at[[7, 196]], np.array([1.0, 2.0])))
    rtt_ms[196] = 2
    moved = History(1, 8)
    moved.adopt(np.array([0]), history, np.array([2]))
    for own in range(3):
        times, values = history.latest(np.array([own]), 99)
        assert times[0].tolist() == sent_at[flow == own][-16:].tolist()
        assert values[0] == pytest.approx(rtt_ms[flow == own][-16:], nan_ok=True)
    assert moved.count[0] == (flow == 2).sum()
    assert moved.latest(np.array([0]), 8)[0][0].tolist() == sent_at[flow == 2][-8:].tolist()


def test_a_probe_that_stands_for_a_long_time_still_counts_as_one():
    weight = np.array([0.35] * 6 + [0.018] * 220)
    window, late = Window(1, np.zeros(226, np.intp), np.ones(226), weight, ()), np.arange(226) < 3
    (counts,) = window.counts([late], np.ones(226, bool))
    assert counts.affected == pytest.approx([3]) and 30 < counts.sent[0] < 226


@pytest.mark.parametrize(
    ("noise_ms", "rise_ms", "seen"), [(0.6, 0.7, True), (0.6, 1.1, False), (0.05, 0.7, False)]
)
def test_a_minimum_still_holds_while_probes_are_within_the_noise_and_the_threshold(
    noise_ms, rise_ms, seen
):
    rng, sent_at = np.random.default_rng(0), np.arange(80) * 0.05
    above_ms = noise_ms * rng.uniform(0.5, 1.3, 80)
    above_ms[:5], above_ms[-3:] = 0, rise_ms
    streams = Streams(np.array([10.0]), 0.05, 20, AlarmSettings(), 0)
    streams.take(Observations(np.zeros(80, np.intp), sent_at, 30 + above_ms))
    _, _, spans, _ = streams.delays(4)
    assert (spans.until[0] >= sent_at[-3]) == seen


@pytest.mark.parametrize(("peak", "sign"), [(0.22, Verdict.NO), (0.03, Verdict.YES)])
def test_a_queue_that_has_left_the_window_clears_and_a_faint_one_needs_more_probes(peak, sign):
    shown = AlarmState(2)
    for now, share in enumerate([*np.linspace(peak, 0.03, 5), np.nan, np.nan]):
        found = Delays.blank(2)
        found.round_trip_ms[:], found.late_share[0] = 10, share
        found.congested[0] = Verdict.NO if np.isnan(share) else Verdict.YES
        no_wait, probes, max_age_s = np.zeros(2), np.full(2, 100), np.full(2, 8)
        shown.show_delays(found, no_wait, probes, np.full(2, now), now, max_age_s)
    assert shown.delays.congested[0] == sign


def test_one_early_sample_among_symmetric_noise_is_no_sign_of_a_queue():
    rtt_ms = 30 + np.random.default_rng(0).normal(0, 0.07, (30, 20))
    rtt_ms[0, 0] = np.median(rtt_ms[0]) - 0.53
    rtt_ms[1, 1:] += 2
    window = Window(30, np.repeat(np.arange(30), 20), rtt_ms.ravel(), np.ones(600), ())
    minima = estimate_minima(window, np.full(30, 4.0), 0.5)
    assert np.flatnonzero(minima.queued).tolist() == [1]
    assert minima.rtt_ms[0] == pytest.approx(30, abs=0.06)
