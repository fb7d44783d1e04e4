"""A greedy search for the few links that best explain counts of late or lost probes.

Each link is assumed to affect probes independently. Its cumulative hazard, -log(1 - share
affected), then adds up along a path as delay does, and each flow's count is binomial. The counts
are too noisy to solve for every link, so the search maximises a penalised likelihood, in which each
link with a nonzero hazard pays a fixed penalty.

A greedy search can go wrong, and the penalty favours a wrong answer that has fewer links. So each
link is then tested against the maximum likelihood fit of all the other links. That fit is a convex
problem, and assumes nothing about how many links are at fault.
"""

import math
from collections.abc import Sequence, Set
from functools import cached_property

import numpy as np
from scipy.optimize import Bounds, minimize

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, Sparse, entries_of, flags_at, sums
from eldm.inference.rates import Counts

_MAX_RECONSIDERED = 24
"""The most causes that are tested against a fit of all the other links, at a few ms each."""
_MAX_PASSES = 30
_FIT_ERROR = 0.01
"""The most by which a fitted log-likelihood is expected to fall short of the best."""
_STEPS = 8
"""Iterations of the hazard fit. It starts within a factor of 2, and each about halves the error."""


class LikelihoodSearch:
    """Fits a sparse vector of hazards to one set of counts.

    The candidates are the matrix's columns and two backgrounds: `each_hop` affects every hop alike,
    and `everywhere` affects every flow alike. `chance` is a hazard that every flow has anyway,
    and `hops` has the length of each flow.
    """

    def __init__(self, matrix: Sparse, counts: Counts, chance: float, hops: Floats) -> None:
        self.each_hop, self.everywhere = matrix.shape[1], matrix.shape[1] + 1
        affected = np.flatnonzero(counts.affected)
        # Count half a probe as unaffected, or a wholly affected flow would have infinite hazard.
        unaffected = np.maximum(counts.sent - counts.affected, np.minimum(counts.sent, 1) / 2)
        self._affected, self._chance = counts.affected[affected], chance
        self._unaffected_by_flow = unaffected[affected]
        self._matrix, self._is_clean = matrix, (counts.sent > 0) & (counts.affected == 0)
        self._unaffected = np.maximum(
            np.append(matrix.T @ unaffected, [unaffected @ hops, unaffected.sum()]), 1e-9
        )
        # One entry for each affected flow that crosses a candidate, sorted by candidate.
        (own, row), every = entries_of(matrix, affected), np.arange(len(affected))
        order = np.argsort(matrix.indices[own], kind="stable")
        own, row = own[order], row[order]
        backgrounds = np.repeat([self.each_hop, self.everywhere], len(affected))
        self._owner = np.append(matrix.indices[own], backgrounds)
        self._first = np.searchsorted(self._owner, np.arange(self.everywhere + 2))
        self._flow = np.concatenate([row, every, every])
        self._uses = np.concatenate([matrix.data[own], hops[affected], np.ones(len(affected))])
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

    def evidence_for(self, candidate: int) -> float:
        """Return what a chosen candidate adds to the log-likelihood, beyond what the others could.

        Unlike `gain_of`, this refits the other chosen candidates without it.
        """
        gain, kept, score = self.gain_of(candidate), self.hazard, self._score()
        if np.count_nonzero(kept) > 1 and params.SUSPICION <= gain < params.PRECISE_EVIDENCE:
            self.hazard = np.where(np.arange(len(kept)) == candidate, 0, kept)
            self._refit()
            gain, self.hazard = min(gain, score + self.penalty - self._score()), kept
        return gain

    def _promising(self, on_flows: Floats) -> Flags:
        """Flag the candidates that might gain their penalty. On a large network, few do.

        The log-likelihood is concave, so it must rise with a candidate's hazard at first. And no
        candidate gains more than if each of its flows got the hazard that fits that flow best.
        """
        affected, unaffected, size = self._affected, self._unaffected_by_flow, len(self.hazard)
        pull = sums(self._owner, self._uses * (affected / _odds(on_flows))[self._flow], size)
        best = np.maximum(np.log1p(affected / unaffected), on_flows)
        most = affected * np.log(np.expm1(-best) / np.expm1(-on_flows))
        most -= unaffected * (best - on_flows)
        might_gain = sums(self._owner, most[self._flow], size) >= self.penalty - _FIT_ERROR
        return np.asarray(might_gain & (pull > self._unaffected))

    def _gains(self, on_flows: Floats, wanted: Sequence[int] = ()) -> tuple[Floats, Floats]:
        """Return what each candidate would add to the log-likelihood, and its best hazard.

        Both are 0 for a candidate that could not gain its penalty, unless it is `wanted`.
        """
        is_chosen = self._promising(on_flows) | flags_at(list(wanted), len(self.hazard))
        found, entries = np.zeros((2, len(self.hazard))), is_chosen[self._owner]
        owner = (np.cumsum(is_chosen) - 1)[self._owner[entries]]
        flows, uses = self._flow[entries], self._uses[entries]
        affected, before = self._affected[flows], on_flows[flows]
        size = len(unaffected := self._unaffected[is_chosen])
        best, weight = np.log1p(sums(owner, affected, size) / unaffected), affected * uses
        for _ in range(_STEPS if size else 0):
            pull = np.bincount(owner, weight / _odds(before + uses * best[owner]), size)
            best *= (pull / unaffected) ** (1 / (1 + best))
        after = np.log(np.expm1(-before - uses * best[owner]) / np.expm1(-before))
        found[:, is_chosen] = sums(owner, affected * after, size) - best * unaffected, best
        return found[0], found[1]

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
        unaffected, affected = self._unaffected[chosen], uses * self._affected[flows]
        for _ in range(_STEPS * min(len(chosen), 4)):  # several causes converge more slowly
            on_flows = self._chance + np.bincount(flows, uses * hazard[owner], len(self._affected))
            pull = np.bincount(owner, affected / _odds(on_flows)[flows], len(chosen))
            before, hazard = hazard, hazard * (pull / unaffected) ** (1 / (1 + on_flows.max()))
            if (hazard - before) @ (pull - unaffected) < _FIT_ERROR / _STEPS**2:
                break  # to first order, that is what this step added to the log-likelihood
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
        """Fit all other links in place of each that gains `threshold`, and keep any better answer.

        Two faulty links can be mistaken for the one link that leads to both. The result gives the
        rivals of each link that wins by less than `margin`, or that there was no time to test.
        Links in `known` are tested last.
        """
        rivals: dict[int, list[int]] = {}
        if not (waiting := self._links_gaining(threshold, known)):
            return rivals
        fullest, most = self._fit_all(self.hazard)
        if not self._is_sparse(most, margin) and self._try(fullest, [])[1] > 0:
            waiting = self._links_gaining(threshold, known)
        for _ in range(_MAX_RECONSIDERED):
            if not waiting:
                break
            candidate, kept = waiting.pop(), self.hazard
            without, likelihood = self._fit_all(fullest, candidate)
            if likelihood < self._score() - margin:  # even with no penalty, they lose clearly
                continue
            if self._is_sparse(most, margin):
                alike = [self.everywhere] * self.is_on_every_flow(candidate)
                other, ahead = self._try(without, [candidate, *alike])
                if ahead > 0:
                    waiting, rivals = self._links_gaining(threshold, known), {}
                    continue
                is_rival = (other > 0) & (-ahead < margin)
                # That answer is a rival to every link that it does without, and not only this one.
                doubted = np.flatnonzero((kept > 0) & (other == 0) & is_rival.any()).tolist()
            else:  # among many faults one more is no surprise, so the penalty must settle no tie
                is_rival = np.maximum(without, fullest) >= params.MINOR_SHARE * kept[candidate]
                is_rival &= most - likelihood < margin
                doubted = [candidate]
            for link in doubted:
                rivals.setdefault(link, []).extend(np.flatnonzero(is_rival & (kept == 0)).tolist())
        for candidate in waiting:
            on_its_flows = np.isin(self._flow, self._flow[self._entries(candidate)])
            rivals[candidate] = np.setdiff1d(self._owner[on_its_flows], self._cleared).tolist()
        return rivals

    @cached_property
    def _cleared(self) -> Indices:
        """The candidates that are on a flow with no affected probe."""
        return np.append(self._matrix[self._is_clean].indices, self.each_hop)

    def _is_sparse(self, most: float, margin: float) -> bool:
        """Say whether the answer has few causes, and is nearly as likely as the `most` possible.

        A fit of all links gains up to a half for each flow by chance alone.
        """
        causes = np.count_nonzero(self.hazard)
        behind = most - self._score() - self.penalty * causes
        return bool(causes <= params.FEW_LOSSES and behind < len(self._affected) / 2 + margin)

    def _fit_all(self, start: Floats, barred: int | None = None) -> tuple[Floats, float]:
        """Return the likeliest hazards of all links but `barred`, and their log-likelihood.

        The search begins near the hazards in `start`.
        """
        entries = (self._owner < self.each_hop) & (self._owner != barred)
        chosen, owner = np.unique(self._owner[entries], return_inverse=True)
        flows, hazard = self._flow[entries], np.zeros(len(self.hazard))
        # The unknowns are each link's hazard times its unaffected probes, so they are of one scale.
        uses = self._uses[entries] / self._unaffected[chosen][owner]

        def cost(counts: Floats) -> tuple[float, Floats]:
            on_flows = self._chance + sums(flows, uses * counts[owner], len(self._affected))
            pull = sums(owner, uses * (self._affected / _odds(on_flows))[flows], len(chosen))
            return counts.sum() - self._likelihood(on_flows), 1 - pull

        counts = 1 + (start * self._unaffected)[chosen]
        if len(chosen):
            counts = minimize(
                cost, counts, jac=True, method="L-BFGS-B", bounds=Bounds(0), tol=1e-6
            ).x
        hazard[chosen] = counts / self._unaffected[chosen]
        return hazard, -cost(counts)[0]

    def _try(self, hazard: Floats, barred: Sequence[int]) -> tuple[Floats, float]:
        """Thin out these hazards by backward elimination, and adopt the result if it is better.

        Returns the result, and by how much it is better.
        """
        before, least = self.hazard, self._score() + _FIT_ERROR
        self.hazard = np.where(hazard * self._unaffected >= 1, hazard, 0)
        chosen = np.flatnonzero(self.hazard)
        for candidate in chosen[np.argsort((self.hazard * self._unaffected)[chosen])].tolist():
            kept, score = self.hazard.copy(), self._score()
            self.hazard[candidate] = 0
            self._refit()
            self.hazard = self.hazard if self._score() > score else kept
        self.grow(barred)
        found, ahead = self.hazard, self._score() - least
        self.hazard = found if ahead > 0 else before
        return found, ahead

    def is_on_every_flow(self, candidate: int) -> bool:
        """Return whether every flow crosses this candidate, like a sole monitor's access link."""
        return math.isclose(*self._unaffected[[candidate, self.everywhere]], rel_tol=1e-5)

    def _links_gaining(self, threshold: float, known: Set[int]) -> list[int]:
        """Return the chosen links that gain this much, those in `known` first."""
        chosen = np.flatnonzero(self.hazard[: self.each_hop]).tolist()
        chosen.sort(key=lambda link: link not in known)
        return [candidate for candidate in chosen if self.gain_of(candidate) >= threshold]

    def gains_in_place_of(self, candidate: int) -> Floats:
        """Return what each candidate would add to the log-likelihood in place of this one.

        For a link that could not gain its penalty, the result may be 0 instead.
        """
        return self._gains(self._on_flows(without=candidate), [candidate, self.everywhere])[0]


def _odds(hazard: Floats) -> Floats:
    """Return the odds that a probe is affected, with a cap on the hazard to avoid overflow."""
    return np.asarray(np.expm1(np.minimum(hazard, 50)))
