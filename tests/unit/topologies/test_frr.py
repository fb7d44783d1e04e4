"""FRR's traffic-engineering database as a topology.

The two files are what FRR 8.4 printed for links 1 to 6: a-b, b-c twice, c-a, c-d and d-a. The last
is a broadcast link. The expected labels are from `ip -M route` on the routers.
"""

import copy
import json
import random
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eldm import InputError, load_topology, make_plan
from eldm.topologies.readers.frr.database import read_database
from tests.support.databases import database, edge, end_x, label, labelled

REAL = Path(__file__).with_name("frr-8.4")


def read(document, ip_version=None):
    return read_database(document, "test", ip_version).network


def labels(network):
    return {(x.a_interface, x.b_interface): (x.label, x.reverse_label) for x in network.links}


def test_is_is_has_names_parallel_links_and_labels():
    network = load_topology(REAL / "isis.json")
    assert [x.a + x.b for x in network.links] == ["ab", "ac", "ad", "bc", "bc", "cd"]
    assert labels(network)["10.0.2.1", "10.0.2.2"] == (15003, 15001)
    assert labels(network)["10.0.3.1", "10.0.3.2"] == (15005, 15003)
    assert labels(network)["10.0.4.2", "10.0.4.1"] == (15003, 15005)
    assert (network.links[0].sid, network.links[0].capacity_mbps) == ("fd00:0:0:1::2", None)
    assert make_plan(network).steering == "mpls" and not [x for x in network.notes if "left" in x]


def test_ospf_has_router_ids_and_its_unprotected_labels_are_taken():
    network = load_topology(REAL / "ospf.json")
    assert network.graph.names == [f"10.255.0.{n}" for n in (1, 2, 3, 4)]
    assert labels(network)["10.0.4.2", "10.0.4.1"] == (15003, 15007)
    assert all(label % 2 for label in network.labels) and "protected" not in str(network.notes)


def test_the_order_of_the_entries_changes_nothing():
    document = json.loads((REAL / "isis.json").read_text())
    expected = read(document)
    for seed in range(10):
        for key in ("vertices", "edges", "subnets"):
            random.Random(seed).shuffle(document["ted"][key])
        assert read(document) == expected


@pytest.mark.parametrize(
    ("version", "expected"), [(4, (100, 101)), (None, (100, 101)), (6, (600, 601))]
)
def test_a_link_that_is_listed_for_each_ip_version_is_one_link(version, expected):
    edges = [
        edge(1, 2, "10.0.0.1", "10.0.0.2", label(100)),
        edge(2, 1, "10.0.0.2", "10.0.0.1", label(101)),
        edge(1, 2, "fd00::1", "fd00::2", label(600, 0xB0)),
        edge(2, 1, "fd00::2", "fd00::1", label(601, 0xB0)),
    ]
    (link,) = read(database("ab", edges), version).links
    assert (link.label, link.reverse_label, link.sid) == (*expected, "fd00::2")
    edges += [edge(1, 2, "10.0.1.1", "10.0.1.2", label(102)), edge(1, 2, "fd01::1", "fd01::2")]
    edges += [edge(2, 1, "10.0.1.2", "10.0.1.1", label(103)), edge(2, 1, "fd01::2", "fd01::1")]
    assert len(read(database("ab", edges), version).links) == 2


@pytest.mark.parametrize("key", ["segment-routing", "segment-routing-ipv6"])
def test_unnumbered_parallel_links_go_by_their_end_x_sids(key):
    ends = [(1, 2, 7, 8), (1, 2, 8, 7), (2, 1, 7, 8), (2, 1, 8, 7)]
    edges = [edge(*x) | {key: [end_x(f"fc00:0:{x[0]}:e00{x[2]}::", 0x35)]} for x in ends]
    network = read(database("ab", edges))
    assert [(x.a_interface, x.sid, x.reverse_sid) for x in network.links] == [
        ("#7", "fc00:0:1:e007::", "fc00:0:2:e008::"),
        ("#8", "fc00:0:1:e008::", "fc00:0:2:e007::"),
    ]
    assert network.csid_blocks == ("fc00::/32",) and make_plan(network).steering == "srv6"


@pytest.mark.parametrize(
    ("sid", "behaviours", "blocks"),
    [
        ("fc00:0:{}:e000::", (0x34, 0x39), ("fc00::/32",)),
        ("fc00:0:7:{}:e000::", (0x34, 0x34), ("fc00:0:7::/48",)),
        ("fc00:0:e00{}::", (0x34, 0x34), ("fc00::/32",)),
        ("fc00:0:{}:e000::", (0x05, 0x06), ()),
        ("fc00:0:{}:e000::", (0x34, 0x05), ()),
        ("fc00:{}:e000::", (0x34, 0x34), ()),
    ],
)
def test_sids_are_compressed_only_where_their_block_is_clear(sid, behaviours, blocks):
    edges = [edge(n, 3 - n, n, 3 - n, end_x(sid.format(n), behaviours[n - 1])) for n in (1, 2)]
    network = read(database("ab", edges))
    assert network.csid_blocks == blocks
    assert ("not compressed" in str(network.notes)) == (0x34 in behaviours and not blocks)


def test_what_is_left_out_is_named_with_the_reason():
    document = labelled("ab1 bc2 cd3 de4 ef5 fg6")
    edges = document["ted"]["edges"]
    edges[2]["segment-routing"] = [label(15002, 0x70)]
    edges[4]["segment-routing"] = [label(3, 0x00), label(99, 0x38)]  # an index, and a set's label
    edges[6]["status"] = "Delete"
    shared = [(f"10.0.5.{n}/24", n) for n in (5, 6, 7)] + [("10.9.0.0/24", 1), ("10.9.0.0/24", 7)]
    document["ted"]["subnets"] = database("", [], shared)["ted"]["subnets"]
    network = read(document)
    assert [x.a + x.b for x in network.links] == ["ab", "bc", "fg"]
    for words in (
        "c - d: it has no adjacency label",
        "e:10.0.4.2: only one end advertises it",
        "10.0.5.0/24: three or more routers share",
        "10.9.0.0/24: routers share its subnet, but it is down, or has no `link-params`",
        "2 routers with no link to measure (d, e)",
        "b - c: the only label or SID is a protected one",
    ):
        assert any(words in note for note in network.notes), network.notes


def test_an_edge_with_no_far_address_is_matched_by_the_opposite_edge():
    document = labelled("ab1 ab2")
    del document["ted"]["edges"][3]["edge-attributes"]["remote-address"]
    assert read(document) == read(labelled("ab1 ab2"))


def test_routers_with_one_name_stay_apart_and_can_be_named_by_id():
    document = labelled("ab1 bc2")
    document["ted"]["vertices"][2]["name"] = "b"
    del document["ted"]["vertices"][0]["name"]
    found = read_database(document, "test")
    assert found.network.graph.names == ["0000.0000.0001", "b#2", "b#3"]
    assert found.aliases["10.255.0.3"] == found.aliases["0000.0000.0003"] == "b#3"


def test_a_database_with_no_links_is_refused_with_advice():
    with pytest.raises(InputError, match="no link to measure; check `mpls-te on`"):
        read({"ted": {"name": "ISIS", "verticesCount": 0}})


def _places(value):
    children = value.items() if isinstance(value, dict) else enumerate(value)
    for key, child in children:
        yield value, key
        if isinstance(child, dict | list):
            yield from _places(child)


@given(st.integers(0), st.sampled_from([None, [], {}, "", "x:y", -1, 2**70, 1.5, True, "::", [[]]]))
def test_a_damaged_database_is_read_or_refused(place, value):
    document = labelled("ab1 bc2")
    document["ted"]["edges"][0]["segment-routing"].append(end_x("fc00:0:1:e000::"))
    document["ted"]["subnets"] = [{"subnet-id": "10.0.1.1/24", "vertex-id": 1}]
    for skip in range(0, 40, 5):
        damaged = copy.deepcopy(document)
        places = list(_places(damaged))
        parent, key = places[(place + skip) % len(places)]
        parent[key] = value
        try:
            assert read(damaged).links
        except InputError as error:
            assert str(error)
