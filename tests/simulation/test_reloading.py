"""The service on simulated routers, with links that are new, or outside an agent's --allow."""

from dataclasses import replace

import pytest

from eldm import PlanOptions
from eldm.topologies.routers import with_routers
from tests.support.fake_network import FakeNetwork
from tests.support.helpers import network

SRV6 = {"steering": "srv6"}


class Routers(FakeNetwork):
    """`allowed` has the --allow of each agent. A schedule that oversteps it fails the test."""

    def __init__(self, links, folder, monitors, **allowed):
        super().__init__(with_routers(network(links)), folder, monitors)
        self.allowed = allowed

    def prefixes(self, *numbers):
        return [f"fd00:e1d:0:{number}::/64" for number in numbers]

    def describe(self, destination=""):
        descriptions, errors = super().describe()
        for name, own in descriptions.items():
            own.allowed.extend(self.prefixes(*self.allowed.get(name, range(1, 10))))
        return descriptions, errors

    def follow(self, schedule):
        for flow in (session.flow for session in schedule.sessions.values()):
            path = flow.encapsulation.via + flow.encapsulation.segments[:-16]
            assert set(path[7::16]) <= set(self.allowed.get(flow.path[0], range(1, 10)))
        super().follow(schedule)

    def problems(self):
        return " ".join(self.store.snapshot.problems)


@pytest.mark.parametrize("barred", [1, 2, 3, 4])
def test_a_link_that_the_agent_may_not_probe_is_the_only_one_lost(tmp_path, barred):
    world = Routers("a-b b-c c-a c-d", tmp_path, ("a",), a={1, 2, 3, 4} - {barred})
    assert world.start(**SRV6) == dict.fromkeys((2 * barred - 2, 2 * barred - 1), "unidentified")
    assert f"may not probe fd00:e1d:0:{barred}::" in world.problems()
    assert "may not probe" in world.link(2 * barred - 2).note
    world.allowed.clear()
    assert world.run(8) == {} and not world.problems() and not world.ever_blamed


def test_another_monitor_covers_for_one_that_may_probe_nothing(tmp_path):
    world = Routers("a-b b-c c-a", tmp_path, ("a", "b"), a={9})
    assert world.start(**SRV6) == {} and "the agent at a may not probe" in world.problems()


def test_agents_that_each_keep_to_their_own_links_lose_none(tmp_path):
    world = Routers("a-b c-d", tmp_path, ("a", "c"), a={1}, c={2})
    assert world.start(**SRV6) == {} and not world.problems()


@pytest.mark.parametrize("new", ["c-d", "c-d d-a", "a-d d-e e-b"])
def test_listing_routers_whose_links_do_not_work_yet_leaves_the_others_measured(tmp_path, new):
    world = Routers(f"a-b b-c c-a {new}", tmp_path, ("a",))
    whole, world.cut = world.network, set(range(6, world.graph.arc_count))
    assert world.start(replace(whole, links=whole.links[:3]), **SRV6) == {}
    world.loop.reload(whole, PlanOptions(tos=(0,), **SRV6), lambda: None)
    until = world.now + 45
    while world.now < until:
        for _ in world.loop.ticks():
            assert min(world.troubled(), default=6) >= 6
    assert world.troubled()[6].startswith("down")
    world.cut = set()
    world.run(10)
    assert world.troubled() == {}


@pytest.mark.parametrize("kept", [0, 1, 2])
def test_links_with_new_sids_are_soon_measured_again(tmp_path, kept):
    world = Routers("a-b b-c c-d", tmp_path, ("a",))
    world.start(**SRV6)
    links = [replace(x, sid=f"{x.sid}0") for x in world.network.links]
    links[3 - kept :] = world.network.links[3 - kept :]
    world.loop.reload(replace(world.network, links=tuple(links)), PlanOptions(**SRV6), lambda: None)
    assert world.run(8) == {} and not world.ever_blamed


def test_links_that_are_dead_from_the_start_do_not_hold_up_the_others(tmp_path):
    world = Routers("a-b b-c c-a c-d b-e e-d", tmp_path, ("a",))
    world.cut, seen = set(range(8, 12)), []
    world.run = lambda _seconds: None
    world.start(**SRV6)
    began = world.now
    while world.now < began + 20:
        seen += [(world.now - began, set(world.troubled())) for _ in world.loop.ticks()]
    assert not [at for at, troubled in seen if at > 3 and troubled - world.cut]
