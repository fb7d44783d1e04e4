"""Results and traces as packed bytes, from the agent's side to the service's."""

import math
import random

import numpy as np
import pytest

from eldm.agents import agent_pb2
from eldm.agents.client.unpacking import Packed, unpack
from eldm.agents.messages import result_fields
from eldm.agents.sender.scheduler import ProbeScheduler
from eldm.common.traces import Trace


def message(seed, packs):
    rng = random.Random(seed)
    times = (math.nan, 0.25, 1e4 / 3)
    results = [
        (rng.randrange(2**32), 1e6 + n / 7, rng.choice(times)) for n in range(rng.randrange(9))
    ]
    traces = []
    for key, sent_s, _ in results[::2]:
        stamps = [rng.randrange(4000) / 4 for _ in range(rng.randrange(1, 9))]
        traces.append((key, Trace(sent_s, 1.5, stamps, stamps[::-1] if rng.random() < 0.5 else [])))
    sent = agent_pb2.Observations(**result_fields(results, traces, packs=packs))
    return agent_pb2.Observations.FromString(sent.SerializeToString()), results, traces


@pytest.mark.parametrize("packs", [True, False])
def test_many_messages_are_read_at_once_each_on_its_own_clock(packs):
    sent = [message(seed, packs) for seed in range(30)]
    results, traces = unpack([Packed.read(x[0], offset_s) for offset_s, x in enumerate(sent)])
    expected = [(k, at + n, ms) for n, x in enumerate(sent) for k, at, ms in x[1]]
    np.testing.assert_array_equal(list(results), expected)
    assert [(k, x.sent_at, list(x.stamps_ms), list(x.transit_ms)) for k, x in traces] == [
        (k, x.sent_at + n, x.stamps_ms, x.transit_ms)
        for n, own in enumerate(sent)
        for k, x in own[2]
    ]


def test_a_message_that_is_cut_short_spoils_no_other():
    (bad, lost, _), (good, results, traces) = message(0, True), message(5, True)
    assert len(lost) > 1 and traces
    bad.packed_results, bad.packed_stamps = bad.packed_results[:-1], bad.packed_stamps[:-5]
    found, read = unpack([Packed.read(bad, 0), Packed.read(good, 0)])
    assert found.key.tolist() == [key for key, _, _ in [*lost[:-1], *results]]
    assert [(k, list(x.stamps_ms)) for k, x in read] == [(k, x.stamps_ms) for k, x in traces]
    assert [len(x) for x in unpack([])] == [0, 0]


@pytest.mark.parametrize(("gap_ms", "burst"), [(2.5, 1), (0.25, 1), (0.1, 5), (0.001, 32)])
def test_only_fast_probes_leave_in_bursts_and_the_rate_is_kept(gap_ms, burst):
    scheduler, due = ProbeScheduler(random.Random(0)), 0
    scheduler.set_targets([(0, 1)], gap_ms / 1000)
    for _ in range(2000):
        due = scheduler.next_due(due, due)
    assert scheduler.burst == burst
    assert 1000 * due / (2000 * burst) == pytest.approx(gap_ms, rel=0.03)
