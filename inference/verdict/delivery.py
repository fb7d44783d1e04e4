"""Turns located loss and outages into each arc's loss ratio, and its lossy and down verdicts.

An *arc* is one direction of a link. A *column* of the routing matrix is an arc or, after the last
arc, a monitor's access link. Columns are *tied* if the probes cannot tell which is at fault.
"""

from collections.abc import Sequence

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Floats, flags_at
from eldm.inference.linear.flows import FlowSet
from eldm.inference.localization.causes import Cause, Located
from eldm.inference.localization.loss import Outage
from eldm.inference.verdict.evidence import Delivery, Verdict
from eldm.inference.window import Counts


def verdict_of(cause: Cause, size: float, threshold: float, arc_count: int) -> Verdict:
    """Return the verdict for a cause's arcs. A cause that may be an access link blames no arc.

    `size` is the cause's loss ratio or delay, in the unit of `threshold`.
    """
    if size < threshold / 2 or max(cause.columns) >= arc_count:
        return Verdict.NO
    if size < threshold or not cause.proven:
        return Verdict.UNSURE
    return Verdict.YES if len(cause.columns) == 1 else Verdict.TIED


def delivery_evidence(flows: FlowSet, counts: Counts, loss: Located, outage: Outage) -> Delivery:
    """Return each arc's loss and verdicts. `counts` has each flow's sent and lost probes."""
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
    """Record, on each of these arcs, the names of all the columns that are tied."""
    names = tuple(flows.name(column) for column in sorted(columns))
    for column in columns:
        if column < flows.graph.arc_count:
            found.tied_with[column] = names


def _unblamed_loss(flows: FlowSet, counts: Counts, loss: Located) -> Floats:
    """Return the background loss of each column.

    It is NaN where a flow lost a few unexplained probes, and no flow without loss clears the
    column.
    """
    answered = counts.affected < counts.sent
    share = np.where(flows.by_column @ answered > 0, loss.share_per_hop, np.nan)
    if not loss.share_per_hop and counts.affected.any():
        explained = flags_at([cause.columns[0] for cause in loss.causes], len(share))
        unexplained = answered & (counts.affected > 0) & (flows.matrix @ explained == 0)
        clean = answered & (counts.affected == 0)
        share[(flows.by_column @ unexplained > 0) & (flows.by_column @ clean == 0)] = np.nan
    return share
