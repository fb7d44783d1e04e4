"""What lost probes say of each arc: how many it loses, and whether it is down."""

from collections.abc import Sequence, Set
from dataclasses import dataclass, field

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Floats, ratio, row_maxima, row_of
from eldm.inference.linear.flows import FlowSet
from eldm.inference.localization.causes import LOST, Cause, Located, locate
from eldm.inference.localization.failures import Failures, smallest_failure_sets
from eldm.inference.verdict.evidence import Delivery, Verdict
from eldm.inference.window import Counts


@dataclass(frozen=True)
class Outage:
    """The failures that explain the silent flows."""

    failures: Failures = field(default_factory=Failures)
    unexplained: tuple[int, ...] = ()
    """Silent flows whose links all carried other flows' probes."""


def find_loss(
    flows: FlowSet,
    subwindows: Sequence[Counts],
    thresholds: params.DecisionThresholds,
    known: Set[int],
) -> Located:
    """Locate the loss of the flows that answered at all. The silent ones are outages."""
    heard = [subwindow.affected < subwindow.sent - 1e-9 for subwindow in subwindows]
    subwindows = [
        Counts(subwindow.sent * some, subwindow.affected * some)
        for subwindow, some in zip(subwindows, heard)
    ]
    return locate(flows.matrix, subwindows, LOST, thresholds, known)


def locate_outage(flows: FlowSet, counts: Counts, thresholds: params.DecisionThresholds) -> Outage:
    """Blame *dark* columns, which no probe crossed, for silence that loss does not account for."""
    silent = (counts.sent > 0) & (counts.affected == counts.sent)
    if not silent.any():
        return Outage()
    sent, lost = (flows.by_column @ (each * ~silent) for each in (counts.sent, counts.affected))
    unconfirmed, rows = sent == 0, flows.matrix[np.flatnonzero(silent)]

    # How unlikely each flow's silence is, if all that it meets is the worst of its other links.
    # Leaving the silent flows out makes a link look better than it is, and the more so the worse.
    share = (lost + thresholds.prior_lost * (1 + np.sqrt(lost))) / (sent + 1)
    share = np.where(unconfirmed, params.BACKGROUND_LOSS, np.minimum(share, 1))
    weakest = -row_maxima(rows, np.where(unconfirmed, -np.inf, -sent))
    informative = np.minimum(counts.sent[silent], params.MAX_LOST_PER_ANSWER * weakest)
    evidence = informative * -np.log(
        np.maximum(row_maxima(rows, share), thresholds.prior_lost / 10)
    )

    by_column, arcs = np.where(unconfirmed, evidence @ rows, 0), flows.graph.arc_count
    by_column[:arcs] = np.repeat(by_column[:arcs:2] + by_column[1:arcs:2], 2)  # a cut takes both
    blamed = unconfirmed & (by_column >= thresholds.outage)
    walks = [
        row_of(rows, at) for at in np.flatnonzero(evidence >= params.INFORMATIVE_SILENCE).tolist()
    ]
    failures = smallest_failure_sets([set(walk[blamed[walk]].tolist()) for walk in walks], arcs)
    unexplained = (evidence >= thresholds.outage) & (rows @ unconfirmed == 0)
    return Outage(failures, tuple(np.flatnonzero(silent)[unexplained].tolist()))


def verdict_of(cause: Cause, size: float, threshold: float, arcs: int) -> Verdict:
    """What a cause of this size means for its arcs. One that may be an access link blames none."""
    if size < threshold / 2 or max(cause.columns) >= arcs:
        return Verdict.NO
    if size < threshold or not cause.proven:
        return Verdict.UNSURE
    return Verdict.YES if len(cause.columns) == 1 else Verdict.TIED


def delivery_evidence(flows: FlowSet, counts: Counts, loss: Located, outage: Outage) -> Delivery:
    """`counts` are those of the longest view."""
    arcs = flows.graph.arc_count
    found = Delivery.blank(arcs)
    found.loss[:] = _unblamed_loss(flows, counts, loss)[:arcs]
    for cause in loss.causes:
        share = 1 - (1 - cause.share) * (1 - loss.share_per_hop)
        own = [column for column in cause.columns if column < arcs]
        found.lossy[own] = verdict_of(cause, share, params.LOSSY_FROM, arcs)
        found.blamed_loss[own] = share
        found.loss[own] = share if cause.proven and len(cause.columns) == 1 else np.nan
        _tie(found, flows, cause.columns)

    certain, possible = outage.failures.certain, outage.failures.possible
    found.down[[column for column in possible if column < arcs]] = Verdict.TIED
    _tie(found, flows, sorted(possible))
    for arc in (column for column in certain if column < arcs):
        found.down[arc], found.loss[arc] = Verdict.YES, 1.0
    return found


def _tie(found: Delivery, flows: FlowSet, columns: Sequence[int]) -> None:
    names = tuple(flows.name(column) for column in sorted(columns))
    for column in columns:
        if column < flows.graph.arc_count:
            found.tied_with[column] = names


def _unblamed_loss(flows: FlowSet, counts: Counts, loss: Located) -> Floats:
    """What each hop loses. Unknown where a few probes went astray, and no clean flow clears it."""
    heard = counts.affected < counts.sent
    share = loss.share_per_hop * ratio(*[flows.by_column @ heard] * 2)
    if not loss.share_per_hop and counts.affected.any():
        explained = np.zeros(len(share))
        explained[[cause.columns[0] for cause in loss.causes]] = 1
        outlier = heard & (counts.affected > 0) & (flows.matrix @ explained == 0)
        clean = heard & (counts.affected == 0)
        share[(flows.by_column @ outlier > 0) & (flows.by_column @ clean == 0)] = np.nan
    return share
