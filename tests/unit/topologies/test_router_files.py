"""Networks of routers: their files, `eldm discover`, and their plans. No packets."""

import ipaddress
import json
import random

import pytest
import yaml

from eldm import InputError, load_plan, save_plan
from eldm.monitoring.liveness.inventory import Inventory
from eldm.topologies.model import Monitor
from eldm.topologies.readers.addresses import read_addresses
from eldm.topologies.routers import covering_prefixes, with_routers, without_routers
from tests.support.helpers import network, plan_for, random_network


def document(**second):
    links = [
        {"from": "a", "to": "b", "sid": "fd00:1::2", "reverse_sid": "fd00:1::1"},
        {"from": "b", "to": "c", "sid": "FD00:2:0::2/64", "reverse_sid": "fd00:2::1"} | second,
    ]
    return {"links": links, "monitors": [{"switch": "a", "address": "fd00::2"}]}


def segments(flow):
    data = flow.encapsulation.segments
    return [str(ipaddress.IPv6Address(data[at : at + 16])) for at in range(0, len(data), 16)]


def test_a_flow_is_its_links_sids_and_needs_no_rule(load, tmp_path):
    plan = plan_for(load("net.yaml", yaml.safe_dump(document())))
    calibration, tour = plan.flows
    assert segments(tour) == ["fd00:1::2", "fd00:2::2", "fd00:2::1", "fd00:1::1", "fd00::2"]
    assert (
        segments(calibration) == ["fd00::2"]
        and calibration.encapsulation.via == tour.encapsulation.segments[:16]
    )
    assert plan.summary.rules == 0 and not plan.notes
    save_plan(plan, tmp_path / "plan.json")
    again = load_plan(tmp_path / "plan.json")
    assert again == plan and again.flows[0].encapsulation.via == calibration.encapsulation.via


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        (document(sid=None), "b>c has no `sid`; give c's address"),
        (document(reverse_sid=None), "b>c has no `reverse_sid`; give b's address"),
        (document(sid="10.0.0.1"), "the sid of b>c must be an IPv6 address"),
        (document(sid="fe80::1"), "the sid of b>c must be a global or unique local"),
        (document(sid="fd00:1::2"), "a>b and b>c have the same SID"),
        (document(sid="fd00:2::1"), "b>c and c>b have the same SID"),
        (document(sid="fd00::2"), "is a monitor's address"),
        (document() | {"links": [{"from": "a", "to": "b"}]}, "a>b has no `sid`"),
        (document() | {"monitors": [{"switch": "a", "address": "10.0.0.1"}]}, "needs an IPv6"),
        (document() | {"switches": [{"name": "a", "address": "x:1"}, "b", "c"]}, "P4Runtime"),
    ],
)
def test_a_file_that_cannot_be_right_names_the_link(load, changed, words):
    with pytest.raises(InputError, match=words):
        load("net.yaml", yaml.safe_dump(changed))


def test_two_links_may_end_at_one_address_on_a_shared_segment(load):
    shared = load("net.yaml", yaml.safe_dump(document(reverse_sid="fd00:1::2")))
    assert shared.sids[0] == shared.sids[3]


def test_a_failed_link_gets_a_new_chance_when_its_sid_is_corrected(load):
    wrong, right = (load("net.yaml", yaml.safe_dump(x)) for x in (document(sid="fd::"), document()))
    running = Inventory(wrong, 0, failed=wrong.links)
    assert running.failed() == wrong.links
    running.relist(right)
    assert running.failed() == Inventory(right, 0, failed=wrong.links).failed() == right.links[:1]


@pytest.mark.parametrize("most", [4, 5, 8, 9])
def test_max_segments_is_used_to_the_last(most):
    chain = with_routers(network("a-b b-c c-d d-e e-f f-g"))
    plan = plan_for(chain, monitors=("a",), steering="srv6", max_segments=most)
    assert max(len(segments(flow)) for flow in plan.all_flows) == most - 1 + most % 2
    assert plan.summary.links_identified == (most - 1) // 2


def test_commands_and_flags_for_p4_are_refused(cli, tmp_path):
    (path := tmp_path / "net.yaml").write_text(yaml.safe_dump(document() | {"agents": ["unix:x"]}))
    for command in ("install", "status", "remove"):
        cli(command, path).refused("installs nothing")
    cli("shell", "a", "--network", path).refused("is a router")
    cli("discover", path).refused("ip -json address")
    cli("plan", path, "--steering", "tos").refused("--steering tos applies to P4")
    cli("monitor", path, "--read-only").refused("--read-only applies to P4")
    cli("emulate", "ring-3", "--switch", "linux", "--clock-ppm", 5).refused("--clock-ppm")
    assert cli("plan", path, "--max-segments", 5, "--place", 2).status == 0
    path.write_text(yaml.safe_dump(document()))
    cli("monitor", path).refused("needs `agents`")


def save(folder, **nodes):
    """Each node's interfaces, from eth2 on, as lists of 'ADDRESS/LENGTH' or of fields."""

    def address(given):
        if isinstance(given, dict):
            return {"family": "inet6"} | given
        local, length = given.split("/")
        return {"family": "inet6" if ":" in local else "inet", "local": local, "prefixlen": length}

    for name, interfaces in nodes.items():
        loopback = {"ifindex": 1, "ifname": "lo", "flags": ["LOOPBACK", "UP"]}
        entries = [loopback | {"addr_info": [address("::1/128"), address("fd00:ff::1/128")]}]
        for index, own in enumerate(interfaces, 2):
            listed = [*map(address, own), address(f"fe80::{index}/64")]
            entries += [
                {"ifindex": index, "ifname": f"eth{index}", "flags": ["UP"], "addr_info": listed}
            ]
        (folder / f"{name}.json").write_text(json.dumps(entries))


@pytest.mark.parametrize("seed", range(10))
def test_discovery_gives_back_any_network(seed, tmp_path):
    rng = random.Random(seed)
    truth, nodes = with_routers(random_network(rng, 8, 6)), {}
    for link in truth.links:
        length = rng.choice([64, 112, 126])
        nodes.setdefault(link.a, []).append([f"{link.reverse_sid}/{length}"])
        nodes.setdefault(link.b, []).append([f"{link.sid}/{length}"])
    save(tmp_path, **nodes)

    def arcs(found):
        graph = found.graph
        return {(*(x for x, _ in graph.hop(arc)), sid) for arc, sid in enumerate(found.sids)}

    found = read_addresses([tmp_path], ())
    assert arcs(found) == arcs(truth) and not any("matched" in note for note in found.notes)
    (prefix,) = map(ipaddress.IPv6Network, covering_prefixes(found))
    assert all(ipaddress.IPv6Address(x) in prefix for x in found.sids) and prefix.prefixlen == 48
    assert not without_routers(found).is_of_routers


def peer(own, other):
    return {"local": own, "address": other, "prefixlen": 128}


def flagged(own, flag):
    return {"local": own, "prefixlen": 64, flag: True}


def sids(found):
    return [(link.a, link.b, link.sid, link.reverse_sid) for link in found.links]


@pytest.mark.parametrize("length", [128, 64])
def test_a_router_may_have_one_address_and_a_peer_on_each_link(tmp_path, length):
    own = {name: f"fd00::{name}" for name in "abc"}
    nodes = {
        x: [[peer(own[x], own[y]) | {"prefixlen": length}] for y in own if y != x] for x in own
    }
    nodes["a"].append([peer("fd00::a", "fd00::1")])
    save(tmp_path, **nodes, host=[["fd00::1/128"]])
    found = read_addresses([tmp_path], ["host"])
    assert sids(found) == [(x, y, own[y], own[x]) for x, y in ("ab", "ac", "bc")]
    assert found.monitors == (Monitor("a", 4, "fd00::1"),) and not found.notes


@pytest.mark.parametrize("length", [128, 112, 48])
def test_a_hosts_address_may_have_another_length_and_a_routers_may_not(tmp_path, length):
    a, b = [["fd00:1::1/64"], ["fd00:2::1/64"]], [["fd00:1::2/64"], [f"fd00:2::3/{length}"]]
    b = b[: 1 if length == 48 else 2]
    save(tmp_path, a=a, b=b, host=[[f"fd00:2::99:2/{length}"]])
    found = read_addresses([tmp_path], ["host"])
    assert sids(found) == [("a", "b", "fd00:1::2", "fd00:1::1")]
    assert found.monitors == (Monitor("a", 3, "fd00:2::99:2"),)


def test_a_deprecated_address_serves_where_there_is_no_other(tmp_path):
    def old(own):
        return flagged(own, "deprecated")

    a = [[old("fd00:1::1")], [old("fd00:2::1"), "fd00:3::1/64"], [flagged("fd::", "dadfailed")]]
    save(tmp_path, a=a, b=[["fd00:1::2/64"]], c=[[old("fd00:2::2"), "fd00:3::2/64"]])
    found = read_addresses([tmp_path], ())
    assert sorted(sids(found)) == [
        ("a", "b", "fd00:1::2", "fd00:1::1"),
        ("a", "c", "fd00:3::2", "fd00:3::1"),
    ]
    assert "ones that another machine has: a:eth4" in found.notes[0]


def test_a_monitor_on_a_link_between_two_routers_sends_by_its_own(tmp_path):
    save(tmp_path, a=[["fd00::a/64"]], b=[["fd00::b/64"]], host=[["fd00::1/64"]])
    found = read_addresses([tmp_path], ["host"])
    assert found.monitors == (Monitor("a", None, "fd00::1"),) and "monitor at a" in found.notes[0]
    vias = {flow.encapsulation.via for flow in plan_for(found).all_flows}
    assert vias == {ipaddress.IPv6Address("fd00::a").packed}

    save(tmp_path, b=[["fd00::b/64"], ["fd::1/64"]], c=[["fd00::c/64"], ["fd::2/64"]])
    with pytest.raises(InputError, match=r"host .* a prefix that more than two routers share"):
        read_addresses([tmp_path], ["host"])


def test_discovery_says_what_it_could_not_match(cli, tmp_path):
    temporary = {"local": "fd00::77", "prefixlen": 64, "temporary": True}
    save(
        tmp_path,
        a=[["fd00:1::1/64", "2001:db8::1/64"], ["fd00:3::1/64"], ["fd00::1/64"], ["10.0.0.1/24"]],
        b=[["fd00:1::2/64", "2001:db8::2/64"], ["fd00:3::2/64"], [peer("fd00:4::1", "fd00:5::1")]],
        c=[["fd00:6::1/64"], ["fd00:3::3/64"], [peer("fd00:5::1", "fd00:4::1")], ["fd00:7::1/64"]],
        d=[["fd00:7::1/64"]],
        host=[[temporary, "fd00::2/64"]],
    )
    outcome = cli("discover", *sorted(tmp_path.iterdir()), "--monitors", "host", "--json")
    assert [(x["from"], x["to"], x["sid"], x["reverse_sid"]) for x in outcome.json["links"]] == [
        ("a", "b", "fd00:1::2", "fd00:1::1"),
        ("b", "c", "fd00:5::1", "fd00:4::1"),
    ]
    assert outcome.json["monitors"] == [{"switch": "a", "port": 4, "address": "fd00::2"}]
    assert outcome.json["agents"] == ["127.0.0.1:9811"]
    for words in (
        "more than two routers share: a:eth3, b:eth3, c:eth3\n",
        "no IPv6 address beyond the link: a:eth5\n",
        "that no other file has: c:eth2\n",
        "another interface has too: c:eth5, d:eth2\n",
        "d is left out",
        "--allow fd00:1::/48,fd00:5::/48,fd00:4::/48",
    ):
        assert words in outcome.err


def test_discovery_refuses_what_is_not_saved_addresses(cli, tmp_path):
    cli("discover", tmp_path).refused("no .json files")
    save(tmp_path, a=[["fd00:1::1/64"]], b=[["fd00:1::2/64"]], host=[["fd00::2/64"]])
    cli("discover", tmp_path, "--monitors", "hots").refused("did you mean 'host'")
    cli("discover", tmp_path, "--monitors", "host").refused("host shares no IPv6 prefix")
    cli("discover", tmp_path / "a.json").refused("no two routers", "a:eth2")
    cli("discover", tmp_path, "-o", tmp_path / "a.json").refused("would overwrite")
    for text, words in (
        ("1: lo: <LOOPBACK,UP>", "is not JSON"),
        ('[{"ifindex": 1, "ifname": "lo"}]', "no 'addr_info'"),
        ('[{"ifindex": 1, "ifn', "cut short"),
    ):
        (tmp_path / "c.json").write_text(text)
        cli("discover", tmp_path).refused("c.json", words)
