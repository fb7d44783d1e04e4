"""The tests on shares of affected probes, against SciPy and a brute-force search."""

import numpy as np
import pytest
from scipy import stats

from eldm.inference import parameters as params
from eldm.inference.rates import Counts, cusum, run_evidence


@pytest.mark.parametrize("seed", range(5))
def test_evidence_is_the_binomial_log_likelihood_ratio(seed):
    rng = np.random.default_rng(seed)
    sent, (share, chance) = rng.integers(1, 500, 200), rng.uniform(0.001, 0.999, (2, 200))
    affected = rng.binomial(sent, share)
    counts = Counts(sent * 1.0, affected * 1.0)
    stated, null, best = (
        stats.binom.logpmf(affected, sent, p) for p in (share, chance, affected / sent)
    )
    assert counts.evidence_for(share, chance) == pytest.approx(stated - null, abs=1e-8)
    one_sided = (best - null) * (affected / sent > chance)
    assert counts.evidence_above(chance) == pytest.approx(one_sided, abs=1e-8)
    assert run_evidence(sent, chance) == pytest.approx(-stats.binom.logpmf(sent, sent, chance))


def test_no_probes_and_certain_outcomes_give_no_nan():
    counts = Counts(np.array([0.0, 5, 5, 5]), np.array([0.0, 0, 5, 3]))
    assert counts.evidence_above(0).tolist() == [0, 0, np.inf, np.inf]
    assert counts.evidence_above(1).tolist() == [0, 0, 0, 0]


@pytest.mark.parametrize("seed", range(5))
def test_cusum_finds_the_likeliest_change(seed):
    shares = np.where(np.arange(80) < 30, 0.6, 0.1)
    lost = (np.random.default_rng(seed).random((20, 80)) < shares) * 1.0
    positions, evidence = cusum(Counts(np.ones_like(lost), lost), 0.6, against=0.1)
    for row, position, found in zip(lost, positions, evidence):
        gains = stats.bernoulli.logpmf(row, 0.6) - stats.bernoulli.logpmf(row, 0.1)
        candidates = [gains[: n + 1].sum() for n in range(80)]
        assert found == pytest.approx(max(candidates)) == candidates[position]
    assert abs(np.median(positions) - 29) <= 3


def test_the_upper_bound_is_close_to_the_exact_one_for_a_poisson_count():
    lost = np.array([0.0, 1, 10, 100])
    exact = stats.gamma.ppf(stats.norm.cdf(params.BOUND_SIGMAS), lost + 1) / 10_000
    assert Counts(np.full(4, 10_000.0), lost).upper_bound() == pytest.approx(exact, rel=0.03)
    assert Counts(np.zeros(1), np.zeros(1)).upper_bound() == [1]
