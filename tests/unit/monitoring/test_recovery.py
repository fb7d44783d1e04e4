"""The verdict on a recovery flow, from its results."""

import random
from collections import Counter

import pytest

from eldm.monitoring.liveness.links import Reachability
from eldm.monitoring.liveness.recovery import RecoveryProbes


def verdicts(probes, results):
    return [probes.add(bool(result)) or probes.verdict for result in results]


@pytest.mark.parametrize("loss", [0.6, 0.85, 0.95])
def test_heavy_loss_is_steadily_lossy_with_its_ratio(loss):
    rng, probes = random.Random(0), RecoveryProbes()
    seen = Counter(verdicts(probes, (rng.random() > loss for _ in range(20_000))))
    assert seen[Reachability.CARRIED] <= 2 and seen[Reachability.LOSSY] > 19_000
    assert probes.loss.ratio == pytest.approx(loss, abs=0.07) and probes.loss.high > loss
    assert verdicts(probes, [1] * 25)[-1] is Reachability.CARRIED


def test_a_link_that_flaps_is_dead_or_working_and_never_lossy():
    seen = verdicts(RecoveryProbes(), ([0] * 50 + [1] * 50) * 20)
    assert Reachability.LOSSY not in seen
    assert set(seen[10::100]) == {Reachability.BLOCKED} and set(seen[53::100]) == {
        Reachability.CARRIED
    }


def test_loss_on_the_way_is_not_put_on_the_failed_link():
    rng, probes = random.Random(0), RecoveryProbes()
    probes.elsewhere = 0.75
    seen = verdicts(probes, [0] * 10 + [rng.random() < 0.75 for _ in range(150)])
    assert Reachability.CARRIED in seen and Reachability.LOSSY not in seen
