"""The monitor on real Linux routers that were wired by hand. `routers` in benchmarks/ times it."""

import json
import re
import signal

import pytest
import yaml

from eldm import load_topology
from eldm.emulation.lab import machine
from tests.support import watching
from tests.support.helpers import eventually, unavailable
from tests.support.wiring.wired_routers import can_stamp, routers

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("can_run_lab")]


@pytest.fixture
def stamps():
    if not can_stamp():
        pytest.skip("routers stamp only with root")


@pytest.fixture
def nft():
    if not machine.find("nft"):
        unavailable("nft is not on PATH")


def monitoring(wiring, folder, *options, **expected):
    path, arcs = wiring.network_file(folder), 2 * len(wiring.links)
    return watching.monitoring(path, "--timeout-ms", 500, *options, arcs=arcs, **expected)


def notes(monitor):
    return " ".join(monitor.report()["notes"])


def test_a_real_queue_on_a_bridge_and_an_interface_that_goes_down(stamps, tmp_path):
    with routers() as net, monitoring(net, tmp_path) as monitor:
        assert not monitor.report()["problems"] and not notes(monitor)
        assert "eldm_switch_up{" not in monitor.child.get("metrics")  # nobody has asked them
        net.fill_queue("d", "eth5", "fd00:0:0:5::1")
        monitor.settles(dc="congested")
        assert not monitor.link("dc")["ambiguous"] and 20 < monitor.link("dc")["excess_ms"] < 80
        net.net.stop("flood")
        monitor.settles()

        net.on("b", "ip link set eth3 down")
        monitor.settles(bc="down", cb="down")
        net.on("b", "ip link set eth3 up; ip address add fd00:0:0:3::1/64 dev eth3")
        monitor.settles()
        assert monitor.ever("congested") == {"dc"} and monitor.ever("down") == {"bc", "cb"}


def test_a_detour_is_not_a_slower_link(tmp_path):
    with routers() as net, monitoring(net, tmp_path) as monitor:
        net.on("a", "ip route add fd00:0:0:3::2 via fd00:0:0:4::1")
        net.on("b", "ip route add fd00:0:0:3::2 via fd00:0:0:2::1")
        monitor.settles(bc="down", cb="unidentified")
        assert "b>c: probes for its SID, fd00:0:0:3::2," in monitor.problem("by a detour")
        assert monitor.link("bc")["round_trip_ms"] is None
        net.on("b", "ip route del fd00:0:0:3::2")
        monitor.settles()
        assert monitor.ever("down") == {"bc"} and not monitor.ever("congested")


def test_parallel_links_two_monitors_and_few_segments(nft, tmp_path):
    with routers("ab ab bc cd de", "ae") as net:
        net.filter("b")
        with monitoring(net, tmp_path, "--max-segments", 7) as monitor:

            def statuses(source):
                links = monitor.report()["links"]
                return [x["status"] for x in links if {x["from"], x["to"]} == {"a", "b"}][source::2]

            net.fill_queue("a", "eth3", "fd00:0:0:3::2")
            eventually(lambda: (statuses(0), statuses(1)) == (["ok", "congested"], ["ok", "ok"]))
            # As many hops as before, and a queue on the way.
            net.on("a", "ip route add fd00:0:0:2::2 via fd00:0:0:3::2")
            eventually(lambda: statuses(0) == ["down", "congested"])
            first = (report["links"][0] for report in monitor.rounds())
            assert "congested" not in {link["status"] for link in first}


@pytest.mark.parametrize("fault", ["no stamps", "drops options"])
def test_round_trips_stand_in_for_stamps(stamps, nft, cli, fault, tmp_path):
    with routers(stamping="abd" if fault == "no stamps" else None) as net:
        if fault == "drops options":
            net.on("c", "nft add table ip6 t")
            net.on("c", 'nft "add chain ip6 t c { type filter hook prerouting priority 0; }"')
            net.on("c", "nft add rule ip6 t c exthdr hbh exists exthdr rt exists drop")
        words = "those of c are missing" if fault == "no stamps" else "drops hop-by-hop options"
        with monitoring(net, tmp_path) as monitor:
            assert words in notes(monitor) and not monitor.report()["problems"]
            net.fill_queue("b", "eth3", "fd00:0:0:3::2")
            monitor.settles(bc="congested")
            assert not monitor.ever("down") | monitor.ever("lossy")
        net.net.stop("flood")
        checked = cli("doctor", tmp_path / "routers.yaml")
        assert checked.status == 0 and words in checked.out and "lacks the filter" in checked.out


def test_wrong_settings_are_named_and_a_corrected_file_works(cli, tmp_path):
    with routers("ab bc ca cd ae be") as net:
        net.set("e", "all/seg6_enabled", 0)
        net.links[3]["sid"] = "fd00:0:0:5::99"
        checked = cli("doctor", net.network_file(tmp_path))
        assert checked.status == 1 and "probes cross 3 of 6 links" in checked.out
        assert "no probe passes e, on a>e, b>e" in checked.out and "seg6_enabled" in checked.out
        assert "no probe crosses c>d" in checked.out and "::99 for c>d" in checked.out

        assert "hop-by-hop" not in checked.out

        down = dict.fromkeys(("cd", "dc", "ae", "ea", "be", "eb"), "down")
        with monitoring(net, tmp_path, **down) as monitor:
            assert monitor.problem("no probe passes e") and monitor.problem("fd00:0:0:5::99")
        net.set("e", "all/seg6_enabled", 1)
        net.links[3]["sid"] = "fd00:0:0:5::2"
        with monitoring(net, tmp_path) as monitor:
            assert not monitor.report()["problems"]


def test_doctor_names_a_link_with_a_small_mtu(nft, cli, tmp_path):
    with routers("ab bc cd") as net:
        net.on("b", "ip link set eth3 mtu 1280"), net.filter("a")
        checked = cli("doctor", net.network_file(tmp_path), "--probe-bytes", 1400)
        assert "lacks the filter" not in checked.out
        assert checked.status == 1 and "only small probes cross b>c" in checked.out
        # Which of these is said depends on whether c-d was at first suspected with b-c.
        assert re.search("c>d, d>c: it (lies behind a link that has|is not known to)", checked.out)


def test_doctor_names_what_an_agent_lacks(cli, tmp_path):
    with routers("ab") as net:
        net.monitor("b", allow="198.18.0.0/16")
        path = net.network_file(tmp_path)
        checked = cli("doctor", path)
        assert checked.status == 1 and "the SID of a>b" in checked.out
        assert "--allow fd00::/48" in checked.out
        path.write_text(path.read_text().replace("fd00:0:0:1::2", "fd00:0:0:1::3"))
        said = cli("doctor", path).out
        assert "no monitor in the file has its address, fd00:0:0:1::2" in said
        assert "none of the `agents` has its address" in said


def test_doctor_fails_if_no_link_is_measured(cli, tmp_path):
    with routers("ab bc") as net:
        net.links = net.links[1:]  # the monitor's router is left with no link in the file
        path = net.network_file(tmp_path)
        path.write_text(f"{path.read_text()}switches: [a, b, c]\n")
        checked = cli("doctor", path)
        assert checked.status == 1 and "no link is measured" in checked.out


def test_a_sid_that_the_agent_may_not_probe_costs_its_own_link_alone(tmp_path):
    with routers() as net:
        right, net.links[0]["sid"] = net.links[0]["sid"], "fd01:0:0:2::2"
        with monitoring(net, tmp_path, ab="unidentified", ba="unidentified") as monitor:
            (problem,) = monitor.report()["problems"]
            assert "may not probe fd01:0:0:2::2, the SID of a>b" in problem
            assert "fd01:0:0:2::2" in monitor.link("ab")["note"]
            net.links[0]["sid"] = right
            net.network_file(tmp_path)
            monitor.child.process.send_signal(signal.SIGHUP)
            monitor.settles()
            assert not monitor.report()["problems"] and not monitor.ever("down")


def test_listing_a_router_that_does_not_work_yet_blanks_no_other_link(tmp_path):
    def new_links_are_down():
        links = monitor.report()["links"]
        seen.update(link["status"] for link in links if "e" not in (link["from"], link["to"]))
        return [link["status"] for link in links].count("down") == 4

    with routers() as net, watching.monitoring(net.network_file(tmp_path), arcs=8) as monitor:
        net.link("b", "e"), net.link("e", "d"), net.set("e", "all/seg6_enabled", 0)
        net.network_file(tmp_path)
        monitor.child.process.send_signal(signal.SIGHUP)
        seen = set()
        eventually(new_links_are_down)
        assert "unidentified" not in seen
        net.set("e", "all/seg6_enabled", 1)
        eventually(lambda: monitor.link("be")["status"] == "ok")


def test_the_filter_keeps_a_cut_links_probes_from_leaving_by_a_default_route(nft, tmp_path):
    def sent_outside():
        listed = net.on("outside", "nft -j list counters")
        return json.loads(listed)["nftables"][-1]["counter"]["packets"]

    with routers("ab bc ca") as net:
        _, outside = net.host("b", "outside")
        net.on("b", f"ip route add default via {outside}")
        net.on("outside", "nft add table ip6 t; nft add counter ip6 t seen")
        net.on("outside", 'nft "add chain ip6 t c { type filter hook prerouting priority 0; }"')
        net.on("outside", "nft add rule ip6 t c exthdr rt exists counter name seen")
        net.filter("b", inside=["eth2", "eth3"])
        with monitoring(net, tmp_path) as monitor:
            net.on("b", "ip link set eth3 down")
            monitor.settles(bc="down", cb="down")
            assert sent_outside() == 0
            net.on("b", "nft delete table ip6 eldm")
            eventually(sent_outside)


def test_mistakes_that_cost_no_hop_are_shown_up_by_the_filter(nft, cli, tmp_path):
    with routers("ab bc ca") as net:
        net.on("b", "ip route add default via fd00:0:0:2::1")
        net.on("c", "ip route add default via fd00:0:0:4::2")
        for router in "abc":
            net.filter(router)
        net.monitors[0]["switch"] = "b"
        said = cli("doctor", net.network_file(tmp_path)).out
        assert "the monitor is at another router" in said and "or is not its router" in said

        net.monitors[0]["switch"], bc = "a", net.links[1]
        bc["sid"], bc["reverse_sid"] = bc["reverse_sid"], bc["sid"]
        with monitoring(net, tmp_path, settled=False) as monitor:
            assert monitor.problem("b>c") and monitor.link("bc")["round_trip_ms"] is None


def test_a_routing_loop_does_not_multiply_the_probes_much(tmp_path):
    with routers("ab bc ca") as net, monitoring(net, tmp_path) as monitor:

        def frames_a_probe():
            def counts():
                listed = json.loads(net.on("a", "ip -json -statistics link show eth4"))
                frames = listed[0]["stats64"]["tx"]["packets"]
                return frames, monitor.metric("eldm_probes_sent_total")

            before = counts()
            monitor.more_rounds(3)
            frames, probes = (now - then for now, then in zip(counts(), before))
            return frames / probes

        net.on("a", "ip route add default via fd00:0:0:4::1")
        net.on("c", "ip route add fd00:0:0:3::1 via fd00:0:0:4::2")
        monitor.settles(cb="down", bc="unidentified")
        assert 0.5 < frames_a_probe() < 2


def test_saved_addresses_give_a_file_that_can_be_monitored(cli, tmp_path):
    with routers("ab ab bc") as net:
        net.host("c", "customer")
        for node in ("a", "b", "c", "ha"):
            (tmp_path / f"{node}.json").write_text(net.on(node, "ip -json address"))
        path, typed = tmp_path / "found.yaml", load_topology(net.network_file(tmp_path))
        found = cli("discover", tmp_path, "--monitors", "ha", "--agents", *net.agents, "-o", path)
        assert "a prefix that no other file has: c:eth5" in found.err
        assert load_topology(path).sids == typed.sids
        assert yaml.safe_load(path.read_text())["monitors"][0]["address"] == "fd00:0:0:1::2"
        links = cli("monitor", path, "--rounds", 3, "--serve", ":0", "--json").json["links"]
        assert [link["status"] for link in links] == ["ok"] * 6


def test_discovered_peers_and_a_monitor_between_two_routers_can_be_measured(nft, cli, tmp_path):
    with routers("ab bc cd db") as net:
        path = net.network_file(tmp_path)  # which waits until the agent has found its interface
        # The host's link and that from a to b become one LAN, bridged within the host.
        net.on("a", "ip link del eth2")
        net.net.sh("ip link add eth2 netns r-b type veth peer name eth2 netns r-ha")
        net.on("ha", "ip link set eth1 down; ip link set eth1 name up1; ip address flush dev up1")
        net.on("ha", "ip link add eth1 up type bridge mcast_snooping 0")
        net.on("ha", "ip link set up1 up master eth1; ip link set eth2 up master eth1")
        net.on("ha", "ip address add fd00:0:0:1::2/128 dev eth1; ip route add fd00::/48 dev eth1")
        net.on("b", "ip link set eth2 up; ip address add fd00:0:0:1::3/64 dev eth2 preferred_lft 0")
        net.set("b", "eth2/seg6_enabled", 1), net.set("b", "eth2/ioam6_enabled", 1)
        for device, pair in (("eth3", "bc"), ("eth4", "cd"), ("eth5", "db")):
            for own, far in (pair, pair[::-1]):
                net.on(own, f"ip address flush dev {device} scope global")
                net.on(own, f"ip address add fd00::{own} peer fd00::{far} dev {device}")
        for node in ("a", "b", "c", "d", "ha"):
            (tmp_path / f"{node}.json").write_text(net.on(node, "ip -json address"))
        for router in "abcd":
            net.filter(router)
        path.unlink()
        cli("discover", tmp_path, "--monitors", "ha", "--agents", *net.agents, "-o", path)
        with watching.monitoring(path, "--timeout-ms", 500, arcs=8) as monitor:
            assert not monitor.report()["problems"]


def test_the_filter_keeps_an_outsider_from_source_routing(nft, cli, tmp_path):
    def measured(monitor):
        flags = ("--rounds", 3, "--timeout-ms", 200, "--serve", ":0", "--monitors", monitor)
        state = tmp_path / f"{len(list(tmp_path.iterdir()))}.json"
        outcome = cli("monitor", net.network_file(tmp_path), "--state", state, *flags)
        return outcome.status == 0 and "2 ok" in outcome.out

    with routers("ab", "ab") as net:
        assert measured("b")
        net.filter("a"), net.filter("b", inside=["eth2"])
        assert measured("a") and not measured("b")
