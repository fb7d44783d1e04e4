"""Which links *mark* probes, by making them late or by losing them.

Say that flows over s1>s2 alone lose none of 200 probes, and those that go on over s2>s3 lose 10.
Then s2>s3 explains the counts best, and by how much is a likelihood ratio.

The same search (likelihood.py) serves both. A link is singled out only if the best answer without
it is clearly worse. Otherwise it is named together with those that would do as well.
"""

import math
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import rel_entr

from eldm.inference import parameters as params
from eldm.inference.arrays import Sparse
from eldm.inference.localization.likelihood import LikelihoodSearch
from eldm.inference.window import Counts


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
    subwindow: int = 0
    """The counts in which it is clearest."""


@dataclass(frozen=True)
class Located:
    """The causes, strongest first, and what each hop marks with no cause of its own."""

    causes: tuple[Cause, ...] = ()
    share_per_hop: float = 0.0


@dataclass(frozen=True)
class Symptom:
    """What sets late probes and lost ones apart."""

    chance: float
    """The share of probes that any flow may have marked for no reason."""
    is_common: bool
    """Whether hosts often mark all flows alike. If so, ruling that out is as hard as blaming."""


LATE = Symptom(params.OUTLIER_SHARE, is_common=True)
LOST = Symptom(params.BACKGROUND_LOSS, is_common=False)


def locate(
    matrix: Sparse,
    subwindows: Sequence[Counts],
    symptom: Symptom,
    thresholds: params.DecisionThresholds,
    known: Set[int],
) -> Located:
    """Search each view, and keep the clearest account of each column.

    The `known` columns were singled out a moment ago, and a suspicion shows that they still are.
    """
    found = [_locate(matrix, counts, symptom, thresholds, known) for counts in subwindows]
    causes: list[Cause] = []
    taken: set[int] = set()
    every = (
        replace(c, subwindow=subwindow)
        for subwindow, located in enumerate(found)
        for c in located.causes
    )
    for cause in sorted(every, key=lambda c: (not c.proven, len(c.columns), -c.evidence)):
        if len(still := known & set(cause.columns)) == 1:
            cause = replace(cause, columns=tuple(still), proven=True, inseparable=True)
        if taken.isdisjoint(cause.columns):
            causes.append(cause)
            taken.update(cause.columns)
    return Located(tuple(causes), found[0].share_per_hop if found else 0.0)


def _locate(
    matrix: Sparse,
    counts: Counts,
    symptom: Symptom,
    thresholds: params.DecisionThresholds,
    known: Set[int],
) -> Located:
    columns, margin = matrix.shape[1], thresholds.isolation
    if _most_gain(counts, symptom.chance) < math.log(columns + 2):
        return Located()
    search = LikelihoodSearch(matrix, counts, symptom.chance)
    search.grow()
    threshold = thresholds.detection + max(math.log(columns / params.TYPICAL_COLUMNS), 0)
    others = search.reconsider(threshold, margin, known)
    causes = []
    for best in np.flatnonzero(search.hazard[:columns]).tolist():
        gains = search.gains_in_place_of(best)
        close = np.flatnonzero(gains >= max(gains[best] - margin, search.penalty)).tolist()
        rivals = {*close, *others.get(best, ())} - {best}
        ahead = gains[best] - gains[search.everywhere]
        uniform = gains[search.everywhere] >= search.penalty and not search.is_on_every_flow(best)
        uniform = uniform and ahead < (thresholds.detection if symptom.is_common else margin)
        tied = (best, *sorted(rival for rival in rivals if rival < columns))
        share, gain_of = -math.expm1(-search.hazard[best]), search.gain_of(best)
        causes.append(
            Cause(
                tied,
                share,
                gain_of,
                gain_of >= threshold and not uniform,
                _same_flows(matrix, tied),
            )
        )
    return Located(tuple(causes), -math.expm1(-search.hazard[search.each_hop]))


def _most_gain(counts: Counts, chance: float) -> float:
    """No cause can add more to the log-likelihood than if each flow had one of its own."""
    sent, affected = counts.sent, counts.affected
    unaffected = np.maximum(sent - affected, 0)
    gains = rel_entr(affected, sent * chance) + rel_entr(unaffected, sent * (1 - chance))
    return float(gains[affected > sent * chance].sum())


def _same_flows(matrix: Sparse, columns: Sequence[int]) -> bool:
    if len(columns) == 1:
        return True
    chosen = np.zeros(matrix.shape[1])
    chosen[list(columns)] = 1
    return bool(np.isin(matrix @ chosen, (0, len(columns))).all())
