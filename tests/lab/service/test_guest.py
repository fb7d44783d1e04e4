"""ELDM beside the controller that runs the network, and beside its programs. Wired by hand."""

import json
import time
from contextlib import ExitStack
from dataclasses import replace

import pexpect
import pytest

from eldm.controller.client import Client
from eldm.controller.pipeline import load_pipeline
from tests.support.competing_controller import CompetingController
from tests.support.helpers import ELDM, ROOT, eventually, run
from tests.support.watching import monitoring
from tests.support.wiring.relay import relays
from tests.support.wiring.rig import ethernet, start_rig
from tests.support.wiring.wired import triangle

BRIDGE = ROOT / "tests/p4/bridge.json"


@pytest.fixture(scope="module")
def net(switch):
    with triangle(switch) as started:
        yield started


@pytest.fixture
def path(cli, net, tmp_path):
    """A file with addresses only, for a network that ELDM has been installed on."""
    made = net.network_file(tmp_path, listed=False)
    assert cli("install", made, "--replace-pipeline").status == 0
    return made


def pushed(switch):
    client = Client(switch)
    try:
        config = client.get_pipeline(with_p4info=True)
        return config is not None and config.HasField("p4info") and config.p4info
    finally:
        client.close()


@pytest.mark.parametrize("first", ["controller", "monitor"])
def test_with_nothing_to_write_the_other_controller_notices_nothing(net, path, first):
    with ExitStack() as stack:
        if first == "monitor":
            monitor = stack.enter_context(monitoring(path))
        competitors = [
            stack.enter_context(CompetingController(switch)) for switch in net.switches.values()
        ]
        for competitor in competitors:
            stack.enter_context(competitor.writing(every_s=0.02))
        if first == "controller":
            monitor = stack.enter_context(monitoring(path))
        start = len(monitor.rounds())
        monitor.more_rounds(10)
        assert [(r.heard, r.denied) for r in competitors] == [([0], 0)] * 3
        assert all(competitor.written > 10 for competitor in competitors)
        for report in monitor.rounds()[start:]:
            assert [link["status"] for link in report["links"]] == ["ok"] * 6
        assert not monitor.report()["problems"]
        assert "another controller is primary on a, b, c" in monitor.report()["notes"][-1]
        assert monitor.metric('eldm_switch_primary{switch="a"}') == 0
        assert monitor.metric('eldm_switch_up{switch="a"}') == 1


@pytest.mark.parametrize("election_id", [1, 1 << 64])
def test_a_repair_borrows_the_role_says_so_and_hands_it_back(net, path, election_id):
    with (
        monitoring(path) as monitor,
        CompetingController(net.switches["b"], election_id) as competitor,
    ):
        entries = competitor.probe_entries()
        competitor.delete(entries[0])
        monitor.child.wait_for(r"switch b: borrowed the primary role .* to write 1 update")
        eventually(lambda: competitor.heard == [0, 6, 0])
        competitor.write_a_route()
        assert len(competitor.probe_entries()) == len(entries) and not competitor.denied
        monitor.more_rounds()
        monitor.settles()
        assert monitor.metric("eldm_role_borrows_total") == 1 and not monitor.ever("down")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--read-only"], "--read-only forbids"),
        (["--election-id", "0,5"], "higher election id 0,9"),
    ],
)
def test_where_it_may_not_borrow_it_measures_the_rest_and_says_why(net, path, options, words):
    with (
        CompetingController(net.switches["b"], 9) as competitor,
        monitoring(path, *options) as monitor,
    ):
        around = next(e for e in competitor.probe_entries() if e.match[0].exact.value == b"\3")
        competitor.delete(around)
        assert "switch b: it needs 1 update" in monitor.problem(words)
        monitor.more_rounds()
        monitor.settles(bc="unidentified", cb="unidentified")
        assert competitor.heard == [0] and not monitor.ever("down")
        assert monitor.metric('eldm_switch_programmed{switch="b"}') == 0


def test_a_controller_that_starts_by_pushing_its_program_is_left_to_finish(net, path):
    with monitoring(path) as monitor, CompetingController(net.switches["b"]) as competitor:
        arrived = time.monotonic()
        competitor.load()
        eventually(lambda: len(competitor.heard) > 1)
        assert time.monotonic() - arrived > 1.5
        monitor.more_rounds()
        monitor.settles()
        assert competitor.probe_entries() and not monitor.ever("down")


def test_a_controller_that_keeps_deleting_is_not_fought(net, path):
    with monitoring(path) as monitor, CompetingController(net.switches["b"]) as competitor:

        def sweep_away():
            for entry in competitor.probe_entries():
                competitor.delete(entry)
            return any("do not stay as written" in x for x in monitor.report()["problems"])

        eventually(sweep_away)
        monitor.more_rounds()
        assert monitor.metric("eldm_role_borrows_total") <= 4


def test_the_one_off_commands_work_beside_a_controller(cli, net, tmp_path, path):
    with CompetingController(net.switches["a"]) as competitor:
        assert cli("status", path, "--json").json["in_order"]
        assert cli("install", path, "--json").json["updates"] == []
        assert cli("doctor", path).status == 0
        shell = run([*ELDM, "shell", "a", "--network", path], input="tables\n")
        assert "steering.probes" in shell.stdout and "Traceback" not in shell.stderr
        assert competitor.heard == [0]

        found = cli("discover", path, "--json", "--role", "eldm")
        assert len(found.json["links"]) == 3 and "switch a: borrowed" in found.err
        assert cli("remove", path, "--json").json["updates"] and not competitor.probe_entries()
        assert cli("install", path, "--election-id", 2, "--json").json["updates"]
        competitor.write_a_route()
        assert competitor.heard == [0, 6, 0, 6, 0, 6, 0] and not competitor.denied


def test_a_switch_that_ran_the_users_program_does_not_get_ours(cli, net, tmp_path, path):
    b, theirs = net.switches["b"], load_pipeline(BRIDGE)
    net.network_file(tmp_path)
    with CompetingController(b) as competitor:
        competitor.load(theirs)
    with monitoring(path) as monitor:
        net.start("b")
        monitor.problem("which was not ELDM's")
        assert not pushed(b)
    for command in ("install", "discover"):  # nor after ELDM's own restart
        cli(command, path).refused("switch b", "not ELDM's", "--pipeline", status=1)
    assert cli("install", path, "--pipeline", BRIDGE).status == 0
    assert pushed(b) == theirs.p4info


def test_an_empty_switch_is_left_to_the_controller_that_is_there(cli, net, tmp_path):
    net.start("c")
    with CompetingController(net.switches["c"]) as competitor:
        cli("install", net.network_file(tmp_path)).refused("switch c", "is primary", status=1)
        assert competitor.heard == [0] and not pushed(net.switches["c"])


def test_switches_that_their_controller_programs_later_are_discovered_then(net, tmp_path):
    net.start("a", "b", "c")
    with ExitStack() as stack:
        competitors = [
            stack.enter_context(CompetingController(switch)) for switch in net.switches.values()
        ]
        path = net.network_file(tmp_path, listed=False)
        monitor = stack.enter_context(monitoring(path, settled=False))
        monitor.problem("let that load one")
        for competitor in competitors:
            competitor.load()
        monitor.settles()


def test_a_controller_with_id_0_that_came_first_is_not_disturbed(net, path):
    with CompetingController(net.switches["b"], 0) as competitor, monitoring(path):
        assert competitor.heard == [0]


def one_switch(folder, address, device_id=1):
    switches = [{"name": "s", "address": address, "device_id": device_id, "ports": 0}]
    (folder / "network.yaml").write_text(json.dumps({"switches": switches}))
    return folder / "network.yaml"


def test_a_program_from_the_command_line_is_not_replaced(cli, switch, tmp_path):
    frame = ethernet(bytes(50), kind=0x86DD)  # which the bridge floods, and ELDM's program drops
    with start_rig(switch, program=BRIDGE) as rig:
        path = one_switch(tmp_path, rig.switch.address)
        assert rig.exchange(1, frame)
        cli("discover", path, "--yes").refused("bridge.json from its command line", status=1)
        assert rig.exchange(1, frame)
        assert cli("discover", path, "--replace-pipeline").status == 0
        assert not rig.exchange(1, frame, expected=False)


def test_where_it_cannot_tell_it_says_so_first_and_asks_on_a_terminal(cli, switch, tmp_path):
    def answer(word):
        child = pexpect.spawn(ELDM[0], [*ELDM[1:], "discover", str(path)], encoding="utf-8")
        child.expect("command line, that would be lost")
        child.expect(r"\[y/N\]")
        assert not pushed(rig.switch)
        child.sendline(word)
        child.expect(pexpect.EOF)
        return child.wait()

    with start_rig(switch, program=BRIDGE) as rig, relays(rig.switch.address) as (remote,):
        path = one_switch(tmp_path, remote.address)
        cli("discover", path, "--no-load").refused("load none", status=1)
        assert answer("") == 1 and not pushed(rig.switch)
        assert answer("y") == 0 and pushed(rig.switch)
    with start_rig(switch) as rig, relays(rig.switch.address) as (remote,):
        unasked = cli("discover", one_switch(tmp_path, remote.address))
        assert unasked.status == 0 and "would be lost" in unasked.err and pushed(rig.switch)


def test_a_wrong_device_id_is_named(cli, switch, tmp_path):
    with start_rig(switch, device_id=0) as rig, relays(rig.switch.address) as (remote,):
        local = one_switch(tmp_path, rig.switch.address)
        cli("discover", local).refused("is not device 1", "`device_id` in the file to 0", status=1)
        path = one_switch(tmp_path, remote.address)
        cli("discover", path).refused("is not device 1", "BMv2's is 0", status=1)
        with CompetingController(replace(rig.switch, device_id=0)) as competitor:
            competitor.load()
        assert "`device_id` in the file to 0" in cli("doctor", path).out


def test_doctor_says_what_to_fix_and_changes_nothing(cli, net, tmp_path):
    def findings(*options):
        result = cli("doctor", path, "--json", *options)
        checks = json.loads(result.out)["checks"]
        assert result.status == any(x["required"] and not x["present"] for x in checks)
        return {x["name"].split()[0]: x["detail"] for x in checks if not x["present"]}

    net.start("a", "b", "c")
    path = net.network_file(tmp_path)
    assert list(findings()) == ["probes"]
    assert not any(map(pushed, net.switches.values())) and list(tmp_path.iterdir()) == [path]
    cli("discover", path)
    assert "15 rules not installed" in findings()["plan"]
    cli("install", path)
    assert findings() == {}
    assert "--allow" in findings("--helpers", "198.19.0.0/24")["agent"]

    net.sh("ip -n host-a route del 198.18.0.0/16")
    assert "no route to 198.18.0.1 by eth1" in findings()["agent"]
    net.number("a-1", "10.0.0.1")
    net.sh("ip -n host-a neighbour del 169.254.0.1 dev eth1")
    assert "no neighbour entry for 169.254.0.1" in findings()["agent"]
    net.number("a-1", "10.0.0.1")
    net.sh("ip link set c-2 mtu 1000")
    assert "at b>c" in findings("--probe-bytes", 1500)["probes"]
    net.sh("ip link set c-2 mtu 1500")
    net.stop("c")
    assert "cannot reach" in findings()["switch"]
    net.start("c")
