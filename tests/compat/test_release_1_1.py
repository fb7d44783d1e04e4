"""What release 1.1 wrote, sent and served for SRv6 and routers, as kept in 1.1/."""

import json
import random
import shutil

import pytest
from prometheus_client import generate_latest

from eldm import load_plan, load_topology
from eldm.agents import agent_pb2
from eldm.agents.client.schedule import ProbeSession, Schedule
from eldm.agents.client.streams import ScheduleEncoder
from eldm.agents.messages import read_trace, result_fields
from eldm.agents.sender.encapsulation import srv6_packets as packets
from eldm.emulation.simulator import queueing
from eldm.monitoring.state import load_state, save_state
from eldm.outputs.server.link_metrics import link_metrics
from eldm.outputs.server.metrics import make_registry
from eldm.planner.planfile import plan_document
from tests.support.fake_network import FakeNetwork
from tests.support.helpers import ROOT
from tests.support.releases import as_json, series


@pytest.fixture(params=["srv6", "routers"])
def folder(request):
    return ROOT / "tests/compat/1.1" / request.param


def kept(folder, name):
    return json.loads((folder / name).read_text())


def test_its_network_gives_its_plan_and_its_plan_opens_whole(cli, folder):
    old = kept(folder, "plan.json")
    made = cli("plan", folder / "network.yaml", "--steering", "srv6", "--json").json
    assert (made["flows"], made["reserve"]) == (old["flows"], old["reserve"])
    reopened = json.loads(json.dumps(plan_document(load_plan(folder / "plan.json"))))
    assert old.items() <= reopened.items()


def test_its_plan_and_samples_give_its_report(cli, folder):
    files = folder / "plan.json", folder / "samples.csv", "--baseline", folder / "baseline.csv"
    report, old = cli("solve", *files, "--json").json, kept(folder, "report.json")
    assert [link["status"] for link in old["links"]].count("congested") == 1
    for link, old_link in zip(report.pop("links"), old.pop("links"), strict=True):
        assert {key: link[key] for key in old_link} == pytest.approx(old_link, abs=0.05)
    assert old.items() <= report.items()


def test_its_state_opens_whole(folder, tmp_path):
    save_state(load_state(folder / "network.state.json"), tmp_path / "state.json")
    old = kept(folder, "network.state.json")
    assert old["baselines_by_size"] and old["failed"]
    assert old.items() <= kept(tmp_path, "state.json").items()


def test_a_service_resumes_with_its_baseline_and_serves_its_fields(folder, tmp_path):
    world = FakeNetwork(load_topology(folder / "network.yaml"), tmp_path)
    shutil.copy(folder / "network.state.json", world.state_file)
    world.queues[0] = queueing.constant(10)  # a baseline learned now would hide this
    world.start(steering="srv6", seconds=0)
    world.timeline.switch_ms = 0.05
    assert world.run(10)[0].startswith("congested")
    world.queues[0] = queueing.exponential(10, random.Random(0))  # so that there is jitter
    world.run(10)
    report, old = world.store.document(), kept(folder, "live-report.json")
    assert old.keys() <= report.keys() and old["links"][0].keys() <= report["links"][0].keys()
    metrics = b"".join(
        [*link_metrics(world.store), generate_latest(make_registry(world.store))]
    ).decode()
    assert series((folder / "metrics.txt").read_text()) <= series(metrics)


def test_switches_agents_and_routers_are_sent_the_same_bytes(folder):
    plan, old = load_plan(folder / "plan.json"), kept(folder, "wire.json")
    assert as_json(plan.method.entries(plan)) == old["entries"]

    sessions = {key: ProbeSession(x, plan.probe_bytes) for key, x in enumerate(plan.all_flows)}
    schedule = agent_pb2.Orders.FromString(
        ScheduleEncoder().encode(Schedule(sessions, 0.05))
    ).schedule
    assert schedule.SerializeToString().hex() == old["schedule"]
    tour = next(duty.target for duty in schedule.duties if duty.target.stamps)
    packet = packets.packet(tour, packets.TRACE_TYPES[tour.stamps], bytes(range(16)), 0)
    differing = {
        at for at, byte in enumerate(bytes.fromhex(old["tour_packet"])) if byte != packet[at]
    }
    # For P4 switches, the hop limit, the source and its checksum now keep hosts from forwarding it.
    changed = set() if tour.via else {7, *range(8, 24), len(packet) - 18, len(packet) - 17}
    assert differing <= changed and 2 * len(packet) == len(old["tour_packet"])

    (message,) = agent_pb2.Observations.FromString(bytes.fromhex(old["observations"])).traces
    key, trace = read_trace(message)
    assert (key, trace.sent_at, trace.rtt_ms, trace.stamps_ms[:3]) == (1, 7.5, 6.5, (0, 10, 20))
    assert result_fields([], [(key, trace)], packs=False) == {"traces": [message]}
