"""What recovery flows show about links that have failed: dead, lossy, or working again. No I/O."""

import math
from collections import deque
from collections.abc import Collection, Mapping

from eldm.inference.parameters import BOUND_SIGMAS, MIN_PROBES, SILENT_RUNS
from eldm.monitoring.liveness.links import Loss, Reachability
from eldm.planner.model import Flow
from eldm.topologies.arcs import link_of
from eldm.topologies.model import Graph

_KEPT = 300
"""The most results that a loss ratio rests on. They take a minute."""
_CLEAN_RUN = 3
"""This many replies, with no loss since the first, show a mended link. Flap dampening then needs
five more, so a link that loses 60% passes for mended once in 1,500 failures."""
_WORKING, _FAILING = 0.8, 0.5
"""The two shares of probes passing between which the CUSUM test decides."""
_PROOF = 10.0
"""The log-likelihood ratio that changes a verdict. It takes 22 replies in a row."""
_LEAST_LOST = 3
"""The fewest losses between replies that show a lossy link."""


class RecoveryProbes:
    """The verdict on one recovery flow, which follows each of its results.

    The verdict is None at first, and then CARRIED, BLOCKED, LOSSY or UNCONFIRMED.
    """

    def __init__(self) -> None:
        self.verdict: Reachability | None = None
        self.elsewhere = 1.0
        """The share of probes that the working links on the flow's path let through."""
        self._results: deque[bool] = deque(maxlen=_KEPT)
        """Whether each probe came back, from the first reply after the last outage."""
        self._silence, self._evidence = 0, 0.0

    @property
    def loss(self) -> Loss:
        """The loss that the working links do not account for, with its Wilson upper bound."""
        count, squared = len(self._results), BOUND_SIGMAS**2
        passed = sum(self._results) / count
        spread = math.sqrt(squared * (passed * (1 - passed) + squared / (4 * count)) / count)
        least = (passed + squared / (2 * count) - spread) / (1 + squared / count)
        return Loss(max(1 - passed / self.elsewhere, 0), 1 - least)

    def add(self, is_reply: bool) -> None:
        """Take the result of one probe."""
        self._silence = 0 if is_reply else self._silence + 1
        if is_reply or self._results:
            self._results.append(is_reply)
        good, bad = _WORKING * self.elsewhere, _FAILING * self.elsewhere
        gain = math.log(good / bad if is_reply else (1 - good) / (1 - bad))
        self._evidence = min(max(self._evidence + gain, 0), _PROOF)
        self.verdict = self._decide()

    def _decide(self) -> Reachability | None:
        results, replies = self._results, sum(self._results)
        before = len(results) - self._silence
        # A silence is an outage only if it is too long for the share of probes that had passed.
        surprise = -self._silence * math.log1p(-(replies - 1) / (before + 1)) if replies else _PROOF
        if surprise >= _PROOF and self._silence >= (SILENT_RUNS[0] if replies else MIN_PROBES):
            results.clear()
            self._evidence = 0
            return Reachability.BLOCKED
        if not replies:
            return None
        if self._evidence >= _PROOF or replies == len(results) >= _CLEAN_RUN:
            while not all(results):  # a later failure is to be judged without these losses
                results.popleft()
            return Reachability.CARRIED
        is_lossy = before - replies >= _LEAST_LOST and replies < _WORKING * self.elsewhere * before
        if is_lossy or self.verdict is Reachability.LOSSY:
            return Reachability.LOSSY
        is_trusted = self.verdict is Reachability.CARRIED and self._evidence >= _PROOF / 2
        return Reachability.CARRIED if is_trusted else Reachability.UNCONFIRMED


def locate(
    graph: Graph,
    failed_arcs: Collection[int],
    verdicts: Mapping[Flow, Reachability],
) -> dict[int, tuple[Reachability, Flow]]:
    """Say what the flows' verdicts show about each failed arc, and which flow shows it."""
    passed = (flow for flow, verdict in verdicts.items() if verdict is Reachability.CARRIED)
    carried = {arc: flow for flow in passed for arc in flow.arcs(graph) if arc in failed_arcs}
    either_way = {
        Reachability.BLOCKED: Reachability.SUSPECT,
        Reachability.LOSSY: Reachability.LOSSY_EITHER_WAY,
    }
    found: dict[int, tuple[Reachability, Flow]] = {}
    for flow, verdict in verdicts.items():
        suspects = {arc for arc in flow.arcs(graph) if arc in failed_arcs} - carried.keys()
        if len({link_of(arc) for arc in suspects}) != 1:
            continue  # the probes may have been lost on another failed link
        if len(suspects) == 1:
            found |= dict.fromkeys(suspects, (verdict, flow))
        else:
            found = dict.fromkeys(suspects, (either_way.get(verdict, verdict), flow)) | found
    return found | {arc: (Reachability.CARRIED, flow) for arc, flow in carried.items()}
