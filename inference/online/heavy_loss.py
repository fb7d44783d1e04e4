"""Finds the flows that have begun to lose most of their probes, and when they began.

Light loss adds up along a path, however much of a window it covers. Heavy loss does not: a flow
that crosses a link twice cannot lose twice 85%. So a window that reaches back before the start of
heavy loss fits no true answer, and the clean probes from before it have to go.
"""

from typing import NamedTuple

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Floats, Indices
from eldm.inference.online.history import History
from eldm.inference.rates import Counts, cusum

_LIGHT, _HEAVY = params.HEAVY_LOSS / 3, 2 * params.HEAVY_LOSS
"""The two loss ratios that are compared. An observed `params.HEAVY_LOSS` favours neither."""
_LOOK_BACK = 256
"""The most probes of a flow that are searched. With all the extra probes, they take 2.5 s."""
_LEAST_REPLY_RUNS = 2
"""Heavy loss is interrupted by replies at least this often. An outage is not."""
_CLEAN_PROBES = 16
"""A start needs this many probes before it. Heavy loss seldom pauses for so long."""


class HeavyLoss(NamedTuple):
    """The flows with heavy loss, and when it began on each, or minus infinity if long ago."""

    flows: Indices
    since: Floats


def find_heavy_loss(history: History, flows: Indices) -> HeavyLoss:
    """Search these flows with a CUSUM test. Silent ones count only if another has heavy loss."""
    sent_at, rtt_ms = history.latest(flows, min(_LOOK_BACK, history.sent_at.shape[1]))
    is_sent, position = np.isfinite(sent_at), np.arange(sent_at.shape[1])
    lost = is_sent & np.isnan(rtt_ms)
    newest_first = Counts(is_sent[:, ::-1] * 1.0, lost[:, ::-1] * 1.0)
    age, evidence = cusum(newest_first, _HEAVY, against=_LIGHT)
    start, rows, has_risen = (
        position[-1] - age,
        np.arange(len(flows)),
        evidence >= params.LIVE.outage,
    )

    between = (position >= start[:, None]) & (sent_at <= history.last_answered[flows, None])
    reply_runs = (between[:, 1:] & lost[:, :-1] & ~lost[:, 1:]).sum(axis=1)
    has_lasted = history.last_answered[flows] - sent_at[rows, start] >= params.RECUR_S / 2
    is_most = (between & lost).sum(axis=1) >= np.maximum(
        between.sum(axis=1) / 2, params.SILENT_RUNS[0]
    )
    has_risen &= (has_risen & is_most & has_lasted & (reply_runs >= _LEAST_REPLY_RUNS)).any()
    is_new = (is_sent & (position < start[:, None])).sum(axis=1) >= _CLEAN_PROBES
    return HeavyLoss(flows[has_risen], np.where(is_new, sent_at[rows, start], -np.inf)[has_risen])
