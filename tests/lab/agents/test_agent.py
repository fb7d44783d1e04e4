"""A real agent on loopback, driven by the Probe call."""

import itertools
import threading
import time

import pytest

from eldm.agents.client.manager import Manager
from eldm.emulation.lab import machine
from tests.support.helpers import ELDM, background, eventually, loopback_agent, loopback_flows, run
from tests.support.wiring.relay import relays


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
