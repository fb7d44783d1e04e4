"""The search for the few links that make counts of marked probes likeliest.

A link marks each probe by itself, so -log(share unmarked) adds up along a path as delay does. We
call that its *strength*. Counts are too noisy to solve for every link, so each one that is used
has to pay a cost in likelihood.
"""

import math
from collections.abc import Sequence, Set

import numpy as np

from eldm.inference.arrays import Floats, Sparse, sums
from eldm.inference.window import Counts

_MAX_RECONSIDERED = 12
"""Each costs a search of its own. Past this many causes, only single rivals are looked for."""
_MAX_PASSES = 30
_STEPS = 8
"""Each step of the fit about halves its error, and it starts within a factor of two."""
_BRANCHINGS = 3
"""Each bars the last one's main cause too, which may be just the trunk's other direction."""
_SPARE_CANDIDATES = 5
"""Kept beyond the number that the first answer needed, when thinning out a fit of them all."""


class LikelihoodSearch:
    """The candidates are the columns, and then two backgrounds: on each hop, and everywhere."""

    def __init__(self, matrix: Sparse, counts: Counts, chance: float) -> None:
        self.each_hop, self.everywhere = matrix.shape[1], matrix.shape[1] + 1
        affected = np.flatnonzero(counts.affected)
        hops = matrix @ np.ones(matrix.shape[1])
        # Half a probe is left unmarked, or a flow with all marked would have infinite strength.
        unaffected = np.maximum(counts.sent - counts.affected, np.minimum(counts.sent, 1) / 2)
        self._affected, self._chance = counts.affected[affected], chance
        by_entry = np.repeat(unaffected, np.diff(matrix.indptr)) * matrix.data
        by_column = sums(matrix.indices, by_entry, matrix.shape[1])
        self._unaffected = np.maximum(
            np.append(by_column, [unaffected @ hops, unaffected.sum()]), 1e-9
        )
        # One entry for each time that a flow with marks crosses a candidate, by candidate.
        crossing, every = matrix[affected].tocsc(), np.arange(len(affected))
        self._first = np.append(crossing.indptr, crossing.nnz + len(affected) * np.array([1, 2]))
        self._owner = np.repeat(np.arange(len(self._unaffected)), np.diff(self._first))
        self._flow = np.concatenate([crossing.indices, every, every])
        self._uses = np.concatenate([crossing.data, hops[affected], np.ones(len(affected))])
        self.hazard: Floats = np.zeros(len(self._unaffected))
        self.penalty = math.log(len(self.hazard))
        """Of one more cause: the best of so many candidates gains about this much by chance."""

    def _on_flows(self, without: int | None = None) -> Floats:
        """The strength on each flow's whole path."""
        on_flows = sums(self._flow, self._uses * self.hazard[self._owner], len(self._affected))
        if without is not None:
            own = self._entries(without)
            on_flows[self._flow[own]] -= self._uses[own] * self.hazard[without]
        return np.maximum(on_flows, 0) + self._chance

    def _entries(self, candidate: int) -> slice:
        return slice(self._first[candidate], self._first[candidate + 1])

    def _likelihood(self, on_flows: Floats) -> float:
        return float(self._affected @ np.log(-np.expm1(-on_flows)))

    def _score(self) -> float:
        likelihood = self._likelihood(self._on_flows()) - self.hazard @ self._unaffected
        return float(likelihood - self.penalty * np.count_nonzero(self.hazard))

    def gain_of(self, candidate: int) -> float:
        """What a chosen candidate adds to the log-likelihood."""
        gain = self._likelihood(self._on_flows()) - self._likelihood(self._on_flows(candidate))
        return float(gain - self.hazard[candidate] * self._unaffected[candidate])

    def _gains(self, on_flows: Floats) -> tuple[Floats, Floats]:
        """What each candidate would add to the log-likelihood, and at which strength."""
        owner, flows, uses = self._owner, self._flow, self._uses
        affected, before, size = self._affected[flows], on_flows[flows], len(self.hazard)
        best = np.log1p(np.bincount(owner, affected, size) / self._unaffected)
        for _ in range(_STEPS):
            pull = np.bincount(owner, affected * uses / _odds(before + uses * best[owner]), size)
            best *= (pull / self._unaffected) ** (1 / (1 + best))
        after = np.log(np.expm1(-before - uses * best[owner]) / np.expm1(-before))
        return np.bincount(owner, affected * after, size) - best * self._unaffected, best

    def grow(self, barred: Sequence[int] = ()) -> None:
        """Add candidates for as long as they pay their cost."""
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
        chosen = np.flatnonzero(self.hazard)
        entries = self.hazard[self._owner] > 0
        flows, uses = self._flow[entries], self._uses[entries]
        owner, hazard = np.searchsorted(chosen, self._owner[entries]), self.hazard[chosen]
        for _ in range(_STEPS * min(len(chosen), 4)):  # several causes take turns to settle
            on_flows = self._chance + np.bincount(flows, uses * hazard[owner], len(self._affected))
            pull = np.bincount(owner, uses * (self._affected / _odds(on_flows))[flows], len(chosen))
            hazard *= (pull / self._unaffected[chosen]) ** (1 / (1 + on_flows.max()))
        self.hazard[chosen] = hazard

    def _prune(self) -> None:
        chosen = np.flatnonzero(self.hazard)
        if len(chosen) > 1:
            for candidate in chosen[np.argsort((self.hazard * self._unaffected)[chosen])].tolist():
                if self.gain_of(candidate) < self.penalty:
                    self.hazard[candidate] = 0
            if np.count_nonzero(self.hazard) < len(chosen):
                self._refit()

    def reconsider(self, threshold: float, margin: float, known: Set[int]) -> dict[int, list[int]]:
        """Search again without each link that is worth `threshold`, and keep any better answer.

        Two links can pass for the one that leads to both. Returns, for each that is preferred by
        less than `margin`, those that would take its place. The `known` get a shorter search.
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
        causes, self.hazard = int(np.count_nonzero(self.hazard)), np.zeros(len(self.hazard))
        self.grow([candidate])
        if not thoroughly:
            return
        answers = [(self._score(), self.hazard)]
        self._thin_out(candidate, causes + _SPARE_CANDIDATES)
        answers.append((self._score(), self.hazard))
        # Greed only moves one hop along a trunk. With all of that barred, it tries the branches.
        barred = self._trunk_of(candidate)
        for _ in range(_BRANCHINGS):
            self.hazard = np.zeros(len(self.hazard))
            self.grow(barred)
            answers.append((self._score(), self.hazard))
            barred.append(int((self.hazard * self._unaffected).argmax()))
        self.hazard = max(answers, key=lambda answer: answer[0])[1]

    def _trunk_of(self, candidate: int) -> list[int]:
        """The candidates that are on every marked flow that this one is on."""
        flows = self._flow[self._entries(candidate)]
        shared = sums(self._owner, np.isin(self._flow, flows) * 1.0, len(self.hazard))
        return list(np.flatnonzero(shared >= len(flows)).tolist())

    def _thin_out(self, barred: int, most: int) -> None:
        """Fit all candidates at once, and then drop one after another.

        That finds answers in which no one link looks good until the other is there too, as with
        two links on a ring, each taken in its other direction.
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
        """As the access link of a sole monitor is."""
        return bool(np.isclose(self._unaffected[candidate], self._unaffected[self.everywhere]))

    def _links_gaining(self, threshold: float) -> list[int]:
        chosen = np.flatnonzero(self.hazard[: self.each_hop]).tolist()
        return [candidate for candidate in chosen if self.gain_of(candidate) >= threshold]

    def gains_in_place_of(self, candidate: int) -> Floats:
        """What each candidate would add to the log-likelihood, if this one were taken out."""
        return self._gains(self._on_flows(without=candidate))[0]


def _odds(hazard: Floats) -> Floats:
    """Marked to unmarked. The cap is far beyond any count, and keeps the power finite."""
    return np.asarray(np.expm1(np.minimum(hazard, 50)))
