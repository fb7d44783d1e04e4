"""What a monitor must come back from by itself. How quickly is for `make bench`."""

import json
import signal

import pytest
import yaml

from tests.support.competing_controller import CompetingController
from tests.support.helpers import eventually
from tests.support.watching import monitoring
from tests.support.wiring.relay import relays
from tests.support.wiring.wired import triangle


@pytest.fixture(scope="module")
def net(switch):
    with triangle(switch) as started:
        yield started


@pytest.fixture
def management(net, tmp_path):
    """The network file, with every connection going through a relay."""
    path = net.network_file(tmp_path, listed=False)
    document = yaml.safe_load(path.read_text())
    with relays(*(s["address"] for s in document["switches"]), *document["agents"]) as made:
        for switch, relay in zip(document["switches"], made):
            switch["address"] = relay.address
        path.write_text(json.dumps(document | {"agents": [made[-1].address]}))
        yield path, made


def test_the_streams_of_a_monitor_that_lost_power_lock_nobody_out(net, management):
    path, made = management
    with monitoring(path) as first:
        for relay in made:
            relay.cut()
        first.child.process.kill()
    for relay in made:
        relay.mend()
    with CompetingController(net.switches["b"]) as competitor:
        competitor.delete(competitor.probe_entries()[0])
        assert not competitor.denied
    with monitoring(path) as second:
        assert second.metric("eldm_table_writes_total") == 1
        assert not second.report()["problems"]


def test_a_cut_in_the_management_network(management):
    path, made = management
    with monitoring(path) as monitor:
        writes = monitor.metric("eldm_table_writes_total")
        for relay in made:
            relay.cut()
        eventually(lambda: monitor.report()["stale"])
        assert {link["status"] for link in monitor.report()["links"]} == {"unidentified"}
        for relay in made:
            relay.mend()
        monitor.settles()
        assert not monitor.ever("down") and monitor.metric("eldm_table_writes_total") == writes


def test_the_agents_interface_is_made_anew_and_renumbered(net, tmp_path):
    with monitoring(net.network_file(tmp_path)) as monitor:
        net.sh("ip -n host-a link del eth1")
        monitor.problem("there is no interface 'eth1'")
        net.make_interface("a-1", "10.0.0.1")
        eventually(lambda: not monitor.report()["problems"])
        monitor.more_rounds()
        monitor.settles()
        try:
            net.number("a-1", "10.0.0.77")
            eventually(lambda: "10.0.0.77" in (tmp_path / "network.state.json").read_text())
            monitor.more_rounds()
            monitor.settles()
            assert not monitor.ever("down") and not monitor.ever("lossy")
        finally:
            net.number("a-1", "10.0.0.1")


def test_a_reload_survives_a_damaged_state_and_leaves_no_gap(net, tmp_path):
    path, state = net.network_file(tmp_path), tmp_path / "network.state.json"
    with monitoring(path) as monitor:
        start, stored = len(monitor.rounds()), json.loads(state.read_text())
        for count, damage in enumerate(("", "{"), 1):
            state.write_text(damage)
            net.network_file(tmp_path, name=f"name {count}")
            monitor.child.process.send_signal(signal.SIGHUP)
            while monitor.report()["network"] != f"name {count}":
                assert monitor.child.get("metrics").count("eldm_link_excess_high_seconds{") == 6
            monitor.more_rounds()
            assert json.loads(state.read_text())["baseline"] == stored["baseline"]
        for report in monitor.rounds()[start:]:
            assert all(link["excess_high_ms"] is not None for link in report["links"])

        whole = yaml.safe_load(path.read_text())
        path.write_text(json.dumps(whole | {"switches": whole["switches"][:2], "links": []}))
        monitor.child.process.send_signal(signal.SIGHUP)
        eventually(lambda: [x["status"] for x in monitor.report()["links"]] == ["ok"] * 2)
        path.write_text(json.dumps(whole))
        monitor.child.process.send_signal(signal.SIGHUP)
        monitor.settles()
