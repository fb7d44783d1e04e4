"""A real agent's limits on SRv6 probes."""

from eldm.agents.client.manager import Manager
from eldm.agents.client.schedule import ProbeSession, Schedule
from tests.support.helpers import eventually, loopback_agent, network, plan_for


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
