"""A real agent on loopback, driven by the Watch call."""

import math
import os
import signal
import time
from pathlib import Path

import grpc
import pytest

from eldm.agents import agent_pb2
from eldm.agents.client.manager import Manager
from eldm.agents.client.schedule import ProbeSession, ResultBatch, Schedule
from eldm.common.batches import Results
from eldm.common.rpc import open_channel
from tests.support.helpers import eventually, loopback_agent, loopback_flows


def schedule_of(keys, interval_s=0.02):
    flows = loopback_flows(*(f"127.0.0.{key}" for key in keys))
    return Schedule(dict(zip(keys, map(ProbeSession, flows))), interval_s)


def gather(manager, enough):
    """Collect the agent's results until `enough` accepts them."""
    whole = ResultBatch()

    def more():
        batch = manager.take_results()
        whole.results = Results.joined([whole.results, batch.results])
        whole.events += batch.events
        whole.problems = batch.problems
        return enough(whole)

    eventually(more)
    return whole


@pytest.fixture
def agent(can_run_lab, tmp_path_factory):
    with loopback_agent(tmp_path_factory.mktemp("a"), "--max-rate", "200") as address:
        yield address


@pytest.mark.parametrize("old", [False, True])
def test_flows_change_under_a_running_stream(agent, old):
    with Manager([agent]) as manager:
        started = time.monotonic()
        manager.describe()[0][agent].watches = not old
        manager.follow(schedule_of([2, 3], 0.008))
        before = gather(manager, lambda batch: len(batch.results) > 40)
        manager.follow(schedule_of([2, 4], 0.008))
        manager.prioritize([4])
        after = gather(manager, lambda batch: sum(key == 4 for key, _, _ in batch.results) > 40)
        results = [*before.results, *after.results]
        assert len(results) <= 200 * (time.monotonic() - started) + 1
        assert all(
            0 < rtt_ms < 1000 and started - 0.1 < at < time.monotonic() for _, at, rtt_ms in results
        )
        assert {key for key, _, _ in results[-20:]} == {2, 4}
        assert not (before.events + after.events) and not after.problems

        # A round still works beside it, and neither takes the other's replies for foreign ones.
        result = eventually(
            lambda: (r := manager.round(loopback_flows("127.0.0.9"), 1, 5)).samples.rtt_ms and r
        )
        assert None not in result.samples.rtt_ms["f0"] and not result.events
        assert not gather(manager, lambda batch: len(batch.results) > 40).events


def test_a_refusal_is_named_and_nothing_is_sent(agent):
    with Manager([agent]) as manager:
        manager.describe()
        manager.follow(
            Schedule(dict(enumerate(map(ProbeSession, loopback_flows("127.0.0.2", "127.0.1.1")))))
        )
        batch = gather(manager, lambda batch: batch.problems)
        assert "may not probe 127.0.1.1" in batch.problems[0] and not batch.results
        manager.follow(schedule_of([2]))
        assert not gather(manager, lambda batch: batch.results).problems


def test_callers_that_never_read_are_limited_and_their_places_come_free(agent):
    orders = agent_pb2.Orders().SerializeToString()
    with open_channel(agent) as channel:

        def watch():
            call = channel.stream_stream("/eldm.agent.v1.Agent/Watch")(iter([orders]))
            next(call)
            return call

        calls = [watch() for _ in range(4)]
        with pytest.raises(grpc.RpcError, match="already probes for 4"):
            watch()
        calls[0].cancel()

        def admitted():
            try:
                return watch()
            except grpc.RpcError:
                return None

        eventually(admitted)


def agent_pid(address):
    """Return the process id of the agent that this test started, found by its private socket."""
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            words = (folder / "cmdline").read_text().split("\0")
        except OSError:
            continue
        if address in words and words[1:3] == ["-m", "eldm"]:
            return int(folder.name)
    raise AssertionError("the agent has gone")


def test_a_stalled_agent_is_named_and_loses_nothing(agent):
    with Manager([agent]) as manager:
        manager.describe()
        manager.follow(schedule_of([2, 3]))
        gather(manager, lambda batch: batch.results)
        os.kill(pid := agent_pid(agent), signal.SIGSTOP)
        try:
            assert "sends nothing" in gather(manager, lambda batch: batch.problems).problems[0]
        finally:
            os.kill(pid, signal.SIGCONT)
        batch = gather(manager, lambda batch: batch.events["stall"] and len(batch.results) > 20)
        assert batch.problems == [
            "the agent at s has stalled; its host is short of CPU, or was paused"
        ]
        assert not any(math.isnan(rtt_ms) for _, _, rtt_ms in batch.results)
