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

_MOST_RECONSIDERED = 12
"""Each costs a search of its own. Past this many causes, only single rivals are looked for."""
_MOST_PASSES = 30
_STEPS = 8
"""Each step of the fit about halves its error, and it starts within a factor of two."""
_BRANCHINGS = 3
"""Each bars the last one's main cause too, which may be just the trunk's other direction."""
_SPARE_CANDIDATES = 5
"""Kept beyond the number that the first answer needed, when thinning out a fit of them all."""


class Search:
    """The candidates are the columns, and then two backgrounds: on each hop, and everywhere."""

    def __init__(self, matrix: Sparse, counts: Counts, chance: float) -> None:
        self.each_hop, self.everywhere = matrix.shape[1], matrix.shape[1] + 1
        marked = np.flatnonzero(counts.marked)
        hops = matrix @ np.ones(matrix.shape[1])
        # Half a probe is left unmarked, or a flow with all marked would have infinite strength.
        unmarked = np.maximum(counts.sent - counts.marked, np.minimum(counts.sent, 1) / 2)
        self._marked, self._chance = counts.marked[marked], chance
        by_entry = np.repeat(unmarked, np.diff(matrix.indptr)) * matrix.data
        by_column = sums(matrix.indices, by_entry, matrix.shape[1])
        self._unmarked = np.maximum(np.append(by_column, [unmarked @ hops, unmarked.sum()]), 1e-9)
        # One entry for each time that a flow with marks crosses a candidate, by candidate.
        crossing, every = matrix[marked].tocsc(), np.arange(len(marked))
        self._first = np.append(crossing.indptr, crossing.nnz + len(marked) * np.array([1, 2]))
        self._owner = np.repeat(np.arange(len(self._unmarked)), np.diff(self._first))
        self._flow = np.concatenate([crossing.indices, every, every])
        self._uses = np.concatenate([crossing.data, hops[marked], np.ones(len(marked))])
        self.strength: Floats = np.zeros(len(self._unmarked))
        self.cost = math.log(len(self.strength))
        """Of one more cause: the best of so many candidates gains about this much by chance."""

    def _on_flows(self, without: int | None = None) -> Floats:
        """The strength on each flow's whole path."""
        on_flows = sums(self._flow, self._uses * self.strength[self._owner], len(self._marked))
        if without is not None:
            own = self._entries(without)
            on_flows[self._flow[own]] -= self._uses[own] * self.strength[without]
        return np.maximum(on_flows, 0) + self._chance

    def _entries(self, candidate: int) -> slice:
        return slice(self._first[candidate], self._first[candidate + 1])

    def _likelihood(self, on_flows: Floats) -> float:
        return float(self._marked @ np.log(-np.expm1(-on_flows)))

    def _score(self) -> float:
        likelihood = self._likelihood(self._on_flows()) - self.strength @ self._unmarked
        return float(likelihood - self.cost * np.count_nonzero(self.strength))

    def worth(self, candidate: int) -> float:
        """What a chosen candidate adds to the log-likelihood."""
        gain = self._likelihood(self._on_flows()) - self._likelihood(self._on_flows(candidate))
        return float(gain - self.strength[candidate] * self._unmarked[candidate])

    def _gains(self, on_flows: Floats) -> tuple[Floats, Floats]:
        """What each candidate would add to the log-likelihood, and at which strength."""
        owner, flows, uses = self._owner, self._flow, self._uses
        marked, before, size = self._marked[flows], on_flows[flows], len(self.strength)
        best = np.log1p(np.bincount(owner, marked, size) / self._unmarked)
        for _ in range(_STEPS):
            pull = np.bincount(owner, marked * uses / _odds(before + uses * best[owner]), size)
            best *= (pull / self._unmarked) ** (1 / (1 + best))
        after = np.log(np.expm1(-before - uses * best[owner]) / np.expm1(-before))
        return np.bincount(owner, marked * after, size) - best * self._unmarked, best

    def grow(self, barred: Sequence[int] = ()) -> None:
        """Add candidates for as long as they pay their cost."""
        tried = np.zeros(len(self.strength), bool)
        tried[list(barred)] = True
        for _ in range(_MOST_PASSES):
            gain, best = self._gains(self._on_flows())
            gain[tried | (self.strength > 0)] = 0
            contested = np.zeros(len(self._marked), bool)
            for candidate in np.argsort(-gain, kind="stable")[: (gain > self.cost).sum()]:
                flows = self._flow[self._entries(candidate)]
                if not contested[flows].any():
                    self.strength[candidate], tried[candidate] = best[candidate], True
                    contested[flows] = True
            if not contested.any():
                return
            self._refit()
            self._prune()

    def _refit(self) -> None:
        chosen = np.flatnonzero(self.strength)
        entries = self.strength[self._owner] > 0
        flows, uses = self._flow[entries], self._uses[entries]
        owner, strength = np.searchsorted(chosen, self._owner[entries]), self.strength[chosen]
        for _ in range(_STEPS * min(len(chosen), 4)):  # several causes take turns to settle
            on_flows = self._chance + np.bincount(flows, uses * strength[owner], len(self._marked))
            pull = np.bincount(owner, uses * (self._marked / _odds(on_flows))[flows], len(chosen))
            strength *= (pull / self._unmarked[chosen]) ** (1 / (1 + on_flows.max()))
        self.strength[chosen] = strength

    def _prune(self) -> None:
        chosen = np.flatnonzero(self.strength)
        if len(chosen) > 1:
            for candidate in chosen[np.argsort((self.strength * self._unmarked)[chosen])].tolist():
                if self.worth(candidate) < self.cost:
                    self.strength[candidate] = 0
            if np.count_nonzero(self.strength) < len(chosen):
                self._refit()

    def reconsider(self, bar: float, lead: float, known: Set[int]) -> dict[int, list[int]]:
        """Search again without each link that is worth `bar`, and keep any better answer.

        Two links can pass for the one that leads to both. Returns, for each that is preferred by
        less than `lead`, those that would take its place. The `known` get a shorter search.
        """
        others: dict[int, list[int]] = {}
        waiting = self._links_worth(bar)
        for _ in range(2 * _MOST_RECONSIDERED if len(waiting) <= _MOST_RECONSIDERED else 0):
            if not waiting:
                break
            candidate, kept, score = waiting.pop(), self.strength, self._score()
            self._search_without(candidate, thoroughly=candidate not in known)
            behind = score - self._score()
            if behind < -0.01:  # better by more than the fit's own error
                waiting, others = self._links_worth(bar), {}
                continue
            if behind < lead:
                others[candidate] = np.flatnonzero((self.strength > 0) & (kept == 0)).tolist()
            self.strength = kept
        return others

    def _search_without(self, candidate: int, *, thoroughly: bool) -> None:
        causes, self.strength = int(np.count_nonzero(self.strength)), np.zeros(len(self.strength))
        self.grow([candidate])
        if not thoroughly:
            return
        answers = [(self._score(), self.strength)]
        self._thin_out(candidate, causes + _SPARE_CANDIDATES)
        answers.append((self._score(), self.strength))
        # Greed only moves one hop along a trunk. With all of that barred, it tries the branches.
        barred = self._trunk_of(candidate)
        for _ in range(_BRANCHINGS):
            self.strength = np.zeros(len(self.strength))
            self.grow(barred)
            answers.append((self._score(), self.strength))
            barred.append(int((self.strength * self._unmarked).argmax()))
        self.strength = max(answers, key=lambda answer: answer[0])[1]

    def _trunk_of(self, candidate: int) -> list[int]:
        """The candidates that are on every marked flow that this one is on."""
        flows = self._flow[self._entries(candidate)]
        shared = sums(self._owner, np.isin(self._flow, flows) * 1.0, len(self.strength))
        return list(np.flatnonzero(shared >= len(flows)).tolist())

    def _thin_out(self, barred: int, most: int) -> None:
        """Fit all candidates at once, and then drop one after another.

        That finds answers in which no one link looks good until the other is there too, as with
        two links on a ring, each taken in its other direction.
        """
        self.strength = sums(self._owner, self._marked[self._flow], len(self._unmarked))
        self.strength /= self._unmarked * len(self._flow) / len(self._marked)
        self.strength[barred] = 0
        for _ in range(2):
            self._refit()
        self.strength[np.argsort(self.strength * self._unmarked)[:-most]] = 0
        self._refit()
        chosen = np.flatnonzero(self.strength)
        for candidate in chosen[np.argsort((self.strength * self._unmarked)[chosen])].tolist():
            kept, score = self.strength.copy(), self._score()
            self.strength[candidate] = 0
            self._refit()
            self.strength = self.strength if self._score() > score else kept

    def is_on_every_flow(self, candidate: int) -> bool:
        """As the access link of a sole monitor is."""
        return bool(np.isclose(self._unmarked[candidate], self._unmarked[self.everywhere]))

    def _links_worth(self, bar: float) -> list[int]:
        chosen = np.flatnonzero(self.strength[: self.each_hop]).tolist()
        return [candidate for candidate in chosen if self.worth(candidate) >= bar]

    def gains_in_place_of(self, candidate: int) -> Floats:
        """What each candidate would add to the log-likelihood, if this one were taken out."""
        return self._gains(self._on_flows(without=candidate))[0]


def _odds(strength: Floats) -> Floats:
    """Marked to unmarked. The cap is far beyond any count, and keeps the power finite."""
    return np.asarray(np.expm1(np.minimum(strength, 50)))
