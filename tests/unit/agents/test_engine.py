"""The probing engine and the client's streams, with no real socket."""

import ipaddress
import math
import random
from collections import Counter

import numpy as np
import pytest

from eldm.agents import agent_pb2
from eldm.agents.client.legacy import LegacyStream
from eldm.agents.client.schedule import ProbeSession, Schedule
from eldm.agents.client.streams import AgentClock
from eldm.agents.sender import engine
from eldm.agents.sender.encapsulation import echo
from eldm.agents.sender.encapsulation.base import Refusal
from eldm.agents.sender.in_flight import InFlightProbes
from eldm.agents.sender.interface import Interface
from eldm.agents.sender.limits import Limits, Session
from eldm.agents.sender.scheduler import ProbeScheduler
from tests.support.helpers import eventually, loopback_flows


def turns(scheduler, count):
    now, sent = 0.0, []
    for _ in range(count):
        sent.append((now, scheduler.next(now)))
        now += scheduler.pause_s()
    return sent


def test_the_scheduler_keeps_its_rate_and_favours_the_priority_flows():
    scheduler = ProbeScheduler(random.Random(0))
    scheduler.set_targets([*((key, 1) for key in range(100)), ("recovery", 4)], 0.0025)
    quiet = turns(scheduler, 4010)
    assert Counter(key for _, key in quiet) == {**dict.fromkeys(range(100), 40), "recovery": 10}
    gaps = np.diff([now for now, _ in quiet])
    assert gaps.mean() == pytest.approx(0.0025, rel=0.02) and gaps.std() > 0.0004

    for favoured, each in ((range(10), 220), (range(1), 730)):
        scheduler = ProbeScheduler(random.Random(0))
        scheduler.set_targets([(key, 1) for key in range(100)], 0.0025)
        scheduler.prioritize([*favoured, "unknown"])
        counts = Counter(key for _, key in turns(scheduler, 4000))
        assert [counts[key] for key in favoured] == pytest.approx([each] * len(favoured), rel=0.1)
        assert min(counts[key] for key in range(100)) >= 20


def test_timeouts_follow_each_flow_and_results_keep_their_order():
    in_flight = InFlightProbes()
    in_flight.follow({1: 10, 2: 1000, 3: 0})
    for number, key in enumerate((1, 2, 3, 1)):
        in_flight.sent(number, key, number / 100, True)
    in_flight.answered(3, 10, 0.04)
    assert in_flight.settle(0.2) == []  # it waits behind the flow's first
    assert in_flight.settle(0.22) == [(1, 0, pytest.approx(math.nan, nan_ok=True)), (1, 0.03, 10)]
    assert [[key for key, _, _ in in_flight.settle(t)] for t in (2, 2.1, 5, 5.1)] == [
        [],
        [2],
        [],
        [3],
    ]

    in_flight.answered(0, 6000, 6)
    assert in_flight.settle(6) == [(1, 0, 6000)] and not in_flight.awaited(0)
    in_flight.sent(9, 1, 6, True)
    assert not in_flight.settle(17.9) and in_flight.settle(18.1)
    for number, now in ((10, 40), (11, 80), (12, 81)):
        in_flight.sent(number, 1, now, True)
        in_flight.answered(number, 10, now)
    in_flight.sent(13, 1, 82, True)
    assert len(in_flight.settle(82.25)) == 4  # the slow reply has been forgotten


def test_a_fixed_timeout_takes_no_late_reply_and_an_excused_probe_is_no_loss():
    in_flight = InFlightProbes()
    in_flight.fixed_timeout_ms = 50
    in_flight.follow({1: 0})
    in_flight.sent(0, 1, 0, True)
    assert len(in_flight.settle(0.06)) == 1
    in_flight.answered(0, 70, 0.07)
    in_flight.sent(1, 1, 0.1, True)
    in_flight.discard_all()
    assert in_flight.settle(9) == [] and in_flight.events == {"late": 1}


def test_probes_that_are_never_answered_take_bounded_memory():
    in_flight = InFlightProbes()
    in_flight.follow({1: 1})
    for number in range(40_000):
        in_flight.sent(number, 1, number / 400, True)
        in_flight.settle(number / 400)
    assert 8000 < sum(bool(in_flight.awaited(number)) for number in range(40_000)) < 17_000


class Echoing:
    """Stands in for the socket, and answers nothing."""

    drops = 0

    def send(self, *_):
        return None

    def replies(self):
        return ()

    def dropped(self):
        return self.drops


@pytest.mark.parametrize("overflowing", [False, True])
def test_a_reader_that_lags_loses_the_oldest_and_an_overflow_is_no_loss(monkeypatch, overflowing):
    monkeypatch.setattr(engine, "MAX_UNREAD", 50)
    interface, sock = Interface("none", 1, "192.0.2.2", "", 1500), Echoing()
    monkeypatch.setattr(engine, "read_interface", lambda _: interface)
    monkeypatch.setattr(echo, "IcmpSocket", lambda _: sock)
    stream, flushes = (
        engine.ProbeEngine(interface, engine.RateLimit(10_000)),
        iter(range(12, -1, -1)),
    )
    target = agent_pb2.Target(destination="192.0.2.1")
    stream.set_schedule({1: Session(echo.Echo, target, 44)}, 0.1, 1)

    def still_wanted():
        sock.drops += overflowing
        return next(flushes)

    stream.run(still_wanted)
    batch = stream.read(0)
    if overflowing:
        assert not batch.results and batch.events["overflow"] == 12
    else:
        assert len(batch.results) == 50 and batch.events["unread"] > 0


@pytest.mark.parametrize(
    ("session", "schedule", "words"),
    [
        ({"every": 5000}, {}, "1,000 sweeps"),
        ({"size_bytes": 10}, {}, "44 to 9,216"),
        ({"expected_ms": math.nan}, {}, "0 to 3,600,000"),
        ({}, {"gap_ms": -1}, "0 to 3,600,000"),
        ({"key": 1}, {}, "same key"),
        ({"target": {"destination": "10.0.0.1"}}, {}, "may not probe"),
        ({"target": {"destination": "x"}}, {}, "not an IPv4"),
    ],
)
def test_a_bad_schedule_is_refused(session, schedule, words):
    good = {"key": 1, "target": {"destination": "127.0.0.2"}}
    message = agent_pb2.Schedule(duties=[good, good | {"key": 2} | session], **schedule)
    with pytest.raises(Refusal, match=words):
        interface = Interface("lo", 1, "127.0.0.1", "", 1500)
        Limits([ipaddress.IPv4Network("127.0.0.0/8")]).check_schedule(message, interface)


def schedule_of(keys, interval_s=0.02):
    flows = loopback_flows(*(f"127.0.0.{key}" for key in keys))
    return Schedule(dict(zip(keys, map(ProbeSession, flows))), interval_s)


def test_an_agents_clock_is_followed_through_delays_and_a_suspension():
    clock, rng = AgentClock(), random.Random(0)
    for behind_s, start in ((1000, 0), (1001.5, 10)):
        for tick in range(250):
            ours = start + tick / 25
            offset_s = clock.offset_s(ours - behind_s - rng.expovariate(100), ours)
        assert offset_s == pytest.approx(behind_s, abs=0.001)


def test_with_an_old_agent_a_dead_flow_holds_up_no_round():
    class Old:
        address = "old"

        def call(self, _method, request, _deadline_s):
            request = agent_pb2.ProbeRequest.FromString(request)
            timeouts_ms.append(request.timeout_ms)
            rtt_ms = [math.nan if x.destination.endswith(".3") else 10 for x in request.targets]
            times = [{"rtt_ms": [x]} for x in rtt_ms]
            return agent_pb2.ProbeResponse(times=times).SerializeToString()

    timeouts_ms = []
    stream = LegacyStream(Old(), schedule_of([2, 3]))
    eventually(lambda: len(timeouts_ms) >= 3)
    stream.close()
    assert timeouts_ms[:3] == [5000, 210, 210]
