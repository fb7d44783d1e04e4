"""Turns located loss and outages into each arc's loss ratio, and its lossy and down verdicts.

An *arc* is one direction of a link. A *column* of the routing matrix is an arc or, after the last
arc, a monitor's access link. Columns are *tied* if the probes cannot tell which is at fault.
"""

from collections.abc import Sequence

import numpy as np

from eldm.inference.arrays import ratio, row_maxima, row_of
from eldm.inference.linear.flows import FlowSet
from eldm.inference.localization.causes import Cause, Located
from eldm.inference.localization.loss import LossCounts, Outage
from eldm.inference.rates import Counts
from eldm.inference.verdict.evidence import Delivery, Verdict


def verdict_of(cause: Cause, size: float, threshold: float, arc_count: int) -> Verdict:
    """Return the verdict for a cause's arcs. A cause that may be an access link blames no arc.

    `size` is the cause's loss ratio or delay, in the unit of `threshold`.
    """
    if size < threshold / 2 or max(cause.columns) >= arc_count:
        return Verdict.NO
    if size < threshold or not cause.proven:
        return Verdict.UNSURE
    return Verdict.YES if len(cause.columns) == 1 else Verdict.TIED


def delivery_evidence(
    flows: FlowSet, lost: LossCounts, loss: Located, outage: Outage, loss_threshold: float
) -> Delivery:
    """Return each arc's loss and verdicts."""
    arcs, counts = flows.graph.arc_count, _fullest(flows, lost, loss)
    found, is_losing = Delivery.blank(arcs), counts.affected > 0
    is_clean = (counts.sent > 0) & ~is_losing
    explained = flows.crossing([cause.columns[0] for cause in loss.causes if cause.proven])
    is_clear = (flows.by_column @ is_clean > 0) & (flows.by_column @ (is_losing & ~explained) == 0)
    found.loss[is_clear[:arcs]] = 0
    pooled = Counts(flows.by_column @ counts.sent, flows.by_column @ counts.affected).upper_bound()
    least = -row_maxima(flows.by_column, -counts.upper_bound())
    found.loss_high[:] = np.minimum(pooled, least)[:arcs]

    # Loss on every hop is a cause too, which may be on any arc that no clean flow clears.
    suspects = np.flatnonzero(((flows.by_column @ is_losing > 0) & ~is_clear)[:arcs]).tolist()
    everywhere = [Cause(tuple(suspects), 0, np.inf, True, True)] if loss.share_per_hop else []
    for cause in (x for x in (*everywhere, *loss.causes[::-1]) if x.columns):
        share = 1 - (1 - cause.share) * (1 - loss.share_per_hop)
        verdict = verdict_of(cause, share, loss_threshold, arcs)
        own = [x for x in cause.columns if x < arcs and found.lossy[x] <= verdict]
        found.lossy[own], found.blamed_loss[own] = verdict, share
        found.loss[own] = share if cause.proven and len(cause.columns) == 1 else np.nan
        _tie(found, flows, cause.columns, own)

    certain, possible = outage.failures.certain, outage.failures.possible
    own = [column for column in possible if column < arcs]
    found.down[own], found.loss[own], found.loss_high[own] = Verdict.TIED, np.nan, 1
    _tie(found, flows, sorted(possible), own)
    for arc in (column for column in certain if column < arcs):
        found.down[arc], found.loss[arc] = Verdict.YES, 1.0
    np.fmax(found.loss_high, found.loss, out=found.loss_high)
    return found


def _tie(found: Delivery, flows: FlowSet, columns: Sequence[int], arcs: Sequence[int]) -> None:
    """Record, on each of these arcs, the names of all the columns that are tied."""
    names = tuple(flows.name(column) for column in sorted(columns))
    for arc in arcs:
        found.tied_with[arc] = names


def _fullest(flows: FlowSet, lost: LossCounts, loss: Located) -> Counts:
    """Return each flow's counts over the span with the most probes, or that of its loss's cause."""
    spans = np.array([(x.sent, x.affected) for x in (*lost.recent, *lost.longer)])
    chosen = spans[:, 0].argmax(axis=0)
    for cause in loss.causes[::-1]:
        flows_over = row_of(flows.by_column, cause.columns[0])
        chosen[flows_over[spans[cause.subwindow, 0, flows_over] > 0]] = cause.subwindow
    # Clean probes from long ago must not dilute a loss that has just begun.
    sent, affected = spans[chosen, :, np.arange(len(chosen))].T
    has_risen = lost.recent[0].evidence_above(np.nan_to_num(ratio(affected, sent))) > 1 / 2
    chosen[has_risen & (chosen >= len(lost.recent))] = 0
    return Counts(*spans[chosen, :, np.arange(len(chosen))].T)
