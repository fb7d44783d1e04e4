"""Which switches, links and monitors the service takes to be up."""

from dataclasses import replace

import pytest

from eldm import load_topology
from eldm.monitoring.liveness.cabling import FORGET_S
from eldm.monitoring.liveness.dampening import HOLD_S
from eldm.monitoring.liveness.inventory import Inventory, Poll
from eldm.monitoring.liveness.links import ProbeFindings, Reachability
from eldm.topologies.model import Monitor
from tests.support.helpers import network

NETWORK = replace(network("a-b b-c c-a"), agents=("agent",))
HOPS = [hop for link in NETWORK.links for hop in (link.ends, link.ends[::-1])]
EVERY = {"a", "b", "c"}


class Clock:
    """Feeds an inventory two observations a second, and counts the changes to plan for."""

    def __init__(self, declared):
        self.inventory, self.now, self.changes = Inventory(declared, 0), 0, 0

    @property
    def usable(self):
        return self.inventory.scope().network

    def run(self, seconds, hops=HOPS, listening=EVERY, step_s=0.5):
        for _ in range(int(seconds / step_s)):
            self.now += step_s
            before, hosts = self.inventory.scope(), {"agent": Monitor("a", 1)}
            self.inventory.update(
                Poll(EVERY, listening, dict.fromkeys(hops, self.now), hosts), self.now
            )
            self.changes += self.inventory.scope() != before
        return [link.status for link in self.inventory.complete()]


def test_a_flapping_link_causes_few_replans_and_is_used_again_once_steady():
    clock = Clock(NETWORK)
    for _ in range(100):
        clock.run(5)
        clock.run(5, HOPS[2:])
    assert clock.changes <= 7 and len(clock.usable.links) == 2
    clock.run(301)
    assert len(clock.usable.links) == 3


def test_one_dead_direction_takes_the_link_out_and_only_it_is_down():
    clock = Clock(NETWORK)
    clock.run(2)
    assert "down" not in clock.run(HOLD_S - 1, HOPS[1:])
    assert clock.inventory.overdue() == {HOPS[0]}
    assert clock.run(1, HOPS[1:]) == ["down"] + ["unidentified"] * 5
    assert len(clock.usable.links) == 2


@pytest.mark.parametrize("step_s", [2.5, 20])
def test_slow_looks_still_find_a_cut(step_s):
    clock = Clock(NETWORK)
    assert "down" not in clock.run(5 * step_s, step_s=step_s)
    assert clock.run(3 * step_s, HOPS[2:], step_s=step_s).count("down") == 2


def test_silence_means_nothing_where_we_cannot_listen():
    clock = Clock(NETWORK)
    clock.run(1)
    assert "down" not in clock.run(60, HOPS[4:], listening={"a", "c"})
    assert clock.inventory.ports_facing({"b"}) == {HOPS[0][0], HOPS[3][0]}
    assert "down" not in clock.run(1, HOPS[4:])


def test_a_found_link_is_forgotten_and_a_listed_one_is_not():
    for declared, arcs in ((NETWORK, 6), (replace(NETWORK, links=()), 4)):
        clock = Clock(declared)
        clock.run(1)
        assert len(clock.run(5, HOPS[2:])) == 6
        clock.now += FORGET_S
        assert len(clock.run(1, HOPS[2:])) == arcs


def test_a_found_link_is_not_forgotten_for_being_out_of_earshot():
    clock = Clock(replace(NETWORK, links=()))
    clock.run(1)
    assert len(clock.run(3 * FORGET_S, [], listening=(), step_s=FORGET_S)) == 6


def test_a_found_link_is_used_only_once_both_directions_are_heard():
    clock = Clock(replace(NETWORK, links=()))
    assert clock.run(5, HOPS[1:])[0] == "down" and len(clock.usable.links) == 2


def test_a_miscabled_link_is_named_until_it_is_put_right():
    clock, moved = Clock(NETWORK), (HOPS[0][0], ("c", 9))
    clock.run(1)
    assert len(clock.run(1, [*HOPS[2:], moved, moved[::-1]])) == 6
    assert clock.usable.links[-1].ends == moved
    (problem,) = clock.inventory.cabling_problems()
    assert "a link from a:2 to b:2, but LLDP shows a:2 to c:9" in problem
    clock.inventory.relist(NETWORK)
    assert clock.inventory.cabling_problems() == [problem]
    clock.run(5, [*HOPS[2:], moved, moved[::-1]])
    clock.run(1)
    assert clock.usable.links == NETWORK.links and not clock.inventory.cabling_problems()


@pytest.mark.parametrize("listed", [0, 1])
def test_a_hub_is_one_steady_warning(listed):
    ends = [("a", 2), ("b", 2), ("c", 2)]
    hops = [(x, y) for x in ends for y in ends if x != y]
    clock = Clock(replace(NETWORK, links=NETWORK.links[:listed]))
    clock.run(0.5, hops[:1])
    clock.run(1, hops)
    changes = clock.changes
    for step in range(100):
        clock.run(
            0.5, [hop for n, hop in enumerate(hops) if (n + step) % 3]
        )  # some frames are lost
        (problem,) = clock.inventory.cabling_problems()
        assert problem.startswith("a:2, b:2, c:2 share one segment")
    assert clock.changes == changes and len(clock.usable.links) == listed


def test_links_come_in_one_order_however_they_were_found():
    first, second = (Clock(replace(NETWORK, links=())) for _ in range(2))
    first.run(1)
    second.run(1, HOPS[::-1])
    assert first.usable == second.usable


def test_our_own_pause_is_not_the_links_silence():
    clock = Clock(NETWORK)
    clock.run(2)
    clock.now += 60
    assert "down" not in clock.run(0.5, hops=[])


def test_a_replayed_frame_keeps_nothing_alive():
    clock = Clock(NETWORK)
    clock.run(20)
    for _ in range(8):
        clock.now += 0.5
        seen = Poll(EVERY, EVERY, dict.fromkeys(HOPS, 1.0), {})
        clock.inventory.update(seen, clock.now)
    assert not clock.usable.links


def test_a_down_link_that_can_no_longer_be_checked_is_not_called_down():
    clock = Clock(NETWORK)
    clock.run(1)
    assert "down" in clock.run(5, HOPS[2:])
    assert "down" not in clock.run(1, HOPS[4:], listening={"a", "c"})


def test_the_last_monitor_is_kept_however_it_behaves():
    clock = Clock(NETWORK)
    for _ in range(5):
        clock.run(1)
        clock.inventory.note_calibration(None, answered=False)
    assert clock.usable.monitors and "route" in clock.inventory.host_problems("its route")["agent"]


def test_lldp_skips_only_links_that_probes_cross():
    ring = replace(load_topology("ring-40"), agents=("agent",))
    hops, clock = [ring.graph.hop(arc) for arc in range(80)], Clock(ring)
    clock.run(2, hops, set(ring.graph.names))
    assert not clock.inventory.skippable(0)
    clock.inventory.note_probes(
        ProbeFindings(dict.fromkeys(hops[1:], Reachability.CARRIED), clock.now)
    )
    first, second = clock.inventory.skippable(0), clock.inventory.skippable(1)
    assert not first & second and first | second == {near for near, _ in hops[2:]}
