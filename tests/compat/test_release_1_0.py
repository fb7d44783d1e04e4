"""What release 1.0 wrote, sent and served, as kept in 1.0/, against today's code."""

import json
import random
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from prometheus_client import generate_latest

from eldm import load_plan
from eldm.agents import agent_pb2
from eldm.agents.client.manager import Manager
from eldm.common.rpc import open_channel
from eldm.emulation.simulator import queueing
from eldm.monitoring.state import load_state, save_state
from eldm.outputs.server.link_metrics import link_metrics
from eldm.outputs.server.metrics import make_registry
from tests.support.fake_network import FakeNetwork
from tests.support.helpers import ROOT, loopback_agent, loopback_flows
from tests.support.releases import as_json, series

FOLDER = ROOT / "tests/compat/1.0"


def kept(name):
    return json.loads((FOLDER / name).read_text())


def test_its_network_gives_its_plan(cli):
    plan, old = cli("plan", FOLDER / "network.yaml", "--json").json, kept("plan.json")
    assert plan["flows"] == old["flows"] and old["summary"].items() <= plan["summary"].items()


def test_its_installed_entries_need_no_write():
    plan = load_plan(FOLDER / "plan.json")
    assert as_json(plan.method.entries(plan)) == kept("entries.json")


def test_its_plan_and_samples_give_its_report(cli):
    samples = FOLDER / "samples.csv"
    report = cli("solve", FOLDER / "plan.json", samples, "--baseline", samples, "--json").json
    old = kept("report.json")
    for link, old_link in zip(report.pop("links"), old.pop("links"), strict=True):
        assert {key: link[key] for key in old_link} == pytest.approx(old_link, abs=0.05)
    assert old.items() <= report.items()


def test_its_state_opens_whole_and_keeps_its_keys(tmp_path):
    state = load_state(FOLDER / "network.state.json")
    assert len(state.plan.flows) == 5 and state.plan.probe_bytes == 44 and not state.owners
    save_state(state, tmp_path / "state.json")
    assert load_state(tmp_path / "state.json") == state
    saved = json.loads((tmp_path / "state.json").read_text())
    assert saved["baseline"] == kept("network.state.json")["baseline"]


def test_its_live_fields_and_metrics_are_still_served(tmp_path):

    world = FakeNetwork("ring-3", tmp_path)
    world.start()
    world.queues[0] = queueing.exponential(10, random.Random(0))  # so that there is jitter
    assert world.run(5) == {0: "congested"}
    report, old = world.store.document(), kept("live-report.json")
    assert old.keys() - report.keys() == {"switch"}  # the lab adds these two
    assert old["links"][0].keys() - report["links"][0].keys() == {"configured_ms"}
    metrics = b"".join(
        [*link_metrics(world.store), generate_latest(make_registry(world.store))]
    ).decode()
    assert series((FOLDER / "metrics.txt").read_text()) <= series(metrics)


def test_its_agent_is_asked_as_before_and_understood():
    exchange = kept("agent-exchange.json")
    answers = {(x["method"], x["request"]): x["response"] for x in exchange["calls"]}

    class Replay(grpc.GenericRpcHandler):
        def service(self, details):
            def answer(request, _context):
                if details.method.endswith("Probe"):  # a field that it does not know
                    known = agent_pb2.ProbeRequest.FromString(request)
                    known.ClearField("size_bytes")
                    request = known.SerializeToString()
                return bytes.fromhex(answers[details.method, request.hex()])

            return grpc.unary_unary_rpc_method_handler(answer)

    server = grpc.server(ThreadPoolExecutor(2), [Replay()])
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    try:
        with Manager([address]) as manager:
            result = manager.round(loopback_flows("127.0.0.2", "127.0.0.3"), 10, probes=3)
            assert not manager.describe()[0][address].watches
    finally:
        server.stop(0)
    assert not result.errors and result.samples.rtt_ms == exchange["rtt_ms"]


def test_its_manager_is_answered_as_before(can_run_lab, tmp_path_factory):
    describe, probe = kept("agent-exchange.json")["calls"]
    with loopback_agent(tmp_path_factory.mktemp("a")) as address, open_channel(address) as channel:
        description, response = (
            channel.unary_unary(x["method"])(bytes.fromhex(x["request"]), timeout=60)
            for x in (describe, probe)
        )
    assert description.startswith(bytes.fromhex(describe["response"]))  # new fields come last
    times = agent_pb2.ProbeResponse.FromString(response).times
    assert [[0 < rtt_ms < 1000 for rtt_ms in x.rtt_ms] for x in times] == [[True] * 3] * 2
