"""Finds the links that make probes late or lose them, by likelihood ratio tests.

Say that the flows over s1>s2 alone lose none of 200 probes, and those that go on over s2>s3 lose
10. Then s2>s3 explains the counts best, and the likelihood ratio says by how much.

The same search (likelihood.py) serves for late and for lost probes. A link is named alone only if
the best explanation without it is clearly worse. Otherwise it is named together with the links that
explain the counts as well.
"""

import math
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import rel_entr

from eldm.inference import parameters as params
from eldm.inference.arrays import Sparse, flags_at
from eldm.inference.localization.likelihood import LikelihoodSearch
from eldm.inference.window import Counts


@dataclass(frozen=True)
class Cause:
    """A place in the network that makes probes late, or loses them."""

    columns: tuple[int, ...]
    """The arcs or access links that it could be on. If there are several, the likeliest is first.
    """
    share: float
    """The share of the probes that cross it which it affects."""
    evidence: float
    proven: bool
    """Whether the evidence reaches the detection threshold. If not, it is only a suspicion."""
    inseparable: bool
    """Whether the same flows cross all of the columns, so that more probes cannot separate them."""
    subwindow: int = 0
    """The position of the subwindow in which the evidence is clearest."""


@dataclass(frozen=True)
class Located:
    """The causes found, strongest first, and the background share that every hop affects."""

    causes: tuple[Cause, ...] = ()
    share_per_hop: float = 0.0


@dataclass(frozen=True)
class Symptom:
    """The null hypothesis for one kind of affected probe: late, or lost."""

    chance: float
    """The share of any flow's probes that may be affected with no link at fault."""
    is_common: bool
    """Whether a busy host often affects all flows alike. Ruling that out then takes more evidence.
    """


LATE = Symptom(params.OUTLIER_SHARE, is_common=True)
LOST = Symptom(params.BACKGROUND_LOSS, is_common=False)


def locate(
    matrix: Sparse,
    subwindows: Sequence[Counts],
    symptom: Symptom,
    thresholds: params.DecisionThresholds,
    known: Set[int],
) -> Located:
    """Search the counts of each subwindow, and return the clearest cause found for each column.

    `known` has the columns that the previous judgement named alone. A mere suspicion is enough to
    keep naming them.
    """
    found = [_locate(matrix, counts, symptom, thresholds, known) for counts in subwindows]
    causes: list[Cause] = []
    taken: set[int] = set()
    every = (replace(c, subwindow=at) for at, located in enumerate(found) for c in located.causes)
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
    """Find the causes in one subwindow's counts, each with the columns that it is tied with."""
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
        share, gain = -math.expm1(-search.hazard[best]), search.gain_of(best)
        proven = gain >= threshold and not uniform
        causes.append(Cause(tied, share, gain, proven, _same_flows(matrix, tied)))
    return Located(tuple(causes), -math.expm1(-search.hazard[search.each_hop]))


def _most_gain(counts: Counts, chance: float) -> float:
    """Return an upper bound on any explanation's log-likelihood gain: the saturated model's."""
    sent, affected = counts.sent, counts.affected
    unaffected = np.maximum(sent - affected, 0)
    gains = rel_entr(affected, sent * chance) + rel_entr(unaffected, sent * (1 - chance))
    return float(gains[affected > sent * chance].sum())


def _same_flows(matrix: Sparse, columns: Sequence[int]) -> bool:
    """Return whether every flow crosses either all of these columns or none."""
    if len(columns) == 1:
        return True
    chosen = flags_at(list(columns), matrix.shape[1])
    return bool(np.isin(matrix @ chosen, (0, len(columns))).all())
