"""How flows are shared between monitors."""

import random
import re
from collections import Counter
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from eldm import PlanOptions, load_topology, make_plan
from eldm.inference.linear.flows import FlowSet
from eldm.planner.recovery import add_recovery_flows
from eldm.planner.routes import balancing
from eldm.topologies.named import from_pairs
from eldm.topologies.routers import with_routers


def network(graph):
    return from_pairs("test", ((f"s{a}", f"s{b}") for a, b in graph.edges))


def busiest(plan):
    flows = Counter(flow.source for flow in plan.flows)
    return max(flows.values()) * len(flows) / len(plan.flows)


def unbalanced(topology, options, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(balancing, "MAX_IMBALANCE", 100)
        return make_plan(topology, options)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("steering", ["tos", "srv6"])
def test_no_monitor_has_far_more_flows_than_the_others(seed, steering, monkeypatch):
    topology = network(nx.barabasi_albert_graph(400, 2, seed=seed))
    options = PlanOptions(monitors=tuple(f"s{n}" for n in range(8)), steering=steering)
    plan, shortest = make_plan(topology, options), unbalanced(topology, options, monkeypatch)
    assert busiest(plan) <= 1.5 < busiest(shortest)
    assert plan.summary.total_length <= 1.1 * shortest.summary.total_length
    assert not plan.unidentified and plan.summary.rank == shortest.summary.rank
    assert make_plan(topology, options, previous=plan).flows == plan.flows
    assert set(make_plan(topology, options, previous=shortest).flows) == set(shortest.flows)


def test_a_cut_moves_few_flows_of_a_balanced_plan():
    topology = network(nx.barabasi_albert_graph(400, 2, seed=0))
    options = PlanOptions(monitors=tuple(f"s{n}" for n in range(8)))
    plan, (*rest, cut) = make_plan(topology, options), topology.links
    after = make_plan(replace(topology, links=tuple(rest)), options, previous=plan)
    clear = {x for x in plan.flows if set(cut.ends).isdisjoint(zip(x.path, x.ports))}
    assert len(clear - set(after.flows)) <= 2 and not after.unidentified


def test_flows_are_not_balanced_at_a_cost_of_many_hops(monkeypatch):
    topology = network(nx.lollipop_graph(12, 15))
    options = PlanOptions(monitors=("s0", "s26", "s25", "s24"))
    plan, shortest = make_plan(topology, options), unbalanced(topology, options, monkeypatch)
    assert busiest(plan) > 1.5
    assert plan.summary.total_length <= 1.1 * shortest.summary.total_length


def test_a_balanced_plan_gets_each_delay_from_few_flows(monkeypatch):
    topology = network(nx.barabasi_albert_graph(1000, 2, seed=1))
    options = PlanOptions(monitors=tuple(f"s{n}" for n in range(0, 1000, 63)))

    def terms(plan):
        flows = FlowSet(plan.topology.graph, plan.flows)
        return flows.system(np.arange(len(flows))).solution.nnz

    plan, shortest = make_plan(topology, options), unbalanced(topology, options, monkeypatch)
    assert busiest(plan) < busiest(shortest) / 2 and terms(plan) < 3 * terms(shortest)


@pytest.mark.parametrize("is_listed", [True, False])
def test_cuts_near_a_hub_leave_the_solution_sparse(is_listed):
    rng = random.Random(0)
    graph = nx.Graph((rng.randrange(n), n) for n in range(1, 500))
    graph.add_edges_from(rng.sample(range(500), 2) for _ in range(500))
    whole = topology = network(graph)
    options = PlanOptions(monitors=tuple(f"s{n}" for n in range(0, 500, 32)))

    def terms(plan):
        flows = FlowSet((whole if is_listed else plan.topology).graph, plan.flows)
        return flows.system(np.arange(len(flows))).solution.nnz

    before = terms(plan := make_plan(topology, options))
    for _ in range(3):
        topology = replace(topology, links=topology.links[1:])
        plan = make_plan(topology, options, previous=plan)
    assert terms(plan) < 2 * before


def test_the_plan_says_how_many_more_monitors_would_reach_every_link():
    topology = with_routers(network(nx.path_graph(40)))
    plan = make_plan(topology, PlanOptions(monitors=("s0",), max_length=10))
    (note,) = (note for note in plan.notes if "more monitor" in note)
    assert f"near enough to {len(plan.unidentified)} links" in note
    advised = re.findall(r"s\d+", note)
    assert f"{len(advised)} more monitors" in note
    assert not make_plan(
        topology, PlanOptions(monitors=("s0", *advised), max_length=10)
    ).unidentified


def test_a_monitor_that_returns_gets_its_flows_back():
    topology, both = load_topology("abilene-paper"), PlanOptions(monitors=("s1", "s9"))
    plan = make_plan(topology, both)
    alone = make_plan(topology, PlanOptions(monitors=("s1",)), previous=plan)
    silent = add_recovery_flows(alone, (), plan.topology.monitors[1:], both, plan)
    again = make_plan(topology, both, previous=silent)
    assert sorted(x.path for x in again.flows) == sorted(x.path for x in plan.flows)
