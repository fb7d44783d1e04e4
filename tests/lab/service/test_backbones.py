"""Linux routers with firewalls, and with links from the IGP. tests/kernel has MPLS and real FRR."""

import json
import shutil
from pathlib import Path

import pytest
import yaml

from eldm.emulation.lab import machine
from tests.support import watching
from tests.support.databases import database, edge, save
from tests.support.helpers import ROOT, eventually, run, unavailable
from tests.support.wiring.wired_routers import routers

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("can_run_lab")]

_ACCEPT = f'include "{ROOT}/deploy/eldm-accept.nft"'
_FIREWALLS = {
    "conntrack": ("prerouting priority 0", "ct state invalid counter drop"),
    "input": ("input priority 0", "meta l4proto ipv6-icmp accept; counter drop"),
    "reverse path": (
        "prerouting priority 10",
        "meta l4proto != ipv6-icmp fib saddr . iif oif missing drop",
    ),
}


def firewall(net, router, kind, first=""):
    if not machine.find("nft"):
        unavailable("nft is not on PATH")
    hook, rules = _FIREWALLS[kind]
    chain = f"chain c {{\ntype filter hook {hook}\n{first}\n{rules}\n}}"
    text = f"table inet own\ndelete table inet own\ntable inet own {{\n{chain}\n}}\n"
    (net.net.folder / "own.nft").write_text(text)
    net.on(router, f"nft -f {net.net.folder}/own.nft")


def dropped(net, router):
    return int(net.on(router, "nft list table inet own").split("packets ")[1].split()[0])


def test_probes_pass_a_firewall_that_drops_invalid_connections(tmp_path):
    with routers() as net:
        for router in "abcd":
            firewall(net, router, "conntrack")
        with watching.monitoring(net.network_file(tmp_path), arcs=8) as monitor:
            monitor.more_rounds(5)
            assert dropped(net, "a") and not monitor.ever("down") | monitor.ever("lossy")
        for router in "abcd":  # the shipped filter lets even UDP through
            net.filter(router), firewall(net, router, "conntrack")
        with watching.monitoring(net.network_file(tmp_path), arcs=8):
            assert not sum(dropped(net, router) for router in "abcd")


@pytest.mark.parametrize("kind", ["input", "reverse path"])
def test_another_firewall_is_named_and_the_shipped_rules_open_it(kind, tmp_path):
    with routers() as net:
        firewall(net, "d", kind)
        path = net.network_file(tmp_path)
        with watching.monitoring(
            path, "--timeout-ms", 500, arcs=8, cd="down", dc="down"
        ) as monitor:
            assert "input chain" in monitor.problem("strict reverse-path filtering")
            for router in "abcd":
                firewall(net, router, kind, _ACCEPT)
            monitor.settles()
            monitor.more_rounds()
            monitor.settles()


def test_the_shipped_settings_make_a_router(tmp_path):
    with routers("ab") as net:
        settings = ("all/forwarding", "all/seg6_enabled", "eth1/seg6_enabled", "eth2/seg6_enabled")
        for setting in settings:
            net.set("a", setting, 0)
        net.on("a", f"sysctl -p {ROOT}/deploy/eldm-router.conf")
        with watching.monitoring(net.network_file(tmp_path), arcs=2) as monitor:
            assert not monitor.report()["problems"]
    if shutil.which("systemd-analyze"):
        assert not run(["systemd-analyze", "verify", ROOT / "deploy/eldm-router.service"]).stderr


def advertise(path, links):
    names, edges = sorted({link[end] for link in links for end in ("from", "to")}), []
    for link in links:
        a, b = (names.index(link[end]) + 1 for end in ("from", "to"))
        edges += [
            edge(a, b, link["reverse_sid"], link["sid"]),
            edge(b, a, link["sid"], link["reverse_sid"]),
        ]
    return save(path, database(names, edges))


def test_the_service_follows_the_igp(cli, tmp_path):
    with routers("ab bc ca cd bd") as net:
        path, ted = net.network_file(tmp_path), advertise(tmp_path / "ted.json", net.links[:3])
        path.write_text(yaml.safe_dump({"monitors": net.monitors, "agents": net.agents}))
        hang = tmp_path / "hang"
        flags = ("--igp-command", f"test -e {hang} && sleep 600; cat {ted}", "--igp-every-s", 0.5)
        assert "probes cross 3 of 3 links" in cli("doctor", path, *flags[:2]).out
        with watching.monitoring(path, *flags) as monitor:
            net.fill_queue("a", "eth2", "fd00:0:0:2::2")
            monitor.settles(ab="congested")

            advertise(ted, net.links[::-1])
            monitor.arcs = 10
            monitor.settles(ab="congested")
            net.on("b", "ip address add fd00:0:0:2::b/64 dev eth2")
            net.links[0]["sid"] = "fd00:0:0:2::b"
            advertise(ted, net.links)
            eventually(
                lambda: "for fd00:0:0:2::b: a>b" in cli("trace", "a>b>a", "--network", path).out
            )
            monitor.more_rounds(8)
            monitor.settles(ab="congested")  # against the baseline from before the queue
            assert monitor.ever("congested") == {"ab"} and not monitor.ever("down") | monitor.ever(
                "lossy"
            )
            net.net.stop("flood")

            advertise(ted, net.links[:4])
            monitor.settles(bd="down", db="down")
            assert monitor.link("bd")["note"] == "the IGP has withdrawn it"
            assert monitor.link("bd")["loss"] is None and not monitor.report()["problems"]

            ted.write_text("{")
            assert "stay in use" in monitor.problem("--igp-command")
            hang.touch()
            net.on("c", "ip link set eth3 down")
            monitor.settles(bd="down", db="down", bc="down", cb="down")
        hang.unlink(), advertise(ted, net.links[:4])
        with watching.monitoring(path, *flags, arcs=10, bd="down", db="down", bc="down", cb="down"):
            assert json.loads(path.with_suffix(".state.json").read_text())["baselines_by_size"]


def test_a_lab_with_labels_says_what_the_kernel_lacks(cli):
    cli("emulate", "ring-3", "--switch", "embedded", "--steering", "mpls").refused("--switch linux")
    if not Path("/proc/sys/net/mpls").exists():
        asked = cli("emulate", "ring-3", "--switch", "linux", "--steering", "mpls")
        asked.refused("modprobe mpls_router", status=1)
