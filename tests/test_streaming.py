"""The agent's stream: its bookkeeping, and then the real thing on loopback."""

import ipaddress
import math
import os
import random
import signal
import time
from collections import Counter
from pathlib import Path

import grpc
import numpy as np
import pytest

from eldm.agents import agent_pb2
from eldm.agents.client.legacy import LegacyStream
from eldm.agents.client.manager import Manager
from eldm.agents.client.schedule import ProbeSession, ResultBatch, Schedule
from eldm.agents.client.streams import AgentClock
from eldm.agents.sender import engine
from eldm.agents.sender.in_flight import InFlightProbes
from eldm.agents.sender.interface import Interface
from eldm.agents.sender.limits import Limits, Refusal
from eldm.agents.sender.scheduler import ProbeScheduler
from eldm.common.rpc import open_channel
from tests.support.helpers import eventually, loopback_agent, loopback_flows


def turns(scheduler, count):
    now, sent = 0.0, []
    for _ in range(count):
        sent.append((now, scheduler.next(now)))
        now += scheduler.pause_s()
    return sent


def test_the_rota_keeps_its_rate_and_favours_what_is_in_doubt():
    scheduler = ProbeScheduler(random.Random(0))
    scheduler.set_targets([*((key, 1) for key in range(100)), ("trial", 4)], 0.0025)
    quiet = turns(scheduler, 4010)
    assert Counter(key for _, key in quiet) == {**dict.fromkeys(range(100), 40), "trial": 10}
    gaps = np.diff([now for now, _ in quiet])
    assert gaps.mean() == pytest.approx(0.0025, rel=0.02) and gaps.std() > 0.0004

    for doubted, each in ((range(10), 220), (range(1), 730)):
        scheduler = ProbeScheduler(random.Random(0))
        scheduler.set_targets([(key, 1) for key in range(100)], 0.0025)
        scheduler.prioritize([*doubted, "unknown"])
        counts = Counter(key for _, key in turns(scheduler, 4000))
        assert [counts[key] for key in doubted] == pytest.approx([each] * len(doubted), rel=0.1)
        assert min(counts[key] for key in range(100)) >= 20


def test_timeouts_follow_each_flow_and_fates_keep_their_order():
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

    interface, drops = None, 0

    def send(self, *_):
        return None

    def replies(self, _most):
        return ()

    def dropped(self):
        return self.drops


@pytest.mark.parametrize("overflowing", [False, True])
def test_a_reader_that_lags_loses_the_oldest_and_an_overflow_is_no_loss(monkeypatch, overflowing):
    monkeypatch.setattr(engine, "MAX_UNREAD", 50)
    monkeypatch.setattr(engine, "read_interface", lambda _: sock.interface)
    sock, flushes = Echoing(), iter(range(12, -1, -1))
    sock.interface = type("Interface", (), {"name": "none"})
    stream = engine.ProbeEngine(sock, engine.RateLimit(10_000))
    stream.set_schedule({1: engine.Assignment(engine.Target("192.0.2.1", 0), 44, 1, 0)}, 0.1, 1)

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
    ("duty", "schedule", "words"),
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


def gather(manager, enough):
    """All the news, until there is enough of it."""
    whole = ResultBatch()

    def more():
        batch = manager.take_results()
        whole.results += batch.results
        whole.events += batch.events
        whole.problems = batch.problems
        return enough(whole)

    eventually(more)
    return whole


@pytest.fixture
def agent(can_run_lab, tmp_path_factory):
    with loopback_agent(tmp_path_factory.mktemp("a"), "--max-rate", "200") as address:
        yield address


@pytest.mark.parametrize("old", [False, True])
def test_flows_change_under_a_running_stream(agent, old):
    with Manager([agent]) as manager:
        started = time.monotonic()
        manager.describe()[0][agent].watches = not old
        manager.follow(schedule_of([2, 3], 0.008))
        before = gather(manager, lambda batch: len(batch.results) > 40)
        manager.follow(schedule_of([2, 4], 0.008))
        manager.prioritize([4])
        after = gather(manager, lambda batch: sum(key == 4 for key, _, _ in batch.results) > 40)
        results = before.results + after.results
        assert len(results) <= 200 * (time.monotonic() - started) + 1
        assert all(
            0 < rtt_ms < 1000 and started - 0.1 < at < time.monotonic() for _, at, rtt_ms in results
        )
        assert {key for key, _, _ in after.results[-20:]} == {2, 4}
        assert not (before.events + after.events) and not after.problems

        # A round still works beside it, and neither takes the other's replies for foreign ones.
        result = eventually(
            lambda: (r := manager.round(loopback_flows("127.0.0.9"), 1, 5)).samples.rtt_ms and r
        )
        assert None not in result.samples.rtt_ms["f0"] and not result.events
        assert not gather(manager, lambda batch: len(batch.results) > 40).events


def test_a_refusal_is_named_and_nothing_is_sent(agent):
    with Manager([agent]) as manager:
        manager.describe()
        manager.follow(
            Schedule(dict(enumerate(map(ProbeSession, loopback_flows("127.0.0.2", "127.0.1.1")))))
        )
        batch = gather(manager, lambda batch: batch.problems)
        assert "may not probe 127.0.1.1" in batch.problems[0] and not batch.results
        manager.follow(schedule_of([2]))
        assert not gather(manager, lambda batch: batch.results).problems


def test_callers_that_never_read_are_limited_and_their_places_come_free(agent):
    orders = agent_pb2.Orders().SerializeToString()
    with open_channel(agent) as channel:

        def watch():
            call = channel.stream_stream("/eldm.agent.v1.Agent/Watch")(iter([orders]))
            next(call)
            return call

        calls = [watch() for _ in range(4)]
        with pytest.raises(grpc.RpcError, match="already probes for 4"):
            watch()
        calls[0].cancel()

        def admitted():
            try:
                return watch()
            except grpc.RpcError:
                return None

        eventually(admitted)


def agent_pid(address):
    """The one that this test started, known by its private socket."""
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            words = (folder / "cmdline").read_text().split("\0")
        except OSError:
            continue
        if address in words and words[1:3] == ["-m", "eldm"]:
            return int(folder.name)
    raise AssertionError("the agent has gone")


def test_a_stalled_agent_is_named_and_loses_nothing(agent):
    with Manager([agent]) as manager:
        manager.describe()
        manager.follow(schedule_of([2, 3]))
        gather(manager, lambda batch: batch.results)
        os.kill(pid := agent_pid(agent), signal.SIGSTOP)
        try:
            assert "sends nothing" in gather(manager, lambda batch: batch.problems).problems[0]
        finally:
            os.kill(pid, signal.SIGCONT)
        batch = gather(manager, lambda batch: batch.events["stall"] and len(batch.results) > 20)
        assert batch.problems == [
            "the agent at s has stalled; its host is short of CPU, or was paused"
        ]
        assert not any(math.isnan(rtt_ms) for _, _, rtt_ms in batch.results)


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
