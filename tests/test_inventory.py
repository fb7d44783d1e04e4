from dataclasses import replace

from eldm.monitoring.inventory import FORGET_S, HOLD_S, Inventory, Observation
from eldm.topologies.model import Monitor
from tests.helpers import network

NETWORK = replace(network("a-b b-c c-a"), agents=("agent",))
HOPS = [hop for link in NETWORK.links for hop in (link.ends, link.ends[::-1])]
EVERY = {"a", "b", "c"}


class Clock:
    """Feeds an inventory two observations a second, and counts the changes to plan for."""

    def __init__(self, declared):
        self.inventory, self.now, self.changes = Inventory(declared, 0), 0, 0

    def run(self, seconds, hops=HOPS, listening=EVERY):
        for _ in range(int(2 * seconds)):
            self.now += 0.5
            before, hosts = self.inventory.usable(), {"agent": (Monitor("a", 1), self.now)}
            self.inventory.update(
                Observation(EVERY, listening, dict.fromkeys(hops, self.now), hosts), self.now
            )
            self.changes += self.inventory.usable() != before
        return [link.status for link in self.inventory.complete({})]


def test_a_flapping_link_causes_few_replans_and_is_used_again_once_steady():
    clock = Clock(NETWORK)
    for _ in range(100):
        clock.run(5)
        clock.run(5, HOPS[2:])
    assert clock.changes <= 7 and len(clock.inventory.usable().links) == 2
    clock.run(301)
    assert len(clock.inventory.usable().links) == 3


def test_one_dead_direction_takes_the_link_out_and_only_it_is_down():
    clock = Clock(NETWORK)
    clock.run(2)
    assert "down" not in clock.run(HOLD_S - 1, HOPS[1:])
    assert clock.inventory.overdue() == {HOPS[0]}
    assert clock.run(1, HOPS[1:]) == ["down"] + ["unidentified"] * 5
    assert len(clock.inventory.usable().links) == 2


def test_silence_means_nothing_where_we_cannot_listen():
    clock = Clock(NETWORK)
    assert "down" not in clock.run(60, HOPS[4:], listening={"a", "c"})
    assert "down" not in clock.run(1, HOPS[4:])


def test_a_found_link_is_forgotten_and_a_listed_one_is_not():
    for declared, arcs in ((NETWORK, 6), (replace(NETWORK, links=()), 4)):
        clock = Clock(declared)
        clock.run(1)
        assert len(clock.run(5, HOPS[2:])) == 6
        clock.now += FORGET_S
        assert len(clock.run(1, HOPS[2:])) == arcs


def test_a_moved_cable_replaces_the_old_link():
    clock, moved = Clock(NETWORK), (HOPS[0][0], ("c", 9))
    clock.run(1)
    assert len(clock.run(1, [*HOPS[2:], moved, moved[::-1]])) == 6
    assert clock.inventory.usable().links[-1].ends == moved


def test_links_come_in_one_order_however_they_were_found():
    first, second = (Clock(replace(NETWORK, links=())) for _ in range(2))
    first.run(1)
    second.run(1, HOPS[::-1])
    assert first.inventory.usable() == second.inventory.usable()


def test_our_own_pause_is_not_the_links_silence():
    clock = Clock(NETWORK)
    clock.run(2)
    clock.now += 60
    assert "down" not in clock.run(0.5, hops=[])


def test_a_down_link_that_can_no_longer_be_checked_is_not_called_down():
    clock = Clock(NETWORK)
    assert "down" in clock.run(5, HOPS[2:])
    assert "down" not in clock.run(1, HOPS[4:], listening={"a", "c"})


def test_the_last_monitor_is_kept_however_it_behaves():
    clock = Clock(NETWORK)
    for _ in range(5):
        clock.run(1)
        clock.inventory.note_calibration(None, answered=False)
    assert clock.inventory.usable().monitors and "route" in clock.inventory.host_problems()["agent"]
