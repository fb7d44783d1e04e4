"""SR-MPLS on real FRR, from a file that has only a monitor and an agent."""

import json
import sys
from contextlib import contextmanager

import pytest

from tests.kernel.backbone import backbone
from tests.kernel.igps import DATABASE, start_igp, start_zebra
from tests.kernel.watching import monitoring
from tests.support.helpers import ROOT, background, eventually

LINKS = [("a", "b", 1), ("b", "c", 2), ("b", "c", 5), ("c", "a", 3), ("c", "d", 1.5), ("d", "a", 4)]


def edges(net, daemon):
    return json.loads(net.net.sh(net.vtysh("a", DATABASE[daemon])))["ted"].get("edges", [])


@contextmanager
def measured(daemon, ip_version, folder):
    with backbone(LINKS) as net:
        for router in net.routers:
            start_zebra(net, router)
            start_igp(net, router, daemon)
        net.start_agent("--allow-labels", "15000-15999")
        eventually(
            lambda: sum("segment-routing" in x for x in edges(net, daemon)) == 2 * len(LINKS)
        )
        path = net.network_file(folder, ip_version, "10.255.0.1" if daemon == "ospfd" else "a")
        with monitoring(net, path, "--igp-command", net.vtysh("a", DATABASE[daemon])) as monitor:
            monitor.is_accurate()
            yield net, monitor


@pytest.mark.parametrize("daemon", ["isisd", "ospfd"])
def test_delay_a_cut_and_a_restart_with_other_labels(can_run_lab, daemon, tmp_path):
    with measured(daemon, 4, tmp_path) as (net, monitor):
        net.impair("c", 3, extra_ms=10)
        monitor.settles(cb3="congested")
        assert not monitor.links()["cb3"]["ambiguous"]
        eventually(lambda: monitor.links()["cb3"]["excess_ms"] == pytest.approx(10, abs=0.4), 4)
        net.impair("c", 3)
        monitor.settles()

        net.impair("c", 5, loss=1), net.impair("d", 5, loss=1)
        monitor.settles(cd="down", dc="down")
        eventually(lambda: "the IGP has withdrawn it" in monitor.links()["cd"]["note"])
        net.impair("c", 5), net.impair("d", 5)
        monitor.settles()
        assert monitor.blamed() == {("cb3", "congested"), ("cd", "down"), ("dc", "down")}

        # The new labels are two higher, so that an old one now leads over another link.
        net.impair("d", 6, extra_ms=10)
        monitor.settles(da="congested")
        since, before = len(monitor.rounds()), net.on("b", "ip -M route")
        start_igp(net, "b", daemon, labels=15002)
        eventually(lambda: "15007" in net.on("b", "ip -M route") and "15007" not in before)
        monitor.more_rounds(8)
        monitor.settles(da="congested")  # so its baseline has outlasted the new plans
        others = {(name, status) for name, status in monitor.blamed(since) if "b" not in name}
        assert others == {("da", "congested")}
        assert {status for name, status in monitor.blamed(since) if "b" in name} <= {"down"}
        net.impair("d", 6)
        monitor.is_accurate()


def test_an_ipv6_monitor_a_new_router_and_delays_back_into_the_igp(can_run_lab, tmp_path):
    with measured("isisd", 6, tmp_path) as (net, monitor):
        net.extend([("d", "e", 2.5)])
        net.carry_labels("d")
        start_zebra(net, "e"), start_igp(net, "e", "isisd")
        steps = ("ip router isis core", "ipv6 router isis core", "isis network point-to-point")
        steps += ("isis hello-interval 1", "link-params", "enable")
        net.net.sh(net.vtysh("d", "configure terminal", "interface eth7", *steps))
        monitor.is_accurate()
        assert not monitor.blamed()

        def advertised_us():
            own = (x["edge-attributes"] for x in edges(net, "isisd"))
            return {x["local-address"]: x["delay"] for x in own if "delay" in x}

        url = monitor.child.wait_for(r"The page is at (\S+),")[1]
        example = [sys.executable, ROOT / "examples/frr_link_delay.py", "b", url, "--hold-s", 2]
        with background(*example, "--vtysh", net.vtysh("b")):
            wanted = {"10.0.1.2": 1000, "10.0.2.1": 2000, "10.0.3.1": 5000}
            eventually(lambda: advertised_us() == pytest.approx(wanted, abs=200), 20)
