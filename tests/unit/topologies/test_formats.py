"""The files that P4 and lab people have: what is read, what is noted, and what is refused."""

import itertools
import json
import random

import networkx as nx
import pytest
import yaml

from eldm import InputError
from eldm.topologies import builder
from eldm.topologies.delays import configured_delays
from eldm.topologies.model import Monitor
from eldm.topologies.readers import native
from tests.unit.topologies.test_topologies import FILES


def cables(topology):
    return {" ".join(f"{x}:{port}" for x, port in sorted(link.ends)) for link in topology.links}


def figures(topology):
    return [(x.delay_ms, x.reverse_delay_ms, x.capacity_mbps) for x in topology.links]


def said(topology):
    return "\n".join(topology.notes)


@pytest.mark.parametrize(
    "text",
    [
        "src,dst,src_port,dst_port,latency,bw\nx,y,5,7,0.9,2500",
        "Source,Source Port,Destination,Destination Port,Latency (ms),Bandwidth (Gbps)\n"
        "x,5,y,7,0.9,2.5",
        "node1,port1,node2,port2,delay_us,capacity_kbps\nx,5,y,7,900,2500000",
        "Device A,Port,Device B,Port,Delay [µs],Speed (Gbit/s)\nx,swp5,y,Ethernet7,900,2.5",
        "Switch A,Port,Switch B,Port.1,delay_s,rate_bps\nx,5.0,y,7.0,0.0009,2.5e9",
        "local_device,local_interface,remote_device,remote_interface,delay,speed\n"
        "x,Gi0/5,y,y-eth7,900 usec,2.5G",
        "fromNode;toNode;fromPort;toPort;delay;unit;bandwidth;bandwidth_unit\nx;y;5;7;0,9;ms;2,5;Gb/s",
        "from;to;sport;dport;delay in ms;capacity_kbps\nx;y;5;7;0,9;2.500.000",
        "from to from_port to_port delay_ns bw_mbps\n  x\ty   5 7 900000 2500  # spare",
        "# from to from_port to_port delay_ms capacity_mbps\nx y 5 7 0.9 2500",
        "#,from,to,delay_ms,capacity_mbps\n1,x:5,y:7,0.9,2500",
        "| from | to | delay_ms | bw |\n|---|---|---|---|\n| x-eth5 | y:7 | 0.9 | 2'500 |",
        "x y {'port1': 5, 'port2': 7, 'delay': '0.9ms', 'bw': 2500}",
        "y x {'src': 'x', 'dst': 'y', 'src_port': 5, 'dst_port': 7, 'delay': 0.9, 'bw': 2500}",
        "x:5 y:7 2.5Gbps 900 us",
        "# links from to\nx:5 y:7 2.5Gbps 0.9ms",
        "hostname,local_port,neighbor,neighbor_port,delay,bw\nx,Et5,y,Et7,0.9,2500 # spare",
        "u;v;port1;port2;delay_ms;bw\nx;y;5;7;0.900;2500",
        "graph { x -- y [taillabel=eth5, headlabel=eth7, delay=0.9, dashed, bw=2500] }",
    ],
)
def test_one_link_in_many_words(load, text):
    topology = load("a.txt", text + "\n")
    assert (cables(topology), figures(topology)) == ({"x:5 y:7"}, [(0.9, None, 2500)])


@pytest.mark.parametrize("heading", ["reverse_delay_ms", "Return latency (ms)", "delay_ms_rev"])
def test_a_reverse_delay(load, heading):
    text = f"from,to,delay_ms,{heading}\nx,y,2,9\ny,z,4,\n"
    assert configured_delays(load("a.csv", text))[0] == [2, 9, 4, 4]
    assert configured_delays(load("a.csv", text + "y,x,9,2\n"))[0] == [2, 9, 4, 4]


def test_rows_with_different_ports_are_different_cables(load):
    text = "from,to,from_port,to_port\nx,y,1,2\ny,x,3,4\ny,x,2,1\n"
    assert cables(load("a.csv", text)) == {"x:1 y:2", "x:4 y:3"}


def test_interfaces_whose_numbers_clash_stay_apart(load):
    text = "from,to,from_intf,to_intf\nx,y,Gi0/1,swp4s0\nx,y,Gi1/1,swp4s1\nx,y,Gi0/7,swp2\n"
    topology = load("a.csv", text)
    assert cables(topology) == {"x:8 y:3", "x:9 y:4", "x:7 y:2"}
    assert "x:Gi0/1 as 8" in said(topology)


@pytest.mark.parametrize(
    "rows",
    [
        "of:1,of:2\nof:2,of:3",
        "10.0.0.1:50051,10.0.0.2:50051",
        "h,s:1\ns:2,t:1",
        "p:1,p:2",
        "a-p1,b-p1\na-p2,b-p2",
    ],
)
def test_a_name_may_hold_a_colon(load, rows):
    assert set(load("a.csv", f"from,to\n{rows}\n").graph.names) == set(
        rows.replace(",", " ").split()
    )


def test_comments_are_comments_whatever_they_hold(load):
    text = (
        '# from,to,delay_us were the old names\nsource,target,delay_ms\nx,y,1\n#y,z,"2\n  # z,x,3\n'
    )
    topology = load("a.csv", text + '"#1",x,4\n')
    assert [(x.a, x.b, x.delay_ms) for x in topology.links] == [("x", "y", 1), ("#1", "x", 4)]


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        (
            "a.csv",
            "Lab 3\nfrom,to,vlan,delays,,\nx,y,1,2,,9\n",
            ["'Lab 3'", "'vlan', 'delays', '6'"],
        ),
        ("a.csv", "from,to,latency,bw\nx,y,1,0\n", ["'latency' has no unit", "capacity of 0"]),
        ("a.csv", "from,to,bw_mbps\nx,y,10\ny,x,20\n", ["the lesser capacity"]),
        ("a.csv", "from,to,speed\nx,y,auto\ny,z,2x10G\n", ["'speed' that are not figures"]),
        ("a.dot", 'graph { "s:1" -- "t:1"; "s:2" -- u }', ["took 's:1' and the like"]),
        ("a.csv", "from,to,port\nx,y,1\n", ["'port'"]),
        ("a.csv", "from,to\nh,s:1\ns:2,t:1\n", ["took 's:1' and the like for names"]),
        ("a.csv", "from,to\nNice,Lyon\nNICE,Paris\n", ["only in case", "'Nice' and 'NICE'"]),
        ("a.dot", "graph { Straße -- b; STRASSE -- b }", ["only in case"]),
        ("a.csv", "a,b,5,7\nb,c,3,1\n", ["no header", "'3', '4'"]),
        ("a.txt", "1 2 0.5\n2 3 0.7\n", ["no header", "'3'"]),
        (
            "a.gml",
            "graph [ site 1 node [ id 0 lat 95 lon 0 ] node [ id 1 ] "
            "edge [ source 0 target 1 weight 2 ] ] graph [ ]",
            ["'site'", "'lat', 'lon'", "'weight'", "graphs: '2'"],
        ),
        ("a.json", '{"nodes": ["x"], "links": [], "links": [], "v": 1}', ["twice: 'links'", "'v'"]),
    ],
)
def test_a_note_names_what_was_not_used(load, name, text, words):
    notes = said(load(name, text))
    assert [word for word in words if word not in notes] == []


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("from;to;delay_ms;bw_mbps\nx;y;1,5;1.000\n", "could be 1000 or 1.000"),
        ("from;to;delay_ms\nx;y;1.5\ny;z;1,250\n", "could be 1250 or 1.250"),
        ('from,to,delay_ms\nx,y,"1,5"\ny,z,1.250\n', "could be 1250 or 1.250"),
        ("from,to,bw_mbps\nx,y,1.000\ny,z,100\n", "could be 1000 or 1.000"),
        ("from;to;bw_mbps\nx;y;1.000\n", "could be 1000 or 1.000"),
        ("site,port\nsw1,Et1,sw2\nsw3,Et1,sw2\n", "no header"),
        ("from,to,delay_ms,comment\nx,y,1,5\n", "could be 1 or 1.5"),
        ("from,to,bandwidth\nx,y,1000000000\n", "name its unit"),
        ("from,to,bandwidth\nx,y,10 MB/s\n", "bits or bytes"),
        ("from,to,Speed (GB/s)\nx,y,10\n", "bits or bytes"),
        ("from,to,delay_ms,delay_us\nx,y,1,1\n", "two columns give"),
        ("from,to,delay_ms,unit\nx,y,1,us\n", "two units"),
        ("from,to,delay,unit\nx,y,1,ticks\n", "'ticks' is not a unit"),
        ("from,to,delay_ms,reverse_delay_ms\nx,y,1,2\ny,x,3,1\n", "as 2 ms and as 3 ms"),
        ("from to from_port to_port delay\nx y 1 2 3\ny z 4\n", "write - for"),
        ("3 2\n1 2\n2 3\n", "or the counts"),
        ("node1,node2\nnode2,node3\n", "no header"),
    ],
)
def test_what_could_mean_two_things_is_refused(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load("a.csv", text)


def test_a_first_link_is_not_taken_for_a_header(load):
    assert len(load("a.txt", "node1 node2 5\nnode2 node3 4\n").links) == 2
    assert len(load("a.txt", "s1 s2\nRouterA RouterB\nRouterB s1\n").links) == 3
    assert len(load("a.txt", "node1 node2\nx y\n").links) == 1
    assert load("a.txt", "# Links from x to y\nNew York\tOslo\n").graph.names == [
        "New York",
        "Oslo",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "New York,b,2.5\nb,c,3\nc,d,\n",
        "# cables\r\nNew York; b; 2,5;\r\nb; c; 3;\r\nc; d;;\r\n",
        '"New York","b","2500 us"\n"b","c","3 ms"\n"c","d","-"',
        "sep=,\nOur links\n\nNew York,b,2.5\nb,c,3\nc,d,\n",
        "New York\tb\t2.5\nb\tc\t3\nc\td\t\n",
        "New York|b|10G|2.5ms\nb|c|1G|3ms\nc|d\n",
    ],
)
def test_a_list_between_commas_needs_no_header(load, text):
    found = [(x.a, x.b, x.delay_ms) for x in load("a.csv", text).links]
    assert found == [("New York", "b", 2.5), ("b", "c", 3), ("c", "d", None)]


@pytest.mark.parametrize("text", ["a,b\nb,c\nc,a\n", "1,2,3\n2,3,4\n3,1,5\n", "u,v\n0,1\n1,2\n2,0"])
def test_a_small_list_is_no_matrix(load, text):
    assert len(load("a.csv", text).links) == 3


@pytest.mark.parametrize("header", ["", "from to\n"])
@pytest.mark.parametrize("names", ["abcd", "1234"])
def test_no_list_of_links_among_four_switches_is_taken_for_a_matrix(load, header, names):
    pairs = [f"{a} {b}\n" for a, b in itertools.combinations(names, 2)]
    for rows in itertools.permutations(pairs, 3):
        assert len(load("a.txt", header + "".join(rows)).links) == 3


def test_other_spaces_may_separate_cells_and_a_tab_in_a_comment_changes_nothing(load):
    text = "from to delay\n101 102 5\n102 103 7\n".replace(" ", "\xa0")
    assert [(x.a, x.b, x.delay_ms) for x in load("a.txt", text).links][1] == ("102", "103", 7)
    assert figures(load("a.txt", "# a\tb\t3\n1 2 7\n")) == [(None, None, None)]


@pytest.mark.parametrize("space", "\u00a0\u2007\u2009\u202f\u3000")
@pytest.mark.parametrize("between", [";", " "])
def test_any_unicode_space_is_a_thousands_mark(load, space, between):
    rows = (
        ["from", "to", "delay_us", "bw_kbps"],
        ["x", "y", f"2{space}500", f"1{space}000{space}000"],
    )
    assert figures(load("a.txt", "\n".join(map(between.join, rows)))) == [(2.5, None, 1000)]


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.yaml", "links:\n\t- {from: a, to: b}\n", "line 2: .*a tab"),
        ("a.yaml", "links:\n  - from: a\n\tto: b\n", "line 3: .*a tab"),
        ("a.yaml", "links:\n\xa0\xa0- {from: a, to: b}\n", "line 2: .*no-break space"),
        ("a.yaml", "links:\n  -\xa0{from: a, to: b}\n", "line 2: .*no-break space"),
        ("a.yaml", "links:\n  - from: a\n\xa0\xa0\xa0\xa0to: b\n", "line 3: .*no-break space"),
        ("a.yaml", "links:\n  - from:\xa0a\n    to: b\n", "line 2: .*no-break space"),
        ("a.yaml", "links: [{from: a,\u202fto: b}]\n", "line 1: .*U\\+202F"),
        ("a.yaml", "name:\u3000x\nlinks: []\n", "line 1: .*ideographic space"),
        ("a.json", '{\n\xa0"links": []}', "line 2: .*no-break space"),
    ],
)
def test_a_space_that_breaks_the_syntax_is_named(load, name, text, words):
    with pytest.raises(InputError, match=words):
        load(name, text)


def test_an_unusual_space_within_a_yaml_value_is_a_space(load):
    text = "links:  #\xa0a:\xa0b\n  - from:\tNew\xa0York\n    to: b\xa0\n"
    assert load("a.yaml", text).graph.names == ["New York", "b"]
    assert load("a.yaml", f"name: Lab\xa0:\xa0Paris\n{text}").name == "Lab : Paris"


P4UTILS = {
    "p4_src": "a.p4",
    "switch_node": {"module_name": "p4utils.mininetlib.node", "object_name": "P4RuntimeSwitch"},
    "topology": {
        "assignment_strategy": "mixed",
        "default": {"bw": 10},
        "links": [
            ["s2", "s10", {"delay": "5ms", "bw": 100}],
            ["s10", "s1", {"port2": 1}],
            ["s2", "s1"],
            ["s2", "h3"],
            ["h7", "s10"],
        ],
        "hosts": {"h3": {}, "h7": {}},
        "switches": {"s10": {"cli_input": "x"}, "s2": {"cpu_port": True}, "s1": {"device_id": 2}},
    },
}


def test_p4utils_numbers_ports_in_the_order_of_the_names(load):
    topology = load("p4app.json", json.dumps(P4UTILS))
    assert cables(topology) == {"s10:2 s2:3", "s1:1 s10:3", "s1:2 s2:2"}
    assert figures(topology) == [(5, None, 100), (None, None, 10), (None, None, 10)]
    assert [(x.name, x.address, x.device_id) for x in topology.switches] == [
        ("s10", "127.0.0.1:9561", 3),
        ("s2", "127.0.0.1:9560", 1),
        ("s1", "127.0.0.1:9559", 2),
    ]
    assert topology.monitors == (
        Monitor("s2", 1, "10.0.1.3", "00:00:0a:00:01:03"),
        Monitor("s10", 1, "10.0.3.7", "00:00:0a:00:03:07"),
    )
    assert "'cli_input'" in said(topology)


def test_a_delay_of_p4utils_with_no_unit_is_in_microseconds(load):
    links = [["a", "b", {"delay": 5}], ["b", "c"], ["c", "a", {"params1": {"delay": "250"}}]]
    topology = {"links": links, "switches": ["a", "b", "c"], "default": {"delay": 2000}}
    found = load("p4app.json", json.dumps({"topology": topology}))
    assert figures(found) == [(0.005, None, None), (2, None, None), (0.25, 2, None)]
    assert "microseconds" in said(found)


def test_a_cpu_port_of_p4utils_takes_its_place_in_that_order(load):
    topology = {"links": [["s2", "s1"]], "switches": {"s1": {"cpu_port": True}, "s2": {}}}
    for key, expected in (("p4_src", "s1:2 s2:1"), ("program", "s1:1 s2:1")):
        assert cables(load("a.json", json.dumps({key: "a.p4", "topology": topology}))) == {expected}


def test_the_topology_that_p4utils_writes(load):
    def link(source, target, *numbered, **more):
        names = ("node1", "port1", "node2", "port2")
        return {"source": source, "target": target, **dict(zip(names, numbered)), **more}

    nodes = [
        {"id": "h1", "isHost": True, "ip": "10.0.0.9/24"},
        {"id": "x", "isSwitch": True, "device_id": 4, "grpc_port": 9600},
        {"id": "y", "isSwitch": True},
    ]
    links = [
        link("h1", "x", "x", 3, "h1", 0, ip2="10.0.1.1/24", addr2="00:00:0a:00:01:01"),
        link("x", "y", "y", 7, "x", 5, bw=10, delay1="4ms", delay2="1ms", intfName1="y-eth7"),
    ]
    topology = load("topology.json", json.dumps({"nodes": nodes, "links": links}))
    assert (cables(topology), figures(topology)) == ({"x:5 y:7"}, [(1, 4, 10)])
    assert topology.monitors == (Monitor("x", 3, "10.0.1.1", "00:00:0a:00:01:01"),)
    assert (topology.switches[0].address, topology.switches[0].device_id) == ("127.0.0.1:9600", 4)


P4APP = {
    "program": "a.p4",
    "targets": {
        "compile": {},
        "multiswitch": {
            "links": [["s1", "s2", "$lag"], ["s1", "h2"], ["h1", "s1"], ["s3", "s2", 7]],
            "parameters": {"lag": "3ms"},
        },
    },
}


def test_p4app_numbers_the_hosts_first(load):
    topology = load("p4app.json", json.dumps(P4APP))
    assert cables(topology) == {"s1:3 s2:1", "s2:2 s3:1"}
    assert [link.delay_ms for link in topology.links] == [3, 7]
    assert topology.monitors == (Monitor("s1", 1, "10.0.1.101", "00:04:00:00:01:01"),)


CONTAINERLAB = """name: fabric
topology:
  defaults: {kind: linux}
  kinds:
    linux: {image: alpine}
  nodes:
    p4: &switch {image: p4lang/behavioral-model, ports: ["50001:9559"], exec: [x]}
    frr: {<<: *switch, ports: [], labels: {device-id: 6}, mgmt-ipv4: 192.0.2.6}
    srl: {kind: nokia_srlinux}
    mx: {kind: juniper_vmx}
    tester:
    grafana: {image: grafana}
  links:
    - endpoints: ["p4:eth4", "srl:e1-9"]
      vars: {delay: 2ms}
    - type: veth
      endpoints: [{node: mx, interface: ge-0/0/2}, {node: frr, interface: eth1}]
    - {endpoints: ["tester:eth1", "p4:eth2"], ipv4: ["10.1.0.2/24"]}
    - endpoints: ["srl:ethernet-1/3", "mx:eth7"]
    - endpoints: ["frr:eth2", "host:tap"]
"""


def test_containerlab(load):
    topology = load("fabric.clab.yml", CONTAINERLAB)
    assert cables(topology) == {"p4:4 srl:9", "frr:1 mx:3", "mx:7 srl:3"}
    assert (topology.name, topology.links[0].delay_ms) == ("fabric", 2)
    assert [(x.name, x.address, x.device_id) for x in topology.switches] == [
        ("p4", "127.0.0.1:50001", 1),
        ("frr", "192.0.2.6:9559", 6),
        ("srl", None, 1),
        ("mx", None, 1),
    ]
    assert topology.monitors == (Monitor("p4", 2, "10.1.0.2"),)
    assert "leave the lab: '5'" in said(topology) and "'exec'" in said(topology)


CUMULUS = """graph dc {  // {{{{{{
 "leaf" [function="leaf" name="leaf"]
 "server" [function="host"]
 "oob" [function="oob-switch"]
 "leaf":"swp51" -- "spine":"swp1" [delay=250us; src="leaf"]
 "spine":"swp1" -- "leaf":"swp51"
 "server":"eth1" -- "leaf":"swp3"
 "leaf":"eth0" -- "oob":"swp1"
}
"""


def test_cumulus(load):
    topology = load("topology.dot", CUMULUS)
    assert (cables(topology), figures(topology)) == ({"leaf:51 spine:1"}, [(0.25, None, None)])
    assert topology.monitors == (Monitor("leaf", 3),) and "'oob'" in said(topology)


def test_dot_has_chains_subgraphs_and_defaults(load):
    text = """digraph {
      a [label="core"]; edge [delay="2ms"]; a -> b -> c
      subgraph cluster_0 { edge [delay="3ms"]; c -> {d e} }
      b:n -> a:s [label="10 Gbps", delay="5ms"]; e -> a }"""
    topology = load("a.gv", text)
    assert [(x.a, x.b) for x in topology.links] == [
        *(("core", "b"), ("b", "c"), ("c", "d"), ("c", "e"), ("e", "core"))
    ]
    assert configured_delays(topology)[0] == [2, 5, 2, 2, 3, 3, 3, 3, 2, 2]
    assert topology.links[0].capacity_mbps == 10_000


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("subgraph s { a b } subgraph s { c } x -- subgraph s {}", "x-a x-b x-c"),
        ('subgraph "s" { a } x -- subgraph s { b }; subgraph s { c }', "x-a x-b"),
        ("subgraph p { subgraph s { a } } x -- subgraph s { b } y -- subgraph p {}", "x-b y-a"),
        (
            "subgraph s { edge [delay=3] } edge [delay=5] subgraph s { a -- b } b -- c",
            "a-b=3 b-c=5",
        ),
        ("a /* x, y */, // z\n b -- c [label=<<b>ge[0]</b>>, color=red, delay=1]", "a-c=1 b-c=1"),
        ("a -- { b -- c } -- d", "a-b a-c b-c b-d c-d"),
        ("a -- b [key=1, delay=1]; b -- a [key=1, delay=2]; a -- b [key=2]", "a-b a-b=2"),
        ("a -- b [key=0]; a -- c [key=0]; edge [key=1]; b -- c; b -- c", "a-b a-c b-c b-c"),
        ('a, "b, 2" -- c,\n d [delay=2, color="e, f"] // g, h', "a-c=2 a-d=2 b,2-c=2 b,2-d=2"),
    ],
)
def test_dot_gives_the_edges_that_graphviz_does(load, text, edges):
    links = load("a.dot", f"graph {{ {text}\n}}").links
    found = (f"{x.a}-{x.b}={x.delay_ms or 0:g}".removesuffix("=0").replace(" ", "") for x in links)
    assert sorted(found) == edges.split()


def test_dot_keeps_ports_in_lists_and_updates_them_by_key(load):
    text = "graph { h, i [type=host]; a:5, b:6 -- c; d:1 -- e:2 [key=k]; e:3 -- d:4 [key=k] }"
    topology = load("a.dot", text)
    assert cables(topology) == {"a:5 c:2", "b:6 c:3", "d:4 e:3"} and "2 hosts" in said(topology)


YED = """<graphml xmlns="http://graphml.graphdrawing.org/xmlns" xmlns:y="y">
<key id="n" for="node" yfiles.type="nodegraphics"/>
<key id="e" for="edge" yfiles.type="edgegraphics"/>
<graph edgedefault="directed">
<node id="n0"><data key="n"><y:ShapeNode><y:NodeLabel/><y:NodeLabel>core<y:Model/></y:NodeLabel>
</y:ShapeNode></data></node>
<node id="n1"><data key="n"><y:GroupNode><y:NodeLabel>Rack</y:NodeLabel></y:GroupNode></data>
<graph><node id="n1::a"/><node id="n1::b"/><edge source="n1::a" target="n1::b"/></graph></node>
<edge source="n0" target="n1::a" sourceport="p4" targetport="6">
<data key="e"><y:PolyLineEdge><y:EdgeLabel>1 Gbit/s, 3 ms</y:EdgeLabel></y:PolyLineEdge></data>
</edge>
</graph></graphml>"""


def test_yed(load):
    topology = load("a.graphml", YED)
    assert topology.graph.names == ["core", "n1::a", "n1::b"] and "'Rack'" in said(topology)
    assert cables(topology) == {"n1::a:2 n1::b:2", "core:4 n1::a:6"}
    assert figures(topology)[1] == (3, None, 1000)


@pytest.mark.parametrize(
    ("nodes", "link"),
    [
        ([{"name": "1"}, {"name": "0"}, {"name": "z"}], {"source": "0", "target": "z"}),
        ([{"name": "1"}, {"name": "0"}, {"name": "z"}], {"source": 1, "target": 2}),
        ([{"id": "0"}, {"id": "z"}], {"source": {"id": "0", "x": 3}, "target": {"id": "z"}}),
        ([{"id": 5, "label": "0"}, {"id": 6, "label": "z"}], {"from": 5, "to": 6}),
    ],
)
def test_how_json_refers_to_nodes(load, nodes, link):
    assert cables(load("a.json", json.dumps({"nodes": nodes, "links": [link]}))) == {"0:2 z:2"}


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.json", '{"devices": {"a": {}}, "hosts": {}}', "ONOS.* 1 device and no links"),
        ("a.json", '{"links": [{"src": {"device": "a"}}]}', "ONOS.* 1 link"),
        ("a.yml", "provider: clab\nnodes: [a, b]\nlinks: [a-b]\n", "netlab.* 2 nodes and 1 link"),
        (
            "a.txt",
            "?SNDlib native format\nNODES (\n  a ( 1 2 )\n  b ( 3 4 )\n)\n"
            "LINKS (\n  L1 ( a b ) 0.0 0.0 0.0 0.0 ( 40 1 )\n)\n",
            "SNDlib.* 2 nodes and 1 link",
        ),
        ("a.xml", '<gexf><graph><node id="a"/></graph></gexf>', "GEXF.* 1 node and no links"),
        ("a.txt", "0 1 1\n1 0 0\n1 0 0\n", "matrix.* 3 nodes and 2 links"),
        ("a.csv", ",x,y\nx,0,2.5\ny,2.5,0\n", "matrix.* 2 nodes and 1 link"),
        ("a.csv", ",node1,node2,node3\nnode1,0,7,3\nnode2,7,0,4\nnode3,3,4,0", "matrix.* 3 nodes"),
        ("a.csv", "Delays\nSite;sw1;sw2\nsw1;0,1;7,5\nsw2;7,5;0,1\n", "matrix.* 2 nodes"),
        ("a.csv", "node1,node2,node3\n0,1,1\n1,0,0\n1,0,0\n", "matrix.* 3 nodes and 2 links"),
        ("a.tsv", "\tNew York\tOslo\nNew York\t\t9\nOslo\t\t\n", "matrix.* 2 nodes and 1 link"),
        ("a.txt", "  1 2 3\n1 0 7 3\n2 7 0 4\n3 3 4 0\n", "matrix.* 3 nodes and 3 links"),
        ("a.csv", "1,1,0\n1,1,1\n0,1,1\n", "matrix.* 3 nodes and 2 links"),
        ("a.csv", "-1,3,1\n4,-1,2\n1,2,-1\n", "matrix.* 3 nodes"),
        ("a.csv", "Paris,48.85,2.35\nLyon,45.76,4.83\n", "line 1 is not two names"),
        ("a.py", "from mininet.topo import Topo\nt.addSwitch('a')\n", "Mininet script"),
        ("a.txt", "Dear all,\nthe lab is down.\n", "line 1 is not two names"),
    ],
)
def test_other_formats_are_named(load, name, text, words):
    with pytest.raises(InputError, match=f"{words}.*ELDM reads .*containerlab"):
        load(name, text)


def written(links):
    """A network of (a, b, a's port, b's port, ms, Mbit/s), in each format that can hold it."""
    names = list(dict.fromkeys(name for link in links for name in link[:2]))
    keys = ("from", "to", "from_port", "to_port", "delay_ms", "capacity_mbps")
    rows = [keys, *links]
    for name, between in (("a.csv", ","), ("a.txt", "  ")):
        yield name, "".join(between.join(map(str, row)) + "\n" for row in rows)
    yield "a.yaml", yaml.safe_dump({"links": [dict(zip(keys, link)) for link in links]})

    graph = nx.MultiGraph()
    for a, b, p, q, ms, mbps in links:  # NetworkX gives each edge's ends in an order of its own
        graph.add_edge(a, b, src=a, dst=b, src_port=p, dst_port=q, latency_ms=ms, bw_mbps=mbps)
    yield "a.gml", "\n".join(nx.generate_gml(graph))
    yield "a.graphml", "\n".join(nx.generate_graphml(graph))
    yield "a.edgelist", "\n".join(nx.generate_edgelist(graph))
    yield "a.json", json.dumps(nx.node_link_data(graph, edges="links"))
    edges = (f'{a}:{p} -- {b}:swp{q} [label="{ms}ms {c}Mbps"]' for a, b, p, q, ms, c in links)
    yield "a.dot", f"graph {{ {'; '.join(edges)} }}"

    listed = [[f"{a}-p{p}", f"{b}-p{q}", ms, mbps] for a, b, p, q, ms, mbps in links]
    yield "topology.json", json.dumps({"hosts": {}, "switches": names, "links": listed})
    own = [{"port1": p, "port2": q, "delay": f"{ms}ms", "bw": c} for _, _, p, q, ms, c in links]
    listed = [[*link[:2], more] for link, more in zip(links, own)]
    yield "p4app.json", json.dumps({"topology": {"switches": names, "links": listed}})
    listed = [{"source": b, "target": a, "node1": a, "node2": b, **more} for a, b, more in listed]
    nodes = [{"id": name, "isSwitch": True} for name in names]
    yield "generated.json", json.dumps({"nodes": nodes, "links": listed})
    listed = [
        {"endpoints": [f"{a}:eth{p}", f"{b}:eth{q}"], "vars": {"delay_ms": ms, "bw_mbps": mbps}}
        for a, b, p, q, ms, mbps in links
    ]
    nodes = {name: {"kind": "linux"} for name in names}
    yield "a.clab.yml", yaml.safe_dump({"topology": {"nodes": nodes, "links": listed}})
    listed = [[a, b, ms] for a, b, _, _, ms, _ in links]
    yield "manifest.json", json.dumps({"targets": {"multiswitch": {"links": listed}}})


@pytest.mark.parametrize("seed", range(8))
def test_one_network_reads_the_same_in_every_format(load, seed):
    rng = random.Random(seed)
    ports = {f"s{number}": rng.sample(range(1, 60), 20) for number in range(rng.randint(2, 12))}
    links = []
    for _ in range(rng.randint(1, 15)):
        a, b = rng.sample(sorted(ports), 2)
        delay_ms, mbps = rng.randint(1, 99_999) / 1000, rng.choice([0.5, 10, 1000, 40_000])
        links.append((a, b, ports[a].pop(), ports[b].pop(), delay_ms, mbps))
    expected = {(frozenset([(a, p), (b, q)]), ms, mbps) for a, b, p, q, ms, mbps in links}
    for name, text in written(links):
        topology = load(name, text)
        if name == "manifest.json":  # which has no ports and no capacities
            found = [(x.a, x.b, x.delay_ms) for x in topology.links]
            assert found == [(*link[:2], link[4]) for link in links]
            continue
        found = {(frozenset(x.ends), x.delay_ms, x.capacity_mbps) for x in topology.links}
        assert found == expected, name
        assert load("export", text).links == topology.links, name
        assert load("b.yaml", native.to_yaml(topology)).links == topology.links


def test_every_format_refuses_too_many_links_before_it_reads_any(load, monkeypatch):
    links = [("s0", f"s{n}", n, 1, -1, 10) for n in range(1, 5)]
    monkeypatch.setattr(builder, "MAX_LINKS", 3)
    assert len(load("a.csv", "from,to\na,b\nb,a\na,b\nc,a\na,c\n").links) == 3
    for name, text in written(links):
        with pytest.raises(InputError, match="more links than the limit"):
            load(name, text)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        *FILES.items(),
        ("a.json", json.dumps(P4UTILS)),
        ("b.json", json.dumps(P4APP)),
        ("a.clab.yml", CONTAINERLAB),
        ("a.dot", CUMULUS),
        ("a.graphml", YED),
        ("a.txt", "x y {'bw': 1}\ny z 2ms\n"),
    ],
    ids=lambda value: value[:10],
)
def test_damaged_files_load_or_raise_input_errors(load, name, text):
    rng, refused = random.Random(name), 0
    for _ in range(150):
        at = rng.randrange(len(text))
        patch = rng.choice(["", "[", "]", "{}", '"', ",", "null", "-", "1e999", "\n", "[]", ":"])
        try:
            load(name, text[:at] + patch + text[at + rng.randrange(12) :])
        except InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize("document", [P4UTILS, P4APP, yaml.safe_load(CONTAINERLAB)])
def test_a_value_of_the_wrong_type_is_an_input_error(load, document):
    def changed(value):
        yield from (None, 1, "x", [], [[1]], {"a": [1]})
        if isinstance(value, dict):
            yield from ({**value, key: x} for key in value for x in changed(value[key]))
        elif isinstance(value, list):
            for at, item in enumerate(value):
                yield from ([*value[:at], x, *value[at + 1 :]] for x in changed(item))

    refused = 0
    for other in changed(document):
        try:
            load("a.json", json.dumps(other))
        except InputError:
            refused += 1
    assert refused
