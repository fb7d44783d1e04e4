"""The live detector on software switches that share a busy host, and so are slow together."""

import bisect
import itertools

import numpy as np
import pytest

from eldm.emulation.simulator import queueing
from tests.support.helpers import column, flagged
from tests.support.simulated import ABILENE, LEAF, TRUNK, ever, first, watching

MONITORS = ("s1", "s9")


def starve(watch, seconds, stall_ms, share):
    """Two cores each stall for this share of the time. Returns the reports, and 3 s more."""
    timeline, rng, queues = watch.timeline, watch.timeline.rng, watch.timeline.queues
    means_s = [stall_ms / 1000 * (1 - share) / share, stall_ms / 1000] * 10_000
    cores = [
        list(itertools.accumulate((rng.expovariate(1 / x) for x in means_s), initial=timeline.now))
        for _ in range(2)
    ]

    def behind(queue):
        def wait(now):
            edges = rng.choice(cores)
            at = bisect.bisect(edges, now)
            return queue(now) + (0 if at % 2 else 1000 * (edges[at] - now))

        return wait

    places = [*range(ABILENE.graph.arc_count), *MONITORS]
    timeline.queues = {place: behind(queues.get(place, queueing.constant(0))) for place in places}
    reports = watch.run(seconds)
    timeline.queues = queues
    return reports + watch.run(3)


def outright(reports):
    links = (item for _, report in reports for item in enumerate(report.links))
    return {arc for arc, link in links if link.status == "congested" and not link.ambiguous}


@pytest.mark.parametrize("share", [0.3, 0.5])
def test_a_host_that_is_starved_for_moments_has_no_link_singled_out(share):
    watch, _ = watching(monitors=MONITORS)
    for _ in range(3):
        assert not outright(starve(watch, 1.5, 3, share))


def test_a_host_that_stays_starved_has_slower_links():
    watch, _ = watching(monitors=MONITORS)
    report = next(
        x for at, x in starve(watch, 40, 4, 0.5) if at > 39
    )  # each hop waits 2 ms on average
    assert {link.status for link in report.links} == {"congested"}
    above_ms = column(report, "round_trip_ms") - 2 * np.array(watch.timeline.delays_ms)
    assert np.median(above_ms) == pytest.approx(4, rel=0.3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["constant", "bursty"])
def test_a_starved_host_neither_ends_an_alarm_nor_turns_it_round(kind, seed):
    watch, timeline = watching(seed=seed, monitors=MONITORS)
    arc = (LEAF, LEAF ^ 1, TRUNK, TRUNK ^ 1)[seed]
    bursts = queueing.bursty(43, timeline.rng)
    timeline.queues = {arc: bursts if kind == "bursty" else queueing.constant(20)}
    watch.run(5)
    for stall_ms in (8, 20):
        reports = starve(watch, 2, stall_ms, 0.35)
        assert all(flagged(report).get(arc) == "congested" for _, report in reports)
        assert outright(reports) == {arc}


@pytest.mark.parametrize(
    ("place", "model"),
    [
        (ABILENE.graph.find_arc("s1", "s2"), lambda rng: queueing.exponential(60, rng)),
        ("s1", lambda rng: queueing.bursty(60, rng)),
    ],
    ids=["a trunk", "the access link"],
)
def test_a_queue_elsewhere_is_not_taken_for_noise_that_would_hide_a_small_step(place, model):
    watch, timeline = watching()
    timeline.queues = {place: model(timeline.rng)}
    watch.run(5)
    arc = ABILENE.graph.find_arc("s8", "s7")
    timeline.queues[arc] = queueing.constant(2)
    watch.run(2)
    assert flagged(watch.report).get(arc) == "congested"


@pytest.mark.parametrize("arc", [0, 5])
def test_one_stall_of_a_switch_is_no_congestion(arc):
    watch, timeline = watching()
    end = timeline.now + 0.3
    timeline.queues[arc] = lambda now: 1000 * max(end - now, 0)
    assert not ever(watch.run(6))


def test_noise_that_grows_with_every_hop_raises_no_alarm_and_hides_no_step():
    watch, timeline = watching(warm_s=0)
    rng = timeline.rng

    def busy_switch(_now):
        return rng.expovariate(10) + (rng.random() < 0.012) * rng.uniform(2, 12)

    timeline.queues = dict.fromkeys(range(ABILENE.graph.arc_count), busy_switch)
    assert not ever(watch.run(30))
    timeline.queues[LEAF] = lambda now: 10 + busy_switch(now)
    reports = watch.run(2)
    assert first(reports, {LEAF: "congested"}) < 1 and ever(reports) == {LEAF: "congested"}


@pytest.mark.parametrize("slower_ms", [0.13, 0.16, 0.22])
def test_switches_that_all_slow_down_a_little_congest_no_link(slower_ms):
    watch, timeline = watching(monitors=("s1", "s9"))
    for _ in range(2):
        timeline.switch_ms = slower_ms
        assert not ever(watch.run(2))
        timeline.switch_ms = 0
        assert not ever(watch.run(2))
    timeline.queues = {TRUNK: queueing.constant(1.5)}
    assert first(watch.run(2), {TRUNK: "congested"}) < 1
