"""Plans for probes that carry their path, and their files."""

import json
import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from eldm import InputError, PlanOptions, load_plan, load_samples, make_plan, save_plan, solve
from eldm.agents.messages import target_message
from eldm.agents.sender.encapsulation import srv6_packets as packets
from eldm.emulation.simulator.rounds import Simulator
from eldm.inference.samples.model import samples_csv
from eldm.monitoring.liveness.inventory import Scope
from eldm.monitoring.planning import plan_for as plan_for_scope
from eldm.planner.planfile import plan_document, read_plan
from tests.support.helpers import (
    World,
    column,
    dense,
    flagged,
    network,
    plan_for,
    random_network,
    rank,
)

LOLLIPOP = "a-b b-c c-a c-d d-e"


def tours_for(topology, **options):
    return plan_for(topology, steering="srv6", **options)


def test_one_tour_covers_abilene():
    plan = tours_for("abilene-paper", monitors=("s1",))
    calibration, tour = plan.flows
    assert (calibration.kind, tour.kind) == ("calibration", "tour")
    assert sorted(tour.arcs(plan.topology.graph)) == list(range(28))
    assert (plan.probe_bytes, plan.summary.sweep_bytes, len(plan.reserve)) == (800, 1600, 18)
    assert plan.summary.rules == sum(map(len, plan.method.entries(plan).values())) == 11 + 2 * 29


@pytest.mark.parametrize("seed", range(60))
def test_any_plan_keeps_its_limits_and_measures_what_it_says(seed):
    rng = random.Random(seed)
    topology = random_network(rng, rng.randrange(2, 60), rng.randrange(15))
    if seed % 4 == 0:
        topology = network(" ".join(f"s{n}-s{n + 1}" for n in range(45)) + " s3-s20 s40-s44")
    graph = topology.graph
    limits = {
        "max_segments": rng.choice([4, 9, 20, 127]),
        "mtu": rng.choice([400, 1280, 1500, 9000]),
    }
    limits["monitors"] = tuple(rng.sample(graph.names, rng.choice([1, 1, 2])))
    if seed % 5 == 1:
        limits["targets"] = tuple((x.a, x.b) for x in rng.sample(topology.links, 1))
    plan = tours_for(topology, **limits)
    assert read_plan(json.loads(json.dumps(plan_document(plan)))) == plan

    for flow in plan.all_flows:
        target = target_message(flow)
        frame = packets.frame(
            bytes(6), target, packets.TRACE_TYPES[flow.stamps], bytes(16), plan.probe_bytes
        )
        assert len(frame) - 14 == plan.probe_bytes <= limits["mtu"]
        assert len(target.segments) // 16 == len(flow.path) + 1 <= limits["max_segments"]
        assert flow.stamps * len(flow.path) * 4 <= 244

    toured = {arc >> 1 for flow in plan.flows if flow.stamps for arc in flow.arcs(graph)}
    walks = [[2 * link, 2 * link + 1] for link in toured]
    walks += [flow.arcs(graph) for flow in plan.flows if not flow.stamps]
    known = rank(dense(walks, graph.arc_count))
    hidden = {
        x
        for x in range(graph.arc_count // 2)
        if rank(dense([*walks, [2 * x, 2 * x + 1]], graph.arc_count)) > known
    }
    missing = {x.link for x in plan.unidentified}
    assert hidden == missing or (hidden > missing and "targets" in limits)
    if limits["max_segments"] == 127 and limits["mtu"] == 9000 and "targets" not in limits:
        assert not hidden
    assert all("--max-length" not in x.reason for x in plan.unidentified)


def test_targets_and_the_share_of_capacity():
    topology = network(LOLLIPOP)
    plan = tours_for(topology, monitors=("a",), targets=(("c", "d"),))
    assert [flow.path for flow in plan.flows[1:]] == [tuple("acdca")]
    thin = replace(topology, links=tuple(replace(x, capacity_mbps=1) for x in topology.links))
    plan = tours_for(thin, max_share=0.01)
    assert plan.interval_ms == pytest.approx(
        8 * 818 / 10
    ) and plan.summary.worst_share == pytest.approx(0.01)


def test_what_is_installed_does_not_depend_on_the_flows():
    whole = tours_for("abilene-paper", monitors=("s1", "s9"))
    links, (first, second) = whole.topology.links, whole.topology.monitors
    options = PlanOptions(steering="srv6")
    rest = replace(whole.topology, links=links[1:])
    for scope in (
        Scope(rest, suspended_links=links[:1]),
        Scope(rest, idle_links=links[:1]),
        Scope(replace(whole.topology, monitors=(first,)), suspended_monitors=(second,)),
        Scope(replace(whole.topology, monitors=(first,)), idle_monitors=(second,)),
    ):
        plan = plan_for_scope(scope, options, whole)
        assert plan.flows != whole.flows and len({f.id for f in plan.all_flows}) == len(
            plan.all_flows
        )
        assert read_plan(json.loads(json.dumps(plan_document(plan)))) == plan
        for switch, entries in whole.method.entries(whole).items():
            assert Counter(plan.method.entries(plan)[switch]) == Counter(entries)


def test_a_replan_keeps_the_probes_size_and_so_the_baseline():
    long = tours_for(network(" ".join(f"s{n}-s{n + 1}" for n in range(20))), monitors=("s0",))
    nearer = make_plan(
        long.topology, PlanOptions(steering="srv6", monitors=("s10",)), previous=long
    )
    assert (
        nearer.probe_bytes
        == long.probe_bytes
        > tours_for(long.topology, monitors=("s10",)).probe_bytes
    )


def test_but_not_one_that_was_asked_for_nor_a_monitors_old_port():
    large = tours_for("ring-4", probe_bytes=1500)
    moved = replace(large.topology, monitors=(replace(large.topology.monitors[0], port=9),))
    plan = make_plan(moved, PlanOptions(steering="srv6"), previous=large)
    assert plan.probe_bytes == 800 and set(plan.all_flows).isdisjoint(large.all_flows)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--max-segments 9", "applies to --steering srv6"),
        ("--steering srv6 --algorithm pfs", "applies to --steering tos"),
        ("--steering srv6 --host-to-host", "applies to --steering tos"),
        ("--steering srv6 --max-segments 3", "at least 4"),
        ("--steering srv6 --mtu 100", "at least 256"),
        ("--steering srv6 --sids 10.0.0.0/8", "IPv6 prefix"),
        ("--steering srv6 --sids 5f00::/96", "64 bits"),
        ("--steering srv6 --tos 4,8", "one class"),
        ("--steering srv6 --probe-bytes 2000", "--mtu"),
    ],
)
def test_flags_that_do_not_fit(cli, flags, words):
    cli("plan", "ring-4", *flags.split()).refused(words)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda plan: plan.update(steering="rsvp"), "'steering' is one of"),
        (lambda plan: plan.update(probe_bytes=200), "room for only"),
        (lambda plan: plan.update(sids="2001:db8::/32"), "end at its own monitor"),
        (lambda plan: plan["flows"][1].update(stamps=["time"]), "'stamps' is one of"),
        (lambda plan: plan["reserve"][2].update(stamps="time"), "come back over each link"),
        (lambda plan: plan["reserve"][0].update(id="f1"), "the same id"),
    ],
)
def test_an_edited_plan_is_checked(change, words):
    document = json.loads(json.dumps(plan_document(tours_for(network(LOLLIPOP), monitors=("a",)))))
    change(document)
    with pytest.raises(InputError, match=words):
        read_plan(document)


@pytest.fixture
def world():
    world = World(
        network(LOLLIPOP), delays=[6, 2, 6, 2, 6, 2, 3, 3, 1, 1], steering="srv6", monitors=("a",)
    )
    world.simulator = Simulator(world.plan, world.delays.tolist(), clock_ppm=100)
    return world


def test_a_file_gives_the_split_and_with_a_baseline_a_bridges_direction(world):
    baseline, arc = world.round(40), world.arc("e", "d")
    assert column(world.solver.solve(baseline), "delay_ms") == pytest.approx(world.delays, abs=0.06)
    report = world.solver.solve(world.round(extra_ms={arc: 5}), baseline)
    assert flagged(report) == {arc: "congested"} and not report.links[arc].ambiguous
    world.delays[arc] += 5
    assert column(report, "delay_ms") == pytest.approx(world.delays, abs=0.2)


def test_with_a_baseline_from_another_day_only_cycles_give_a_direction(world):
    baseline = Simulator(world.plan, world.delays.tolist(), seed=7, clock_ppm=100).round()
    on_cycle, bridge = world.arc("c", "b"), world.arc("d", "c")
    report = world.solver.solve(world.round(extra_ms={on_cycle: 5, bridge: 5}), baseline)
    ambiguous = {arc: report.links[arc].ambiguous for arc in flagged(report)}
    assert ambiguous == {on_cycle: False, bridge: True, bridge ^ 1: True}


def test_a_file_shows_bursts_loss_and_cuts(world):
    bursting, lossy, cut = world.arc("d", "c"), world.arc("b", "c"), world.arc("c", "a")
    assert flagged(world.solver.solve(world.round(200, burst_ms={bursting: 43}))) == {
        bursting: "congested"
    }
    assert flagged(world.solver.solve(world.round(200, loss={lossy: 0.2}))) == {lossy: "lossy"}
    down = flagged(world.solver.solve(world.round(loss={cut: 1})))
    assert [arc for arc, status in down.items() if status != "unidentified"] == [cut]


def test_saved_stamps_solve_to_the_same_report(world, tmp_path):
    samples = world.round(30, loss={0: 0.1}, extra_ms={7: 3})
    save_plan(world.plan, tmp_path / "plan.json")
    (tmp_path / "samples.csv").write_text(samples_csv(samples))
    plan = load_plan(tmp_path / "plan.json")
    again = solve(plan, load_samples(tmp_path / "samples.csv", plan))
    assert again == world.solver.solve(samples) and not np.isnan(column(again, "switch_ms")).any()


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("f2,5,1,1 2 3,", "has 3 values, and f2 visits 11"),
        ("f2,lost,1,1 1 1 1 1 1 1 1 1 1 1,", "lost probe cannot have stamps"),
        ("f2,5,,1 1 1 1 1 1 1 1 1 1 1,", "sent_s must be a number"),
        ("f2,5,1,1 1 1 1 1 1 1 1 1 1 1500,", "stamps_ms must be at most"),
        ("f1,5,1,1,", "not a tour"),
        ("f2,5,1e200,1 1 1 1 1 1 1 1 1 1 1,", "sent_s must be at most"),
    ],
)
def test_stamps_that_do_not_fit_their_tour_are_refused(world, tmp_path, row, words):
    (tmp_path / "samples.csv").write_text(f"flow,rtt_ms,sent_s,stamps_ms,transit_ms\n{row}\n")
    with pytest.raises(InputError, match=f"line 2: .*{words}"):
        load_samples(tmp_path / "samples.csv", world.plan)


def test_round_trips_alone_give_no_figure_for_a_tours_links(world):
    report = world.solver.solve(replace(world.round(noise_ms=0), traces={}))
    assert set(flagged(report).values()) == {"unidentified"} and len(flagged(report)) == 10
    assert "cannot be read from timestamps" in report.notes[0]


def test_the_simulate_command(cli):
    flags = ("--steering", "srv6", "--clock-ppm", 100, "--congest", "s1", "s2", 5, "--json")
    links = cli("simulate", "abilene-paper", *flags).json["links"]
    assert [x["delay_ms"] for x in links] == pytest.approx(
        [x["configured_ms"] for x in links], abs=0.2
    )
    assert [x["from"] + x["to"] for x in links if x["status"] != "ok"] == ["s1s2"]
