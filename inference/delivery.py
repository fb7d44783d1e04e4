"""What lost probes say about links: the loss rates and the failures, taken together."""

from dataclasses import dataclass

import numpy as np

from eldm.inference.arrays import Floats, Sparse
from eldm.inference.failures import Failures, explain_silence
from eldm.inference.loss import Losses, locate_loss

_PROBES_FOR_DOWN = 3
_BAD_LUCK = 1e-3


@dataclass(frozen=True)
class Delivery:
    """`unexplained` lists silent flows whose links all carried other flows' probes."""

    losses: Losses
    failures: Failures
    unexplained: tuple[int, ...]


def judge_delivery(matrix: Sparse, sent: Floats, received: Floats, arcs: int) -> Delivery:
    """Locate the loss, then explain the silent flows that loss does not account for."""
    live, silent = np.flatnonzero(received > 0), np.flatnonzero((sent > 0) & (received == 0))
    answered = matrix if len(live) == len(sent) else matrix[live]
    losses = locate_loss(answered, sent[live], received[live])
    if not len(silent):
        return Delivery(losses, Failures(frozenset(), frozenset()), ())

    rate = np.nan_to_num(losses.rate)
    for tied_rate, columns in losses.ties:
        rate[columns[0]] = tied_rate
    path_loss = 1 - np.exp(matrix[silent] @ np.log1p(-np.minimum(rate, 0.999)))
    silent = silent[path_loss ** sent[silent] < _BAD_LUCK]

    rows = matrix[silent]
    cleared = answered.sum(axis=0) > 0
    doubted = ~cleared & (rows.T @ sent[silent] >= _PROBES_FOR_DOWN)
    walks = np.split(rows.indices, rows.indptr[1:-1])[: len(silent)]
    suspects = [set(walk[doubted[walk]].tolist()) for walk in walks]
    unexplained = [flow for flow, walk in zip(silent.tolist(), walks) if cleared[walk].all()]
    return Delivery(losses, explain_silence(suspects, arcs), tuple(unexplained))
