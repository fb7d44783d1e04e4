"""SRv6 from end to end, on switches whose clocks drift. As in test_lab.py, limits are wide."""

import json
import re
import sys
from contextlib import ExitStack
from dataclasses import replace

import pytest

from eldm import load_topology
from eldm.controller.controller import Controller, SwitchOptions
from eldm.controller.loading import Loading
from eldm.controller.pipeline import load_pipeline
from eldm.emulation.lab.clocks import command_prefix
from eldm.emulation.lab.launcher import start_lab
from eldm.planner.steering.srv6 import SIDS
from eldm.topologies.readers.native import to_yaml
from tests.support import watching
from tests.support.competing_controller import CompetingController
from tests.support.helpers import ELDM, ROOT, background, eventually, plan_for, run
from tests.support.watching import EXTRA_MS
from tests.support.wiring.wired import triangle

LINKS = "from,to,delay_ms\na,b,3\nb,c,3\nc,a,3\nc,d,3\n"
"""A triangle, and a bridge."""
SRV6 = ("--steering", "srv6")


@pytest.fixture(scope="module")
def lab(switch, tmp_path_factory):
    path = tmp_path_factory.mktemp("net") / "links.csv"
    path.write_text(LINKS)
    topology = load_topology(path)
    plan = plan_for(topology, monitors=("a", "b"))
    with start_lab(topology, plan, switch, clock_ppm=100) as started:
        yield started


@pytest.fixture
def file(lab, tmp_path):
    (tmp_path / "network.yaml").write_text(to_yaml(lab.network))
    yield tmp_path / "network.yaml"
    for arc in range(lab.topology.graph.arc_count):
        lab.impair(arc, 0, 0)


def monitoring(path, *options):
    return watching.monitoring(path, *SRV6, "--timeout-ms", 500, *options, arcs=8)


_TIMED_WAITS = """
import ctypes, time
libc, (kind, event, mutex) = ctypes.CDLL(None), (ctypes.create_string_buffer(64) for _ in "123")
libc.pthread_condattr_setclock(kind, time.CLOCK_MONOTONIC), libc.pthread_cond_init(event, kind)
libc.pthread_mutex_lock(mutex)
until = time.monotonic_ns() + 200_000_000
while time.monotonic_ns() < until:
    print(libc.pthread_cond_timedwait(event, mutex, (ctypes.c_long * 2)(*divmod(until, 10**9))))
"""


def test_a_timed_wait_on_a_lab_clock_neither_spins_nor_hangs(can_run_lab, tmp_path):
    (tmp_path / "clock").write_text("+0.5 x1.0001")
    result = run(
        [*command_prefix(tmp_path / "clock", is_python=True), sys.executable, "-c", _TIMED_WAITS]
    )
    assert 1 <= len(result.stdout.split()) <= 200


def test_emulate_gives_each_direction_and_its_files_solve_again(cli, switch, tmp_path):
    lopsided = "from,to,delay_ms\na,b,30\nb,a,10\nb,c,30\nc,b,10\nc,a,30\na,c,10\nc,d,20\n"
    (tmp_path / "net.csv").write_text(lopsided)
    options = ("--switch", switch, "--clock-ppm", 100, "--rounds", 3, "--save", tmp_path, "--json")
    result = run([*ELDM, "emulate", tmp_path / "net.csv", *SRV6, *options])
    assert result.returncode == 0, result.stderr
    links = json.loads(result.stdout)["links"]
    for link in links:
        assert link["delay_ms"] == pytest.approx(link.pop("configured_ms"), abs=1), link
        assert 0 < link["switch_ms"] < 3
    assert (
        cli("solve", tmp_path / "plan.json", tmp_path / "samples.csv", "--json").json["links"]
        == links
    )


def test_install_status_doctor_and_remove_follow_the_steering(cli, lab, file):
    def packets():
        status = cli("status", file, "--json").json
        assert status["in_order"]
        return [entry["packets"] for entry in status["entries"] if "end_x" in entry["entry"]]

    assert cli("install", file).status == 0
    assert len(cli("install", file, *SRV6, "--json").json["updates"]) == 4 + 2 * 10
    assert set(packets()) == {0}
    assert "came back" in cli("doctor", file, *SRV6).out and min(packets()) >= 5
    assert len(cli("remove", file, "--json").json["updates"]) == 24  # and none of ToS steering

    assert cli("install", file, *SRV6).status == 0
    file.with_suffix(".state.json").unlink()
    assert cli("monitor", file, "--rounds", 1, "--serve", ":0").status == 0
    assert all("ToS" in x["entry"] for x in cli("remove", file, "--json").json["updates"])


def test_a_bridges_direction_through_a_step_and_a_restart(lab, file):
    with monitoring(file) as monitor:
        lab.impair(lab.topology.graph.find_arc("d", "c"), EXTRA_MS)
        monitor.settles(dc="congested")
        lab.step_clock("d", 0.3), lab.step_clock("c", -0.02)
        monitor.more_rounds(4)
        monitor.settles(dc="congested")
        monitor.shows_excess("dc", EXTRA_MS, within_ms=10)
        lab.impair(lab.topology.graph.find_arc("d", "c"), 0)
        monitor.settles()

        writes = monitor.metric("eldm_table_writes_total")
        lab.restart("switch", "c")
        eventually(lambda: monitor.metric("eldm_table_writes_total") == writes + 7)
        monitor.more_rounds()
        monitor.settles()
        assert monitor.ever("congested") <= {"dc"} and not monitor.ever("down")


def test_a_cut_is_planned_around_with_no_write_beside_another_controller(cli, lab, file):
    with monitoring(file) as monitor, ExitStack() as stack:
        competitors = [
            stack.enter_context(CompetingController(switch)) for switch in lab.network.switches
        ]
        writes = monitor.metric("eldm_table_writes_total")
        cli("inject", "a", "c", "--down", "--both")
        monitor.settles(ac="down", ca="down")
        eventually(lambda: monitor.metric("eldm_plans_total") > 1)
        lab.kill("agent", "a")
        eventually(lambda: monitor.metric("eldm_plans_total") > 2)
        lab.restart("agent", "a")
        cli("inject", "a", "c", "--clear", "--both")
        monitor.settles()
        assert monitor.metric("eldm_table_writes_total") == writes
        assert monitor.ever("down") <= {"ac", "ca"} and all(x.heard == [0] for x in competitors)


def test_the_example_controller_moves_traffic_off_a_congested_link(lab, file):
    def ping_ms():
        command = ["ping", "-n", "-c", "3", "-i", "0.2", "-W", "1", lab.network.monitors[1].address]
        found = re.search(r"= ([\d.]+)/", run(lab.host_command("a", command)).stdout)
        return float(found[1]) if found else None

    with monitoring(file) as monitor:
        url = monitor.child.wait_for(r"The page is at (\S+),")[1]
        with background(sys.executable, ROOT / "examples/delay_routing.py", file, url) as example:
            assert eventually(ping_ms) > 6
            lab.impair(lab.topology.graph.find_arc("a", "b"), 300)
            example.wait_for(f"a: 10.0.0.2 by port {lab.topology.links[2].b_port}")
            assert 9 < eventually(ping_ms) < 150
            assert monitor.link("ab")["status"] == "congested" and "Traceback" not in example.output


def test_a_switch_that_does_not_stamp_is_measured_by_round_trips(lab, file):
    (own,) = (switch for switch in lab.network.switches if switch.name == "d")
    plan = plan_for(replace(lab.network, agents=()), steering="srv6")
    router = load_pipeline(ROOT / "tests/p4/router.json")
    with Controller(
        [own], SwitchOptions(router, loading=Loading(replace=True), table=SIDS)
    ) as controller:
        controller.install(plan.method.entries(plan))
    try:
        with monitoring(file) as monitor:
            assert any("those of d are missing" in note for note in monitor.report()["notes"])
            assert monitor.link("cd")["switch_ms"] is None and monitor.link("ca")["switch_ms"] > 0
            assert 6 < monitor.link("cd")["round_trip_ms"] < 16
    finally:
        lab.restart("switch", "d")


def test_a_host_that_forwards_ipv6_does_not_route_returned_probes_onward(can_run_lab, tmp_path):
    with triangle("embedded") as net:
        on_host, setting = "ip netns exec host-a", "/proc/sys/net/ipv6/conf/all"
        net.sh(f"{on_host} sh -c 'echo 0 > {setting}/disable_ipv6; echo 1 > {setting}/forwarding'")
        net.sh(f"{on_host} ip link add wan up type veth peer name far")
        net.sh(f"{on_host} ip link set far up")
        net.sh(f"{on_host} ip address add fd00::2/64 dev wan nodad")
        net.sh(f"{on_host} ip route add default via fd00::1 dev wan")
        with watching.monitoring(net.network_file(tmp_path), *SRV6) as monitor:
            monitor.more_rounds()
        counts = dict(map(str.split, net.sh(f"{on_host} cat /proc/net/snmp6").splitlines()))
    assert int(counts["Ip6InReceives"]) > 50
    assert counts["Ip6OutForwDatagrams"] == counts["Icmp6OutTimeExcds"] == "0"


def test_an_agent_that_refuses_its_schedule_is_not_taken_for_a_loose_cable(can_run_lab, tmp_path):
    with triangle("embedded") as net:
        flags = (*SRV6, "--sids", "fd00:5::/32")
        with watching.monitoring(net.network_file(tmp_path), *flags, settled=False) as monitor:
            assert "may not probe fd00:5:" in monitor.problem("agent unix:")
            assert "cable" not in " ".join(monitor.report()["problems"])
