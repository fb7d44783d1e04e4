"""A longer path is told from a queue, and becomes the baseline."""

import math
from contextlib import contextmanager
from itertools import pairwise

import pytest

from eldm import PlanOptions, Simulation

pytestmark = pytest.mark.slow
LINK = "s3", "s11"


@pytest.fixture(params=["tos", "srv6"])
def simulation(request):
    @contextmanager
    def start(accept_shift_s=6):
        options = PlanOptions(steering=request.param)
        with Simulation("abilene-paper", options, accept_shift_s=accept_shift_s) as net:
            yield net

    return start


def alarms(report):
    return {(x.source, x.target): x.cause or x.status for x in report.links if x.status != "ok"}


def own(report):
    return next(x for x in report.links if (x.source, x.target) == LINK)


def test_a_step_is_a_shift_until_it_is_accepted_and_the_next_fault_counts_from_it(simulation):
    with simulation() as net:
        before = own(net.run(0))
        net.inject(*LINK, delay_ms=10)
        assert alarms(net.run(1)) == alarms(net.run(4.5)) == {LINK: "shift"}
        assert not alarms(net.run(3))
        after = own(net.run(0))
        assert (after.excess_ms, after.cause) == (pytest.approx(0, abs=0.1), None)
        assert after.min_round_trip_ms == pytest.approx(before.round_trip_ms + 10, abs=0.1)
        net.inject(*LINK[::-1], delay_ms=4)
        assert alarms(net.run(1)) == {LINK[::-1]: "shift"}


@pytest.mark.parametrize(
    "fault",
    [
        lambda _: {"bursts_ms": 43, "delay_ms": 5},
        lambda _: {"loss": 0.05, "delay_ms": 10},
        lambda start: {"wait_ms": lambda now: min(0.4 * (now - start), 4)},
        lambda start: {"wait_ms": lambda now: min(5 * (now - start), 20)},
        lambda start: {"wait_ms": lambda now: 1.5 * min(1 + (now - start) // 1.5, 6)},
        lambda _: {"wait_ms": lambda now: 8 + 2 * math.sin(now)},
    ],
    ids=["varies", "loses", "builds up slowly", "builds up quickly", "climbs in steps", "wanders"],
)
@pytest.mark.parametrize("simulation", ["srv6"], indirect=True)
def test_a_queue_is_never_accepted(simulation, fault):
    with simulation() as net:
        net.inject(*LINK, **fault(net.now))
        net.run(12)
        assert all(alarms(net.run(1)) == {LINK: "queue"} for _ in range(15))


def test_a_return_to_a_former_level_is_accepted_at_once(simulation):
    with simulation(600) as net:
        net.inject(*LINK, delay_ms=-3)
        assert not alarms(net.run(7))
        net.clear(*LINK)
        assert not alarms(net.run(2))
        net.inject(*LINK, delay_ms=3)
        assert alarms(net.run(8)) == {LINK: "shift"}


def test_with_0_nothing_is_accepted(simulation):
    with simulation(0) as net:
        net.inject(*LINK, delay_ms=-3)
        net.run(7)
        net.clear(*LINK)
        assert alarms(net.run(15)) == {LINK: "shift"}


def test_a_shift_is_accepted_beside_a_queue_which_stays(simulation):
    with simulation() as net:
        net.inject("s9", "s8", bursts_ms=43)
        net.inject(*LINK, delay_ms=7, both=True)
        assert alarms(net.run(15)) == {("s9", "s8"): "queue"}


def test_a_delay_that_is_stepped_up_never_reads_lower(simulation):
    with simulation(600) as net:
        readings_ms = []
        for delay_ms in range(2, 22, 2):
            net.inject(*LINK, delay_ms=delay_ms)
            readings_ms += [own(net.run(0.1)).excess_ms for _ in range(15)]
            assert readings_ms[-1] == pytest.approx(delay_ms, abs=0.3)
    assert all(after > before - 0.3 for before, after in pairwise(readings_ms))
