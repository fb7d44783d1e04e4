"""Which links lose probes.

A flow's -log(delivery rate) is the sum of its links', like delay. Counts of lost probes are too
noisy to solve for every link, so this takes the fewest links that make the counts likely: it adds
those that raise a Poisson likelihood most, refits, and drops any that it no longer needs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from eldm.inference.arrays import Flags, Floats, Sparse

_CHANCE_LOSS = 1e-4
"""The rate at which any flow may lose a probe with no link to blame."""
_EVIDENCE = 11.0
"""The gain in log-likelihood that it takes to blame a link: about 3 probes lost in 200."""
_COST_OF_A_LINK = 5.0
"""What one more link must add, where two answers explain the same losses."""
_TIE = 3.0
_SECOND_THOUGHTS = 16
_PASSES = 30


@dataclass(frozen=True)
class Losses:
    """`rate` and `blamed` have one entry a column of the flows' matrix."""

    rate: Floats
    """NaN where no flow tells."""
    blamed: Flags
    ties: tuple[tuple[float, tuple[int, ...]], ...]
    """Loss rates, each with the columns that would explain it equally well."""


def locate_loss(matrix: Sparse, sent: Floats, received: Floats) -> Losses:
    """Locate the loss of flows that all delivered at least one probe."""
    exposure = matrix.T @ sent
    rate = np.where(exposure > 0, 0.0, np.nan)
    blamed = np.zeros(len(rate), bool)
    lossy = np.flatnonzero(received < sent)
    if not len(lossy):
        return Losses(rate, blamed, ())

    # The last candidate is a background: the same small loss on every hop.
    hops = matrix.sum(axis=1)
    search = _Search(
        sparse.csr_array(sparse.hstack([matrix[lossy], hops[lossy, None]]).T),
        -sent[lossy] * np.log(received[lossy] / sent[lossy]),
        np.append(exposure, hops @ sent),
    )
    search.run()
    close_calls = search.reconsider()
    strength, background = search.strength[:-1], search.strength[-1]
    blamed = strength > 0
    rate += 1 - np.exp(-strength - background)

    if not background:  # a few stray losses, on a link that no clean flow clears
        stray = (received < sent) & (matrix @ strength == 0)
        suspect = (matrix.T @ stray > 0) & (matrix.T @ (received == sent) == 0)
        rate[suspect] = np.nan
    ties = []
    for column in np.flatnonzero(blamed).tolist():
        others = (other for other in close_calls.get(column, ()) if other < len(rate))
        rivals = tuple(sorted({*search.rivals(column), *others}))
        if len(rivals) > 1:
            ties.append((float(1 - np.exp(-strength[column] - background)), rivals))
            rate[list(rivals)] = np.nan
    return Losses(rate, blamed, tuple(ties))


class _Search:
    """`crossing` has a row for each candidate, and a column for each flow that lost probes."""

    def __init__(self, crossing: Sparse, counts: Floats, exposure: Floats) -> None:
        self._crossing, self._counts = crossing, counts
        self._exposure = np.maximum(exposure, 1e-9)
        self._owner = np.repeat(np.arange(len(exposure)), np.diff(crossing.indptr))
        self.strength = np.zeros(len(exposure))
        """Each candidate's -log(delivery rate)."""

    def _flows(self, candidate: int) -> slice:
        return slice(*self._crossing.indptr[candidate : candidate + 2])

    def _expected(self) -> Floats:
        return np.asarray(_CHANCE_LOSS + self._crossing.T @ self.strength)

    def _gains(
        self, expected: Floats, entries: Flags | slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """What each candidate would add to the log-likelihood, and at which strength."""
        flows, uses = self._crossing.indices[entries], self._crossing.data[entries]
        owner, size = self._owner[entries], len(self.strength)
        counts, others = self._counts[flows], expected[flows]
        best = np.bincount(owner, counts, size) / self._exposure
        for _ in range(12):
            own = uses * best[owner]
            best = np.bincount(owner, counts * own / (others + own), size) / self._exposure
        gain = np.bincount(owner, counts * np.log1p(uses * best[owner] / others), size)
        return gain - best * self._exposure, best

    def run(self, barred: Sequence[int] = ()) -> None:
        tried = np.isin(np.arange(len(self.strength)), barred)
        for _ in range(_PASSES):
            gain, best = self._gains(self._expected())
            gain[tried] = 0
            contested = np.zeros(len(self._counts), bool)
            for candidate in np.argsort(-gain, kind="stable")[: (gain > _EVIDENCE).sum()]:
                flows = self._crossing.indices[self._flows(candidate)]
                if not contested[flows].any():
                    self.strength[candidate], tried[candidate] = best[candidate], True
                    contested[flows] = True
            if not contested.any():
                return
            self._refit()
            self._prune()

    def _score(self) -> float:
        likelihood = self._counts @ np.log(self._expected()) - self.strength @ self._exposure
        return float(likelihood - _COST_OF_A_LINK * np.count_nonzero(self.strength))

    def reconsider(self) -> dict[int, list[int]]:
        """Search again without each chosen candidate, and keep any better answer.

        Two lossy links can pass for the one that leads to both. Returns, for each candidate that
        is only just preferred, those that would take its place.
        """
        waiting = np.flatnonzero(self.strength).tolist()
        close_calls: dict[int, list[int]] = {}
        for _ in range(_SECOND_THOUGHTS if len(waiting) <= _SECOND_THOUGHTS else 0):
            if not (waiting := [other for other in waiting if self.strength[other]]):
                break
            candidate, kept, score = waiting.pop(), self.strength.copy(), self._score()
            self.strength[:] = 0
            self.run(barred=[candidate])
            newcomers = np.flatnonzero((self.strength > 0) & (kept == 0)).tolist()
            if (lead := self._score() - score) > 1e-3:
                waiting, close_calls = np.flatnonzero(self.strength).tolist(), {}
                continue
            if lead > -_TIE:
                close_calls[candidate] = newcomers
            self.strength = kept
        return close_calls

    def _refit(self) -> None:
        chosen = np.flatnonzero(self.strength)
        rows, strength = self._crossing[chosen], self.strength[chosen]
        columns, exposure = rows.T.tocsr(), self._exposure[chosen]
        for _ in range(60 if len(chosen) > 1 else 5):  # expectation maximisation
            strength *= rows @ (self._counts / (_CHANCE_LOSS + columns @ strength)) / exposure
        self.strength[chosen] = strength

    def _prune(self) -> None:
        expected = self._expected()
        chosen = np.flatnonzero(self.strength)
        for candidate in chosen[np.argsort((self.strength * self._exposure)[chosen])]:
            entries = self._flows(candidate)
            flows = self._crossing.indices[entries]
            own = self._crossing.data[entries] * self.strength[candidate]
            without = np.maximum(expected[flows] - own, _CHANCE_LOSS)
            worth = self._counts[flows] @ np.log(expected[flows] / without)
            if worth - self.strength[candidate] * self._exposure[candidate] < _EVIDENCE:
                self.strength[candidate], expected[flows] = 0, without
        self._refit()

    def rivals(self, candidate: int) -> tuple[int, ...]:
        """The candidates that would explain this one's losses about as well, itself included."""
        entries = self._flows(candidate)
        flows = self._crossing.indices[entries]
        expected = self._expected()
        expected[flows] -= self._crossing.data[entries] * self.strength[candidate]
        shared = np.zeros(len(expected), bool)
        shared[flows] = True
        gain, _ = self._gains(np.maximum(expected, _CHANCE_LOSS), shared[self._crossing.indices])
        close = np.flatnonzero(gain[:-1] >= max(gain[candidate] - _TIE, _TIE))
        return tuple(sorted({candidate, *close.tolist()}))
