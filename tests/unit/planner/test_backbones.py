"""Plans with MPLS labels and with compressed SIDs, followed by models of the routers."""

import ipaddress
import random
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eldm import InputError, PlanOptions, load_topology, make_plan, plan_from_routes
from eldm.agents.messages import target_message
from eldm.agents.sender.encapsulation.srv6 import SegmentRouting
from eldm.planner.steering.csids import pack
from eldm.topologies.routers import with_labels, with_routers
from tests.support.helpers import network, plan_for, random_network, reread


@given(st.integers(0, 10**6), st.integers(2, 12))
def test_popping_each_label_leads_a_probe_along_its_path(seed, depth):
    topology = with_labels(random_network(random.Random(seed), 8, 5))
    plan, graph = plan_for(topology, steering="mpls", max_segments=depth), topology.graph
    for flow in plan.flows:
        router, crossed = graph.index[flow.path[0]], []
        for label in (target := target_message(flow)).labels:
            crossed += [arc for arc in graph.leaving[router] if topology.labels[arc] == label]
            router = graph.head[crossed[-1]]
        assert crossed == flow.arcs(graph) and len(target.labels) <= depth
        assert target.own_address == flow.source
    assert all("--max-segments" in missing.reason for missing in plan.unidentified)
    assert reread(plan).flows == plan.flows


def test_labels_take_the_same_loops_as_tos_and_no_rules():
    by_labels, by_tos = (plan_for("abilene", steering=name) for name in ("mpls", "tos"))
    assert [x.path for x in by_labels.flows] == [x.path for x in by_tos.flows]
    assert not by_labels.summary.rules and "labels were made up" in by_labels.notes[0]
    own = plan_from_routes(by_labels.topology, ["Denver>Seattle>Denver"])
    assert own.steering == "mpls" and len(target_message(own.flows[1]).labels) == 2


@pytest.mark.parametrize(
    ("links", "words"),
    [
        ("{from: a, to: b, label: 100}", "a>b has no `reverse_label`"),
        (
            "{from: a, to: b, label: 100, reverse_label: 100}, {from: b, to: c}",
            "b>c has no `label`",
        ),
        ("{from: a, to: b, label: 3, reverse_label: 100}", "label must be"),
        ("{from: a, to: b, label: 1048576, reverse_label: 100}", "label must be"),
        (
            "{from: a, to: b, label: 20, reverse_label: 21}, "
            "{from: b, to: c, label: 21, reverse_label: 21}",
            "b>a and b>c have the same label",
        ),
    ],
)
def test_wrong_labels_are_refused(load, links, words):
    with pytest.raises(InputError, match=words):
        load("net.yaml", f"links: [{links}]")


def test_a_link_that_lacks_the_methods_segments_is_named_and_the_rest_are_measured():
    plain = network("a-b b-c c-a")
    pairs = zip(with_routers(plain).links, with_labels(plain).links)
    links = [replace(x, label=y.label, reverse_label=y.reverse_label) for x, y in pairs]
    links[1] = replace(links[1], label=None, reverse_label=None)
    both = replace(plain, links=tuple(links))
    assert make_plan(both).steering == "mpls"  # only Linux would follow addresses as SIDs
    end_x = (replace(x, reverse_sid=f"fc00:{n}::e") for n, x in enumerate(links, 1))
    assert make_plan(replace(both, links=tuple(end_x))).steering == "srv6"
    plan = make_plan(both, PlanOptions(steering="mpls"))
    assert [(x.link, x.reason) for x in plan.unidentified] == [(1, "it has no label")]
    assert reread(plan).topology.links == both.links
    with pytest.raises(InputError, match="needs links with a `sid`"):
        make_plan(with_labels(plain), PlanOptions(steering="srv6"))
    with pytest.raises(InputError, match="needs routers whose links have a `label`"):
        make_plan(with_routers(plain), PlanOptions(steering="mpls"))


def test_sids_are_packed_as_rfc_9800_says():
    def packed(*sids, **options):
        own = pack(
            (ipaddress.IPv6Address(x).packed for x in sids), ("fc00::/32", "fc01::/48"), **options
        )
        return [str(ipaddress.IPv6Address(segment)) for segment in own]

    four = [f"fc00:0:{n}:e00{n}::" for n in (1, 2, 3, 4)]
    assert packed(*four) == ["fc00:0:1:e001:2:e002:3:e003", "fc00:0:4:e004::"]
    assert packed(*four, "fc00:0:5:40::", local=True) == ["fc00:0:e001:e002:e003:e004:5:40"]
    mixed = four[0], "fd00::1", four[1], "fc01:0:0:100::", "fc01:0:0:200::"
    assert packed(*mixed) == [*mixed[:3], "fc01:0:0:100:200::"]


def compressed(topology, function):
    graph = topology.graph
    sids = [
        f"fc00:0:{1 + tail:x}:{function + port:x}::" for tail, port in zip(graph.tail, graph.port)
    ]
    links = (
        replace(x, sid=a, reverse_sid=b) for x, a, b in zip(topology.links, sids[::2], sids[1::2])
    )
    return replace(topology, links=tuple(links), csid_blocks=("fc00::/32",))


def followed(graph, flow, function):
    """Return the arcs along which End.X with NEXT-CSID takes a probe, and whether any was local."""
    data, router, arcs, was_local = (
        target_message(flow).segments,
        graph.index[flow.path[0]],
        [],
        False,
    )
    for at in range(0, len(data) - 16, 16):
        words = [int.from_bytes(data[x : x + 2], "big") for x in range(at + 4, at + 16, 2)]
        while words and words[0]:
            is_local = words[0] >= 0xE000
            assert is_local or words.pop(0) == router + 1
            arcs.append(graph.arc_from[graph.names[router], words.pop(0) - function])
            router, was_local = graph.head[arcs[-1]], was_local or is_local
    return arcs, was_local


@pytest.mark.parametrize(
    ("function", "monitor"), [(0x40, "Kassel"), (0xE000, "Kassel"), (0xE000, "Aachen")]
)
def test_four_segments_left_reach_all_of_germany50(function, monitor):
    topology = compressed(load_topology("germany50"), function)
    plan = plan_for(topology, steering="srv6", max_segments=5, monitors=(monitor,))
    assert plan.summary.links_identified == 88
    locals_used = False
    for flow in plan.all_flows:
        arcs, was_local = followed(topology.graph, flow, function)
        target, locals_used = target_message(flow), locals_used or was_local
        assert arcs == flow.arcs(topology.graph) and len(target.segments) <= 5 * 16
        assert (
            was_local == (len(arcs) > 12) and SegmentRouting.min_bytes(target) <= plan.probe_bytes
        )
    assert locals_used == (monitor == "Aachen") == ("local CSIDs" in str(plan.notes))
    assert reread(plan).all_flows == plan.all_flows
    whole = replace(topology, csid_blocks=())
    assert (
        plan_for(
            whole, steering="srv6", max_segments=5, monitors=("Aachen",)
        ).summary.links_identified
        == 10
    )
