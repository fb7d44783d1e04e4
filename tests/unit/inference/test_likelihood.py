"""The search for the links behind counts of late or lost probes, against a brute-force oracle."""

import numpy as np
import pytest
from scipy import sparse

from eldm.inference.localization.likelihood import LikelihoodSearch
from eldm.inference.rates import Counts

CHANCE, SENT = 0.005, 60


def best_gains(matrix, affected):
    """Return what each link alone adds to the log-likelihood, by trying many hazards."""
    hazards = np.append(0, np.geomspace(1e-4, 5, 600))
    on_flows = CHANCE + hazards[:, None, None] * matrix
    likelihood = affected @ np.log(-np.expm1(-on_flows)) - (SENT - affected) @ on_flows
    return likelihood.max(axis=0) - likelihood[0]


@pytest.mark.parametrize("seed", range(20))
def test_every_link_that_could_gain_its_penalty_gets_its_gain(seed):
    rng = np.random.default_rng(seed)
    matrix = (rng.random((40, 60)) < 0.06) * rng.integers(1, 3, (40, 60)).astype(float)
    hazards = np.zeros(60)
    hazards[:8] = rng.uniform(0.02, 0.15, 8)
    affected = rng.binomial(SENT, -np.expm1(-CHANCE - matrix @ hazards)).astype(float)
    counts = Counts(np.full(40, float(SENT)), affected)
    search = LikelihoodSearch(sparse.csr_array(matrix), counts, CHANCE, matrix.sum(axis=1))

    gains, expected = search.gains_in_place_of(0)[:60], best_gains(matrix, affected)

    matters = expected >= search.penalty
    assert matters.sum() >= 3
    assert gains[matters] == pytest.approx(expected[matters], rel=0.01)
    assert (gains[~matters] < search.penalty + 0.01).all()
