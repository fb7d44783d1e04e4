"""How statuses become incidents, with made-up reports."""

from dataclasses import replace

import pytest

from eldm.incidents.faults import Observation, Outages
from eldm.incidents.model import Component, Maintenance, Problem
from eldm.incidents.tracker import Tracker
from eldm.inference.online.shifts import PathChange
from tests.support.helpers import network
from tests.support.outputs.recorded import DOWN, UNKNOWN, congested, lossy, reports

TIED = {"ambiguous": True}


class Watch:
    """Feeds a tracker one observation a second. The monitor is at a, and e hangs behind d."""

    def __init__(self, links="a-b a-c b-d c-d d-e b-c"):
        self.network, self.now, self.stored, self.windows = network(links), 0, {}, []
        self.restart()

    def restart(self):
        self.tracker = Tracker()
        self.tracker.follow(self.network)
        self.tracker.restore(x for x in self.stored.values() if x.end is None)

    def hop(self, name):
        return self.network.graph.hop(self.network.graph.find_arc(*name))

    def run(self, seconds, *, seen=None, **faults):
        links = reports(self.network, faults)
        for _ in range(seconds):
            self.now += 1
            self.tracker.maintain(self.windows, self.now)
            self.tracker.update(Observation(links, ["a"], **seen or {}), self.now, self.now)
            changed = self.stored | self.tracker.take_changes()
            self.stored = {key: x for key, x in changed.items() if x}
        return list(self.stored.values())


def named(links):
    return {link.a + link.b for link in links}


@pytest.fixture
def watch():
    return Watch()


def test_a_fault_that_wavers_and_recurs_is_one_incident_of_one_kind(watch):
    kinds = set()
    for _ in range(10):
        for seconds, faults in ((12, congested(9)), (5, lossy(0.1)), (3, DOWN), (60, {})):
            (incident,) = watch.run(seconds, ab=faults)
            kinds.add(incident.kind)
    assert kinds == {"congestion"} and incident.fault_s == 199 and incident.end is None
    assert incident.summary == "Congestion on a>b; at times also loss and outage"
    (ended,) = watch.run(30)
    assert (ended.id, ended.start, ended.end, ended.peak_excess_ms) == (incident.id, 1, 740, 9)
    assert len(watch.run(1, ab=congested(9))) == 2


def test_a_long_outage_makes_any_incident_down_until_it_has_been_over_for_a_while(watch):
    watch.run(1000, ab=congested(9))
    assert watch.run(14, ab=DOWN)[0].kind == "congestion"
    assert watch.run(2, ab=DOWN)[0].kind == "down"
    assert watch.run(80, ab=congested(9))[0].kind == "down"
    assert [x.kind for x in watch.run(20, ab=congested(9))] == ["congestion"]


def test_separate_links_have_separate_incidents(watch):
    found = watch.run(5, ab=congested(9), ba=congested(2), cd=lossy(0.1))
    assert [named(x.links) for x in found] == [{"ab", "ba"}, {"cd"}]


def test_a_tie_is_one_ambiguous_incident_that_keeps_its_id_when_it_is_broken(watch):
    tie = {"ties": [[watch.hop("ab"), watch.hop("bd")]]}
    (tied,) = watch.run(4, seen=tie, ab=DOWN | TIED, bd=DOWN | TIED)
    assert tied.ambiguous and "one or more of a>b, b>d" in tied.summary
    watch.run(2, ab=DOWN | TIED, bd=DOWN)
    (placed,) = watch.run(2, bd=DOWN)
    assert (placed.id, placed.ambiguous, named(placed.links)) == (tied.id, False, {"bd"})
    assert watch.run(2, seen=tie, ab=DOWN | TIED, bd=DOWN | TIED)[0].links == placed.links


def test_a_switch_whose_links_go_down_one_by_one_is_one_incident_with_those_behind(watch):
    (first,) = watch.run(2, bd=DOWN, db=DOWN)
    dead = dict.fromkeys(("bd", "db", "cd", "dc"), DOWN) | {"de": UNKNOWN}
    (incident,) = watch.run(20, **dead)
    assert (incident.id, incident.kind, incident.switch) == (first.id, "switch_down", "d")
    assert named(incident.links) == {*dead, "ed"} and not incident.ambiguous
    watch.run(10, cd=DOWN)  # its links come back one by one
    assert [x.end for x in watch.run(90)] == [22]


def test_a_link_that_stays_down_after_its_switch_is_back_gets_its_own_incident(watch):
    watch.run(20, bd=DOWN, cd=DOWN)
    switch, link = watch.run(100, cd=DOWN)
    assert (switch.end, link.kind, link.start, link.end) == (20, "down", 20, None)


def test_an_older_outage_goes_on_while_its_switch_is_dead(watch):
    (first,) = watch.run(100, bd=DOWN)
    watch.run(4000, bd=DOWN, cd=DOWN)
    link, switch = watch.run(100, bd=DOWN)
    assert (link.id, link.end, link.fault_s, switch.end) == (first.id, None, 4199, 4100)


def test_brief_congestion_does_not_keep_an_outage_going(watch):
    watch.run(20, ab=DOWN)
    for _ in range(2):
        watch.run(57)
        (incident,) = watch.run(3, ab=congested(5))
    assert incident.kind == "congestion"


def test_after_a_long_absence_an_incident_goes_on_only_if_its_fault_does(watch):
    ended, lasting = watch.run(60, ab=DOWN, cd=congested(9))
    watch.now += 7 * 86_400
    watch.restart()
    found = watch.run(12, ab=congested(9), cd=congested(9))
    assert [(x.id, x.end) for x in found[:2]] == [(ended.id, 60), (lasting.id, None)]
    assert found[2].kind == "congestion" and found[2].start > 86_400


def test_a_fault_that_ended_before_a_window_was_not_under_maintenance(watch):
    watch.run(20, ab=DOWN)
    watch.windows = [Maintenance(40, 200, switch="a")]
    (incident,) = watch.run(100)
    assert (incident.end, incident.in_maintenance) == (20, False)


def test_a_switch_that_does_not_answer_owns_all_that_is_behind_it():
    watch = Watch("a-b b-c c-d d-e")
    unknown = dict.fromkeys(("ab", "bc", "cd", "de"), UNKNOWN)
    (incident,) = watch.run(1, seen={"outages": Outages(absent=frozenset("b"))}, **unknown)
    assert len(incident.to_dict()["links"]) == 8 and "cuts off 2 links" in incident.summary
    assert watch.tracker.owned_links() == {0, 1, 2, 3}


def test_a_cut_bridge_blames_no_switch(watch):
    (incident,) = Watch("a-b b-c").run(30, ab=DOWN, bc=UNKNOWN)
    assert (incident.kind, incident.switch, named(incident.cut_off)) == ("down", None, {"bc", "cb"})


def test_when_no_switch_answers_that_is_one_incident_of_the_monitor(watch):
    outages = Outages(absent=frozenset("ab"), is_settling=True)
    assert watch.run(2, seen={"outages": outages}) == []
    stale = [Problem(Component.REPORT, "", "stale"), Problem(Component.PLAN, "", "no plan")]
    seen = {"outages": Outages(absent=frozenset("abcde")), "problems": stale, "is_stale": True}
    assert [(x.kind, x.component) for x in watch.run(60, seen=seen)] == [("monitor", "management")]


def test_the_services_own_troubles_count_once_they_have_lasted(watch):
    problems = [Problem(Component.AGENT, "h:1", "gone"), Problem(Component.PROBING, "", "silent")]
    assert watch.run(5, seen={"problems": problems}) == watch.run(100) == []
    (incident,) = watch.run(15, seen={"problems": problems})
    assert (incident.agent, incident.start, incident.summary) == ("h:1", 106, "gone")


def test_an_incident_stays_open_while_nothing_shows_it_to_be_over(watch):
    (before,) = watch.run(40, ab=congested(9))
    watch.restart()
    watch.run(5000, seen={"is_stale": True}, ab=UNKNOWN)
    assert watch.run(600, ab=UNKNOWN) == [before]
    (after,) = watch.run(1, ab=congested(9))
    assert (after.id, after.start, after.fault_s) == (before.id, 1, 40)
    assert watch.run(3600, ab=UNKNOWN)[0].end == after.last_seen


def test_after_a_restart_faint_loss_is_over_only_once_it_is_ruled_out(watch):
    watch.run(40, ab=lossy(0.004))
    watch.restart()
    assert watch.run(300, ab={"loss_high": 0.01})[0].end is None
    assert watch.run(1)[0].end == 40


def test_an_incident_follows_its_link_to_other_ports():
    watch = Watch("a-b a-b")
    west, east = (replace(x, a_interface=name) for x, name in zip(watch.network.links, "we"))
    watch.network = replace(watch.network, links=(west, east))
    watch.restart()
    watch.tracker.update(Observation(reports(watch.network, {0: DOWN, 1: DOWN})), 0, 0)
    watch.stored = watch.tracker.take_changes()
    swapped = replace(east, a_port=2, b_port=2), replace(west, a_port=3, b_port=3)
    watch.network = replace(watch.network, links=swapped)
    watch.restart()
    watch.tracker.update(Observation(reports(watch.network, {2: DOWN, 3: DOWN})), 1, 1)
    (incident,) = watch.tracker.incidents()
    assert (incident.start, incident.links[0].a_port) == (0, 3)


def test_maintenance_stops_the_time_that_alerts_wait_on(watch):
    watch.run(60, ab=congested(9), cd=congested(9))
    watch.windows = [Maintenance(61, 200, link=watch.network.links[0].turned())]
    covered, other = watch.run(100, ab=DOWN, cd=congested(9))
    assert (covered.in_maintenance, covered.fault_s, covered.kind) == (True, 0, "down")
    assert (other.in_maintenance, other.fault_s) == (False, 159)
    assert watch.run(60)[0].fault_s == 0  # it was mended in time, though it is still open
    covered = watch.run(20, ab=DOWN)[0]
    assert (covered.in_maintenance, covered.fault_s) == (False, 20)


def test_a_switchs_maintenance_covers_its_links_and_no_other(watch):
    watch.windows = [Maintenance(0, 100, switch="d")]
    found = watch.run(30, bd=DOWN, cd=DOWN, ab=congested(9), de=UNKNOWN)
    assert [(x.kind, x.fault_s) for x in found] == [("switch_down", 0), ("congestion", 29)]


@pytest.mark.parametrize(
    ("cause", "kinds"), [("shift", ["path_change"]), ("queue", ["congestion", "path_change"])]
)
def test_an_accepted_shift_takes_the_place_of_its_own_incident_only(watch, cause, kinds):
    fault = congested(9) | {"cause": cause}
    watch.run(600, ab=fault)
    watch.tracker.change_path(PathChange(watch.hop("ab"), 10, 19), 600, 600)
    found = watch.run(1, ab=fault)
    assert [x.kind for x in found] == kinds and found[0].start == 1
    assert found[-1].end == 600 and "from 10.00 ms to 19.00 ms" in found[-1].summary


def test_congestion_after_a_cut_is_not_said_to_be_in_both_directions(watch):
    (cut,) = watch.run(5, ab=DOWN, ba=DOWN)
    (later,) = watch.run(60, ba=congested(9))
    assert cut.summary == "Outage on a>b, in both directions"
    assert later.summary == "Congestion on a>b, in one or both directions; at times also outage"
