"""A real agent's limits on SRv6 probes, and on its interface."""

import pytest

from eldm.agents.client.manager import Manager
from eldm.agents.client.schedule import ProbeSession, Schedule
from eldm.emulation.lab import machine
from tests.support.helpers import ELDM, eventually, loopback_agent, network, plan_for, run


def test_a_real_agent_refuses_sids_that_it_was_not_given(can_run_lab, tmp_path):
    tour = plan_for(network("a-b"), steering="srv6", monitors=("a",)).flows[1]
    with loopback_agent(tmp_path) as address, Manager([address]) as manager:
        own = manager.describe("5f00:e1d::")[0][address]
        assert own.carries_paths and "--allow" in own.obstacle
        own.address = tour.source
        manager.follow(Schedule({1: ProbeSession(tour, 800)}, 0.05))
        assert "may not probe 5f00:e1d::" in eventually(lambda: manager.take_results().problems)[0]
        assert "may not probe" in manager.take_results().failures[tour.source]
        own.carries_paths = False
        assert manager.take_results().problems == ["the agent at a is too old for SRv6"]


def test_an_interface_with_no_ethernet_header_is_refused_by_name(can_run_lab, tmp_path):
    setup = "ip tuntap add tun0 mode tun || exit 77; ip address add fd00::2/64 dev tun0 nodad"
    script = f'PATH={machine.search_path()}; {setup}; ip link set tun0 up; exec "$@"'
    agent = [*ELDM, "agent", "--interface", "tun0", "--listen", f"unix:{tmp_path}/a.sock"]
    done = run([*machine.isolation(), "sh", "-c", script, "-", *agent])
    if done.returncode == 77:
        pytest.skip("this machine cannot make a TUN device")
    assert done.returncode == 2 and "tun0 carries no Ethernet frames" in done.stderr
