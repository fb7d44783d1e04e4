"""Links as real networks have them: through bridges and hubs, with classes and MTUs."""

import pytest

from eldm import load_topology
from tests.support.helpers import eventually
from tests.support.watching import EXTRA_MS, monitoring
from tests.support.wired import triangle, wired

pytestmark = pytest.mark.lab


def test_links_that_carry_probes_and_no_lldp_are_up(cli, switch, tmp_path):
    with wired(switch) as net:
        net.host("a-1", "10.0.0.1")
        net.host("c-1", "10.0.0.2")
        net.bridge("docker0", "a-2", "b-2")
        net.cable("b-3", "c-2")
        net.cable("c-3", "a-3")
        net.cable("a-4", "b-4")
        net.start("c", cpu_port=False)
        net.start()
        path = net.network_file(tmp_path)
        assert len(cli("discover", path, "--json").json["links"]) == 4
        with monitoring(path, arcs=8) as monitor:
            assert monitor.problem("a:2-b:2 carries probes").endswith("as Linux's do not")
            assert "in or out of c: most likely" in monitor.problem("--cpu-port")
            monitor.more_rounds(15)  # for longer than LLDP's patience
            assert len(monitor.report()["problems"]) == 2 and not monitor.ever("down")
            assert monitor.metric("eldm_plans_total") == 1

            # Only probes can tell that such a link has failed, and that it is back.
            net.sh("ip link set docker0 down")
            statuses = ["down"] * 2 + ["ok"] * 6
            eventually(lambda: [x["status"] for x in monitor.report()["links"]] == statuses)
            net.sh("ip link set docker0 up")
            monitor.settles()


def test_a_hub_a_miscabling_port_0_and_a_lonely_switch(cli, switch, tmp_path):
    with wired(switch) as net:
        net.host("a-1", "10.0.0.1")
        net.cable("a-0", "b-0")
        net.cable("b-2", "c-2")
        net.bridge("hub", "a-3", "b-3", "c-3", forwards_lldp=True)
        net.bridge("nowhere", "d-1")
        net.start()
        wrong = [{"from": "b", "from_port": 2, "to": "c", "to_port": 4}]
        path = net.network_file(tmp_path, listed=False, links=wrong)
        warnings = (
            "a link from b:2 to c:4, but LLDP shows b:2 to c:2",
            "a:3, b:3, c:3 share one segment",
            "no link is listed or found at d;",
        )
        found = cli("discover", path, "-o", tmp_path / "found.yaml")
        assert [link.ends for link in load_topology(tmp_path / "found.yaml").links] == [
            (("a", 0), ("b", 0)),
            (("b", 2), ("c", 2)),
        ]
        assert [found.err.count(words) for words in warnings] == [1, 1, 1]
        with monitoring(path, arcs=4) as monitor:
            monitor.more_rounds(15)
            assert [monitor.child.output.count(words) for words in warnings] == [1, 1, 1]
            assert len(monitor.report()["problems"]) == 3
            assert monitor.metric("eldm_plans_total") == 1


class TestALinkWithRules:
    @pytest.fixture(scope="class")
    @staticmethod
    def net(switch):
        with triangle(switch, first="wire") as started:
            yield started

    @pytest.fixture
    def path(self, net, tmp_path):
        net.set_wire("a-2")
        return net.network_file(tmp_path)

    def test_one_class_sees_its_own_queue_and_no_other(self, net, path):
        with monitoring(path) as monitor:
            for rules in ({"delay_ms": EXTRA_MS, "from_dscp": 3}, {"bleach": True}):
                net.set_wire("a-2", **rules)
                monitor.more_rounds(4)
                monitor.settles()
            assert not monitor.ever("congested") and not monitor.ever("down")
            net.set_wire("a-2", delay_ms=EXTRA_MS, to_dscp=0)
            monitor.settles(ab="congested")
            assert not any("DSCP" in note for note in monitor.report()["notes"])

    def test_several_classes_say_what_they_assume(self, net, path):
        with monitoring(path, "--tos", "4,8,12") as monitor:
            assert "the flows span 3 DSCP classes" in monitor.child.output
            net.set_wire("a-2", bleach=True)
            monitor.settles(ab="down", ba="unidentified")
            eventually(lambda: any("rewrites the DSCP" in x for x in monitor.report()["notes"]))

    def test_large_probes_find_an_mtu_black_hole(self, net, path):
        net.set_wire("a-2", mtu=1400)
        with monitoring(path, "--probe-bytes", 1400):
            pass
        options = ("--probe-bytes", 1401, "--timeout-ms", 500)
        with monitoring(path, *options, ab="down", ba="unidentified") as monitor:
            eventually(lambda: "check its MTU" in monitor.link("ab")["note"])
            net.set_wire("a-2")
            monitor.settles()

    def test_a_link_that_passes_lldp_and_no_probe_is_planned_around(self, net, path):
        with monitoring(path, "--timeout-ms", 500) as monitor:
            net.set_wire("a-2", delay_ms=700)
            monitor.settles(ab="down", ba="unidentified")
            assert monitor.link("ab")["note"] == "LLDP arrives, but no probe returns in time"
            net.set_wire("a-2")
            monitor.settles()

    def test_slow_paths_need_no_timeout_flag(self, net, path):
        with monitoring(path) as monitor:
            net.set_wire("a-2", delay_ms=1600)
            monitor.settles(ab="congested")
            monitor.shows_excess("ab", 1600, within_ms=20)
        with monitoring(path, ab="congested") as restarted:
            assert not restarted.ever("down")

    def test_one_links_baseline_is_learned_again(self, cli, net, path):
        with monitoring(path) as monitor:
            net.set_wire("a-2", delay_ms=EXTRA_MS)
            monitor.settles(ab="congested")
            assert "Within a second" in cli("relearn", path, "b", "a").out
            monitor.settles()
            assert monitor.link("ab")["round_trip_ms"] > EXTRA_MS
            others = (x for report in monitor.rounds()[-8:] for x in report["links"][2:])
            assert all(x["status"] == "ok" and x["excess_high_ms"] is not None for x in others)
