"""The agent's side of probes that carry their path."""

import ipaddress
import math
import random
import struct
from collections import deque

import grpc
import pytest

from eldm.agents import agent_pb2
from eldm.agents.client.manager import Manager
from eldm.agents.client.schedule import ProbeSession, Schedule
from eldm.agents.sender import carriers, engine
from eldm.agents.sender.encapsulation import srv6
from eldm.agents.sender.encapsulation.echo import Target, Timestamp
from eldm.agents.sender.interface import Interface
from eldm.agents.sender.limits import Limits, Refusal
from eldm.common.errors import EldmError
from eldm.planner.steering.segments import IoamFields
from tests.support.helpers import eventually, loopback_agent, network, plan_for

PLAN = plan_for(network("a-b"), steering="srv6", monitors=("a",))
TOUR = PLAN.flows[1]
TARGET = Target("", 0, TOUR.segments, TOUR.stamps)
INTERFACE = Interface("eth0", 1, "10.0.0.1", "02:00:00:00:00:01", 1500)


def travelled(frame, records, hops=3):
    """The frame as it comes back, with these records, first to last."""
    data, at = bytearray(frame), 54
    if data[20] == 0:
        written = b"".join(struct.pack(f"!{len(x)}I", *x) for x in records[::-1])
        end = 70 + 4 * data[65]
        data[end - len(written) : end], data[65] = written, data[65] - len(written) // 4
        at += 8 + 8 * data[55]
    data[21], data[38:54], data[at + 3] = data[21] - hops, data[22:38], 0
    return bytes(data)


def through(reader, records):
    frame = srv6.frame(bytes(6), TARGET, reader.next_type(), bytes(16), 800)
    stamps_ms, transit_ms = reader.read(srv6.parse(travelled(frame, records)), 7_250_000_000)
    return [[None if math.isnan(x) else x for x in values] for values in (stamps_ms, transit_ms)]


def test_records_are_read_against_the_agents_clock_and_never_guessed_at():
    reader = srv6.TraceDecoder(TARGET)
    records = [(251_000, 40_000), (100_000, 0xFFFFFFFF), (1_000_000, 0x80000000)]
    assert through(reader, records) == [[1, 850, None], [0.04, None, None]]

    assert through(reader, records[:2]) == [[None] * 3] * 2
    assert through(reader, [(254 << 24,), (252 << 24,)]) == [[None] * 3] * 2  # a survey
    assert through(reader, records[:2])[0] == [1, None, 850]

    through(reader, records), through(reader, [(9 << 24,), (254 << 24,), (254 << 24,)])
    assert through(reader, records)[0] == [None] * 3


def test_a_damaged_frame_is_no_probe_and_no_crash():
    rng = random.Random(0)
    frame = srv6.frame(bytes(6), TARGET, srv6.TRACE_TYPES[TOUR.stamps], rng.randbytes(16), 300)
    whole = travelled(frame, [(1, 2)] * 3)
    good = srv6.parse(whole)
    assert all(srv6.parse(whole[:size]) is None for size in range(len(whole) - 150))
    for _ in range(3000):
        damaged, at = bytearray(whole), rng.randrange(len(whole))
        damaged[at] ^= 1 << rng.randrange(8)
        if probe := srv6.parse(bytes(damaged)):
            assert (probe.nonce, probe.number) == (good.nonce, good.number) and at < 170
            srv6.TraceDecoder(TARGET).read(probe, 0)


class Wire:
    """In place of both sockets. Each probe comes back at once, after so many hops."""

    interface, hops = INTERFACE, 3

    def __init__(self, *_):
        self.waiting = deque()

    def send(self, frame):
        self.waiting.append(travelled(frame, [(5000, 1000)] * 3, Wire.hops))
        return Timestamp(10**9, 0)

    def replies(self, _most):
        while self.waiting:
            yield self.waiting.popleft(), Timestamp(10**9 + 2_000_000, 0)

    def dropped(self):
        return 0


@pytest.mark.parametrize("hops", [3, 4, 2])
def test_a_probe_that_took_another_path_is_neither_timed_nor_lost(monkeypatch, hops):
    monkeypatch.setattr(carriers, "FrameSocket", Wire)
    monkeypatch.setattr(Wire, "hops", hops)
    stream, turns = engine.ProbeEngine(Wire(), engine.RateLimit(10_000)), iter(range(8, -1, -1))
    stream.set_schedule({1: engine.Assignment(TARGET, 800, 1, 0)}, 5, 100)
    stream.run(lambda: next(turns))
    batch = stream.read(0)
    if hops == 3:
        assert {result[2] for result in batch.results} == {2} and len(batch.traces) == len(
            batch.results
        )
        assert batch.traces[0][1].stamps_ms == [5] * 3 and not +batch.events
    else:
        assert batch.events["detour"] and not batch.results and not batch.traces


@pytest.mark.parametrize(
    ("segments", "stamps", "words"),
    [
        (TOUR.segments[:16] + bytes(16) + TOUR.segments[32:], 0, "may not probe ::;"),
        (TOUR.segments + bytes(16), 0, "may not probe ::;"),
        (TOUR.segments[:-1], 0, "16 bytes each"),
        (TOUR.segments[:16], 0, "2 to 127"),
        (TOUR.segments * 32, 0, "2 to 127"),
        (TOUR.segments * 8, 2, "61 in all"),
        (TOUR.segments, 3, "1 or 2 words"),
        (b"", 1, "1 or 2 words"),
    ],
)
def test_every_segment_must_be_allowed_and_fit(segments, stamps, words):
    limits = Limits([ipaddress.ip_network(x) for x in ("0.0.0.0/0", PLAN.sids)])

    def check(**target):
        return limits.check_schedule(agent_pb2.Schedule(duties=[{"target": target}]), INTERFACE)

    assert check(segments=TOUR.segments, stamps=IoamFields.TIME) == [168]
    with pytest.raises(Refusal, match=words) as refused:
        check(segments=segments, stamps=stamps, destination="10.0.0.2")
    assert (refused.value.code == grpc.StatusCode.PERMISSION_DENIED) == ("may not" in words)


def test_behind_a_router_probes_end_at_the_hosts_own_address_and_leave_by_an_allowed_one():
    limits = Limits([ipaddress.ip_network(x) for x in ("0.0.0.0/0", "fd00:1::/64")])
    interface = Interface("eth0", 1, "", INTERFACE.mac, 1500, ("fd00::2",))
    own, allowed, other = (ipaddress.ip_address(x).packed for x in ("fd00::2", "fd00:1::1", "fd::"))

    def check(**target):
        return limits.check_schedule(agent_pb2.Schedule(duties=[{"target": target}]), interface)

    assert check(segments=own, via=allowed) and check(segments=allowed + own, via=allowed)
    for segments, via, words in (
        (allowed + allowed, allowed, "interface's own"),
        (b"", allowed, "interface's own"),
        (own, allowed[:4], "IPv6 address"),
        (own, other, "may not probe fd::"),
        (other + own, allowed, "may not probe fd::"),
    ):
        with pytest.raises(Refusal, match=words):
            check(segments=segments, via=via)
    with pytest.raises(EldmError, match="no IPv4 address"):
        check(destination="10.0.0.2")


@pytest.mark.lab
def test_a_real_agent_refuses_sids_that_it_was_not_given(can_run_lab, tmp_path):
    tour = plan_for(network("a-b"), steering="srv6", monitors=("a",)).flows[1]
    with loopback_agent(tmp_path) as address, Manager([address]) as manager:
        own = manager.describe("5f00:e1d::")[0][address]
        assert own.carries_paths and "--allow" in own.obstacle
        own.address = tour.source
        manager.follow(Schedule({1: ProbeSession(tour, 800)}, 0.05))
        assert "may not probe 5f00:e1d::" in eventually(lambda: manager.take_results().problems)[0]
        own.carries_paths = False
        assert manager.take_results().problems == ["the agent at a is too old for SRv6"]
