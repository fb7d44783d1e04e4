"""Statistical tests on the share of probes that are affected, which means late or lost.

They all rest on one statistic: the log-likelihood ratio of two Bernoulli distributions, which the
code calls *evidence*. parameters.py has the thresholds that it is compared with.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, ratio


@dataclass(frozen=True)
class Counts:
    """For each flow or each time, the number of probes sent, and how many were affected."""

    sent: Floats
    affected: Floats

    def among(self, flows: Flags) -> "Counts":
        """Return the counts of the flagged flows, and 0 for the others."""
        return Counts(self.sent * flows, self.affected * flows)

    def reach(self, share: float) -> Flags:
        """Flag the flows with this share of probes affected, and too many to be outliers."""
        return np.asarray(self.affected >= np.maximum(share * self.sent, params.MIN_PROBES))

    def evidence_for(self, share: Floats | float, against: Floats | float) -> Floats:
        """Return the evidence that probes are affected with probability `share`, not `against`."""
        affected, unaffected = self.affected, np.maximum(self.sent - self.affected, 0)
        first, second = (xlogy(affected, p) + xlogy(unaffected, 1 - p) for p in (share, against))
        return np.asarray(first - second)

    def evidence_above(self, chance: Floats | float) -> Floats:
        """Return the evidence that more than this share is affected, by a one-sided binomial test.

        It is 0 where the observed share is no higher.
        """
        is_higher = self.affected > self.sent * chance
        counts = self.among(is_higher)
        observed = np.fmin(ratio(counts.affected, counts.sent), 1)
        return np.where(is_higher, counts.evidence_for(observed, chance), 0)

    def upper_bound(self) -> Floats:
        """Return an upper confidence bound on the share, by Byar's approximation for a count."""
        more = self.affected + 1
        most = more * (1 - 1 / (9 * more) + params.BOUND_SIGMAS / (3 * np.sqrt(more))) ** 3
        return np.asarray(np.fmin(ratio(most, self.sent), 1))


def run_evidence(length: Floats, chance: Floats) -> Floats:
    """Return the evidence that a run of this many affected probes is not due to this chance."""
    return Counts(length, length).evidence_for(1, chance)


def cusum(newest_first: Counts, share: float, against: float) -> tuple[Indices, Floats]:
    """Find where the affected share changed from `against` to `share`, by Page's CUSUM test.

    The last axis of the counts goes back in time, and must not be empty. The results are the
    position of the oldest count since the change, and the evidence for that change.
    """
    totals = newest_first.evidence_for(share, against).cumsum(axis=-1)
    return totals.argmax(axis=-1), totals.max(axis=-1)
