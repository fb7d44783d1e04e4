"""The network model, its common file formats, and the named networks."""

import json
import random

import pytest

from eldm import load_topology
from eldm.topologies import named
from eldm.topologies.delays import configured_delays
from eldm.topologies.readers import native

CSV = "from,to,delay_ms\nZürich,Köln,4.5\nKöln,Oslo,3\nOslo,Zürich,6\n"
GML = """graph [
  label "Zoo"  # a comment
  node [ id 0 label "A &amp; B" Latitude 48.85 Longitude 2.35 ]
  node [ id 1 label "None" Latitude 51.5 Longitude -0.13 ]
  node [ id 2 label "None" ]
  node [ id 3 label "Island" ]
  edge [ source 0 target 1 id "e0" LinkSpeedRaw 622000000.0 ]
  edge [ source 0 target 1 ]
  edge [ source 1 target 2 ]
  edge [ source 2 target 2 ]
]
"""
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key attr.name="label" attr.type="string" for="node" id="d1" />
  <key attr.name="id" attr.type="int" for="node" id="d2" />
  <key attr.name="delay_ms" for="edge" id="d3"><default>7</default></key>
  <graph edgedefault="undirected">
    <node id="n0"><data key="d1">NL</data><data key="d2">40</data></node>
    <node id="n1"><data key="d1">BE</data></node>
    <edge source="n0" target="n1"><data key="d3">2</data></edge>
    <edge source="n1" target="n0" />
  </graph>
</graphml>
"""
NODE_LINK = json.dumps(
    {
        "directed": True,
        "nodes": [{"id": "a"}, {"id": "b"}],
        "links": [
            {"source": "a", "target": "b", "delay": "2ms"},
            {"source": "b", "target": "a", "delay_ms": 5},
        ],
    }
)
TUTORIAL = json.dumps(
    {
        "hosts": {"h1": {"ip": "10.0.1.1/24", "mac": "08:00:00:00:01:11"}, "h2": {}},
        "switches": {"s1": {"runtime_json": "s1.json"}, "s2": {}},
        "links": [["h1", "s1-p1"], ["s1-p2", "h2"], ["s1-p3", "s2-p1", "500us", 10]],
    }
)
YAML = """
name: ours
switches:
  - {name: NO, address: "127.0.0.1:50051", device_id: 0}
  - 010
links:
  - {from: NO, from_port: 1, to: 010, to_port: 7, delay_ms: 2, reverse_delay_ms: 3}
monitors:
  - {switch: NO, port: 9, address: 192.0.2.1, mac: 02:00:00:00:00:01}
agents: ["127.0.0.1:9811"]
"""
FILES = {
    "a.csv": CSV,
    "a.gml": GML,
    "a.graphml": GRAPHML,
    "a.json": NODE_LINK,
    "topology.json": TUTORIAL,
    "a.yaml": YAML,
}


def test_a_mirror_row_sets_the_reverse_and_a_repeat_is_parallel(load):
    topology = load("a.csv", "from,to,delay_ms\na,b,1\nb,a,2\na,b,3\nb,c,\n")
    assert configured_delays(topology)[0] == [1, 2, 3, 3, 1, 1]
    assert len(topology.graph.arc_from) == 6
    assert "1 parallel link" in topology.notes[0]


@pytest.mark.parametrize(
    "content",
    [
        CSV.encode("utf-8-sig"),
        CSV.encode("utf-16"),
        CSV.encode("utf-16-le"),
        CSV.encode("cp1252"),
        CSV.replace("\n", "\r\n"),
        CSV.replace("\n", "\r"),
        CSV.replace(",", "\t"),
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace("4.5", '"4,5"'),
        CSV.replace("4.5", "4.5 ms"),
        CSV.replace(",", " , "),
        CSV.replace("\n", ",,\n") + ",,,,\n",
        CSV.replace("from,to,delay_ms", "Source,Target,Delay (ms)"),
        CSV.replace("Köln,Oslo", "Ko\u0308ln\u00a0,Oslo"),
        "Our backbone,,\n,,\n" + CSV,
        "sep=;\n" + CSV.replace(",", ";"),
        CSV + "\n# retired links follow\nfrom,to,delay_ms\n",
        CSV.rstrip(),
    ],
)
def test_csv_as_spreadsheets_save_it(load, content):
    assert load("a.csv", content).links == load("a.csv", CSV).links


def test_a_guessed_code_page_is_announced(load):
    assert "Windows-1252" in load("a.csv", CSV.encode("cp1252")).notes[0]


def test_gml_as_the_zoo_writes_it(load):
    topology = load("a.gml", GML)
    assert topology.graph.names == ["A & B", "None#1", "None#2", "Island"]
    assert [link.capacity_mbps for link in topology.links] == [622, None, None]
    notes = " ".join(topology.notes)
    for batch in ("share a label", "1 self-loop", "1 parallel link", "2 components"):
        assert batch in notes
    delays, origins = configured_delays(topology)
    assert delays[::2] == pytest.approx([1.72, 1.72, 1.0], abs=0.01)  # Paris to London is 344 km
    assert (
        "2 links got a delay from distance" in origins[0] and "1 link got the default" in origins[1]
    )


def test_graphml(load):
    topology = load("a.graphml", GRAPHML)
    assert [(x.a, x.b, x.delay_ms) for x in topology.links] == [("NL", "BE", 2), ("BE", "NL", 7)]


def test_directed_node_link_pairs_up(load):
    assert configured_delays(load("a.json", NODE_LINK))[0] == [2, 5]


def test_the_tutorials_format(load):
    topology = load("topology.json", TUTORIAL)
    (link,), (monitor,) = topology.links, topology.monitors
    assert (link.ends, link.delay_ms, link.capacity_mbps) == ((("s1", 3), ("s2", 1)), 0.5, 10)
    assert (monitor.switch, monitor.port, monitor.address) == ("s1", 1, "10.0.1.1")
    assert "h2" in topology.notes[0]


def test_yaml_keeps_names_and_survives_saving(load):
    topology = load("a.yaml", YAML)
    assert topology.graph.names == ["NO", "010"]
    assert topology.switches[0].device_id == 0
    assert configured_delays(topology)[0] == [2, 3]
    assert load("b.yaml", native.to_yaml(topology)) == topology


@pytest.mark.parametrize("name", FILES)
def test_the_content_tells_the_format_when_the_name_does_not(load, name):
    assert load("export.txt", FILES[name]).links == load(name, FILES[name]).links


def test_names_cannot_steer_a_terminal(load):
    document = {"links": [{"from": "a\x1b[2J", "to": "b\nc"}]}
    assert load("a.json", json.dumps(document)).graph.names == ["a [2J", "b c"]


@pytest.mark.parametrize(
    ("name", "switches", "links"),
    [
        ("abilene", 11, 14),
        ("abilene-paper", 11, 14),
        ("RedIRIS", 19, 32),
        ("germany50", 50, 88),
        ("sndlib/abilene", 12, 15),
        ("gabriel/25/0", 25, 40),
        ("fattree-4", 20, 32),
        ("ring-7", 7, 7),
    ],
)
def test_named_networks(name, switches, links):
    topology = load_topology(name)
    assert (len(topology.switches), len(topology.links)) == (switches, links)


def test_the_topohub_collection_loads():
    for name in random.Random(0).sample(named.collection(), 15):
        assert load_topology(name).links


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        *((name, "", "empty") for name in FILES),
        *((name, random.Random(1).randbytes(500), "binary") for name in FILES),
        ("a.csv", b"PK\x03\x04\x14\x00\x00", "workbook"),
        ("a.csv", "from,to,delay_ms\na,b,1\nb,c", "line 3: the file is cut short"),
        ("a.csv", "a,b,red\n", "no header"),
        ("a.csv", "from,to\n", "no switches"),
        ("a.csv", "from,to,delay_ms\na,b,-1\n", "line 2: delay_ms must not be negative"),
        ("a.csv", "from,to,delay_ms\na,b,nan\n", "finite"),
        ("a.csv", "from,to,delay_ms\na,b,1,5\n", "line 2: 4 cells"),
        ("a.csv", 'from,to,delay_ms\na,b,"1,500"\n', "1500 or 1.500"),
        ("a.csv", "from,to,from_port\na,b,1\na,c,1\n", "used twice"),
        ("a.gml", GML[:200], "cut short"),
        ("a.gml", "graph [" + "x [" * 10_000, "nested"),
        ("a.gml", "graph [ node [ id 0 ]\nedge [ source 0 target 9 ] ]", "line 2: the switch '9'"),
        ("a.graphml", GRAPHML[:400], "cut short"),
        ("a.graphml", "<a>" * 10_000, "nested"),
        ("a.graphml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        ("a.json", NODE_LINK[:60], "cut short"),
        ("a.json", "[" * 100_000, "nested"),
        ("a.json", '{"nodes":' + "[" * 40 + "]" * 40 + "}", "nested"),
        ("a.json", '{"weather": 1}', "not a topology"),
        ("a.yaml", YAML[:60], "not valid YAML"),
        ("a.yaml", "links: " + "[" * 100_000, "nest"),
        (
            "a.yaml",
            "0: &0 x\n" + "".join(f"{n + 1}: &{n + 1} [{f'*{n},' * 9}]\n" for n in range(9)),
            "aliases",
        ),
        (
            "a.yaml",
            "0: &0 x\n" + "".join(f"{n + 1}: &{n + 1} [*{n}]\n" for n in range(99)),
            "nested",
        ),
        ("a.dot", "graph {" + "{" * 10_000, "nested"),
        ("a.dot", "graph {\na -- b", "cut short"),
        ("a.dot", "graph { a -- b }" + " " * 300_000, "256 KiB"),
        ("a.yaml", "links: []\nlinks: []\n", "twice"),
        ("a.yaml", "links: [{from: a, to: b, delay: 1}]", "did you mean 'delay_ms'"),
        ("a.yaml", "format: eldm.network/2\nnew: 1", "upgrade"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_file_gets_one_line_that_names_it(cli, tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    outcome = cli("plan", tmp_path / name)
    assert outcome.refused(name, cause) == outcome.err.strip()


def test_an_oversized_file_is_refused_unread(cli, tmp_path):
    with (tmp_path / "big.gml").open("wb") as file:
        file.truncate(40 << 20)
    cli("plan", tmp_path / "big.gml").refused("big.gml", "32 MiB")


def test_a_mistyped_name_gets_a_suggestion(cli):
    cli("plan", "abilen").refused("did you mean 'abilene'")
    cli("plan", "abilene", "--monitors", "Denvr").refused("did you mean 'Denver'")
