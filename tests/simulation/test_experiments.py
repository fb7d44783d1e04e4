"""The record of a run, plans of the user's own, and the paper's estimator, without a lab."""

import csv
import math
import random

import networkx as nx
import numpy as np
import pytest

import eldm
from eldm.agents.client.schedule import ResultBatch
from eldm.monitoring.probing.samples import SampleCollector
from eldm.outputs.sample_files import SampleFiles
from eldm.outputs.truth import add_truth
from tests.support.helpers import World, flagged, flow_matrix, network, random_network

ROUTES = [["s1", "s2", "s1"], "s1>s3>s1", "s1 -> s2 -> s3 -> s1", "s1 s3 s2 s1"]


@pytest.fixture
def ring():
    return eldm.load_topology("ring-3")


def test_the_record_has_each_report_injection_and_sample():
    with eldm.Simulation("ring-4", seed=1) as net:
        entered_s = net.now
        net.inject("s2", "s3", delay_ms=10)
        net.run(10)
        net.clear("s2", "s3")
        net.inject("s1", "s2", loss=0.5, both=True)
        net.run(2)
    record = net.record
    assert record.baseline_learned_s == pytest.approx(entered_s, abs=0.05)
    assert [(x["action"], x["from"], x["delay_ms"], x["loss"]) for x in record.injections()] == [
        ("inject", "s2", 10, 0),
        ("clear", "s2", 0, 0),
        ("inject", "s1", 0, 0.5),
        ("inject", "s2", 0, 0.5),
    ]
    rows = [x for x in record.reports() if (x["from"], x["to"]) == ("s2", "s3")]
    first = next(x for x in rows if x["status"] == "congested")
    assert 0 < first["time_s"] - entered_s < 1 and first["configured_ms"] == 11
    assert {x["configured_ms"] for x in rows if x["time_s"] < entered_s} == {1}
    assert next(x["time_s"] for x in rows if x["configured_ms"] == 11) == entered_s
    samples = record.samples()
    assert len(samples) == pytest.approx(net._store.totals["probes_sent"], abs=2)
    assert min(x["time_s"] for x in samples if x["rtt_ms"] is None) > entered_s + 9.9
    assert {tuple(x) for x in samples} == {tuple(samples[0])}


def test_a_late_reply_replaces_its_loss_and_a_new_plan_gets_new_files(ring, tmp_path):
    plan, other = eldm.make_plan(ring), eldm.plan_from_routes(ring, ROUTES[:1])
    collector, flows = SampleCollector(SampleFiles(tmp_path, 1e9).add), dict(enumerate(plan.flows))
    collector.add(plan, flows, ResultBatch([(1, 1.0, math.nan), (1, 1.05, math.nan)]), 1.5)
    late = ResultBatch([(1, 1.0001, 900.0), (1, 1.1, 2.0), (99, 1.1, 2.0)])
    late.events["revised"] = 1
    collector.add(plan, flows, late, 3)
    collector.add(other, dict(enumerate(other.flows)), ResultBatch([(1, 4.0, 3.0)]), 4)
    collector.flush()
    assert eldm.load_samples(tmp_path / "samples.csv", plan).rtt_ms == {"f2": [900, None, 2]}
    assert eldm.load_plan(tmp_path / "plan-2.json") == other
    assert (
        tmp_path / "samples-2.csv"
    ).read_text() == "flow,rtt_ms,sent_s\nf2,3.0,1000000004.000000\n"


@pytest.mark.parametrize("steering", ["tos", "srv6"])
def test_the_service_measures_with_given_routes_and_keeps_them(ring, steering):
    plan = eldm.plan_from_routes(ring, ROUTES, eldm.PlanOptions(steering=steering))
    assert [len(flow.ports) for flow in plan.flows] == [0, 2, 2, 3, 3] and not plan.unidentified
    with eldm.Simulation(ring, plan=plan) as net:
        net.inject("s2", "s3", delay_ms=10)
        assert flagged(net.run(5)) == {2: "congested"}
        net.inject("s2", "s3", down=True, both=True)
        assert flagged(net.run(10)) == {2: "down", 3: "down"}
        net.clear("s2", "s3", both=True)
        assert not flagged(net.run(30))
    assert {x["path"] for x in net.record.samples()} == {">".join(x.path) for x in plan.flows}


@pytest.mark.parametrize(
    ("routes", "words"),
    [
        (["s1>s2"], "route 1: it ends at s2, and must come back"),
        (["s1>s2>s1", ["s1", "s9", "s1"]], "route 2: there is no switch 's9'"),
        (["s1>s2>s1>s2>s1"], "crosses s1>s2 twice"),
        (["s1>s2>s1", "s1,s2,s1"], "the same as route 1"),
        (["s1>s1"], "no link joins"),
        *(([x], "route 1") for x in ([], 5, None, [None], {"s1": 1})),
        *((x, "no route that crosses") for x in ([], ["s1"])),
        ("s1>s2>s1", "must be a list"),
    ],
)
def test_routes_that_no_probe_could_follow(ring, routes, words):
    with pytest.raises(eldm.InputError, match=words):
        eldm.plan_from_routes(ring, routes)


def test_a_plan_that_identifies_no_link_is_not_waited_for(ring, caplog):
    with eldm.Simulation(ring, plan=eldm.plan_from_routes(ring, ["s1>s2>s3>s1"])) as net:
        assert net.now < 5 and "identifies no link" in caplog.text
    with pytest.raises(eldm.EldmError, match="not running"):
        net.inject("s1", "s2", down=True)


@pytest.mark.parametrize(
    "call",
    [
        lambda ring: eldm.plan_from_routes("ring-3", ROUTES),
        lambda ring: eldm.make_plan(ring, {"place": 1}),
        lambda ring: eldm.paper_delays(ring, eldm.Samples({})),
        lambda ring: eldm.paper_delays(eldm.make_plan(ring), eldm.Samples({"f2": [-3.0]})),
        lambda ring: eldm.paper_delays(eldm.make_plan(ring), eldm.Samples({"f2": 3.0})),
        lambda ring: eldm.Simulation(ring, eldm.make_plan(ring)),
        lambda ring: eldm.Simulation(ring).inject("s1", "s2", down="no"),
        *(lambda ring, x=x: eldm.Lab(ring, **{x: 3}) for x in ("hosts", "plan", "pipeline")),
    ],
)
def test_a_wrong_argument_is_an_input_error(ring, call):
    with pytest.raises(eldm.InputError):
        call(ring)


def test_routes_from_a_file_with_their_matrix_and_their_simulation(cli, tmp_path):
    routes, plan, matrix = (tmp_path / x for x in ("routes.txt", "plan.json", "matrix.csv"))
    routes.write_text("\ufeff# mine\r\npath\r\ns1>s2>s1 # short\r\n\r\ns1,s2,s3,s1,\r\n")
    said = cli("plan", "ring-3", "--routes", routes, "-o", plan, "--matrix", matrix).out
    assert "the routes do not cross it in both directions" in said
    header, *rows = csv.reader(matrix.read_text().splitlines())
    crossed = [[name for name, cell in zip(header, row) if cell == "1"] for row in rows]
    assert crossed == [[], ["s1>s2", "s2>s1"], ["s1>s2", "s2>s3", "s3>s1"]]
    links = cli("simulate", "ring-3", "--plan", plan, "--json").json["links"]
    assert [x["status"] for x in links] == ["ok"] * 2 + ["unidentified"] * 4
    cli("simulate", "ring-3", "--plan", plan, "--max-length", 4).refused("do not go together")
    cli("simulate", "abilene", "--plan", plan).refused("has no switch 's1'")
    cli("simulate", "ring-4", "--plan", plan).refused("other ports")
    cli("plan", "ring-3", "--routes", routes, "--monitors", "s1").refused("does not apply")
    routes.write_text("s1>s2>s1\ns1>s3\n")
    cli("plan", "ring-3", "--routes", routes).refused("routes.txt: line 2: it ends at s3")


def test_a_plan_fits_its_network_whatever_the_order_of_its_links(load):
    lines = ["a,b,2,2,1", "b,c,3,2,5", "c,a,3,3,9"]
    one, other = (
        load("net.csv", "\n".join(["from,to,from_port,to_port,delay_ms", *x]))
        for x in (lines, lines[::-1])
    )
    with eldm.Simulation(other, plan=eldm.make_plan(one)) as net:
        assert [round(x.round_trip_ms) for x in net.run(1).links[::2]] == [18, 10, 2]


@pytest.mark.parametrize("seed", range(5))
def test_the_matrix_and_the_papers_delays_explain_the_round_trips(seed):
    world = World(random_network(random.Random(seed), 7, 5), seed, algorithm="pfs")
    matrix, samples = world.plan.routing_matrix(), world.round(noise_ms=0)
    assert (matrix.toarray()[1:] == flow_matrix(world.plan)).all()
    links = world.solver.solve(samples).links
    assert [(a.partition(":")[0], b) for a, b in world.plan.directions] == [
        (x.source, x.target) for x in links
    ]
    delays_ms = eldm.paper_delays(world.plan, samples)
    assert (np.isnan(delays_ms) == (matrix.sum(axis=0) == 0)).all()
    assert matrix @ np.nan_to_num(delays_ms) == pytest.approx(matrix @ world.delays, abs=0.01)


def test_a_networkx_graph_is_a_topology():
    graph = nx.grid_2d_graph(2, 2)
    nx.set_edge_attributes(graph, np.float64(3), "delay_ms")
    assert [link.delay_ms for link in eldm.load_topology(graph).links] == [3] * 4
    assert len(eldm.load_topology(nx.MultiGraph([(0, 1), (0, 1)])).links) == 2
    with pytest.raises(eldm.InputError, match="NetworkX"):
        eldm.load_topology([(0, 1)])


def test_a_real_queue_is_not_counted_as_error_and_an_injected_delay_is():
    world = World(network("a-b b-c c-a"))
    busy = world.round(200, queue_ms={0: 8}, extra_ms={2: 10})
    document = world.solver.solve(busy, world.round(200)).to_dict()
    add_truth(document, "embedded", world.graph, [1, 1, 10.5, 1, 1, 1], [1] * 6)
    assert document["configured_error"]["links_with_queues"] == 1
    assert document["configured_error"]["worst_ms"] == pytest.approx(0.5, abs=0.2)
