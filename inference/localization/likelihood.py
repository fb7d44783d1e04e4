"""A greedy search for the few links that best explain counts of late or lost probes.

Each link is assumed to affect probes independently. Its cumulative hazard, -log(1 - share
affected), then adds up along a path as delay does, and each flow's count is binomial. The counts
are too noisy to solve for every link, so the search maximises a penalised likelihood, in which each
link with a nonzero hazard pays a fixed penalty.
"""

import math
from collections.abc import Sequence, Set

import numpy as np

from eldm.inference.arrays import Floats, Sparse, sums
from eldm.inference.window import Counts

_MAX_RECONSIDERED = 12
"""The most causes for which the whole search is repeated with that cause left out."""
_MAX_PASSES = 30
_STEPS = 8
"""Iterations of the hazard fit. It starts within a factor of 2, and each about halves the error."""
_BRANCHINGS = 3
"""Restarts of the greedy search. Each also excludes the main cause that the one before it found."""
_SPARE_CANDIDATES = 5
"""How many more candidates backward elimination starts with than the first answer had."""


class LikelihoodSearch:
    """Fits a sparse vector of hazards to one set of counts.

    The candidates are the matrix's columns and two backgrounds: `each_hop` affects every hop alike,
    and `everywhere` affects every flow alike. `chance` is a hazard that every flow has anyway.
    """

    def __init__(self, matrix: Sparse, counts: Counts, chance: float) -> None:
        self.each_hop, self.everywhere = matrix.shape[1], matrix.shape[1] + 1
        affected = np.flatnonzero(counts.affected)
        hops = matrix @ np.ones(matrix.shape[1])
        # Count half a probe as unaffected, or a wholly affected flow would have infinite hazard.
        unaffected = np.maximum(counts.sent - counts.affected, np.minimum(counts.sent, 1) / 2)
        self._affected, self._chance = counts.affected[affected], chance
        by_entry = np.repeat(unaffected, np.diff(matrix.indptr)) * matrix.data
        by_column = sums(matrix.indices, by_entry, matrix.shape[1])
        self._unaffected = np.maximum(
            np.append(by_column, [unaffected @ hops, unaffected.sum()]), 1e-9
        )
        # One entry for each affected flow that crosses a candidate, sorted by candidate.
        crossing, every = matrix[affected].tocsc(), np.arange(len(affected))
        self._first = np.append(crossing.indptr, crossing.nnz + len(affected) * np.array([1, 2]))
        self._owner = np.repeat(np.arange(len(self._unaffected)), np.diff(self._first))
        self._flow = np.concatenate([crossing.indices, every, every])
        self._uses = np.concatenate([crossing.data, hops[affected], np.ones(len(affected))])
        self.hazard: Floats = np.zeros(len(self._unaffected))
        self.penalty = math.log(len(self.hazard))
        """The penalty for each cause. The best of this many candidates gains as much by chance."""

    def _on_flows(self, without: int | None = None) -> Floats:
        """Return the total hazard on each affected flow, optionally leaving out one candidate."""
        on_flows = sums(self._flow, self._uses * self.hazard[self._owner], len(self._affected))
        if without is not None:
            own = self._entries(without)
            on_flows[self._flow[own]] -= self._uses[own] * self.hazard[without]
        return np.asarray(np.maximum(on_flows, 0) + self._chance)

    def _entries(self, candidate: int) -> slice:
        return slice(self._first[candidate], self._first[candidate + 1])

    def _likelihood(self, on_flows: Floats) -> float:
        """Return the affected probes' part of the log-likelihood."""
        return float(self._affected @ np.log(-np.expm1(-on_flows)))

    def _score(self) -> float:
        """Return the penalised log-likelihood of the present hazards."""
        likelihood = self._likelihood(self._on_flows()) - self.hazard @ self._unaffected
        return float(likelihood - self.penalty * np.count_nonzero(self.hazard))

    def gain_of(self, candidate: int) -> float:
        """Return what a chosen candidate adds to the log-likelihood."""
        gain = self._likelihood(self._on_flows()) - self._likelihood(self._on_flows(candidate))
        return float(gain - self.hazard[candidate] * self._unaffected[candidate])

    def _gains(self, on_flows: Floats) -> tuple[Floats, Floats]:
        """Return what each candidate would add to the log-likelihood, and its best hazard."""
        owner, flows, uses = self._owner, self._flow, self._uses
        affected, before, size = self._affected[flows], on_flows[flows], len(self.hazard)
        best = np.log1p(np.bincount(owner, affected, size) / self._unaffected)
        for _ in range(_STEPS):
            pull = np.bincount(owner, affected * uses / _odds(before + uses * best[owner]), size)
            best *= (pull / self._unaffected) ** (1 / (1 + best))
        after = np.log(np.expm1(-before - uses * best[owner]) / np.expm1(-before))
        return np.bincount(owner, affected * after, size) - best * self._unaffected, best

    def grow(self, barred: Sequence[int] = ()) -> None:
        """Forward selection: add candidates, except the `barred`, while they gain their penalty."""
        tried = np.zeros(len(self.hazard), bool)
        tried[list(barred)] = True
        for _ in range(_MAX_PASSES):
            gain, best = self._gains(self._on_flows())
            gain[tried | (self.hazard > 0)] = 0
            contested = np.zeros(len(self._affected), bool)
            for candidate in np.argsort(-gain, kind="stable")[: (gain > self.penalty).sum()]:
                flows = self._flow[self._entries(candidate)]
                if not contested[flows].any():
                    self.hazard[candidate], tried[candidate] = best[candidate], True
                    contested[flows] = True
            if not contested.any():
                return
            self._refit()
            self._prune()

    def _refit(self) -> None:
        """Refit the chosen candidates' hazards together, by multiplicative updates."""
        chosen = np.flatnonzero(self.hazard)
        entries = self.hazard[self._owner] > 0
        flows, uses = self._flow[entries], self._uses[entries]
        owner, hazard = np.searchsorted(chosen, self._owner[entries]), self.hazard[chosen]
        for _ in range(_STEPS * min(len(chosen), 4)):  # several causes converge more slowly
            on_flows = self._chance + np.bincount(flows, uses * hazard[owner], len(self._affected))
            pull = np.bincount(owner, uses * (self._affected / _odds(on_flows))[flows], len(chosen))
            hazard *= (pull / self._unaffected[chosen]) ** (1 / (1 + on_flows.max()))
        self.hazard[chosen] = hazard

    def _prune(self) -> None:
        """Drop the chosen candidates that no longer gain their penalty."""
        chosen = np.flatnonzero(self.hazard)
        if len(chosen) > 1:
            for candidate in chosen[np.argsort((self.hazard * self._unaffected)[chosen])].tolist():
                if self.gain_of(candidate) < self.penalty:
                    self.hazard[candidate] = 0
            if np.count_nonzero(self.hazard) < len(chosen):
                self._refit()

    def reconsider(self, threshold: float, margin: float, known: Set[int]) -> dict[int, list[int]]:
        """Search again without each link that gains `threshold`, and keep any better answer.

        Two faulty links can be mistaken for the one link that leads to both. The result gives, for
        each link that wins by less than `margin`, the candidates that would replace it. Links in
        `known` get a shorter search.
        """
        others: dict[int, list[int]] = {}
        waiting = self._links_gaining(threshold)
        for _ in range(2 * _MAX_RECONSIDERED if len(waiting) <= _MAX_RECONSIDERED else 0):
            if not waiting:
                break
            candidate, kept, score = waiting.pop(), self.hazard, self._score()
            self._search_without(candidate, thoroughly=candidate not in known)
            behind = score - self._score()
            if behind < -0.01:  # better by more than the fit's own error
                waiting, others = self._links_gaining(threshold), {}
                continue
            if behind < margin:
                others[candidate] = np.flatnonzero((self.hazard > 0) & (kept == 0)).tolist()
            self.hazard = kept
        return others

    def _search_without(self, candidate: int, *, thoroughly: bool) -> None:
        """Replace the hazards with the best answer found that does not use this candidate."""
        causes, self.hazard = int(np.count_nonzero(self.hazard)), np.zeros(len(self.hazard))
        self.grow([candidate])
        if not thoroughly:
            return
        answers = [(self._score(), self.hazard)]
        self._thin_out(candidate, causes + _SPARE_CANDIDATES)
        answers.append((self._score(), self.hazard))
        # Without one link of a shared path, the greedy search just picks the next link on it.
        # Excluding the whole path makes it try the branches.
        barred = self._trunk_of(candidate)
        for _ in range(_BRANCHINGS):
            self.hazard = np.zeros(len(self.hazard))
            self.grow(barred)
            answers.append((self._score(), self.hazard))
            barred.append(int((self.hazard * self._unaffected).argmax()))
        self.hazard = max(answers, key=lambda answer: answer[0])[1]

    def _trunk_of(self, candidate: int) -> list[int]:
        """Return the candidates that are on every affected flow that this candidate is on."""
        flows = self._flow[self._entries(candidate)]
        shared = sums(self._owner, np.isin(self._flow, flows) * 1.0, len(self.hazard))
        return list(np.flatnonzero(shared >= len(flows)).tolist())

    def _thin_out(self, barred: int, most: int) -> None:
        """Backward elimination: fit all candidates, keep the `most` largest, and drop them in turn.

        This finds answers in which neither of two links looks good without the other, such as two
        links of a ring that are each crossed in the opposite direction.
        """
        self.hazard = sums(self._owner, self._affected[self._flow], len(self._unaffected))
        self.hazard /= self._unaffected * len(self._flow) / len(self._affected)
        self.hazard[barred] = 0
        for _ in range(2):
            self._refit()
        self.hazard[np.argsort(self.hazard * self._unaffected)[:-most]] = 0
        self._refit()
        chosen = np.flatnonzero(self.hazard)
        for candidate in chosen[np.argsort((self.hazard * self._unaffected)[chosen])].tolist():
            kept, score = self.hazard.copy(), self._score()
            self.hazard[candidate] = 0
            self._refit()
            self.hazard = self.hazard if self._score() > score else kept

    def is_on_every_flow(self, candidate: int) -> bool:
        """Return whether every flow crosses this candidate, like a sole monitor's access link."""
        return bool(np.isclose(self._unaffected[candidate], self._unaffected[self.everywhere]))

    def _links_gaining(self, threshold: float) -> list[int]:
        chosen = np.flatnonzero(self.hazard[: self.each_hop]).tolist()
        return [candidate for candidate in chosen if self.gain_of(candidate) >= threshold]

    def gains_in_place_of(self, candidate: int) -> Floats:
        """Return what each candidate would add to the log-likelihood in place of this one."""
        return self._gains(self._on_flows(without=candidate))[0]


def _odds(hazard: Floats) -> Floats:
    """Return the odds that a probe is affected, with a cap on the hazard to avoid overflow."""
    return np.asarray(np.expm1(np.minimum(hazard, 50)))
