"""The agent's side of probes that carry their path."""

import ipaddress
import math
import random
import struct
from collections import deque

import grpc
import pytest

from eldm.agents import agent_pb2
from eldm.agents.messages import target_message
from eldm.agents.sender import engine
from eldm.agents.sender.encapsulation import srv6
from eldm.agents.sender.encapsulation import srv6_packets as packets
from eldm.agents.sender.encapsulation.base import Refusal
from eldm.agents.sender.interface import Interface
from eldm.agents.sender.limits import Limits, Session
from eldm.common.errors import EldmError
from eldm.common.traces import IoamFields
from tests.support.helpers import network, plan_for

PLAN = plan_for(network("a-b"), steering="srv6", monitors=("a",))
TOUR = PLAN.flows[1]
TARGET = target_message(TOUR)
SENDER = TARGET.segments[-16:]
INTERFACE = Interface("eth0", 1, "10.0.0.1", "02:00:00:00:00:01", 1500)


def travelled(frame, records, hops=3):
    """The frame as it comes back, with these records, first to last."""
    data, at = bytearray(frame), 54
    if data[20] == 0:
        written = b"".join(struct.pack(f"!{len(x)}I", *x) for x in records[::-1])
        end = 70 + 4 * data[65]
        data[end - len(written) : end], data[65] = written, data[65] - len(written) // 4
        at += 8 + 8 * data[55]
    data[21], data[38:54], data[at + 3] = data[21] - hops, SENDER, 0
    return bytes(data)


def through(reader, records):
    frame = packets.frame(bytes(6), TARGET, reader.next_type(), bytes(16), 800)
    stamps_ms, transit_ms = reader.read(packets.parse(travelled(frame, records)), 7_250_000_000)
    return [[None if math.isnan(x) else x for x in values] for values in (stamps_ms, transit_ms)]


def test_records_are_read_against_the_agents_clock_and_never_guessed_at():
    reader = packets.TraceDecoder(TARGET)
    records = [(251_000, 40_000), (100_000, 0xFFFFFFFF), (1_000_000, 0x80000000)]
    assert through(reader, records) == [[1, 850, None], [0.04, None, None]]

    assert through(reader, records[:2]) == [[None] * 3] * 2
    assert through(reader, [(3 << 24,), (1 << 24,)]) == [[None] * 3] * 2  # a survey
    assert through(reader, records[:2])[0] == [1, None, 850]

    through(reader, records), through(reader, [(9 << 24,), (3 << 24,), (3 << 24,)])
    assert through(reader, records)[0] == [None] * 3


def test_a_damaged_frame_is_no_probe_and_no_crash():
    rng = random.Random(0)
    frame = packets.frame(
        bytes(6), TARGET, packets.TRACE_TYPES[TOUR.stamps], rng.randbytes(16), 300
    )
    whole = travelled(frame, [(1, 2)] * 3)
    good = packets.parse(whole)
    assert all(packets.parse(whole[:size]) is None for size in range(len(whole) - 150))
    for _ in range(3000):
        damaged, at = bytearray(whole), rng.randrange(len(whole))
        damaged[at] ^= 1 << rng.randrange(8)
        if probe := packets.parse(bytes(damaged)):
            assert (probe.nonce, probe.number) == (good.nonce, good.number) and at < 170
            packets.TraceDecoder(TARGET).read(probe, 0)


class Wire:
    """Stands in for the socket. Each probe comes back at once, after a set number of hops."""

    hops = 3

    def __init__(self, *_):
        self.waiting = deque()

    def send(self, frame):
        self.waiting.append(travelled(frame, [(5000, 1000)] * 3, Wire.hops))
        return (10**9, 0)

    def replies(self):
        while self.waiting:
            yield self.waiting.popleft(), (10**9 + 2_000_000, 0)

    def dropped(self):
        return 0


@pytest.mark.parametrize("hops", [3, 4, 2])
def test_a_probe_that_took_another_path_is_neither_timed_nor_lost(monkeypatch, hops):
    monkeypatch.setattr(srv6, "FrameSocket", Wire)
    monkeypatch.setattr(Wire, "hops", hops)
    stream, turns = engine.ProbeEngine(INTERFACE, engine.RateLimit(10_000)), iter(range(8, -1, -1))
    stream.set_schedule({1: Session(srv6.SegmentRouting, TARGET, 800)}, 5, 100)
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
        (TARGET.segments[:16] + bytes(16) + TARGET.segments[32:], 0, "may not probe ::;"),
        (TARGET.segments + bytes(16), 0, "may not probe ::;"),
        (TARGET.segments[:-1], 0, "16 bytes each"),
        (TARGET.segments[:16], 0, "2 to 127"),
        (TARGET.segments * 32, 0, "2 to 127"),
        (TARGET.segments * 8, 2, "61 in all"),
        (TARGET.segments, 3, "1 or 2 words"),
        (b"", 1, "1 or 2 words"),
    ],
)
def test_every_segment_must_be_allowed_and_fit(segments, stamps, words):
    limits = Limits([ipaddress.ip_network(x) for x in ("0.0.0.0/0", PLAN.sids)])

    def check(**target):
        schedule = agent_pb2.Schedule(duties=[{"target": target}])
        return [x.size_bytes for x in limits.check_schedule(schedule, INTERFACE).values()]

    assert check(segments=TARGET.segments, stamps=IoamFields.TIME) == [168]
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
