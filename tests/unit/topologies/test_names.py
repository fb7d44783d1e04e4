"""Interface names and descriptions: from files, in outputs, and as a link's identity."""

import json
import random
from dataclasses import replace

import pytest

from eldm import InputError
from eldm.planner.explanation import traffic_class
from eldm.topologies.matching import match_links
from eldm.topologies.readers.addresses import read_addresses
from eldm.topologies.readers.native import to_yaml
from eldm.topologies.routers import with_routers
from tests.support.helpers import plan_for, random_network

CLAB = """name: lab
topology:
  nodes: {a: {kind: nokia_srlinux}, b: {kind: nokia_srlinux}}
  links: [{endpoints: ["a:eth1", "b:eth2"], vars: {description: West}}]
"""
P4UTILS = {
    "p4_src": "x.p4",
    "topology": {
        "switches": {"a": {}, "b": {}},
        "links": [["a", "b", {"intfName1": "eth1", "intfName2": "eth2", "description": "West"}]],
    },
}
NODE_LINK = {
    "nodes": [{"id": "a"}, {"id": "b"}],
    "links": [
        {"source": "a", "target": "b", "node1": "b", "node2": "a", "port1": 7, "port2": 8}
        | {"intfName1": "eth2", "intfName2": "eth1", "Circuit ID": "West"}
    ],
}
FILES = {
    "n.csv": "from,local_interface,to,remote_interface,Description\na,eth1,b,eth2,West\n",
    "mirror.csv": "from,from_port,to,desc\na,eth1,b,\nb,eth2,a, West \n",
    "both.csv": "src,src_port,src_if,dst,dst_port,dst_if,label\na,5,eth1,b,6,eth2,West\n",
    "n.dot": 'graph { a:eth1 -- b:eth2 [label="West"] }',
    "n.gml": 'graph [ node [ id 0 label "a" ] node [ id 1 label "b" ] '
    'edge [ source 0 target 1 srcPort "eth1" dstPort "eth2" LinkLabel "West" ] ]',
    "n.clab.yml": CLAB,
    "p4app.json": json.dumps(P4UTILS),
    "topology.json": json.dumps(NODE_LINK),
    "n.yaml": "links: [{from: a, to: b, from_interface: eth1, to_interface: eth2, "
    "description: West}]",
}
PARALLEL = """from,from_port,to,to_port,description
a,et-0/0/1:2,b,eth1,West
a,eth7,b,eth2,=East
b,eth3,c,eth1,
"""


def names(link):
    return link.a_interface, link.b_interface, link.description


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_its_names_and_a_network_file_keeps_them(load, name):
    topology = load(name, FILES[name])
    assert [names(x) for x in topology.links] == [("eth1", "eth2", "West")]
    assert load("saved.yaml", to_yaml(topology)).links == topology.links


def test_saved_addresses_give_interfaces_and_their_alias(tmp_path):
    for number, router in enumerate("ab", 1):
        address = {"family": "inet6", "local": f"fd00::{number}", "prefixlen": 64}
        port = {"ifindex": 9, "ifname": f"eth{number}", "flags": ["UP"], "addr_info": [address]}
        (tmp_path / f"{router}.json").write_text(json.dumps([port | {"ifalias": "West"}]))
    assert names(read_addresses([tmp_path], ()).links[0]) == ("eth1", "eth2", "West")


def test_a_long_description_is_shortened_to_one_line(load):
    (link,) = load("n.csv", f'from,to,description\na,b,"one\ntwo {"x" * 500}"\n').links
    assert link.description.startswith("one two x") and len(link.description) == 200


def test_parallel_links_can_be_told_apart_everywhere(load, cli, tmp_path):
    graph, path = load("n.csv", PARALLEL).graph, tmp_path / "n.csv"
    assert [graph.label(arc) for arc in (0, 3, 4)] == ["a:et-0/0/1:2>b", "b:eth2>a", "b>c (eth3)"]
    assert [graph.find_arc(*x) for x in (("a:et-0/0/1:2", "b"), ("a:7", "b"), ("a", "b:eth2"))] == [
        0,
        2,
        2,
    ]
    with pytest.raises(InputError, match="'a' has no link at 'eth8'; did you mean 'eth7'"):
        graph.find_arc("a:eth8", "b")

    plan = cli("plan", path, "--monitors", "a", "--targets", "a:eth7-b").out
    assert "a:eth7 > b:eth2 > a" in plan and "1 identified" in plan
    assert "2 identified" in cli("plan", path, "--monitors", "a", "--targets", "a-b").out
    asked = "simulate", path, "--congest", "a:eth7", "b", 10
    (row,) = (x.split() for x in cli(*asked).out.splitlines() if "congested " in x and ":" in x[:2])
    assert row[:2] + row[-2:] == ["a:eth7", "b:eth2", "congested", "=East"]
    link = cli(*asked, "--json").json["links"][3]
    assert (link["from_interface"], link["to_interface"]) == ("eth2", "eth7")
    assert "eth7,eth2,'=East" in cli(*asked, "--csv").out


@pytest.mark.parametrize("seed", range(20))
def test_links_are_recognised_by_names_or_sids_whatever_their_ports(seed):
    rng = random.Random(seed)
    plain = with_routers(random_network(rng, 4, 8)).links
    named = [replace(x, a_interface=f"e{x.a_port}", b_interface=f"e{x.b_port}") for x in plain]
    ports = rng.sample(range(2, 14), 12)
    moved = [replace(x, a_port=ports[x.a_port - 2], b_port=ports[x.b_port - 2]) for x in named]
    old = rng.choice([plain, [replace(x, sid=None, reverse_sid=None) for x in named]])
    found = match_links(old, rng.sample([rng.choice([x, x.turned()]) for x in moved], len(moved)))
    assert [found[link.ends] for link in old] == moved
    assert [found[link.ends[::-1]] for link in old] == [link.turned() for link in moved]


def test_the_traffic_class_is_named_and_two_values_do_not_pass_for_two_classes(cli):
    found = [traffic_class(plan_for("ring-3", tos=(tos,)).flows) for tos in (0, 184, 104, 12)]
    assert found == ["best effort (DSCP 0)", "EF (DSCP 46)", "AF31 (DSCP 26)", "DSCP 3"]
    report = cli("simulate", "ring-3", "--tos", "0,184", "--json")
    assert report.json["traffic_class"] == "mixed" and "do not measure each class" in report.err


def test_the_default_tags_bring_no_warning_in_a_simulation(cli):
    assert "DSCP" not in cli("simulate", "ring-3").err
