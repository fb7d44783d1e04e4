"""The agent's probes for routers: labels, PSP, GRE, and the three formats of timestamps."""

import ipaddress
import math
import random
import shutil
import struct
import subprocess

import grpc
import pytest

from eldm.agents.agent_pb2 import Duty, Schedule, Target
from eldm.agents.sender.encapsulation import mpls
from eldm.agents.sender.encapsulation import srv6_packets as packets
from eldm.agents.sender.encapsulation.base import Refusal
from eldm.agents.sender.encapsulation.datagrams import GRE, UDP, ProtocolChooser
from eldm.agents.sender.encapsulation.timestamp_formats import NTP, POSIX, PTP, TimestampFormat
from eldm.agents.sender.interface import Interface
from eldm.agents.sender.limits import Limits
from tests.support.helpers import unavailable

INTERFACE = Interface("eth0", 1, "10.0.0.2", "02:00:00:00:00:01", 1500, ("fd00::2",))
PAYLOAD = b"twelve bytes" + (7).to_bytes(4, "big")


def packed(*addresses):
    return b"".join(ipaddress.ip_address(address).packed for address in addresses)


def framed(ethertype, packet):
    return bytes.fromhex("020000000002020000000001") + ethertype.to_bytes(2, "big") + packet


def srv6_probe(protocol, *sids, **fields):
    target = Target(segments=packed(*sids, "fd00::2"), via=packed(sids[0]), **fields)
    return packets.packet(target, packets.TRACE_TYPES[target.stamps], PAYLOAD, 301, protocol)


def after_psp(packet):
    """The packet after its last SID has removed the routing header (RFC 8986, section 4.16.1)."""
    data = bytearray(packet)
    before, at = (40, 48 + 8 * data[41]) if data[6] == 0 else (6, 40)
    data[before], data[24:40] = data[at], packed("fd00::2")
    del data[at : at + 8 + 8 * data[at + 1]]
    data[4:6] = (len(data) - 40).to_bytes(2, "big")
    return bytes(data)


def test_tshark_decodes_each_kind_of_probe_with_no_warning(tmp_path):
    if not shutil.which("tshark"):
        unavailable("tshark is not installed")
    stack, end_x = mpls.label_stack([15001, 16, 1048575], 184), ("fc00:0:1::e1", "fc00:0:2::e2")
    over_ipv4, over_ipv6 = (
        mpls.ip_packet(packed(x), 184, PAYLOAD, 77) for x in ("10.0.0.2", "fd00::2")
    )
    frames = [framed(0x8847, stack + x) for x in (over_ipv4, over_ipv6)]
    frames += [framed(0x0800, over_ipv4), framed(0x86DD, over_ipv6)]
    for protocol in (UDP, GRE):
        sent = [srv6_probe(protocol, *end_x, stamps=stamps) for stamps in (0, 2)]
        sent.append(srv6_probe(protocol, "fc00:0:1:e001:2:e002::", visits=3, stamps=1))
        frames += [framed(0x86DD, x) for x in (*sent, *map(after_psp, sent))]
    records = (struct.pack("<4I", 0, 0, len(x), len(x)) + x for x in frames)
    header = struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    (tmp_path / "probes.pcap").write_bytes(header + b"".join(records))
    fields = (
        "_ws.expert",
        "udp.checksum.status",
        "gre.checksum.status",
        "mpls.label",
        "mpls.exp",
        "mpls.bottom",
    )
    command = ["tshark", "-n", "-r", tmp_path / "probes.pcap", "-T", "fields"]
    command += ["-o", "udp.check_checksum:TRUE", "-o", "ip.check_checksum:TRUE"]
    lines = subprocess.check_output([*command, *(x for f in fields for x in ("-e", f))], text=True)
    rows = [line.split("\t") for line in lines.splitlines()]
    assert [(row[0], row[1] + row[2]) for row in rows] == [("", "1")] * len(frames)
    assert rows[0][3:] == rows[1][3:] == ["15001,16,1048575", "5,5,5", "0,0,1"]


@pytest.mark.parametrize("protocol", [UDP, GRE])
@pytest.mark.parametrize("stamps", [0, 2])
def test_a_probe_is_known_after_psp_and_not_once_it_is_damaged(protocol, stamps):
    frame = framed(0x86DD, after_psp(srv6_probe(protocol, "fc00::1", "fc00::2", stamps=stamps)))
    probe = packets.parse(frame)
    assert (probe.nonce, probe.number, probe.protocol) == (b"twelve bytes", 7, protocol)
    assert packets.parse(frame[:-1] + b"\1") is None


@pytest.mark.parametrize("own", ["10.0.0.2", "fd00::2"])
def test_a_labelled_probe_is_known_when_it_comes_back(own):
    packet = mpls.ip_packet(packed(own), 0, PAYLOAD, 0)
    assert mpls.parse(packet + bytes(2)) == (b"twelve bytes", 7, 64)  # Ethernet pads short frames
    assert [mpls.parse(packet[:size]) for size in range(len(packet))] == [None] * len(packet)


@pytest.mark.parametrize(
    ("target", "words", "is_denied"),
    [
        (Target(own_address="10.0.0.2", labels=[100, 200]), "label 200", True),
        (Target(own_address="10.0.0.2", labels=[0]), "label 0", True),
        (Target(own_address="10.0.0.2", labels=[2**20 + 100]), "label 1048676", True),
        (Target(own_address="10.0.0.9", labels=[100]), "own address", False),
        (Target(labels=[100], destination="10.0.0.9"), "own address", False),
        (
            Target(own_address="fd00::2", labels=[100], destination="10.0.0.9"),
            "no destination",
            False,
        ),
        (Target(own_address="10.0.0.2", labels=[100] * 128), "up to 127", False),
        (Target(segments=bytes(32), visits=5), "`visits` goes with `via`", False),
    ],
)
def test_only_allowed_labels_go_out_and_only_to_the_agent_itself(
    monkeypatch, target, words, is_denied
):
    monkeypatch.setattr(mpls, "find_router", lambda *_: b"")
    limits, sound = Limits([], [range(100, 200)]), Target(own_address="10.0.0.2", labels=[100, 199])
    assert (
        limits.check_schedule(Schedule(duties=[Duty(target=sound)]), INTERFACE)[0].size_bytes == 52
    )
    with pytest.raises(Refusal, match=words) as refusal:
        limits.check_schedule(Schedule(duties=[Duty(target=target)]), INTERFACE)
    assert (refusal.value.code == grpc.StatusCode.PERMISSION_DENIED) == is_denied
    with pytest.raises(Refusal, match="--allow-labels"):
        Limits([]).check_schedule(Schedule(duties=[Duty(target=sound)]), INTERFACE)


@pytest.mark.parametrize("text", ["", "9-20", "30-20", "16-1048576", "a-b", "20-"])
def test_a_wrong_range_of_labels_is_refused(cli, text):
    cli("agent", "--interface", "lo", "--allow-labels", text).refused("--allow-labels")


def probe_through(chooser, passes, numbers, key=0):
    """Send a probe every 50 ms. Return their protocols, and those that are not to count as lost."""
    sent, excused = {}, []
    for number in numbers:
        sent[number] = protocol = chooser.choose(key, number, number / 20)
        excused += chooser.note_reply(key, protocol) if protocol in passes else ()
    return sent, excused


def test_gre_takes_over_only_where_udp_alone_is_dropped():
    chooser = ProtocolChooser()
    chooser.follow([0])
    assert set(probe_through(chooser, {UDP, GRE}, range(50))[0].values()) == {UDP}
    for start, outage in ((100, 20), (200, 21)):  # a mended cut, whichever probe comes first
        silent, _ = probe_through(chooser, set(), range(start, start + outage))
        sent, excused = probe_through(chooser, {UDP, GRE}, range(start + outage, start + 50))
        assert set(list(sent.values())[2:]) == {UDP}
        assert excused and all({**silent, **sent}[number] == GRE for number in excused)

    chooser.follow([0, 1])
    sent, excused = probe_through(chooser, {GRE}, range(30), key=1)
    assert set(excused) == {number for number, protocol in sent.items() if protocol == UDP}
    assert max(excused) < 12
    chooser.follow([2])
    assert chooser.choose(2, 0, 0) == GRE


@pytest.mark.parametrize("units", [POSIX, PTP, NTP])
@pytest.mark.parametrize("gap_s", [0.01, 0.05, 0.9])
def test_each_format_of_timestamps_is_recognised_and_never_misread(units, gap_s):
    for seed in range(40):
        rng, reader, unread = random.Random(seed), TimestampFormat(), []
        now = rng.choice([0.002, rng.random()])
        for count in range(300):
            now += gap_s * rng.uniform(0.8, 1.2)
            time_ms = reader.read_ms(int(now % 1 * units), now)
            if time_ms is None or math.isnan(time_ms):
                unread.append(count)
            else:
                assert time_ms == pytest.approx(now % 1 * 1000, abs=0.002), (seed, count)
        assert max(unread, default=0) <= 7 + 0.3 / gap_s and (units != POSIX or not unread)


def test_one_stray_timestamp_does_not_change_the_format():
    reader = TimestampFormat()
    read_ms = [
        reader.read_ms(x, 0) for x in (500_000, 2**31, 600_000, 2**32 - 1, 2**32 - 1, 700_000)
    ]
    assert [x for x in read_ms if not math.isnan(x)] == [500, 600, 700]
