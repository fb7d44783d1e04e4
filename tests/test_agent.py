import errno
import itertools
import math
import socket
import threading
import time

import pytest

from eldm.agents.agent_pb2 import Description
from eldm.agents.client.manager import Manager
from eldm.agents.sender.encapsulation.echo import Target, Timestamp
from eldm.agents.sender.ledger import Ledger
from eldm.agents.sender.prober import Prober
from eldm.agents.sender.server import Agent, serve
from eldm.agents.sender.sockets import RateLimit
from eldm.common.rpc import Tls
from eldm.emulation.lab import machine
from tests.support.helpers import ELDM, background, eventually, loopback_agent, loopback_flows, run
from tests.support.relay import relays
from tests.support.rig import icmp, internet_checksum, ipv4

A, B = Target("198.18.0.1", 4), Target("198.18.0.2", 8)
MS = 1_000_000


def reply(ledger, number, source=A.destination, kind=0):
    return ipv4(source, "10.0.0.1", icmp(kind, ledger.request(number)[4:]))


def test_lost_late_duplicate_and_foreign_replies_distort_nothing():
    ledger = Ledger([A], timeout_ms=100)
    for number in range(4):
        ledger.sent(number, Timestamp(1000 * MS, 0))
    assert internet_checksum(ledger.request(0)) == 0
    for datagram in (
        reply(Ledger([A], 100), 1),  # another round's, or another process's
        reply(ledger, 1, source=B.destination),
        reply(ledger, 1, kind=8),
        reply(ledger, 1)[:22] + b"\0\0" + reply(ledger, 1)[24:],
        reply(ledger, 1)[:30],
        reply(ledger, 99),
    ):
        ledger.received(datagram, Timestamp(1001 * MS, 0))
    for number, arrival_ms in ((3, 1007), (0, 1005), (0, 1009), (2, 1500)):
        ledger.received(reply(ledger, number), Timestamp(arrival_ms * MS, 0))
    assert ledger.close() == [pytest.approx([5, math.nan, math.nan, 7], nan_ok=True)]
    assert ledger.events == {"foreign": 6, "duplicate": 1, "late": 1}


def test_sequence_numbers_may_wrap():
    ledger = Ledger([A], timeout_ms=100)
    assert ledger.request(1)[6:8] == ledger.request(65_537)[6:8]
    ledger.sent(1, Timestamp(10 * MS, 0))
    ledger.sent(65_537, Timestamp(20 * MS, 0))
    ledger.received(reply(ledger, 65_537), Timestamp(23 * MS, 0))
    ledger.received(reply(ledger, 1), Timestamp(25 * MS, 0))
    assert ledger.close() == [[15, 3]]


@pytest.mark.parametrize("step_ms", [-3_600_000, -1, 1, 3_600_000])
def test_a_clock_step_drops_the_sample_and_is_no_loss(step_ms):
    ledger = Ledger([A], timeout_ms=100)
    ledger.sent(0, Timestamp(10**7 * MS, 0))
    ledger.received(reply(ledger, 0), Timestamp((10**7 + 5 + step_ms) * MS, step_ms * MS))
    assert ledger.close() == [[]] and ledger.events == {"clock_step": 1}


def test_an_unstamped_reply_is_no_clock_step():
    ledger = Ledger([A], timeout_ms=100)
    ledger.sent(0, Timestamp(10 * MS, 0))
    ledger.received(reply(ledger, 0), Timestamp(None, 0))
    assert ledger.close() == [[]] and ledger.events == {"unstamped": 1}


def test_a_reply_to_an_earlier_round_is_late_and_no_sample():
    earlier, later = Ledger([A], timeout_ms=100), Ledger([A], timeout_ms=100)
    earlier.sent(0, Timestamp(10 * MS, 0))
    earlier.close()
    for _ in range(2):
        later.received_for(earlier, reply(earlier, 0), Timestamp(1510 * MS, 0))
    assert later.close() == [[]] and later.slowest_late_ms == 1500
    assert later.events == {"late": 1, "duplicate": 1}


def test_a_receive_error_fails_the_round_and_is_not_loss(monkeypatch):
    class Failing(socket.socket):
        def sendto(self, *_):
            sent.append(1)

        def recvmsg(self, *_):
            raise OSError(errno.ENOMEM, "no memory") if sent else BlockingIOError()

    sent = []
    with Failing(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        monkeypatch.setattr("eldm.agents.sender.sockets._open", lambda _: sock)
        with pytest.raises(OSError, match="no memory"):
            Prober(RateLimit(1000)).round(None, Ledger([A], 10), [A], 3, 1, 10, lambda: True)


def test_real_probes_within_the_agents_limits(can_run_lab, tmp_path_factory):
    folder = tmp_path_factory.mktemp("a")
    with loopback_agent(folder, "--max-rate", "100") as address, Manager([address]) as manager:
        assert (folder / "a.sock").stat().st_mode & 0o077 == 0
        started = time.monotonic()
        result = manager.round(
            loopback_flows("127.0.0.2", "127.0.0.3"), interval_ms=0.01, probes=25
        )
        assert time.monotonic() - started >= 0.49  # slowed to the cap
        times = list(itertools.chain(*result.samples.rtt_ms.values()))
        assert len(times) == 50 and all(0 < rtt_ms < 1000 for rtt_ms in times)

        refused = manager.round(loopback_flows("127.0.0.2", "127.0.1.1"), interval_ms=1)
        assert not refused.samples.rtt_ms and "may not probe 127.0.1.1" in refused.errors[0]
        assert (
            "1 to 2,000,000" in manager.round(loopback_flows("127.0.0.2"), 0.01, probes=0).errors[0]
        )
        second = run(
            [*machine.isolation(), *ELDM, "agent", "--interface", "nope", "--listen", address]
        )
        assert second.returncode == 2 and "there are lo" in second.stderr


def test_the_rate_holds_across_calls_and_every_first_reply_counts(can_run_lab, tmp_path_factory):
    folder = tmp_path_factory.mktemp("a")
    with loopback_agent(folder, "--max-rate", "20") as address, Manager([address]) as manager:
        manager.describe()
        started = time.monotonic()
        rounds = [manager.round(loopback_flows("127.0.0.2"), 0.01, probes=1) for _ in range(21)]
        assert time.monotonic() - started >= 1
        assert all(r.samples.rtt_ms["f0"][0] > 0 and not r.events for r in rounds)
        assert (
            manager.round(loopback_flows("127.0.0.2"), 1, 1, 1000, 9216).samples.rtt_ms["f0"][0] > 0
        )
        assert "44 to 9,216" in manager.round(loopback_flows("127.0.0.2"), 1, 1, 1000, 43).errors[0]


def test_the_round_of_a_caller_that_lost_power_keeps_nobody_out(can_run_lab, tmp_path_factory):
    folder = tmp_path_factory.mktemp("a")
    with (
        loopback_agent(folder) as address,
        relays(address) as (relay,),
        Manager([relay.address]) as dead,
        Manager([address]) as restarted,
    ):
        threading.Thread(target=dead.round, args=(loopback_flows("127.0.0.2"), 100, 6000)).start()
        eventually(lambda: "busy" in str(restarted.round(loopback_flows("127.0.0.2"), 1, 1).errors))
        relay.cut()
        eventually(lambda: not restarted.round(loopback_flows("127.0.0.2"), 1, 1).errors)


def test_a_dead_agent_is_an_error_and_not_loss(tmp_path):
    with Manager([f"unix:{tmp_path}/nobody"]) as manager:
        result = manager.round(loopback_flows("127.0.0.2"), interval_ms=1)
    assert not result.samples.rtt_ms and "no agent answers" in result.errors[0]


def test_it_does_not_listen_beyond_loopback_without_tls(cli):
    cli("agent", "--interface", "lo", "--listen", "0.0.0.0:9811").refused("--tls-ca", "--insecure")
    cli("agent", "--interface", "lo", "--tls-ca", "x").refused("all of")


@pytest.mark.parametrize(
    ("capabilities", "words"), [("-all", "needs CAP_NET_RAW"), ("-all,+net_raw", "Listening")]
)
def test_it_needs_cap_net_raw_and_no_more(can_run_lab, capabilities, words):
    script = (
        f'{machine.find("ip")} link set lo up && exec setpriv --bounding-set={capabilities} "$@"'
    )
    with background(
        *machine.isolation(), "sh", "-c", script, "-", *ELDM, "agent", "--interface", "lo"
    ) as agent:
        try:
            assert agent.wait_for(words) and "Traceback" not in agent.output
        finally:
            agent.process.kill()


class Described(Agent):
    """Describes itself with no raw socket, so that the server can run unprivileged."""

    def __init__(self):
        pass

    def describe(self, _request, _context):
        return Description(address="127.0.0.1")


def test_mutual_tls(certificates):
    def tls(name):
        return Tls(
            certificates / "ca.pem", certificates / f"{name}.pem", certificates / f"{name}.key"
        )

    server, port = serve(Described(), "127.0.0.1:0", tls("ours"))
    try:
        with Manager([f"127.0.0.1:{port}"], tls("ours")) as manager:
            eventually(lambda: manager.describe()[0])
            # Like an agent of the first release, it names no MTU, and would ignore the size.
            assert (
                "too old" in manager.round(loopback_flows("127.0.0.2"), 1, 1, 1000, 1500).errors[0]
            )
        for credentials in (None, tls("stranger")):
            with Manager([f"127.0.0.1:{port}"], credentials) as manager:
                assert not manager.describe()[0]
    finally:
        server.stop(0)
