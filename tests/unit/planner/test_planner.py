"""Plans for ToS loops, checked against brute force."""

import itertools
import json
import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eldm import InputError, PlanOptions, load_plan, load_topology, make_plan, save_plan
from eldm.controller.p4info import CPU_PORT
from eldm.p4src import HIGHEST_PORT, PROBE_TABLE_SIZE
from eldm.planner.model import probe_bits
from eldm.planner.planfile import plan_document, read_plan
from eldm.planner.routes.basis import least_hops, select_basis
from eldm.planner.routes.selection import Selection
from eldm.planner.tables import address_value, mac_value
from tests.support.helpers import ROOT, dense, flow_matrix, network, plan_for, random_network, rank
from tests.support.strategies import networks

AUTHORS_MONITORS = ("s1", "s2", "s9", "s5", "s7")


@pytest.mark.parametrize(
    ("count", "longest", "hops"), [(1, 11, 116), (2, 10, 101), (3, 6, 67), (4, 5, 55), (5, 5, 51)]
)
def test_the_optimal_basis_of_abilene(count, longest, hops):
    summary = plan_for("abilene-paper", monitors=AUTHORS_MONITORS[:count]).summary
    assert (summary.rank, summary.max_length, summary.total_length) == (18, longest, hops)
    assert summary.flows == 18 + count


@pytest.mark.parametrize(
    ("count", "their_rank", "length"),
    [(1, 10, 11), (2, 11, 10), (3, 15, 7), (4, 17, 5), (5, 18, 5)],
)
def test_pfs_gives_the_authors_figures(count, their_rank, length):
    def summary(**options):
        monitors = AUTHORS_MONITORS[:count]
        return plan_for("abilene-paper", algorithm="pfs", monitors=monitors, **options).summary

    assert summary().rank == summary(stop="all").rank == their_rank
    assert summary(max_length=length).links_covered == 14
    assert summary(max_length=length - 1).links_covered < 14
    assert summary(stop="covered").max_length == length


def follow(plan, flow, rules):
    """Send a probe through the rules, as switches and hosts would. Returns the switches passed."""
    graph = plan.topology.graph
    hosts = {(m.switch, m.port): m for m in plan.topology.monitors}
    sender = plan.topology.monitor_at[flow.path[0]]
    at, ends, visited = (
        (sender.switch, sender.port),
        (flow.source, flow.destination),
        [sender.switch],
    )
    while True:
        rule = rules[at[0], (at[1], *map(address_value, ends), flow.tos)]
        out_port, *mac = rule.arguments
        if rule.action == "forward":
            back = graph.arc_from[at[0], out_port] ^ 1
            at = (graph.names[graph.tail[back]], graph.port[back])
            visited.append(at[0])
            continue
        host = hosts[at[0], out_port]
        if host.address == flow.source:
            assert (rule.action == "reflect") == (ends[0] == flow.source)
            return tuple(visited)
        assert (rule.action, mac) == ("deliver", [mac_value(host.mac)])
        assert host.address == flow.destination
        at, ends = (host.switch, host.port), ends[::-1]


@pytest.mark.parametrize("seed", range(60))
def test_any_plan_is_installable_and_tells_the_truth_about_itself(seed):
    rng = random.Random(seed)
    topology = random_network(rng, rng.randint(3, 9), rng.randint(0, 5))
    graph = topology.graph
    targets = tuple((x.a, x.b) for x in rng.sample(topology.links, 2))
    options = {
        "monitors": tuple(rng.sample(graph.names, rng.randint(1, 3))),
        "algorithm": ("basis", "pfs", "ilp")[seed % 3],
        "max_length": rng.choice([None, 3, 4, 7]),
        "min_flows": rng.choice([1, 1, 2]),
        "host_to_host": rng.random() < 0.4,
        "targets": rng.choice([(), (), targets]),
    }
    plan = plan_for(topology, **options)
    assert (
        plan
        == plan_for(topology, **options)
        == read_plan(json.loads(json.dumps(plan_document(plan))))
    )

    rules = [(name, x) for name, own in plan.method.entries(plan).items() for x in own]
    by_key = {(name, rule.key): rule for name, rule in rules}
    assert len(by_key) == len(rules) == plan.summary.rules
    assert Counter(name for name, _ in rules) == +Counter(plan.summary.rules_per_switch)
    for flow in plan.flows:
        assert len(set(flow.arcs(graph))) == len(flow.ports) <= (options["max_length"] or 99)
        assert follow(plan, flow, by_key) == flow.path

    matrix = flow_matrix(plan)
    assert plan.summary.rank == rank(matrix)
    round_trips = np.repeat(np.eye(len(topology.links)), 2, axis=1)
    unknown = [
        n for n, row in enumerate(round_trips) if rank(np.vstack([matrix, row])) > rank(matrix)
    ]
    assert [missing.link for missing in plan.unidentified] == unknown


@given(networks(max_switches=40, max_extra_links=40), st.data())
def test_the_basis_reaches_the_ceiling(topology, data):
    monitors = data.draw(st.lists(st.sampled_from(topology.graph.names), min_size=1, max_size=4))
    plan = plan_for(topology, monitors=tuple(monitors))
    ceiling = 2 * len(topology.links) - len(topology.switches) + 1
    assert rank(flow_matrix(plan)) == len(flow_matrix(plan)) == ceiling == plan.summary.ceiling


def closed_walks(graph, start, simple):
    """Every loop that uses no arc twice; with `simple`, no switch twice either."""

    def extend(at, walk):
        for arc in graph.leaving[at]:
            head = graph.head[arc]
            if arc in walk or (simple and head in [graph.head[a] for a in walk]):
                continue
            if head == start:
                yield [*walk, arc]
            if not (simple and head == start):
                yield from extend(head, [*walk, arc])

    return list(extend(start, []))


@pytest.mark.parametrize("seed", range(20))
def test_no_choice_among_all_loops_beats_the_basis(seed):
    rng = random.Random(seed)
    topology = random_network(rng, rng.randint(3, 5), rng.randint(1, 2))
    graph, monitors = topology.graph, rng.sample(range(3), rng.randint(1, 2))
    loops = {frozenset(walk) for m in monitors for walk in closed_walks(graph, m, simple=False)}
    best = []
    for loop in sorted(map(list, loops), key=len):
        if rank(dense([*best, loop], graph.arc_count)) > len(best):
            best.append(loop)
    plan = plan_for(topology, monitors=tuple(graph.names[m] for m in monitors))
    assert sorted(len(f.ports) for f in plan.flows if f.ports) == [len(loop) for loop in best]


@pytest.mark.parametrize("seed", range(15))
def test_the_ilp_matches_brute_force(seed):
    rng = random.Random(seed)
    topology = random_network(rng, 4, 2)
    links = tuple(replace(x, capacity_mbps=rng.choice([10, 20, 50])) for x in topology.links)
    topology, graph = replace(topology, links=links), topology.graph
    cycles = dense(closed_walks(graph, 0, simple=True), graph.arc_count)
    capacity = np.repeat([link.capacity_mbps for link in links], 2)
    loads = np.array(list(itertools.product([0, 1], repeat=len(cycles)))) @ cycles
    covering = loads[((loads > 0) == cycles.any(axis=0)).all(axis=1)]
    best = min(((load / capacity).max(), load.sum()) for load in covering)

    plan = plan_for(topology, algorithm="ilp", monitors=(graph.names[0],))
    load = flow_matrix(plan).sum(axis=0)
    assert ((load / capacity).max(), load.sum()) == best
    assert plan.summary.optimality_gap == 0
    assert len(np.unique(flow_matrix(plan), axis=0)) == len(flow_matrix(plan))
    assert (
        len(plan_for(topology, algorithm="pfs", stop="all", monitors=(graph.names[0],)).flows)
        == len(cycles) + 1
    )


def test_the_ilp_takes_a_number_of_flows():
    assert plan_for("abilene-paper", algorithm="ilp", flow_count=9).summary.flows == 10
    with pytest.raises(InputError, match="no choice"):
        plan_for("abilene-paper", algorithm="ilp", flow_count=2)


@pytest.mark.parametrize("seed", range(12))
def test_placement_matches_brute_force(seed):
    rng = random.Random(seed)
    topology = random_network(rng, rng.randint(6, 9), rng.randint(0, 3))
    names = tuple(topology.graph.names[seed % 2 * 2 :])
    best = {
        count: min(
            plan_for(topology, monitors=chosen).summary.max_length
            for chosen in itertools.combinations(names, count)
        )
        for count in (1, 2, 3)
    }
    assert plan_for(topology, candidates=names).summary.max_length == best[1]
    for count, length in best.items():
        plan = plan_for(topology, place=count, candidates=names)
        assert (len(plan.topology.monitors), plan.summary.max_length) == (count, length)
        assert "proven optimal" in plan.notes[-1]
        fewest = plan_for(topology, place="fewest", max_length=length, candidates=names)
        assert len(fewest.topology.monitors) == min(k for k in best if best[k] <= length)
        assert fewest.summary.rank == fewest.summary.ceiling


def test_no_placement_shortens_a_ring():
    with pytest.raises(InputError, match="no choice of monitors"):
        plan_for("ring-9", place="fewest", max_length=8)


def test_large_networks_are_placed_by_a_stated_heuristic():
    one, four = (plan_for("gabriel/200/0", place=count) for count in (1, 4))
    assert four.summary.max_length < one.summary.max_length and "heuristic" in four.notes[-1]
    summary = plan_for("gabriel/200/0", place="fewest", max_length=14).summary
    assert summary.rank == summary.ceiling and summary.max_length <= 14


def test_each_component_gets_a_monitor_or_an_explanation():
    topology = network("a-b b-c x-y")
    assert plan_for(topology).summary.links_identified == 3
    (missing,) = plan_for(topology, monitors=("a",)).unidentified
    assert missing.link == 2 and "no monitor" in missing.reason
    with pytest.raises(InputError, match="2 components"):
        plan_for(topology, place=1)


def test_the_advice_on_length_works():
    plan = plan_for("abilene-paper", max_length=6)
    for missing in plan.unidentified:
        longer = plan_for("abilene-paper", max_length=int(missing.reason.split()[-1]))
        assert missing.link not in [other.link for other in longer.unidentified]
    assert plan.unidentified


def test_simple_cycles_cannot_cross_a_far_bridge():
    plan = plan_for(network("a-b b-c c-a c-d"), algorithm="pfs", monitors=("a",))
    assert "use --algorithm basis" in plan.unidentified[-1].reason


def test_pfs_stops_where_it_would_explode():
    with pytest.raises(InputError, match=r"explodes.*--max-length \d+"):
        plan_for("germany50", algorithm="pfs")


@pytest.mark.parametrize("max_length", [None, 11])
def test_a_target_takes_few_flows(max_length):
    topology = load_topology("abilene-paper")
    for number, link in enumerate(topology.links):
        plan = plan_for(topology, targets=((link.a, link.b),), max_length=max_length)
        assert number not in [missing.link for missing in plan.unidentified]
        assert plan.summary.flows <= (5 if max_length else 3)


@pytest.mark.parametrize("algorithm", ["basis", "pfs", "ilp"])
def test_at_least_x_distinct_flows_cross_each_arc(algorithm):
    plan = plan_for("ring-5", algorithm=algorithm, monitors=("s1", "s2", "s3", "s4"), min_flows=2)
    assert flow_matrix(plan).sum(axis=0).min() >= 2
    assert len({flow.path for flow in plan.flows}) == len(plan.flows)


def test_a_shortfall_of_flows_is_reported():
    assert "fewer than 2 distinct flows" in plan_for(network("a-b"), min_flows=2).notes[-1]


@pytest.mark.parametrize("algorithm", ["basis", "pfs", "ilp"])
def test_table_size_is_kept(algorithm):
    plan = plan_for("abilene-paper", algorithm=algorithm, table_size=18)
    assert max(plan.summary.rules_per_switch.values()) <= 18
    assert algorithm != "basis" or "--table-size" in plan.unidentified[0].reason


def test_the_share_of_capacity_sets_the_rate():
    topology = load_topology("ring-4")
    topology = replace(topology, links=tuple(replace(x, capacity_mbps=2) for x in topology.links))
    plan = plan_for(topology, max_share=0.001)
    bits_per_s = flow_matrix(plan).sum(axis=0).max() * probe_bits(44) * 1000 / plan.interval_ms
    assert bits_per_s == pytest.approx(2000)
    assert plan.summary.worst_share == pytest.approx(0.001)


def test_the_papers_two_paths_between_one_pair_of_hosts():
    plan = plan_for(network("s1-s2 s2-s4 s1-s3 s3-s4"), monitors=("s1", "s4"), host_to_host=True)
    first, second = (flow for flow in plan.flows if flow.kind == "host-to-host")
    assert (first.source, first.destination) == (second.source, second.destination)
    assert first.tos != second.tos and {first.path[1], second.path[1]} == {"s2", "s3"}


def test_tags_go_past_256_flows_and_keep_to_the_given_values():
    plan = plan_for("fattree-8", tos=(0, 32))
    assert len({(f.destination, f.tos) for f in plan.flows}) == len(plan.flows) > 400
    assert {flow.tos for flow in plan.flows} == {0, 32}
    with pytest.raises(InputError, match="too few tags"):
        plan_for("fattree-8", helpers="192.0.2.0/30")
    with pytest.raises(InputError, match="ECN"):
        PlanOptions(tos=(1,))


def test_replanning_keeps_survivors_and_reuses_nothing_else():
    pairs = [f"{link.a}-{link.b}" for link in load_topology("abilene-paper").links]
    old = plan_for(network(" ".join(pairs)), monitors=("s1", "s9"))
    del pairs[0]  # which also renumbers ports
    new = make_plan(network(" ".join(pairs)), previous=old)
    before = {f.path: (f.id, f.source, f.destination, f.tos) for f in old.flows}
    survivors = [flow for flow in new.flows if flow.path in before]
    assert 5 < len(survivors) < len(new.flows)
    for flow in new.flows:
        identity = (flow.id, flow.source, flow.destination, flow.tos)
        if flow in survivors:
            assert identity == before[flow.path]
        else:
            assert all(flow.id != x[0] and identity[1:] != x[1:] for x in before.values())


def test_a_plan_holds_no_configured_delay(tmp_path):
    save_plan(plan := plan_for("abilene-paper"), tmp_path / "plan.json")
    assert "delay" not in (tmp_path / "plan.json").read_text()
    assert load_plan(tmp_path / "plan.json") == plan


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ports": [9, 9]}, "does not lead"),
        ({"path": ["s1", "s2"]}, "must end where it starts"),
        ({"id": "f1"}, "same id"),
        ({"source": "10.9.9.9"}, "no monitor"),
        ({"tos": 300}, "at most 255"),
        ({"path": None}, "'path' is missing"),
    ],
)
def test_an_edited_plan_is_checked(change, cause):
    document = json.loads(json.dumps(plan_document(plan_for("abilene-paper"))))
    document["flows"][1].update(change)
    with pytest.raises(InputError, match=f"flow 2: .*{cause}"):
        read_plan(document)


def test_a_plan_says_when_it_spans_classes_and_one_class_takes_more_helpers():
    assert "span 19 DSCP classes" in plan_for("abilene-paper").notes[0]
    plan = plan_for("abilene-paper", tos=(0,))
    assert len({flow.destination for flow in plan.flows}) == 19
    assert not any("DSCP" in note for note in plan.notes)


def test_larger_probes_count_against_a_links_capacity():
    small, large = (plan_for("ring-3", probe_bytes=n, max_share=1e-6) for n in (44, 1500))
    assert large.interval_ms / small.interval_ms == pytest.approx(1518 / 64)
    assert read_plan(json.loads(json.dumps(plan_document(large)))) == large


def test_a_plan_that_the_program_cannot_hold_says_so(load):
    p4info = (ROOT / "p4src/eldm.p4info.txtpb").read_text()
    assert f"size: {PROBE_TABLE_SIZE}\n" in p4info and HIGHEST_PORT == CPU_PORT - 1
    text = "from,to,from_port,to_port\na,b,509,510\nb,c,600,1\n"
    for steering in ("tos", "srv6"):
        assert (
            "use b:510, b:600 cannot" in plan_for(load("a.csv", text), steering=steering).notes[-1]
        )
    # A monitor's switch has a rule for its calibration, and two for each loop.
    for leaves, is_full in ((8191, False), (8192, True)):
        star = network(" ".join(f"hub-{leaf}" for leaf in range(leaves)))
        notes = " ".join(plan_for(star, monitors=("hub",)).notes)
        assert ("hub needs 16,385" in notes, "table holds" in notes) == (is_full, is_full)


def test_a_ring_names_the_length_that_it_needs():
    with pytest.raises(InputError, match="raise --max-length to 600, though over 254"):
        plan_for("ring-600", place="fewest", max_length=254)
    with pytest.raises(InputError, match=r"raise --max-length to 10$"):
        options = {"candidates": ("s1",), "targets": (("s5", "s6"),)}
        plan_for("ring-20", place="fewest", max_length=9, **options)


@pytest.mark.parametrize("exact_up_to", [0, 30_000])
@pytest.mark.parametrize("seed", range(20))
def test_the_length_that_a_refusal_names_is_the_least_that_works(seed, exact_up_to, monkeypatch):
    monkeypatch.setattr("eldm.planner.placement.placer.EXACT_UP_TO", exact_up_to)
    monkeypatch.setattr("eldm.planner.routes.balancing.MAX_IMBALANCE", 100)  # it lengthens loops
    rng = random.Random(seed)
    topology = random_network(rng, 25, rng.randint(3, 10))
    names = tuple(rng.sample(topology.graph.names, rng.choice([3, 12, 25])))
    needed = plan_for(topology, monitors=names).summary.max_length
    for length in (2, needed - 1):
        with pytest.raises(InputError, match=rf"raise --max-length to {needed}$"):
            plan_for(topology, place="fewest", candidates=names, max_length=length)
    summary = plan_for(topology, place="fewest", candidates=names, max_length=needed).summary
    assert summary.rank == summary.ceiling


@pytest.mark.parametrize("seed", range(20))
def test_the_hops_are_bounded_before_any_loop_is_built(seed):
    rng = random.Random(seed)
    graph = random_network(rng, 25, 15).graph
    for monitors in (1, 3):
        limit = rng.choice([None, 5, 8])
        selection = Selection(graph, rng.sample(range(25), monitors), max_length=limit)
        bound = least_hops(selection)
        select_basis(selection)
        total = sum(len(route.arcs) for route in selection.routes)
        assert bound == total if monitors == 1 else 0 < bound <= total
