"""Detects delay and loss on an access link: the cable between a monitor and its own switch."""

import math
from dataclasses import dataclass

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, flags_at
from eldm.inference.linear.flows import FlowSet
from eldm.inference.localization.causes import Located
from eldm.inference.rates import Counts
from eldm.inference.settings import AlarmSettings
from eldm.inference.window import Window


@dataclass(frozen=True)
class AccessTrouble:
    """Delay or loss on a monitor's calibration flow. A figure that is normal is 0."""

    switch: str
    wait_ms: float = 0.0
    loss: float = 0.0
    replies_per_s: float = 0.0
    """The rate of replies over all of the monitor's flows. It is given only for heavy loss."""


class AccessLinks:
    """Watches each monitor's calibration flow: probes that its own switch sends straight back."""

    def __init__(self, settings: AlarmSettings) -> None:
        self._threshold_ms, self._loss_threshold = settings.threshold_ms, settings.loss_threshold
        self._accept_s = settings.accept_shift_s or math.inf
        self._least: dict[str, tuple[float, float]] = {}
        """For each switch, its access link's minimum RTT in ms, and when that was last seen."""
        self._heavy: dict[int, AccessTrouble] = {}
        """The access links with heavy loss, by their column of the routing matrix."""

    def unreliable(self, flows: FlowSet, losses: Window, now: float, recent_s: float) -> Flags:
        """Flag the flows of monitors that lose so many probes that no link can be blamed.

        For example, a host that rate-limits ICMP drops more of a flow that is probed faster. This
        counts the last `recent_s` seconds, and records those monitors for `troubles`.
        """
        assert losses.sent_at is not None
        self._heavy, lost = {}, np.isnan(losses.rtt_ms)
        if not lost.any():
            return np.zeros(len(flows), bool)
        recent = losses.sent_at >= now - recent_s
        sent, missing = losses.total(recent), losses.total(recent & lost)
        is_heavy = Counts(sent, missing).reach(params.ACCESS_TROUBLE_SHARE)
        for column, flow in flows.calibrations.items():
            if is_heavy[flow]:
                replies = float((flows.by_column[[column]] @ (sent - missing))[0]) / recent_s
                share = float(missing[flow] / sent[flow])
                self._heavy[column] = AccessTrouble(flows.flows[flow].path[0], 0, share, replies)
        return np.asarray(flows.matrix @ flags_at(list(self._heavy), flows.matrix.shape[1]) > 0)

    def troubles(
        self, flows: FlowSet, delays: Window, loss: Located, now: float
    ) -> list[AccessTrouble]:
        """Return the access links with delay or loss. `unreliable` must have been called first."""
        found = list(self._heavy.values())
        losing = {c.columns[0]: c.share for c in loss.causes if c.proven and len(c.columns) == 1}
        for column, flow in flows.calibrations.items():
            switch = flows.flows[flow].path[0]
            if losing.get(column, 0) >= self._loss_threshold and column not in self._heavy:
                found.append(AccessTrouble(switch, loss=losing[column]))
            rtt_ms = delays.rtt_ms[delays.span_of(flow)]
            if len(rtt_ms := rtt_ms[~np.isnan(rtt_ms)]):
                least_ms, seen_at = self._least.get(switch, (np.inf, now))
                if now - seen_at > self._accept_s:  # a shift, which any link would accept by now
                    least_ms = np.inf
                if (lowest_ms := float(rtt_ms.min())) < least_ms + self._threshold_ms / 2:
                    least_ms = min(least_ms, lowest_ms)
                    self._least[switch] = least_ms, now
                wait_ms = rtt_ms - least_ms
                late = int((wait_ms > self._threshold_ms).sum())
                min_late = max(params.ACCESS_TROUBLE_SHARE * len(rtt_ms), 2 * params.MIN_PROBES)
                if late >= min_late and wait_ms.mean() >= self._threshold_ms:
                    found.append(AccessTrouble(switch, wait_ms=float(wait_ms.mean())))
        return found
