"""Which links *mark* probes, by making them late or by losing them.

Say that flows over s1>s2 alone lose none of 200 probes, and those that go on over s2>s3 lose 10.
Then s2>s3 explains the counts best, and by how much is a likelihood ratio.

A link marks each probe by itself, so -log(share unmarked) adds up along a path as delay does. We
call that its *strength*. Counts are too noisy to solve for every link, so this takes the few that
make them likeliest. It then searches again without each, to see if another answer is as good.
"""

import math
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import rel_entr

from eldm.inference.arrays import Floats, Sparse, sums
from eldm.inference.tuning import Caution
from eldm.inference.window import Counts

_MOST_RECONSIDERED = 12
"""Each costs a search of its own. Past this many causes, only single rivals are looked for."""
_MOST_PASSES = 30
_STEPS = 8
"""Each step of the fit about halves its error, and it starts within a factor of two."""


@dataclass(frozen=True)
class Cause:
    """Something that marks probes."""

    columns: tuple[int, ...]
    """Where: an arc or an access link. If several, any of them would do, and the first is best."""
    share: float
    """Of the probes that cross it."""
    evidence: float
    proven: bool
    """If not, it is only a suspicion."""
    inseparable: bool
    """Whether the same flows cross all of the columns, so that no more probes would help."""
    view: int = 0
    """The counts in which it is clearest."""


@dataclass(frozen=True)
class Located:
    """The causes, strongest first, and what each hop marks with no cause of its own."""

    causes: tuple[Cause, ...] = ()
    share_a_hop: float = 0.0


def locate(
    matrix: Sparse,
    views: Sequence[Counts],
    chance: float,
    caution: Caution,
    known: Set[int] = frozenset(),
) -> Located:
    """Search each view, and keep the clearest account of each column.

    `chance` is the share of probes that any flow may have marked for no reason. The `known`
    columns were proven at fault a moment ago, and a suspicion is enough to show that they still are.
    """
    found = [_locate(matrix, counts, chance, caution) for counts in views]
    causes: list[Cause] = []
    taken: set[int] = set()
    every = (replace(c, view=view) for view, located in enumerate(found) for c in located.causes)
    for cause in sorted(every, key=lambda c: (not c.proven, len(c.columns), -c.evidence)):
        if len(still := known & set(cause.columns)) == 1:
            cause = replace(cause, columns=tuple(still), proven=True, inseparable=True)
        if taken.isdisjoint(cause.columns):
            causes.append(cause)
            taken.update(cause.columns)
    return Located(tuple(causes), found[0].share_a_hop if found else 0.0)


def _locate(matrix: Sparse, counts: Counts, chance: float, caution: Caution) -> Located:
    columns, (sent, marked) = matrix.shape[1], (counts.sent, counts.marked)
    # No cause can gain more than if each flow had a cause of its own.
    most = rel_entr(marked, sent * chance) + rel_entr(
        np.maximum(sent - marked, 0), sent * (1 - chance)
    )
    if most[marked > sent * chance].sum() < math.log(columns + 2):
        return Located()
    search = _Search(matrix, counts, chance)
    search.grow()
    bar = max(caution.to_blame, search.cost + caution.to_single_out)
    others = search.reconsider(bar, caution.to_single_out)
    causes = []
    for best in np.flatnonzero(search.strength[:columns]).tolist():
        rivals = {*search.rivals(best, caution.to_single_out), *others.get(best, ())} - {best}
        if search.everywhere in rivals and not search.is_on_every_flow(best):
            continue
        tied = (best, *sorted(rival for rival in rivals if rival < columns))
        share, worth = -math.expm1(-search.strength[best]), search.worth(best)
        causes.append(Cause(tied, share, worth, worth >= bar, _same_flows(matrix, tied)))
    return Located(tuple(causes), -math.expm1(-search.strength[search.each_hop]))


def _same_flows(matrix: Sparse, columns: Sequence[int]) -> bool:
    if len(columns) == 1:
        return True
    chosen = np.zeros(matrix.shape[1])
    chosen[list(columns)] = 1
    return bool(np.isin(matrix @ chosen, (0, len(columns))).all())


class _Search:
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
        self.strength = np.zeros(len(self._unmarked))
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

    def grow(self, barred: int | None = None) -> None:
        """Add candidates for as long as they pay their cost."""
        tried = np.arange(len(self.strength)) == barred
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

    def reconsider(self, bar: float, lead: float) -> dict[int, list[int]]:
        """Search again without each link that is worth `bar`, and keep any better answer.

        Two links can pass for the one that leads to both. Returns, for each that is preferred by
        less than `lead`, those that would take its place.
        """
        others: dict[int, list[int]] = {}
        waiting = self._links_worth(bar)
        for _ in range(2 * _MOST_RECONSIDERED if len(waiting) <= _MOST_RECONSIDERED else 0):
            if not waiting:
                break
            candidate, kept, score = waiting.pop(), self.strength, self._score()
            self.strength = np.zeros(len(kept))
            self.grow(barred=candidate)
            behind = score - self._score()
            if behind < -0.01:  # better by more than the fit's own error
                waiting, others = self._links_worth(bar), {}
                continue
            if behind < lead:
                others[candidate] = np.flatnonzero((self.strength > 0) & (kept == 0)).tolist()
            self.strength = kept
        return others

    def is_on_every_flow(self, candidate: int) -> bool:
        """As the access link of a sole monitor is."""
        return bool(np.isclose(self._unmarked[candidate], self._unmarked[self.everywhere]))

    def _links_worth(self, bar: float) -> list[int]:
        chosen = np.flatnonzero(self.strength[: self.each_hop]).tolist()
        return [candidate for candidate in chosen if self.worth(candidate) >= bar]

    def rivals(self, candidate: int, lead: float) -> list[int]:
        """The candidates that, in this one's place, would come within `lead` of it."""
        gain, _ = self._gains(self._on_flows(without=candidate))
        close = gain >= max(gain[candidate] - lead, self.cost)
        return list(np.flatnonzero(close).tolist())


def _odds(strength: Floats) -> Floats:
    """Marked to unmarked. The cap is far beyond any count, and keeps the power finite."""
    return np.asarray(np.expm1(np.minimum(strength, 50)))
