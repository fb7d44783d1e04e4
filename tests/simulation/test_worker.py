"""The service while its worker waits for a switch, as it does when one is frozen."""

import math
import threading
from concurrent.futures import Future

import pytest

from eldm.emulation.simulator import queueing
from eldm.monitoring.worker import Worker
from tests.support.fake_network import FakeNetwork
from tests.support.helpers import network

TRIANGLE, LEAF = range(6), (6, 7)


class HeldWorker:
    """Runs no job until it is released. Any other call to the switches fails the test."""

    def __init__(self, world):
        self._world, self.jobs = world, []
        world.loop.worker, world.audit = self, lambda _: pytest.fail("the loop called a switch")

    def submit(self, job, *arguments):
        self.jobs.append((future := Future(), job, arguments))
        return future

    def release(self):
        del self._world.audit
        self._world.loop.worker = Worker()
        for future, job, arguments in self.jobs:
            future.set_result(job(*arguments))


@pytest.fixture(params=["tos", "srv6"])
def world(tmp_path, request):
    world = FakeNetwork(network("s1-b b-c c-s1 c-d"), tmp_path)
    world.backup = True  # so that LLDP has no say
    assert world.start(steering=request.param) == {}
    return world


def test_the_other_links_stay_fresh_and_their_faults_show(world):
    HeldWorker(world)
    world.cut, ages_s = set(LEAF), []

    def note():
        since_s = world.now - world.store.snapshot.judged_at
        ages_s.extend(world.link(arc).age_s + since_s for arc in TRIANGLE)
        assert world.now <= world.store.snapshot.expires

    for _ in range(8):
        world.loop.round(on_tick=note)
    assert len(ages_s) > 1000 and max(ages_s) < 1
    world.queues[2] = queueing.constant(10)
    assert world.run(3)[2] == "congested"


def test_a_link_is_neither_blamed_nor_ok_until_its_tables_are_checked(world):
    worker = HeldWorker(world)
    world.cut = set(LEAF)
    assert world.run(5) == dict.fromkeys(LEAF, "unidentified") and not world.ever_blamed
    assert "tables are being checked" in world.link(LEAF[0]).note
    worker.release()
    assert world.run(2) == dict.fromkeys(LEAF, "down?")


@pytest.mark.parametrize("repaired_for_s", [0, 1])
def test_loss_that_a_slow_audit_explains_blames_no_link(world, repaired_for_s):
    worker, plans = HeldWorker(world), len(world.plans)
    world.cut = set(LEAF)  # as when d has lost its entries
    world.run(5)
    world.cut = set()
    world.run(repaired_for_s)
    world.unreachable = {"d"}  # so the audit says which flows were affected
    worker.release()
    world.unreachable = set()
    assert world.run(5) == {} and not world.ever_blamed and len(world.plans) == plans


def test_an_alarm_stays_while_a_worse_fault_is_checked(world):
    world.queues[2] = queueing.constant(10)
    assert world.run(3) == {2: "congested"}
    HeldWorker(world)
    world.cut = {2}
    assert world.run(3)[2] == "congested" and "being checked" in world.link(2).note


def test_audits_do_not_pile_up_behind_a_slow_one(world):
    worker = HeldWorker(world)
    for cut in (set(LEAF), set(), {2}, set(), {4}):
        world.cut = cut
        world.run(3)
    assert sorted(job.__name__ for _, job, _ in worker.jobs) == ["check_blame", "step"]


@pytest.mark.parametrize(("before", "after"), [((), (0, 1)), ((0, 1), ())], ids=["cut", "repair"])
def test_no_link_is_suspected_for_the_flows_that_a_slow_installation_removes(
    tmp_path, before, after
):
    world = FakeNetwork(network("s1-b b-c c-s1 c-d d-s1"), tmp_path)
    world.start()
    world.cut = set(before)
    world.run(10)
    plans, suspected = len(world.plans), []

    def slow_audit(_switches):
        """Once a new plan's entries have replaced the old one's, take a second to return."""
        if len(world.plans) > plans:
            sessions, usual = world.schedules[-1].sessions, world.timeline._round_trip_ms
            gone = {k for k, x in sessions.items() if x.flow not in world.plans[-1].flows}
            world.timeline._round_trip_ms = lambda k, at: math.nan if k in gone else usual(k, at)
            HeldWorker(world)
            world.run(1)
            suspected.extend(world.link(arc).note for arc in range(2, 10))
        return set()

    world.audit, world.cut = slow_audit, set(after)
    world.run(5)
    assert suspected and not any("being checked" in note for note in filter(None, suspected))


def test_a_plan_that_is_made_after_the_service_has_stopped_is_not_installed(world):
    worker = HeldWorker(world)
    world.run(1)
    world.loop._state_file.close()
    for _, job, arguments in worker.jobs:
        job(*arguments)  # HeldWorker fails the test on any audit
    assert worker.jobs


def test_a_reload_waits_for_the_worker(world):
    worker, relisted = HeldWorker(world), []
    world.run(1)
    world.loop.reload(world.network, world.loop._settings.planning, lambda: relisted.append(1))
    assert world.run(2) == {} and not relisted
    worker.release()
    assert world.run(2) == {} and relisted == [1]


@pytest.mark.parametrize("failing", ["audit", "sweep"])
def test_a_failure_on_another_thread_ends_the_service(world, failing):
    def fail(*_, **__):
        assert threading.current_thread() is not threading.main_thread()
        raise ZeroDivisionError

    loop, world.poll = world.loop, None  # so that only the real thread polls
    with pytest.raises(ZeroDivisionError), loop.running():
        setattr(world, failing, fail)
        for _ in range(100_000):
            loop.round()
