"""Locates lost probes: the arcs that lose a share of probes, and the arcs that are down."""

from collections.abc import Sequence, Set
from dataclasses import dataclass, field

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import link_sums, per_arc, row_maxima, row_of
from eldm.inference.linear.flows import FlowSet
from eldm.inference.localization.causes import Located, Symptom, locate
from eldm.inference.localization.failures import Failures, smallest_failure_sets
from eldm.inference.rates import Counts, run_evidence


@dataclass(frozen=True)
class Outage:
    """The failures that explain the silent flows, which are those that lost every probe."""

    failures: Failures = field(default_factory=Failures)
    unexplained: tuple[int, ...] = ()
    """The silent flows whose links all carried other flows' probes."""


@dataclass(frozen=True)
class LossCounts:
    """Each flow's sent and lost probes, in several spans of time that all end now."""

    recent: Sequence[Counts]
    """The subwindows of the latest probes, longest first. A file has one, with all its probes."""
    longer: Sequence[Counts] = ()


def find_loss(
    flows: FlowSet,
    lost: LossCounts,
    chance: float,
    thresholds: params.DecisionThresholds,
    known: Set[int],
) -> Located:
    """Locate the loss on flows that had any reply. Silent flows are left to `locate_outage`.

    `chance` is the share of probes that are lost with no link at fault.
    """
    heard = [x.among(x.affected < x.sent - 1e-9) for x in (*lost.recent, *lost.longer)]
    symptom = Symptom(chance, flows.hops, is_common=False)
    return locate(flows.matrix, heard, symptom, thresholds, known, len(lost.recent))


def locate_outage(flows: FlowSet, counts: Counts, thresholds: params.DecisionThresholds) -> Outage:
    """Find the failures behind silent flows, where random loss cannot explain the silence.

    Only a column that no answered probe crossed can be blamed.
    """
    silent = (counts.sent > 0) & (counts.affected == counts.sent)
    if not silent.any():
        return Outage()
    sent, lost = (flows.by_column @ (each * ~silent) for each in (counts.sent, counts.affected))
    unconfirmed, rows = sent == 0, flows.matrix[np.flatnonzero(silent)]

    # The evidence is how unlikely a flow's silence is, given the worst loss on its other links.
    # Leaving out the silent flows understates that loss, so a margin is added that grows with it.
    share = (lost + thresholds.prior_lost * (1 + np.sqrt(lost))) / (sent + 1)
    share = np.where(unconfirmed, params.BACKGROUND_LOSS, np.minimum(share, 1))
    weakest = -row_maxima(rows, np.where(unconfirmed, -np.inf, -sent))
    informative = np.minimum(counts.sent[silent], params.MAX_LOST_PER_ANSWER * weakest)
    chance = np.maximum(row_maxima(rows, share), thresholds.prior_lost / 10)
    evidence = run_evidence(informative, chance)

    by_column, arcs = np.where(unconfirmed, evidence @ rows, 0), flows.graph.arc_count
    by_column[:arcs] = per_arc(link_sums(by_column[:arcs]))  # a cut takes both directions
    blamed = unconfirmed & (by_column >= thresholds.outage)
    walks = [row_of(rows, int(at)) for at in np.flatnonzero(evidence >= params.WEAK_EVIDENCE)]
    failures = smallest_failure_sets([set(walk[blamed[walk]].tolist()) for walk in walks], arcs)
    unexplained = (evidence >= thresholds.outage) & (rows @ unconfirmed == 0)
    return Outage(failures, tuple(np.flatnonzero(silent)[unexplained].tolist()))
