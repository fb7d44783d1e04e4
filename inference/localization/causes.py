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

from eldm.inference import parameters as params
from eldm.inference.arrays import Floats, Sparse, flags_at, row_maxima, row_of
from eldm.inference.localization.likelihood import LikelihoodSearch
from eldm.inference.rates import Counts

_MAX_CHECKS = 2
"""How many subwindows may be searched thoroughly. The causes in any others are dropped."""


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
    """The causes found, strongest first, and any share that every hop is proven to affect."""

    causes: tuple[Cause, ...] = ()
    share_per_hop: float = 0.0
    is_crowded: bool = False
    """Whether, in some subwindow, there were too many causes for the search to settle."""


@dataclass(frozen=True)
class Symptom:
    """The null hypothesis for one kind of affected probe: late, or lost."""

    chance: float
    """The share of any flow's probes that may be affected with no link at fault."""
    hops: Floats
    """For each flow, how often it meets a fault that all switches, or all links, have alike."""
    is_common: bool
    """Whether a busy host often affects all flows alike. Ruling that out then takes more evidence.
    """


def locate(
    matrix: Sparse,
    subwindows: Sequence[Counts],
    symptom: Symptom,
    thresholds: params.DecisionThresholds,
    known: Set[int],
    recent: int | None = None,
    settled: Set[int] = frozenset(),
) -> Located:
    """Search the counts of each subwindow, and return the clearest cause found for each column.

    `known` has the columns that the previous judgement named alone. A mere suspicion is enough to
    keep naming them. If only the first `recent` subwindows are recent, the others serve where those
    are not precise. A cause in `settled` is not compared with other answers again.
    """
    found = [_locate(matrix, x, symptom, thresholds, known, thorough=False) for x in subwindows]
    checked: set[int] = set()
    # Trying other answers takes most of the time, so it is done only where a cause is to be named.
    while True:
        causes = _clearest(found, known, recent or len(found))
        named = (x for x in causes if x.proven and x.columns[0] not in settled)
        if not (unchecked := [x for x in named if x.subwindow not in checked]):
            per_hop = next((x.share_per_hop for x in found[:recent] if x.share_per_hop), 0)
            return Located(causes, per_hop, any(x.is_crowded for x in found))
        checked.add(at := unchecked[0].subwindow)
        found[at] = replace(found[at], causes=(), is_crowded=True)
        if len(checked) <= _MAX_CHECKS:
            found[at] = _locate(matrix, subwindows[at], symptom, thresholds, known, thorough=True)


def _clearest(found: Sequence[Located], known: Set[int], recent: int) -> tuple[Cause, ...]:
    """Return, from the causes of all subwindows, the clearest one for each column."""

    def rank(cause: Cause, subwindow: int) -> tuple[bool, int, float]:
        most = math.inf if subwindow < recent else params.PRECISE_EVIDENCE
        return not cause.proven, len(cause.columns), -min(cause.evidence, most)

    causes: dict[int, Cause] = {}
    taken: dict[int, int] = {}  # the ties of one subwindow may overlap, but not those of two
    every = ((cause, at) for at, located in enumerate(found) for cause in located.causes)
    explained: set[tuple[int, int]] = set()  # a known fault is only one cause in each subwindow
    for cause, at in sorted(every, key=lambda pair: rank(*pair)):
        columns = (cause.columns[0], *(x for x in cause.columns[1:] if (at, x) not in explained))
        if is_known := len(still := known & set(columns)) == 1:
            columns = tuple(still)
            explained.add((at, columns[0]))
        if columns[0] not in causes and all(taken.get(x, at) == at for x in columns):
            cause = replace(cause, proven=True, inseparable=True) if is_known else cause
            causes[columns[0]] = replace(cause, columns=columns, subwindow=at)
            taken |= dict.fromkeys(columns, at)
    return tuple(causes.values())


def _locate(
    matrix: Sparse,
    counts: Counts,
    symptom: Symptom,
    thresholds: params.DecisionThresholds,
    known: Set[int],
    *,
    thorough: bool,
) -> Located:
    """Find the causes in one subwindow's counts, each with the columns that it is tied with.

    Unless the search is `thorough`, a cause is not compared with answers that have several others.
    """
    columns, margin = matrix.shape[1], thresholds.isolation
    threshold = thresholds.detection + max(math.log(columns / params.TYPICAL_COLUMNS), 0)
    evidence, least = counts.evidence_above(symptom.chance), math.log(columns + 2)
    if evidence.sum() < least:  # no answer can gain more than one that fits every flow exactly
        return Located()

    # A flow that shares no link with another, as an IOAM link's does not, needs no search.
    is_apart = row_maxima(matrix, np.bincount(matrix.indices, minlength=columns) * 1.0) == 1
    causes = []
    for flow in np.flatnonzero(is_apart & (evidence >= least)).tolist():
        share, gain = float(counts.affected[flow] / counts.sent[flow]), float(evidence[flow])
        causes.append(
            Cause(tuple(row_of(matrix, flow).tolist()), share, gain, gain >= threshold, True)
        )
    if evidence[~is_apart].sum() < least:
        return Located(tuple(causes))

    search = LikelihoodSearch(matrix, counts.among(~is_apart), symptom.chance, symptom.hops)
    search.grow()
    if symptom.is_common and _is_crowded(
        matrix, search.hazard[:columns], search.hazard[search.each_hop]
    ):
        return Located(tuple(causes), is_crowded=True)
    others = search.reconsider(threshold, margin, known) if thorough else {}
    for best in np.flatnonzero(search.hazard[:columns]).tolist():
        gains = search.gains_in_place_of(best)
        close = np.flatnonzero(gains >= max(gains[best] - margin, search.penalty)).tolist()
        rivals = {*close, *others.get(best, ())} - {best}
        ahead = gains[best] - gains[search.everywhere]
        uniform = gains[search.everywhere] >= search.penalty and not search.is_on_every_flow(best)
        uniform = uniform and ahead < (thresholds.detection if symptom.is_common else margin)
        uniform = uniform or (search.each_hop in rivals and not symptom.is_common)
        tied = (best, *sorted(rival for rival in rivals if rival < columns))
        # A cause that the others could absorb is left to the means, which loss does not have.
        gain = search.evidence_for(best) if symptom.is_common else search.gain_of(best)
        share = -math.expm1(-search.hazard[best])
        proven = gain >= threshold and not uniform
        if uniform and symptom.is_common and ahead < params.WEAK_EVIDENCE:
            gain = min(gain, ahead)  # a busy host explains it about as well
        causes.append(Cause(tied, share, gain, proven, _same_flows(matrix, tied)))
    is_everywhere = search.gain_of(search.each_hop) >= threshold
    return Located(tuple(causes), -math.expm1(-search.hazard[search.each_hop]) * is_everywhere)


def _is_crowded(matrix: Sparse, hazards: Floats, each_hop: float) -> bool:
    """Say whether so many links delay probes that no answer with few of them could be trusted."""
    busy = hazards >= params.BUSY_SHARE
    is_many = busy.sum() > params.FEW_QUEUES or (matrix @ busy).max() > params.MAX_QUEUES_ON_A_FLOW
    return bool(is_many or each_hop >= params.BUSY_SHARE / 2)


def _same_flows(matrix: Sparse, columns: Sequence[int]) -> bool:
    """Return whether every flow crosses either all of these columns or none."""
    if len(columns) == 1:
        return True
    crossed = matrix @ flags_at(list(columns), matrix.shape[1])
    return bool(((crossed == 0) | (crossed == len(columns))).all())
