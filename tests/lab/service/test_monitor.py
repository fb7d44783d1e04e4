"""The commands for a real network, against a lab's bare switches and agents, and its faults."""

import json
import signal
import sys
from dataclasses import replace

import pytest

from eldm import load_topology
from eldm.emulation.lab import machine
from eldm.emulation.lab.launcher import start_lab
from eldm.topologies.readers.native import to_yaml
from tests.support import ill_timed_signal, watching
from tests.support.helpers import ELDM, background, eventually, plan_for, run
from tests.support.watching import EXTRA_MS, THRESHOLD_MS

LINKS = "from,to,delay_ms\na,b,3\nb,c,3\nc,d,3\nd,a,3\nb,d,3\nb,d,5\n"


@pytest.fixture(scope="module")
def lab(switch, tmp_path_factory):
    path = tmp_path_factory.mktemp("net") / "links.csv"
    path.write_text(LINKS)
    topology = load_topology(path)
    with start_lab(topology, plan_for(topology, monitors=("a", "c")), switch) as started:
        yield started


@pytest.fixture
def addresses(lab, tmp_path):
    """A network file with addresses only, which leaves the rest to discovery."""
    (tmp_path / "network.yaml").write_text(to_yaml(replace(lab.network, links=(), monitors=())))
    yield tmp_path / "network.yaml"
    for arc in range(lab.topology.graph.arc_count):
        lab.impair(arc, 0, 0)


def monitoring(path, **expected):
    return watching.monitoring(path, "--timeout-ms", 500, arcs=12, **expected)


def test_discover_install_status_and_remove(cli, lab, addresses):
    full = addresses.with_name("full.yaml")
    cli("install", addresses, "--dry-run").refused("eldm discover")
    assert cli("discover", addresses, "-o", full).status == 0
    found = load_topology(full)
    assert {frozenset(x.ends) for x in found.links} == {
        frozenset(x.ends) for x in lab.network.links
    }
    assert found.monitors == lab.network.monitors

    planned = cli("install", full, "--dry-run", "--json").json["updates"]
    assert planned and cli("install", full, "--json").json["updates"] == planned
    assert cli("install", full, "--json").json["updates"] == []
    assert cli("monitor", full, "--rounds", 1, "--serve", ":0", "--json").json["stale"] is False
    status = cli("status", full, "--json").json
    assert status["in_order"] and min(entry["packets"] for entry in status["entries"]) >= 20

    assert len(cli("remove", full, "--json").json["updates"]) == len(planned)
    assert sum(
        switch["missing"] for switch in cli("status", full, "--json").json["switches"]
    ) == len(planned)


def test_congestion_survives_a_sigkill_and_then_clears(cli, lab, addresses):
    with monitoring(addresses) as monitor:
        assert cli("inject", "b", "c", "--delay-ms", EXTRA_MS).status == 0
        monitor.settles(bc="congested")
        assert 'status="congested",to="c"} 1.0' in monitor.child.get("metrics")
        monitor.child.process.kill()
    with monitoring(addresses, bc="congested") as resumed:
        assert resumed.metric("eldm_table_writes_total") == 0
        cli("inject", "b", "c", "--clear")
        resumed.settles()


def test_a_cut_link_is_planned_around_and_comes_back(cli, lab, addresses):
    with monitoring(addresses) as monitor:
        cli("inject", "c", "d", "--delay-ms", EXTRA_MS)
        cli("inject", "a", "b", "--down", "--both")
        monitor.settles(ab="down", ba="down", cd="congested")  # on the baseline from before
        assert 'delay_seconds{from="a",port="2"' not in monitor.child.get("metrics")
        cli("inject", "a", "b", "--clear", "--both")
        monitor.settles(cd="congested")


def test_a_restarted_switch_is_put_right_and_no_link_blamed(lab, addresses):
    with monitoring(addresses) as monitor:
        writes = monitor.metric("eldm_table_writes_total")
        lab.restart("switch", "b")
        eventually(lambda: monitor.metric("eldm_table_writes_total") > writes)
        monitor.more_rounds()
        monitor.settles()
        assert not monitor.report()["problems"]
        assert not monitor.ever("down")


def test_a_switch_goes_and_comes(lab, addresses):
    with monitoring(addresses) as monitor:
        lab.kill("switch", "d")
        monitor.settles(**dict.fromkeys(("cd", "dc", "da", "ad", "bd", "db"), "unidentified"))
        assert monitor.metric('eldm_switch_up{switch="d"}') == 0
        lab.restart("switch", "d")
        monitor.settles()


def test_dead_agents_are_covered_for_and_never_leave_stale_figures(lab, addresses):
    with monitoring(addresses) as monitor:
        lab.kill("agent", "a")
        eventually(lambda: monitor.metric("eldm_plans_total") > 1)
        monitor.more_rounds()
        monitor.settles()
        lab.kill("agent", "c")
        eventually(lambda: monitor.report()["stale"])
        assert {link["delay_ms"] for link in monitor.report()["links"]} == {None}
        assert "eldm_link_delay_seconds{" not in monitor.child.get("metrics")
        lab.restart("agent", "a")
        lab.restart("agent", "c")
        monitor.settles()


def test_sighup_reads_the_network_file_again(addresses):
    with monitoring(addresses) as monitor:
        good = addresses.read_text()
        addresses.write_text("switches: [")
        monitor.child.process.send_signal(signal.SIGHUP)
        monitor.child.wait_for("not reloaded")
        addresses.write_text(good.replace("name: links", "name: renamed"))
        monitor.child.process.send_signal(signal.SIGHUP)
        eventually(lambda: monitor.report()["network"] == "renamed")
        monitor.settles()


def test_the_demo(cli, switch, lab):
    options = ("--serve", "127.0.0.1:0", "--threshold-ms", THRESHOLD_MS, "--switch", switch)
    with background(*ELDM, "emulate", "ring-3", *options) as demo:

        def first_link():
            return demo.get("api/v1/links")["links"][0]

        name = demo.wait_for(r"eldm status \S+/(lab-\w+)/")[1]
        eventually(
            lambda: demo.get("api/v1/links")["links"] and first_link()["excess_high_ms"] is not None
        )
        cli("inject", "s1", "s2", "--delay-ms", EXTRA_MS, "--lab", name)
        eventually(lambda: first_link()["status"] == "congested")
        eventually(lambda: first_link()["configured_ms"] == 1 + EXTRA_MS)
    assert demo.process.returncode == 0


def test_a_monitor_that_cannot_probe_is_named_and_covered_for(lab, addresses):
    def neighbour(*words):
        command = [machine.find("ip"), "neighbour", *words, "dev", "h1-eth0"]
        run(lab.host_command("a", command), check=True)

    with monitoring(addresses) as monitor:
        neighbour("del", "169.254.0.1")
        try:
            eventually(lambda: any("neighbour entry" in x for x in monitor.report()["problems"]))
            monitor.more_rounds()
            monitor.settles()
        finally:
            neighbour("replace", "169.254.0.1", "lladdr", "02:00:a9:fe:00:01")
        eventually(lambda: not monitor.report()["problems"])


def test_a_down_link_outlives_a_restart_and_a_second_monitor_is_refused(cli, lab, addresses):
    with monitoring(addresses):
        for command in (["monitor", "--relearn"], ["install"], ["remove"]):
            cli(*command, addresses).refused("another ELDM is running", status=1)
    cli("inject", "a", "b", "--down", "--both")
    with monitoring(addresses, ab="down", ba="down") as restarted:
        assert len(restarted.report()["links"]) == 12


def test_injected_bursts_are_seen_and_a_change_is_journalled_at_once(cli, lab, addresses):
    options = ("--threshold-ms", 2.5, "--probes", 200)
    with watching.monitoring(addresses, *options, arcs=12, settled=False) as monitor:
        eventually(lambda: [x for x in monitor.report()["links"] if x["round_trip_ms"]])
        assert "bursts of 50 ms" in cli("inject", "b", "c", "--bursts", 50).out
        try:
            eventually(lambda: "bc" in monitor.ever("congested"))
            assert "a queue of" in monitor.link("bc")["note"] and monitor.link("bc")["age_s"] < 60
        finally:
            cli("inject", "b", "c", "--clear")
        eventually(lambda: monitor.link("bc")["status"] == "ok")
        # A change that falls on the end of a round shares its line, but three will not all do so.
        cli("inject", "c", "d", "--delay-ms", EXTRA_MS)
        eventually(lambda: "cd" in monitor.ever("congested"))
        eventually(lambda: len(monitor.rounds()) > monitor.metric("eldm_rounds_total"))


def test_rounds_give_one_line_each(cli, lab, addresses):
    lab.impair(0, loss=1)
    result = cli("monitor", addresses, "--rounds", 3, "--serve", ":0", "--jsonl", "-")
    assert len(result.out.splitlines()) == 3


@pytest.mark.parametrize("moment", ["holding_a_lock", "where_errors_are_dropped", "in_a_long_wait"])
def test_the_service_ends_in_good_order_whenever_it_is_told_to(addresses, moment):
    command = [
        sys.executable,
        ill_timed_signal.__file__,
        moment,
        "monitor",
        addresses,
        "--serve",
        ":0",
    ]
    ended = run([*command, "--probes", 4, "--json"])
    assert ended.returncode == 0, ended.stderr
    assert len(json.loads(ended.stdout)["links"]) == 12
