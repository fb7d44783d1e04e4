"""Adaptive probing: choose the flows that get extra probes to resolve an uncertain verdict."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Indices, Sparse, flags_at, link_sums, row_of
from eldm.inference.linear.excess import Excess
from eldm.inference.linear.flows import FlowSet
from eldm.inference.linear.system import System
from eldm.inference.localization.causes import Cause
from eldm.inference.online.hysteresis import AlarmState
from eldm.inference.online.streams import Streams
from eldm.inference.verdict.evidence import Verdict
from eldm.topologies.arcs import FORWARD

MAX_PRIORITY_FLOWS = 12
"""The limit for each monitor. At 200 extra probes a second, each flow gets five in 0.3 s."""
_MAX_CONTROLS = 6
"""The most control flows for one link. With one monitor, a round trip needs at most four flows."""
_MAX_FLOWS_PER_SUSPECT = 3
"""The most flows for one suspect: enough to tell it from the links before and after it."""


class ProbePriorities:
    """Ranks flows for extra probes.

    A suspect flow is probed together with its controls: the flows from which the same link's
    round trip is computed.
    """

    def __init__(self, flows: FlowSet, rows: Indices) -> None:
        """`rows` has the positions of the flows whose round trips are used to measure links."""
        self._flows, self._rows = flows, rows
        self._unsettled: list[int] = []
        self.has_unlocated_change = False
        """Whether a change of delay has been seen, and has not yet been located."""
        self._suspected: list[int] = []
        self._watched: list[int] = []
        """One flow over each proven cause, so that its size and its end are soon known."""
        self._losing: Flags = np.zeros(len(flows), bool)
        """The flows that cross a proven cause of loss."""
        self._cut: Flags = np.zeros(len(flows), bool)
        """The flows that cross a link which is blamed for an outage."""
        self._explained: Flags = np.zeros(len(flows), bool)
        """The flows that cross a suspected or proven cause."""

    @cached_property
    def _system(self) -> System:
        return self._flows.system(self._rows)

    @cached_property
    def _independent(self) -> Indices:
        return self._rows[self._system.independent]

    @property
    def _total_budget(self) -> int:
        return MAX_PRIORITY_FLOWS * max(len(self._flows.calibrations), 1)

    def note_minima(
        self, excess: Excess | None, alarms: AlarmState, moved: Flags, stepped: Flags
    ) -> None:
        """Note the links whose minimum RTT the last judgement could not settle.

        `moved` flags the links that seem slower than their reported round trip. Only the links
        whose flows have lately `stepped` count, since uneven probing blurs the others' means.
        """
        independent, most = self._independent, self._total_budget
        alarmed = alarms.delays.congested >= Verdict.TIED
        waiting = alarms.held[FORWARD] & (moved | link_sums(alarmed)) & self._system.identified
        awaited = (
            [x for link, x in excess.awaited.items() if stepped[link]][:most] if excess else []
        )
        groups = [
            *(independent[x].tolist() for x in awaited),
            *map(self._of_link, np.flatnonzero(waiting & stepped)[:most]),
        ]
        self._unsettled = list(chain(*groups))
        self.has_unlocated_change = bool(groups)

    def note_causes(self, queues: Sequence[Cause], losses: Sequence[Cause]) -> None:
        """Note the causes of late and of lost probes. Call this after `note_minima`."""
        flows, most = self._flows, self._total_budget
        lossy = [cause.columns[0] for cause in losses if cause.proven]
        self._losing = flows.matrix @ flags_at(lossy, flows.matrix.shape[1]) > 0

        causes = sorted((*queues, *losses), key=lambda cause: -cause.evidence)
        self._suspected, self._watched = [], []
        self._explained = np.zeros(len(flows), bool)
        for cause in causes[:most]:
            crossing = [row_of(flows.by_column, column) for column in cause.columns]
            self._explained[crossing[0]] = True
            if cause.proven and cause.inseparable:
                self._watched.append(int(crossing[0][0]))
                continue
            # Two tied links are told apart by a flow that crosses only one of them. The links with
            # the fewest flows come first, since the others are soon ruled out by regular probes.
            differing = (np.setxor1d(crossing[0], own) for own in sorted(crossing[1:], key=len))
            informative = [int(own[0]) for own in (crossing[0], *differing) if len(own)]
            informative += self._controls(informative[0])
            self._suspected += [*dict.fromkeys(informative)][:_MAX_FLOWS_PER_SUSPECT]
            self._suspected += [] if cause in queues else self._calibration(informative[0])
            self.has_unlocated_change |= cause in queues and cause.evidence >= params.LIVE.isolation

    @property
    def has_suspects(self) -> bool:
        """Whether some cause is neither proven nor ruled out."""
        return bool(self._suspected)

    def is_outage_likely(self, streams: Streams) -> bool:
        """Return whether a flow has gone silent, and no proven loss explains that."""
        return bool((streams.silent & ~self._losing).any())

    def note_outage(self, blamed: Collection[int]) -> None:
        """Note the columns that the last judgement blamed for an outage."""
        self._cut = self._flows.crossing(sorted(blamed))

    def is_outage_new(self, streams: Streams) -> bool:
        """Return whether a flow has gone silent, and neither loss nor a located cut explains it."""
        return bool((streams.silent & ~self._losing & ~self._cut).any())

    def flows(self, streams: Streams) -> list[int]:
        """Return the flows for extra probes, the most urgent first, and then the shortest."""
        lost = streams.history.last_sent > streams.history.last_answered
        unexplained = ~self._explained | (lost & (streams.anomaly_run > 2))
        runs = np.flatnonzero(unexplained & (streams.anomaly_run > 1))
        wanted = chain(
            # An IOAM link, which has no source, is settled sooner than the loops that cross it.
            (flow for flow in runs.tolist() if not self._flows.flows[flow].source),
            self._unsettled,
            self._with_controls(runs, lost),
            self._suspected,
            self._watched,
            self._with_controls(np.flatnonzero(unexplained & (streams.recent_anomalies > 1)), lost),
            np.flatnonzero(unexplained & (streams.recent_anomalies > 0)).tolist(),
        )
        return self.within_budget(wanted)

    def within_budget(self, wanted: Iterable[int]) -> list[int]:
        """Keep each monitor's first few flows. IOAM links have no monitor, and share one limit."""
        chosen: dict[int, None] = {}
        taken: Counter[str] = Counter()
        for flow in islice(wanted, 20 * self._total_budget):
            source = self._flows.flows[flow].source
            budget = MAX_PRIORITY_FLOWS if source else self._total_budget
            if flow not in chosen and taken[source] < budget:
                chosen[flow] = None
                taken[source] += 1
        return list(chosen)

    def _of_link(self, link: int) -> list[int]:
        """Return the flows from which a link's round trip is computed, longest first."""
        flows = self._independent[row_of(self._system.round_trips, link)]
        return list(np.sort(flows)[::-1][:_MAX_CONTROLS].tolist())

    @cached_property
    def _link_of(self) -> dict[int, int]:
        """For each flow, an identifiable link in whose round trip it has a positive weight."""
        if not len(self._rows):
            return {}
        entries: Sparse = self._system.round_trips.tocoo()
        adds = (entries.data > 0) & self._system.identified[entries.row]
        flows = self._independent[entries.col[adds]]
        return dict(zip(flows.tolist(), entries.row[adds].tolist()))

    def _with_controls(self, flows: Indices, lost: Flags) -> Iterator[int]:
        """Yield each flow, its controls, and its calibration flow if its last probe was lost."""
        for flow in map(int, flows):
            yield flow
            yield from self._controls(flow)
            yield from self._calibration(flow) if lost[flow] else ()

    def _controls(self, flow: int) -> list[int]:
        """Return the flows that measure the same link as this one, if it measures any."""
        return self._of_link(self._link_of[flow]) if flow in self._link_of else []

    def _calibration(self, flow: int) -> list[int]:
        """Return the calibration flow of this flow's monitor, which reveals rate limiting."""
        own = self._flows.calibrations.get(self._flows.walks[flow][-1])
        return [] if own is None else [own]
