"""The course of one open incident: how its kind, its place and its figures follow its fault."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from eldm.incidents.faults import Fault
from eldm.incidents.model import Incident, Kind
from eldm.inference.report import LinkReport

CLEAR_S = 90.0
"""An incident ends once its fault has been seen to be gone for this long. So a fault that comes
back every minute is one incident."""

_OUTAGE_S = 15.0
"""An outage of this length makes an incident `down`, whatever it has been so far."""
_SWITCH_S = 5.0
"""A switch is dead once its links have been down this long. A cut link may be tied with the next
one for 4 s, which looks the same."""
_MEMORY_S = 300.0
"""The time constant with which earlier kinds of fault lose their weight."""
_NOTABLE_S = 3.0
"""A kind of fault that is seen for less than this is only a step towards a verdict."""
_MONITOR_S = 10.0
"""The same for the service's own troubles. It has shorter ones whenever it starts."""
_LONG_ABSENCE_S = 3600.0
_OUTAGES = (Kind.DOWN, Kind.FLAPPING)


class Course:
    """An open incident, with the counts that decide how it changes. Times are in seconds."""

    def __init__(self, incident: Incident, *, is_restored: bool = False) -> None:
        self.incident = incident
        self.arcs: tuple[int, ...] = ()
        self.cut_off: tuple[int, ...] = ()
        self.suspects: set[int] = set()
        """Every link that has been among the incident's."""
        self.described: object = None
        """All that the incident's summary was last written from."""
        self.age_s = math.inf if is_restored else 0.0
        self.unseen_s = 0.0
        """The time since the fault was last seen, without the times when nothing was measured."""
        self.clear_s = 0.0
        """How much of that time has shown the fault to be gone."""
        self.is_unconfirmed = is_restored
        """Whether only an earlier run of the service has seen the fault."""
        self.is_shift = not is_restored or incident.kinds in ((), (Kind.CONGESTION,))
        """Whether a flat step in delay can be all that the incident has been."""
        self._weights = {incident.kind: min(incident.fault_s, _MEMORY_S)}
        self._seconds: dict[object, float] = defaultdict(float)
        self._outage_s = self._since_outage_s = self._switch_s = 0.0

    def is_dormant(self, now: float) -> bool:
        """Say whether the service was away for so long that the fault may well have ended."""
        return self.is_unconfirmed and now - self.incident.last_seen > _LONG_ABSENCE_S

    def is_like(self, fault: Fault) -> bool:
        """Say whether a fault is of the incident's kind. All kinds of outage count as one."""
        kinds = {self.incident.kind, fault.kind}
        return len(kinds) == 1 or kinds <= {*_OUTAGES, Kind.SWITCH_DOWN}

    def see(self, fault: Fault, reports: Sequence[LinkReport], now: float, step_s: float) -> None:
        """Record that the fault is present, as it has been for the last `step_s`."""
        old = self.incident
        self.unseen_s = self.clear_s = 0.0
        self.is_unconfirmed = False
        kind = self._next_kind(fault, step_s)
        self._seconds[fault.kind] += step_s
        least_s = _MONITOR_S if fault.problem else _NOTABLE_S
        notable = [fault.kind] if self._seconds[fault.kind] >= least_s and not fault.switch else []
        own = [reports[arc] for arc in fault.arcs] if not fault.switch else []
        self._seconds["queue"] += step_s * any(x.cause != "shift" for x in own)
        self.is_shift &= self._seconds["queue"] < CLEAR_S / 3
        excess_ms = (x.round_trip_excess_ms if x.excess_ms is None else x.excess_ms for x in own)
        self.incident = replace(
            old,
            kind=kind,
            kinds=tuple(dict.fromkeys((*old.kinds, *notable))),
            switch=fault.switch if kind is Kind.SWITCH_DOWN else old.switch,
            last_seen=max(now, old.start) if not fault.is_held else old.last_seen,
            fault_s=old.fault_s + step_s * (not fault.is_held),
            peak_excess_ms=_greatest(old.peak_excess_ms, *excess_ms),
            peak_loss=_greatest(old.peak_loss, *(x.loss for x in own)),
        )

    def _next_kind(self, fault: Fault, step_s: float) -> Kind:
        """Return the kind that has lately prevailed. A change takes twice the present kind's time.

        Each change of kind is another alert, so a fault that wavers must not cause one.
        """
        kind, is_outage = self.incident.kind, fault.kind in _OUTAGES
        self._switch_s = (self._switch_s + step_s) * bool(fault.switch)
        if Kind.SWITCH_DOWN in (kind, fault.kind) or self._switch_s >= _SWITCH_S:
            return Kind.SWITCH_DOWN
        self._outage_s = (self._outage_s + step_s) * is_outage
        self._since_outage_s = (self._since_outage_s + step_s) * (not is_outage)
        fading = math.exp(-step_s / _MEMORY_S)
        self._weights = weights = {x: weight * fading for x, weight in self._weights.items()}
        weights[fault.kind] = weights.get(fault.kind, 0) + step_s
        if self._since_outage_s >= CLEAR_S:
            weights |= dict.fromkeys(_OUTAGES, 0.0)
        if is_outage and Kind.FLAPPING in (kind, fault.kind):
            weights[Kind.FLAPPING] = weights.get(Kind.FLAPPING, 0) + weights.pop(Kind.DOWN, 0)
            return Kind.FLAPPING
        if self._outage_s >= _OUTAGE_S:
            weights[Kind.DOWN] = _MEMORY_S
            return Kind.DOWN
        return fault.kind if weights[fault.kind] > 2 * weights.get(kind, 0) else kind

    def miss(self, step_s: float, *, is_clear: bool) -> None:
        """Record that the fault is not seen. `is_clear` says whether it would have been."""
        self.unseen_s += step_s
        self.clear_s += step_s * is_clear
        self._since_outage_s += step_s * is_clear
        self._outage_s = self._switch_s = 0.0


def _greatest(*values: float | None) -> float | None:
    return max((value for value in values if value is not None), default=None)
