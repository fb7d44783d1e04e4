"""End.X and the IOAM trace, packet by packet, on both switches. See test_switches.py."""

import ipaddress
import math
import random
import shutil
import struct
import time

import pytest

from eldm.agents.agent_pb2 import Target
from eldm.agents.sender.encapsulation import srv6_packets as packets
from eldm.controller.pipeline import load_pipeline
from eldm.planner.steering.segments import IoamFields, sid
from eldm.planner.steering.srv6 import SIDS
from eldm.planner.tables import Entry
from tests.lab.switches.test_switches import (  # noqa: F401
    OURS,
    PEER_MAC,
    as_bmv2,
    client,
    rig,
    stub,
    update,
    write,
)
from tests.support.helpers import ROOT, run, unavailable
from tests.support.wiring.rig import MONITOR_MAC, ethernet

BLOCK, ROUTER = "5f00:e1d::/32", load_pipeline(ROOT / "tests/p4/router.json")
HOST = ipaddress.IPv6Address("5f00:e1d::1:0:a00:1").packed
OUT = {port: sid(BLOCK, "s", port) for port in (1, 2, 3)}
NODE, SECONDS, FRACTION, TRANSIT = 1 << 23, 1 << 21, 1 << 20, 1 << 19
ENTRIES = [
    Entry(((int(ipaddress.IPv6Network(BLOCK)[0]), 32),), "refuse", ()),
    *(Entry((port,), "admit", ()) for port in (1, 2)),
    *(Entry(((int.from_bytes(OUT[p], "big"), 128),), "end_x", (PEER_MAC,)) for p in (1, 2)),
]
"""Ports 1 and 2 lead to monitors or switches, and 3 to some other host."""


def trace(kind=FRACTION, room=4, written=b"", namespace=0, length=None, flags=0, short_by=0):
    """Build an IOAM trace from the RFCs' figures, independently of the agent's code."""
    length = kind.bit_count() if length is None else length
    body = struct.pack("!HHI", namespace, length << 11 | flags << 7 | room, kind << 8)
    body += bytes(4 * room) + written
    option = b"\x01\x00" + bytes([0x31, 2 + len(body) - short_by, 0, 0]) + body
    return option + b"\x01\x02\0\0" * (len(option) % 8 == 2)


def packet(segments, options=b"", left=None, hop_limit=64, last=None, kind=4, to=None):
    left = len(segments) - 1 if left is None else left
    last = len(segments) - 1 if last is None else last
    routing = bytes([59, 2 * len(segments), kind, left, last, 0, 0, 0]) + b"".join(segments[::-1])
    rest = (bytes([43, len(options) // 8]) + options if options else b"") + routing + b"payload"
    to = to or segments[len(segments) - 1 - left]
    return (
        struct.pack("!IHBB", 6 << 28, len(rest), 0 if options else 43, hop_limit) + HOST + to + rest
    )


def frame(*arguments, **options):
    return ethernet(packet(*arguments, **options), kind=0x86DD)


def forwarded(segments, options=b""):
    following = packet(segments, options, left=len(segments) - 2, hop_limit=63)
    return ethernet(following, 0x86DD, PEER_MAC.to_bytes(6, "big"), ethernet(b"")[:6])


@pytest.fixture
def programmed(rig, write):  # noqa: F811
    assert write(*(update(entry, table=SIDS) for entry in ENTRIES)) == ["OK"]
    return rig


def test_end_x_takes_the_port_from_the_sid(programmed, as_bmv2):  # noqa: F811
    rng, seen = random.Random(0), []
    for port, count in ((1, 2), (2, 3), (2, 80)):
        segments = [OUT[port], *(rng.randbytes(16) for _ in range(count - 1))]
        seen.append(programmed.exchange(1, frame(segments)))
        assert seen[-1] == (port, forwarded(segments))
    as_bmv2(seen)


def test_no_other_host_can_enter_by_a_sid_or_be_reached_by_one(programmed):
    foreign = sid(BLOCK, "another", 2)
    for port, first in ((3, OUT[2]), (3, OUT[1]), (1, OUT[3]), (1, foreign), (3, foreign)):
        assert programmed.exchange(port, frame([first, HOST]), expected=False) is None
    assert programmed.exchange(2, frame([OUT[1], HOST]))[0] == 1


def test_a_spent_or_malformed_probe_is_dropped(programmed):
    path = [OUT[2], OUT[1], HOST]
    whole = frame(path, trace())
    for bad in (
        frame(path, hop_limit=1),
        frame(path, hop_limit=0),
        frame(path, left=0, to=OUT[2]),
        frame(path, left=4, to=OUT[2]),
        frame(path, last=3),
        frame(path, kind=0),
        frame(path, trace(short_by=4)),
        frame(path, trace(short_by=22)),
        frame(path, trace(short_by=-40)),
        *(whole[:size] for size in (40, 58, 66, 76, 90, 110)),
    ):
        assert programmed.exchange(1, bad, expected=False) is None
    assert programmed.exchange(1, frame(path, hop_limit=2))[0] == 2


def test_a_trace_that_is_full_or_not_for_us(programmed, as_bmv2):  # noqa: F811
    path, both, seen = [OUT[2], HOST], FRACTION | TRANSIT, []
    for options, after in (
        (trace(room=0, written=bytes(8)), trace(room=0, written=bytes(8), flags=8)),
        (trace(both, room=1, written=bytes(8)), trace(both, room=1, written=bytes(8), flags=8)),
        (trace(flags=8), None),
        (trace(namespace=7), None),
        (trace(FRACTION | 1 << 17), None),
        (trace(length=2), None),
        (b"\x01\x04\0\0\0\0", None),
    ):
        seen.append(programmed.exchange(1, frame(path, options)))
        assert seen[-1] == (2, forwarded(path, after or options))
    as_bmv2(seen)


def test_a_record_has_the_switch_its_time_and_its_transit(programmed, as_bmv2):  # noqa: F811
    path, every, earlier = [OUT[2], HOST], NODE | SECONDS | FRACTION | TRANSIT, b"sixteen bytes..."
    times_s, seen = [], []
    for _ in range(3):
        sent = time.monotonic()
        port, out = programmed.exchange(1, frame(path, trace(every, 9, earlier)))
        node, seconds, fraction, transit_ns = struct.unpack_from("!4I", out, at := 70 + 4 * 5)
        assert (port, out) == (2, forwarded(path, trace(every, 5, out[at : at + 16] + earlier)))
        assert node == 63 << 24 | int.from_bytes(OUT[2][11:14], "big") and fraction < 10**6
        assert 0 < transit_ns / 1e9 < time.monotonic() - sent
        times_s.append((sent, seconds + fraction / 1e6, time.monotonic()))
        seen.append(out[: at + 4] + out[at + 16 :])
        time.sleep(0.6)
    (early, first, late), (sent, last, received) = times_s[0], times_s[-1]
    assert sent - late - 0.002 < last - first < received - early + 0.002
    as_bmv2(seen)


def test_another_program_includes_it_and_keeps_its_own_ipv6(rig, client, write, as_bmv2):  # noqa: F811
    client.set_pipeline(ROUTER)
    assert write(*(update(entry, table=SIDS, pipeline=ROUTER) for entry in ENTRIES)) == ["OK"]
    elsewhere, seen = ipaddress.IPv6Address("2001:db8::1").packed, []
    for options in (b"", trace(), trace(short_by=4)):
        seen.append(rig.exchange(3, passing := frame([elsewhere, HOST], options)))
        assert seen[-1] == (3, passing)
    assert rig.exchange(1, frame([OUT[2], HOST], trace())) == (
        2,
        forwarded([OUT[2], HOST], trace()),
    )
    assert rig.exchange(3, frame([sid(BLOCK, "another", 2), HOST]), expected=False) is None
    as_bmv2(seen)


@pytest.mark.parametrize("stamps", [IoamFields.TIME, IoamFields.TIME_AND_TRANSIT])
def test_tshark_reads_the_agents_probe_as_we_do(programmed, tmp_path, stamps):
    if not shutil.which("tshark"):
        unavailable("tshark is not installed")
    segments = [OUT[2], OUT[2], OUT[1], HOST]
    target = Target(tos=8, segments=b"".join(segments), stamps=int(stamps))
    frames = [
        packets.frame(
            MONITOR_MAC, target, packets.TRACE_TYPES[stamps], b"twelve bytes\0\0\0\7", 800
        )
    ]
    for port in (1, 2, 2):
        frames.append(programmed.exchange(port, frames[-1])[1])
    capture = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    capture += b"".join(struct.pack("<4I", 0, 0, len(x), len(x)) + x for x in frames)
    (tmp_path / "probe.pcap").write_bytes(capture)

    fields = ("_ws.expert", "_ws.malformed", "udp.checksum.status", "ipv6.routing.srh.addr")
    fields += ("ipv6.opt.ioam.trace.node.tsf", "ipv6.opt.ioam.trace.node.trdelay")
    command = ["tshark", "-n", "-r", tmp_path / "probe.pcap", "-o", "udp.check_checksum:TRUE"]
    result = run([*command, "-T", "fields", *(f"-e{field}" for field in fields)], check=True)
    rows = [line.split("\t") for line in result.stdout.splitlines()]
    listed = ",".join(str(ipaddress.IPv6Address(segment)) for segment in segments[::-1])
    assert [row[:4] for row in rows] == [["", "", "1", listed]] * 4

    probe = packets.parse(frames[-1])
    assert (probe.nonce, probe.number, probe.hop_limit) == (b"twelve bytes", 7, 1)
    stamps_ms, transit_ms = packets.TraceDecoder(target).read(probe, 0)
    fractions, transits = ([int(x, 0) for x in cell.split(",") if x][::-1] for cell in rows[-1][4:])
    assert stamps_ms == [x / 1000 for x in fractions] and len(fractions) == 3
    assert transit_ms == [x / 1e6 for x in transits] and len(transits) == 3 * (stamps - 1)
    assert not any(map(math.isnan, transit_ms))
    assert all(packets.parse(early) is None for early in frames[:-1])
