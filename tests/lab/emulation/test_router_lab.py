"""`eldm emulate --switch linux`, and routers beside our own switch."""

import ipaddress
import json
import math
import re
import sys

import pytest

from eldm import load_topology, solve
from eldm.agents.client.manager import Manager
from eldm.controller.controller import Controller, SwitchOptions
from eldm.emulation.lab import machine
from eldm.planner.options import DEFAULT_SIDS
from eldm.planner.steering.segments import sid
from eldm.planner.steering.srv6 import SIDS
from eldm.planner.tables import Entry, mac_value
from tests.support.helpers import ELDM, background, eventually, plan_for, run, unavailable
from tests.support.wiring.wired_routers import can_stamp, routers

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("can_run_lab")]

LINKS = "from,to,delay_ms,capacity_mbps\na,b,3,\nb,c,5,\nc,a,7,\nc,d,9,2\n"
LINUX = ("--switch", "linux", "--monitors", "a")


@pytest.fixture
def net(tmp_path):
    (tmp_path / "net.csv").write_text(LINKS.replace(",2\n", ",\n"))
    return tmp_path / "net.csv"


@pytest.mark.parametrize("with_root", [True, False])
def test_emulate_and_solve_again(cli, net, tmp_path, with_root):
    if with_root and not can_stamp():
        pytest.skip("routers stamp only with root")
    prefix = [] if with_root else [machine.find("unshare"), "--user", "--map-root-user"]
    # Without root, the delay line waits for a core like any process, so few probes pass promptly.
    options = ("--probes", 20 if with_root else 400, "--save", tmp_path, "--json")
    result = run([*prefix, *ELDM, "emulate", net, *LINUX, *options])
    assert result.returncode == 0, result.stderr
    report = json.loads(result.stdout)
    assert report["switch"] == "linux" and ("on round trips alone" in result.stderr) != with_root
    assert any("from timestamps" in note for note in report["notes"]) != with_root
    for link in report["links"]:
        assert link["delay_ms"] == pytest.approx(link.pop("configured_ms"), abs=1), link
    again = cli("solve", tmp_path / "plan.json", tmp_path / "samples.csv", "--json").json
    assert again["links"] == report["links"]


def test_faults_traffic_and_hosts_under_the_monitor(cli, tmp_path):
    if not machine.find("iperf"):
        unavailable("iperf is not on PATH")
    (tmp_path / "net.csv").write_text(LINKS)
    options = ("--serve", ":0", "--traffic", "d", "b", 3, "--threshold-ms", 3)
    with background(*ELDM, "emulate", tmp_path / "net.csv", *LINUX, *options) as lab:

        def has(name, *statuses):
            links = lab.get("api/v1/links")["links"]
            return any(x["from"] + x["to"] == name and x["status"] in statuses for x in links)

        eventually(lambda: has("dc", "congested", "lossy") and has("ab", "ok"))
        ping = run([*ELDM, "exec", "a", "ping", "-c", "3", "-i", "0.2", "fd00:e1d::3"])
        assert 6 < float(re.search(r"= ([\d.]+)/", ping.stdout)[1]) < 9
        assert cli("inject", "b", "a", "--bursts").status == 0
        eventually(lambda: has("ba", "congested"))
        assert cli("inject", "b", "a", "--clear").status == 0
        assert cli("inject", "b", "c", "--down", "--both").status == 0
        eventually(lambda: has("bc", "down") and has("cb", "down") and has("ba", "ok"))
        cli("shell", "a").refused("is a router")


def test_one_probe_is_stamped_by_linux_and_by_our_p4_switch(switch, tmp_path):
    if not can_stamp():
        pytest.skip("routers stamp only with root")
    with routers("", stamping="a", kind=switch, allow="::/0") as net:
        mac, back = net.p4_switch("a", "p", DEFAULT_SIDS), sid(DEFAULT_SIDS, "p", 2)
        # With no End.X on a, its own address stands in, and its route for the next SID leads on.
        sids = {"sid": "fd00:0:0:99::1", "reverse_sid": str(ipaddress.IPv6Address(back))}
        net.links.append({"from": "a", "to": "p", **sids})
        plan = plan_for(load_topology(net.network_file(tmp_path)))
        end_x = Entry(((int.from_bytes(back, "big"), 128),), "end_x", (mac_value(mac),))
        with Controller(list(net.net.switches.values()), SwitchOptions(table=SIDS)) as controller:
            controller.install({"p": [Entry((2,), "admit", ()), end_x]})
        with Manager(net.agents) as manager:
            samples = manager.round(plan.flows, 50, size_bytes=plan.probe_bytes).samples
    tour = plan.flows[1]
    assert tour.path == tuple("apa") and None not in samples.rtt_ms[tour.id]
    for trace in samples.traces[tour.id]:
        assert all(map(math.isfinite, trace.stamps_ms))
        assert list(map(math.isfinite, trace.transit_ms)) == [name == "p" for name in tour.path]
    report = solve(plan, samples)
    assert not report.notes
    for link in report.links:  # the cable adds nothing, and a busy machine any amount
        assert 0 < link.round_trip_ms < max(samples.rtt_ms[tour.id]), link


def test_a_bare_labs_file_can_be_monitored_and_run_on_p4_switches(cli, net, tmp_path):
    with background(*ELDM, "emulate", net, *LINUX, "--bare", "--save", tmp_path) as lab:
        lab.wait_for("Ctrl-C ends it")
        path = tmp_path / "network.yaml"
        assert not any(switch.address for switch in load_topology(path).switches)
        links = cli("monitor", path, "--rounds", 3, "--serve", ":0", "--json").json["links"]
        expected = [6, 6, 10, 10, 14, 14, 18, 18]
        assert [link["round_trip_ms"] for link in links] == pytest.approx(expected, abs=1)
    for switch, kind in (("auto", "linux"), ("embedded", "embedded")):
        result = run([sys.executable, "-m", "eldm", "emulate", path, "--switch", switch, "--json"])
        assert json.loads(result.stdout)["switch"] == kind
