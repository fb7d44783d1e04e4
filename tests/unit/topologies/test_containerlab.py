"""Topologies of containerlab: bridges, hosts, inheritance, variables and interface aliases."""

import pytest
import yaml

from eldm import InputError
from eldm.topologies.model import Monitor
from tests.unit.topologies.test_formats import cables, figures, said

ROUTER, PLAIN, BRIDGE = {"image": "frr"}, {"image": "alpine"}, {"kind": "bridge"}


@pytest.fixture
def lab(load):
    def read(links, nodes, **more):
        listed = [x if isinstance(x, dict) else {"endpoints": x.split()} for x in links]
        topology = {"nodes": nodes, "links": listed, **more}
        return load("a.clab.yml", yaml.safe_dump({"topology": topology}, sort_keys=False))

    return read


def test_bridges_between_two_switches_are_one_link(lab):
    links = [
        {"endpoints": ["a:eth4", "x:p1"], "vars": {"delay": "2ms", "bw": "1G"}},
        "x:p2 y:p1",
        {"endpoints": ["y:p2", "b:eth7"], "vars": {"delay": "3ms", "bw": "100Mbps"}},
    ]
    found = lab(links, {"a": ROUTER, "x": BRIDGE, "y": {"kind": "ovs-bridge"}, "b": ROUTER})
    assert (cables(found), figures(found)) == ({"a:4 b:7"}, [(5, None, 100)])
    assert found.graph.names == ["a", "b"] and "for a link (x + y)" in said(found)


def test_other_bridges_lead_to_hosts_or_are_left_out_with_a_note(lab):
    links = ["a:eth1 b:eth1", "u:eth1 lan:1", "v:eth1 lan:2", "a:eth5 lan:3", "b:eth2 stub:1"]
    links += [f"{name}:eth9 hub:{name}" for name in "abc"]
    nodes = dict.fromkeys("abc", ROUTER) | dict.fromkeys("uv", PLAIN)
    found = lab(links, nodes | dict.fromkeys(("lan", "stub", "hub"), BRIDGE))
    assert (found.graph.names, cables(found)) == (["a", "b", "c"], {"a:1 b:1"})
    assert found.monitors == (Monitor("a", 5),)
    assert "cables to switches (hub)" in said(found) and "to anything (stub)" in said(found)


@pytest.mark.parametrize(
    ("name", "node", "is_host"),
    [
        ("db", PLAIN, True),
        ("blue-host01", ROUTER, True),
        ("db", PLAIN | {"sysctls": {"net.ipv4.ip_forward": 1}}, False),
        ("db", PLAIN | {"exec": ["sysctl -w net.ipv6.conf.all.forwarding=1"]}, False),
        ("db", PLAIN | {"labels": {"role": "router"}}, False),
        ("r3", PLAIN, False),
    ],
)
def test_a_node_with_two_links_is_a_host_unless_it_seems_to_forward(lab, name, node, is_host):
    links = ["a:eth1 b:eth1", f"{name}:eth1 a:eth2", f"{name}:eth2 b:eth2"]
    found = lab(links, {"a": ROUTER, "b": ROUTER, name: node})
    assert (name not in found.graph.names) == is_host == (f"1 host ({name})" in said(found))


def test_a_name_alone_makes_no_neighbour_a_host_and_no_leaf_a_switch(lab):
    links = [f"spine{n}:eth{m} leaf{m}a:eth{n}" for n in (1, 2) for m in (1, 2)]
    nodes = dict.fromkeys(("spine1", "spine2", "leaf1a", "leaf2a"), PLAIN)
    assert len(lab(links, nodes).links) == 4
    assert lab(["s1:eth1 a:eth3"], {"a": ROUTER, "s1": PLAIN}).monitors == (Monitor("a", 3),)


def test_a_guess_that_plain_nodes_are_switches_is_noted(lab):
    assert "for switches (u, v)" in said(lab(["u:eth1 v:eth1"], dict.fromkeys("uv", PLAIN)))


def test_labels_are_inherited_one_by_one_and_a_kind_may_name_a_group(lab):
    found = lab(
        ["a:eth1 b:eth1", "u:eth1 a:eth2"],
        {"a": {"labels": {"device-id": 7}}, "b": {"labels": {"grpc-port": 2}}, "u": {"kind": "x"}},
        defaults={"kind": "ceos", "labels": {"grpc-ip": "192.0.2.1"}},
        kinds={"ceos": {"labels": {"grpc-port": 1}}, "x": {"group": "server"}},
    )
    addresses = [(switch.address, switch.device_id) for switch in found.switches]
    assert addresses == [("192.0.2.1:1", 7), ("192.0.2.1:2", 1)]


@pytest.mark.parametrize(
    ("kind", "alias", "port"),
    [
        ("juniper_cjunosevolved", "et-0/0/0", 4),
        ("cjunosevolved", "et-0/0/3", 7),
        ("cjunosevolved", "eth5", 5),
        ("juniper_vjunosevolved", "et-0/0/3", 4),
        ("cisco_iol", "Ethernet0/1", 1),
        ("cisco_iol", "e1/0", 4),
        ("cisco_iol", "Ethernet2/3", 11),
        ("f5_bigip-ve", "1.2", 2),
        ("f5_bigip-ve", "1.10", 10),
        ("nokia_sros", "1/1/c3/1", 3),
        ("cisco_c8000v", "Gi2", 1),
    ],
)
def test_an_alias_is_the_port_that_containerlab_maps_it_to(lab, kind, alias, port):
    found = lab([f"a:{alias} b:eth1"], {"a": {"kind": kind}, "b": ROUTER})
    assert cables(found) == {f"a:{port} b:1"}


WITH_VARIABLES = """name: ${ELDM_SET:-x}-${ELDM_EMPTY:=e}-${ELDM_EMPTY=x}${ELDM_UNSET-$ELDM_SET}$$
topology:
  nodes:
    a: {kind: ${ELDM_UNSET:=juniper_vmx}, image: "$ELDM_UNSET${ELDM_SET:+y}"}
    b: {kind: ceos}
  links:
    - endpoints: ["a:ge-0/0/${ELDM_UNSET:=2}", "b:eth$ELDM_SET"]
"""


def test_variables_are_expanded_from_the_environment_or_their_defaults(load, monkeypatch):
    monkeypatch.setenv("ELDM_SET", "8"), monkeypatch.setenv("ELDM_EMPTY", "")
    found = load("a.clab.yml", WITH_VARIABLES)
    assert (found.name, cables(found)) == ("8-e-8$", {"a:3 b:8"})
    assert "took ELDM_SET" in said(found)
    monkeypatch.delenv("ELDM_SET")
    assert "left ELDM_SET unexpanded" in said(load("a.clab.yml", WITH_VARIABLES))


@pytest.mark.parametrize("name", ["a.clab.yml", "a.clab.gotmpl"])
@pytest.mark.parametrize(
    "text",
    [
        "topology:\n  nodes:\n{{- range $i := seq 1 3 }}\n    r{{ $i }}:\n{{- end }}\n",
        "{{ $n := 2 }}\ntopology:\n  nodes: {a: {}}\n",
        'topology:\n  nodes: {a: {}, b: {}}\n  links: [endpoints: ["a:eth{{ .n }}", "b:eth1"]]\n',
    ],
)
def test_a_go_template_is_named(load, name, text):
    with pytest.raises(InputError, match=r"Go template.*--export-rendered"):
        load(name, text)
