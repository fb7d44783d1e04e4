"""The Probe call's rounds, on the real engine, with a socket that answers as each test says."""

import errno
import math
import time
from collections import deque

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eldm.agents import agent_pb2
from eldm.agents.sender import engine, rounds
from eldm.agents.sender.encapsulation import echo
from eldm.agents.sender.interface import Interface
from eldm.agents.sender.limits import Session
from eldm.agents.sender.sockets import RateLimit
from tests.support.wiring.rig import icmp, internet_checksum, ipv4

A, B = "198.18.0.1", "198.18.0.2"
INTERFACE = Interface("eth0", 1, "10.0.0.1", "02:00:00:00:00:01", 1500)
SENT_NS, MS = 10**13, 10**6
LOST = pytest.approx(math.nan, nan_ok=True)


class Socket:
    """`answer` gives the datagrams, each with its timestamp, that the nth probe brings back."""

    def __init__(self):
        self.sent, self.times, self.waiting, self.drops = [], [], deque(), 0
        self.answer = lambda n: [self.reply(n, 1)]

    def reply(self, n, rtt_ms, source=None, kind=0, step_ms=0):
        message, destination = self.sent[n]
        datagram = ipv4(source or destination, INTERFACE.address, icmp(kind, message[4:]))
        return datagram, (SENT_NS + (rtt_ms + step_ms) * MS, step_ms * MS)

    def send(self, message, destination, _tos):
        assert internet_checksum(message) == 0
        self.sent.append((message, destination))
        self.times.append(time.monotonic())
        self.waiting += self.answer(len(self.sent) - 1)
        return (SENT_NS, 0)

    def replies(self):
        while self.waiting:
            yield self.waiting.popleft()

    def dropped(self):
        return self.drops

    def close(self):
        pass


class Agent:
    def __init__(self, monkeypatch):
        self.socket, self._rounds = Socket(), rounds.Rounds(RateLimit(10_000))
        monkeypatch.setattr(echo, "IcmpSocket", lambda _: self.socket)
        for module in (engine, rounds):
            monkeypatch.setattr(module, "read_interface", lambda _: INTERFACE)

    def round(self, *destinations, count=1, gap_ms=0.1, timeout_ms=20, wanted=lambda: True):
        """Each destination's times, and the events."""
        request = agent_pb2.ProbeRequest(count=count, gap_ms=gap_ms, timeout_ms=timeout_ms)
        sessions = [Session(echo.Echo, agent_pb2.Target(destination=x), 44) for x in destinations]
        self.response = self._rounds.run(INTERFACE, sessions, request, wanted)
        events = {name: n for name, n in self.response.events.items() if name != "stall"}
        return [list(times.rtt_ms) for times in self.response.times], events


@pytest.fixture
def agent(monkeypatch):
    return Agent(monkeypatch)


@given(st.lists(st.tuples(*2 * [st.lists(st.integers(1, 40), max_size=2)]), min_size=1, max_size=6))
@settings(max_examples=25)
def test_each_probe_gets_its_first_reply_if_that_is_in_time(replies_ms):
    in_order = [rtts_ms for sweep in replies_ms for rtts_ms in sweep]
    with pytest.MonkeyPatch.context() as monkeypatch:
        agent = Agent(monkeypatch)
        agent.socket.answer = lambda n: [agent.socket.reply(n, ms) for ms in in_order[n]]
        times, events = agent.round(A, B, count=len(replies_ms))
    expected = [own[0] if own and own[0] <= 20 else LOST for own in in_order]
    assert times == [expected[0::2], expected[1::2]]
    assert [destination for _, destination in agent.socket.sent] == [A, B] * len(replies_ms)
    late_ms = [own[0] for own in in_order if own and own[0] > 20]
    assert events.get("late", 0) == len(late_ms)
    assert agent.response.slowest_late_ms == max(late_ms, default=0)
    assert events.get("duplicate", 0) == sum(len(own) == 2 for own in in_order)


def test_foreign_packets_distort_nothing(agent):
    def answer(n):
        good, at = agent.socket.reply(n, 1)
        stranger = ipv4(A, INTERFACE.address, icmp(0, echo.request(bytes(12), 1)[4:]))
        unsent = ipv4(A, INTERFACE.address, icmp(0, echo.request(good[28:40], 99)[4:]))
        damaged = [(x, at) for x in (stranger, unsent, good[:22] + b"\0\0" + good[24:], good[:30])]
        wrong = [agent.socket.reply(n, 1, source=B), agent.socket.reply(n, 1, kind=8)]
        return [*damaged, *wrong, agent.socket.reply(n, 5)]

    agent.socket.answer = answer
    assert agent.round(A) == ([[5]], {"foreign": 5, "duplicate": 1})


def test_sequence_numbers_may_wrap(agent):
    agent.socket.answer = lambda _: []
    assert agent.round(A) == ([[LOST]], {})
    agent._rounds._engine._number += 65_535
    agent.socket.answer = lambda n: [agent.socket.reply(0, 15), agent.socket.reply(n, 3)]
    assert agent.round(A) == ([[3]], {"late": 1})
    assert agent.socket.sent[0][0][4:8] == agent.socket.sent[1][0][4:8]


@pytest.mark.parametrize("step_ms", [-3_600_000, -1, 1, 3_600_000])
def test_a_clock_step_drops_the_sample_and_is_no_loss(agent, step_ms):
    agent.socket.answer = lambda n: [agent.socket.reply(n, 5, step_ms=step_ms)]
    assert agent.round(A) == ([[]], {"clock_step": 1})


def test_a_reply_with_no_timestamp_is_no_clock_step(agent):
    agent.socket.answer = lambda n: [(agent.socket.reply(n, 5)[0], (None, 0))]
    assert agent.round(A) == ([[]], {"unstamped": 1})


def test_a_reply_to_an_earlier_round_is_late_and_no_sample(agent):
    agent.socket.answer = lambda n: [agent.socket.reply(n, 2)] * bool(n)
    assert agent.round(A) == ([[LOST]], {})
    agent.socket.waiting += [agent.socket.reply(0, 1500)] * 2
    assert agent.round(A) == ([[2]], {"late": 1, "duplicate": 1})
    assert agent.response.slowest_late_ms == 1500
    assert agent.round(A) == ([[2]], {}) and not agent.response.slowest_late_ms


def test_a_socket_that_overflowed_between_rounds_costs_no_sample(agent):
    agent.round(A)
    agent.socket.drops = 500
    assert agent.round(A) == ([[1]], {})


def test_probes_keep_their_gap_and_the_first_waits_for_none(agent):
    def answer(n):
        time.sleep(0.05 * (n == 3))  # a stall, which must not be made up for
        return [agent.socket.reply(n, 1)]

    agent.socket.answer = answer
    agent.round(A, B, count=10, gap_ms=5)
    assert agent.socket.times[-1] - agent.socket.times[4] >= 15 * 0.005 - 0.002
    assert agent.round(A, gap_ms=3_600_000) == ([[1]], {})


def test_a_cancelled_round_stops_and_leaves_nothing_in_the_next(agent):
    agent.socket.answer = lambda _: []
    agent.round(A, count=10_000, gap_ms=5, timeout_ms=60_000, wanted=lambda: not agent.socket.sent)
    assert len(agent.socket.sent) < 1000
    agent.socket.answer = lambda n: [agent.socket.reply(0, 9), agent.socket.reply(n, 2)]
    assert agent.round(B) == ([[2]], {})


def test_a_probe_that_could_not_be_sent_is_no_loss(agent):
    def refuse(_):
        raise OSError(errno.ENETUNREACH, "no route")

    agent.socket.answer = refuse
    assert agent.round(A, count=3) == ([[]], {"send_error": 3})


def test_a_receive_error_fails_the_round_and_the_next_opens_a_new_socket(agent):
    def fail():
        raise OSError(errno.ENOMEM, "no memory")

    agent.socket.replies = fail
    with pytest.raises(OSError, match="no memory"):
        agent.round(A)
    agent.socket = Socket()
    assert agent.round(A) == ([[1]], {})
