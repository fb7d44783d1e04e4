"""What lost probes say of each arc: how many it loses, and whether it is down."""

from collections.abc import Sequence, Set
from dataclasses import dataclass, field

import numpy as np

from eldm.inference.arrays import Floats, ratio, row_maxima, row_of
from eldm.inference.linear.flows import FlowSet
from eldm.inference.localization.causes import LOST, Cause, Located, locate
from eldm.inference.localization.failures import Failures, explain_silence
from eldm.inference.parameters import LOSSY_FROM, STRAY_LOSS, Caution
from eldm.inference.verdict.evidence import Delivery, Sign
from eldm.inference.window import Counts

_TELLING = 3.0
"""The evidence that one flow's silence needs to have a say in which direction is down: 1 in 20."""
_MOST_FOR_EACH_ANSWER = 3
"""Lost probes count only up to this many for each that shows the rest of the path to work."""


@dataclass(frozen=True)
class Silence:
    """The failures that explain the silent flows."""

    failures: Failures = field(default_factory=Failures)
    unexplained: tuple[int, ...] = ()
    """Silent flows whose links all carried other flows' probes."""


def find_loss(
    flows: FlowSet, views: Sequence[Counts], caution: Caution, known: Set[int]
) -> Located:
    """Locate the loss of the flows that answered at all. The silent ones are outages."""
    heard = [view.marked < view.sent - 1e-9 for view in views]
    views = [Counts(view.sent * some, view.marked * some) for view, some in zip(views, heard)]
    return locate(flows.matrix, views, LOST, caution, known)


def find_silence(flows: FlowSet, counts: Counts, caution: Caution) -> Silence:
    """Blame *dark* columns, which no probe crossed, for silence that loss does not account for."""
    silent = (counts.sent > 0) & (counts.marked == counts.sent)
    if not silent.any():
        return Silence()
    sent, lost = (flows.by_column @ (each * ~silent) for each in (counts.sent, counts.marked))
    dark, rows = sent == 0, flows.matrix[np.flatnonzero(silent)]

    # How unlikely each flow's silence is, if all that it meets is the worst of its other links.
    # Leaving the silent flows out makes a link look better than it is, and the more so the worse.
    share = (lost + caution.assumed_lost * (1 + np.sqrt(lost))) / (sent + 1)
    share = np.where(dark, STRAY_LOSS, np.minimum(share, 1))
    weakest = -row_maxima(rows, np.where(dark, -np.inf, -sent))
    telling = np.minimum(counts.sent[silent], _MOST_FOR_EACH_ANSWER * weakest)
    evidence = telling * -np.log(np.maximum(row_maxima(rows, share), caution.assumed_lost / 10))

    by_column, arcs = np.where(dark, evidence @ rows, 0), flows.graph.arc_count
    by_column[:arcs] = np.repeat(by_column[:arcs:2] + by_column[1:arcs:2], 2)  # a cut takes both
    blamed = dark & (by_column >= caution.for_silence)
    walks = [row_of(rows, at) for at in np.flatnonzero(evidence >= _TELLING).tolist()]
    failures = explain_silence([set(walk[blamed[walk]].tolist()) for walk in walks], arcs)
    unexplained = (evidence >= caution.for_silence) & (rows @ dark == 0)
    return Silence(failures, tuple(np.flatnonzero(silent)[unexplained].tolist()))


def sign_of(cause: Cause, size: float, threshold: float, arcs: int) -> Sign:
    """What a cause of this size means for its arcs. One that may be an access link blames none."""
    if size < threshold / 2 or max(cause.columns) >= arcs:
        return Sign.NO
    if size < threshold or not cause.proven:
        return Sign.UNSURE
    return Sign.YES if len(cause.columns) == 1 else Sign.TIED


def delivery_evidence(flows: FlowSet, counts: Counts, loss: Located, silence: Silence) -> Delivery:
    """`counts` are those of the longest view."""
    arcs = flows.graph.arc_count
    found = Delivery.blank(arcs)
    found.loss[:] = _unblamed_loss(flows, counts, loss)[:arcs]
    for cause in loss.causes:
        share = 1 - (1 - cause.share) * (1 - loss.share_a_hop)
        own = [column for column in cause.columns if column < arcs]
        found.lossy[own] = sign_of(cause, share, LOSSY_FROM, arcs)
        found.blamed_loss[own] = share
        found.loss[own] = share if cause.proven and len(cause.columns) == 1 else np.nan
        _tie(found, flows, cause.columns)

    certain, possible = silence.failures.certain, silence.failures.possible
    found.down[[column for column in possible if column < arcs]] = Sign.TIED
    _tie(found, flows, sorted(possible))
    for arc in (column for column in certain if column < arcs):
        found.down[arc], found.loss[arc] = Sign.YES, 1.0
    return found


def _tie(found: Delivery, flows: FlowSet, columns: Sequence[int]) -> None:
    names = tuple(flows.name(column) for column in sorted(columns))
    for column in columns:
        if column < flows.graph.arc_count:
            found.tied_with[column] = names


def _unblamed_loss(flows: FlowSet, counts: Counts, loss: Located) -> Floats:
    """What each hop loses. Unknown where a few probes went astray, and no clean flow clears it."""
    heard = counts.marked < counts.sent
    share = loss.share_a_hop * ratio(*[flows.by_column @ heard] * 2)
    if not loss.share_a_hop and counts.marked.any():
        explained = np.zeros(len(share))
        explained[[cause.columns[0] for cause in loss.causes]] = 1
        stray = heard & (counts.marked > 0) & (flows.matrix @ explained == 0)
        clean = heard & (counts.marked == 0)
        share[(flows.by_column @ stray > 0) & (flows.by_column @ clean == 0)] = np.nan
    return share
