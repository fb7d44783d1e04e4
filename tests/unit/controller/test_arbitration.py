"""ELDM on a server that arbitrates by the specification, where outbidding cannot be undone."""

from dataclasses import replace

import pytest

from eldm import EldmError
from eldm.controller.access import MAX_ELECTION_ID, Access, ArbitrationState, choose_election_id
from eldm.controller.controller import Controller, SwitchOptions
from eldm.planner.tables import Entry
from tests.support.competing_controller import CompetingController
from tests.support.helpers import eventually
from tests.support.spec_server import spec_server


@pytest.fixture(params=["specification", "stratum"])
def server(request):
    with spec_server() as started:
        started.like_stratum = request.param == "stratum"
        yield started


def install(switch, count, **access):
    wanted = {"s": [Entry((1, 1, n, 0), "forward", (2,), f"f{n}") for n in range(count)]}
    with Controller([switch], SwitchOptions(access=Access(**access))) as controller:
        return controller.install(wanted)


def test_alone_it_writes_and_leaves_the_tutorials_id_able_to_follow(server):
    install(server.switch, 2)
    with CompetingController(server.switch) as competitor:
        competitor.write_a_route()
        assert (competitor.heard, competitor.denied, len(competitor.probe_entries())) == ([0], 0, 2)


def test_a_resting_monitor_keeps_nobody_out(server):
    with Controller([server.switch]) as controller:
        controller.install({})
        with CompetingController(server.switch) as competitor:
            eventually(controller.clients["s"].arbitrator.has_other_controller)
            controller.install({})
            assert competitor.heard == [0]


@pytest.mark.parametrize("their_id", [1, 7])
def test_a_monitor_notices_a_controller_before_it_writes_and_when_that_leaves(server, their_id):
    wanted = {"s": [Entry((1, 1, 1, 0), "forward", (2,), "f1")]}
    with Controller([server.switch]) as controller:
        controller.install({})
        with CompetingController(server.switch, their_id) as competitor:
            with pytest.raises(EldmError, match="would not give the role back"):
                controller.install(wanted)
            assert competitor.heard == [0]
        eventually(lambda: not controller.clients["s"].arbitrator.obstacle)
        controller.install(wanted)
        assert len(controller.read_diff({})["s"].stale) == 1


def test_its_own_role_is_claimed_again_after_each_other_eldm(server):
    with Controller([server.switch], SwitchOptions(access=Access(role="eldm"))) as resident:
        resident.connect()
        for count in (1, 2):
            install(server.switch, count, role="eldm")
            eventually(lambda: resident.clients["s"].arbitrator.primary_stream)
        eventually(lambda: len([peer for peer in server.peers if peer.election_id]) == 1)


def test_a_controller_that_is_away_can_return(server):
    with CompetingController(server.switch, 7) as competitor:
        competitor.load()
    install(server.switch, 2)
    with CompetingController(server.switch, 7) as competitor:
        assert (competitor.heard, len(competitor.probe_entries())) == ([0], 2)


def test_a_live_controller_is_not_outbid_and_a_role_avoids_the_need(server):
    with CompetingController(server.switch) as competitor:
        with pytest.raises(EldmError, match="no P4 program yet, and another controller"):
            install(server.switch, 2, role="eldm")
        competitor.load()
        with pytest.raises(EldmError, match=r"would not give the role back.*--role"):
            install(server.switch, 2)
        assert not competitor.probe_entries()
        install(server.switch, 2, role="eldm")
        install(server.switch, 2)  # with nothing to write, that is no obstacle
        competitor.write_a_route()
        assert (competitor.heard, competitor.denied, len(competitor.probe_entries())) == ([0], 0, 2)


def test_an_explicit_id_may_outbid_and_says_what_follows(server, monkeypatch):
    said = []
    monkeypatch.setattr("logging.Logger.warning", lambda _, *parts: said.append(parts))
    with CompetingController(server.switch) as competitor:
        competitor.load()
        install(server.switch, 1, election_id=5)
    assert server.highest[""] == (0, 5) and "its controller must now bid again" in said[-1]


def test_its_own_role_is_kept_and_taken_over_from_a_dead_eldm(server):
    with Controller([server.switch], SwitchOptions(access=Access(role="eldm"))) as dead:
        dead.connect()
        assert dead.clients["s"].arbitrator.primary_stream
        install(server.switch, 1, role="eldm")
    assert server.highest["eldm"] == (0, (1 << 32) + 1)
    assert server.highest[""] == ((0, 1) if server.like_stratum else None)  # it keeps nobody out


def test_read_only_opens_no_stream(server):
    install(server.switch, 1)
    eventually(lambda: not server.peers)
    with Controller([server.switch], SwitchOptions(access=Access(read_only=True))) as controller:
        assert controller.connect() == {} and len(controller.read_diff({})["s"].stale) == 1
        with pytest.raises(EldmError, match="--read-only"):
            controller.install({})
        assert not server.peers


def test_a_wrong_device_id_is_named(server):
    with pytest.raises(EldmError, match="is not device 3; set its `device_id`"):
        install(replace(server.switch, device_id=3), 1)


def test_a_program_without_a_p4info_is_not_taken_for_an_empty_switch(server):
    with CompetingController(server.switch) as competitor:
        competitor.load()
    server.hides_p4info = True
    with pytest.raises(EldmError, match="--replace-pipeline"):
        install(server.switch, 1)


@pytest.mark.parametrize(
    ("state", "access", "bid"),
    [
        (ArbitrationState(has_primary=True, highest_id=1, hands_back=True), Access(), 1 << 32),
        (
            ArbitrationState(has_primary=True, highest_id=1 << 64, hands_back=True),
            Access(),
            (1 << 64) + 1,
        ),
        (
            ArbitrationState(has_primary=True, highest_id=4, hands_back=True),
            Access(election_id=5),
            5,
        ),
        (
            ArbitrationState(has_primary=True, highest_id=5, hands_back=True),
            Access(election_id=5),
            None,
        ),
        (
            ArbitrationState(has_primary=True, highest_id=MAX_ELECTION_ID, hands_back=True),
            Access(),
            None,
        ),
        (
            ArbitrationState(has_primary=True, highest_id=9, own_role=True),
            Access(role="theirs"),
            None,
        ),
        (ArbitrationState(has_primary=False, highest_id=9), Access(election_id=9), 9),
    ],
)
def test_bids(state, access, bid):
    if bid:
        assert choose_election_id(state, access) == bid
    else:
        with pytest.raises(EldmError):
            choose_election_id(state, access)


@pytest.mark.parametrize("text", ["0", "0,0", "-1", "1,2,3", "x", f"0,{1 << 64}", str(1 << 128)])
def test_bad_election_ids(cli, text):
    cli("monitor", "network.yaml", f"--election-id={text}").refused("--election-id")
