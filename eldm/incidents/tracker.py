"""Matches each moment's faults to the open incidents, and opens, merges and ends incidents."""

import hashlib
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from eldm.incidents.course import CLEAR_S, Course
from eldm.incidents.faults import Fault, Observation, find_faults
from eldm.incidents.model import Component, Incident, Kind, Maintenance
from eldm.incidents.summaries import summarize
from eldm.inference.online.shifts import PathChange
from eldm.inference.report import Status
from eldm.topologies.arcs import arcs_of, link_of
from eldm.topologies.matching import match_links
from eldm.topologies.model import Link, Topology

_YOUNG_S = 30.0
"""A younger incident may prove to be part of another, and is then dropped from the record."""
_UNMEASURED_S = 3600.0
"""An incident ends after this long without its fault, even if nothing shows that to be gone."""
_SETTLING_S = 5.0
"""A link may still be reported as congested for this long after its shift has been accepted."""
_LONGEST_STEP_S = 5.0
"""The most time that one observation stands for. A pause of the service shows nothing."""
_DORMANT_CLEAR_S = 10.0
"""After a long absence of the service, an incident ends once its link has worked for this long."""
_ENDED_KEPT = 100


@dataclass(frozen=True)
class Coverage:
    """The switches and the links, by number, that are under maintenance now."""

    switches: frozenset[str] = frozenset()
    links: frozenset[int] = frozenset()


class Tracker:
    """Follows a network's incidents. `now` is a Unix time, and `monotonic` measures durations."""

    def __init__(self) -> None:
        self._network = Topology("", (), ())
        self._directions: list[Link] = []
        self._open: list[Course] = []
        self._ended: deque[Incident] = deque(maxlen=_ENDED_KEPT)
        self._shifted: dict[int, tuple[Incident, float]] = {}
        """For each link whose path has just changed: the incident, and when that was recorded."""
        self._updated_at: float | None = None
        self._windows: tuple[Maintenance, ...] | None = None
        self.coverage = Coverage()
        self._changed: dict[str, Incident | None] = {}

    def incidents(self) -> tuple[Incident, ...]:
        """Return the open incidents, and the latest that have ended."""
        return (*(x.incident for x in self._open if _is_shown(x.incident)), *self._ended)

    def owned_links(self) -> frozenset[int]:
        """Return the links that open incidents blame or have cut off, by number."""
        return frozenset(link_of(arc) for x in self._open for arc in (*x.arcs, *x.cut_off))

    def take_changes(self) -> dict[str, Incident | None]:
        """Return each incident that has changed since the last call, or None if it was dropped."""
        changed, self._changed = self._changed, {}
        return changed

    def restore(self, incidents: Iterable[Incident]) -> None:
        """Take up the incidents that an earlier run of the service left open."""
        known = {course.incident.id for course in self._open}
        restored = [Course(x, is_restored=True) for x in incidents if x.id not in known]
        self._open = sorted([*restored, *self._open], key=lambda course: course.incident.start)
        self._place(restored)

    def follow(self, network: Topology) -> None:
        """Move to another version of the network. Incidents stay with their links."""
        self._network, self._windows, self._shifted = network, None, {}
        self._directions = [x for link in network.links for x in (link, link.turned())]
        self._place(self._open)

    def _place(self, courses: Sequence[Course]) -> None:
        """Find the arcs that the links of these incidents have in the present network."""
        old = (x for course in courses for x in (*course.incident.links, *course.incident.cut_off))
        same = match_links(old, self._network.links) if courses else {}
        arc_from = self._network.graph.arc_from
        for course in courses:
            course.arcs, course.cut_off = (
                tuple(arc_from[same[x.ends].ends[0]] for x in links if x.ends in same)
                for links in (course.incident.links, course.incident.cut_off)
            )
            course.suspects, course.described = set(map(link_of, course.arcs)), None

    def maintain(self, windows: Iterable[Maintenance], now: float) -> None:
        """Apply the maintenance windows that hold now. A switch's window covers its links."""
        if (active := tuple(x for x in windows if x.start <= now < x.end)) == self._windows:
            return
        self._windows, graph = active, self._network.graph
        switches = frozenset(x.switch for x in active if x.switch)
        same = match_links((x.link for x in active if x.link), self._network.links)
        arcs = [graph.arc_from[link.ends[0]] for link in same.values()]
        arcs += (
            x for name in switches & graph.index.keys() for x in graph.leaving[graph.index[name]]
        )
        self.coverage = Coverage(switches, frozenset(map(link_of, arcs)))

    def update(self, seen: Observation, now: float, monotonic: float) -> None:
        """Bring the incidents up to date with what the service sees now."""
        last, self._updated_at = self._updated_at, monotonic
        step_s = 0.0 if last is None else min(monotonic - last, _LONGEST_STEP_S)
        self._shifted = {n: x for n, x in self._shifted.items() if monotonic - x[1] < _SETTLING_S}
        before = {course: course.incident for course in self._open}
        waiting: dict[object, list[Course]] = defaultdict(list)
        for course in self._open:
            for key in _keys(course):
                waiting[key].append(course)
        matched: set[Course] = set()
        absorbed: set[Course] = set()
        at_dead_switches: set[int] = set()
        for fault in find_faults(self._network.graph, seen):
            at_dead_switches.update(fault.arcs if fault.switch and not fault.is_held else ())
            found = [x for x in self._candidates(fault, waiting) if x not in matched]
            found = [x for x in found if x.is_like(fault) or not x.is_dormant(now)]
            if not found and self._is_explained(fault):
                continue
            course = found[0] if found else self._start(fault, now)
            matched.add(course)
            absorbed.update(x for x in found[1:] if x.age_s < _YOUNG_S)
            course.see(fault, seen.reports, now, step_s if found else 0)
            self._describe(course, fault)

        for course in list(self._open):
            course.age_s += step_s
            if course in absorbed - matched:
                self._open.remove(course)
                self._changed[course.incident.id] = None
                continue
            if course not in matched and _is_still_down(course, at_dead_switches, seen):
                matched.add(course)
                course.see(Fault(course.incident.kind, course.arcs), seen.reports, now, step_s)
            if course not in matched and (course.incident.component or not seen.is_stale):
                course.miss(step_s, is_clear=self._is_clear(course, seen))
            self._apply_maintenance(course, is_seen=course in matched)
            if self._is_over(course, seen, now):
                self._end(course, course.incident)
            elif course.incident is not before.get(course) and _is_shown(course.incident):
                self._changed[course.incident.id] = course.incident

    def _candidates(self, fault: Fault, waiting: dict[object, list[Course]]) -> list[Course]:
        """Return the open incidents that a fault may continue, with the likeliest first."""
        if fault.problem:
            return waiting.get(fault.problem[:2], [])
        links = dict.fromkeys(map(link_of, (*fault.arcs, *(fault.cut_off if fault.switch else ()))))
        near = dict.fromkeys(course for link in links for course in waiting.get(link, ()))
        if fault.switch:  # an older incident on one of its links has a cause of its own
            young = (course for course in near if course.age_s < _YOUNG_S)
            return [*waiting.get(fault.switch, ()), *sorted(young, key=lambda x: x.incident.start)]
        arcs = set(fault.arcs)
        return sorted(near, key=lambda x: (arcs.isdisjoint(x.arcs), x.incident.start))

    def _is_explained(self, fault: Fault) -> bool:
        """Say whether a fault with no incident of its own is a passing effect of another's."""
        if not fault.may_open or fault.problem or fault.kind is Kind.SWITCH_DOWN:
            return not fault.may_open
        links = set(map(link_of, fault.arcs))
        if fault.kind is Kind.CONGESTION:
            return not links.isdisjoint(self._shifted)
        for course in self._open:
            # A switch's links return one by one, and a tie's other links are cleared by probes.
            is_switch = course.incident.kind is Kind.SWITCH_DOWN and course.unseen_s < _YOUNG_S
            if is_switch and not fault.switch and links <= course.suspects:
                return True
            if fault.ambiguous and course.age_s < _YOUNG_S / 2 and links <= course.suspects:
                return True
        return fault.is_held

    def _start(self, fault: Fault, now: float) -> Course:
        incident = Incident(_new_id(now, fault), fault.kind, now, now, ambiguous=fault.ambiguous)
        links = set(map(link_of, fault.arcs))
        for course in self._open if fault.kind is Kind.DOWN and not fault.switch else ():
            is_switch = course.incident.kind is Kind.SWITCH_DOWN
            if (
                is_switch
                and links <= course.suspects
                and course.unseen_s < _YOUNG_S + _LONGEST_STEP_S
            ):
                incident = replace(incident, start=course.incident.last_seen)  # it never came back
        if problem := fault.problem:
            is_agent, name = problem.component is Component.AGENT, problem.name or None
            place = (None, name) if is_agent else (name, None)
            incident = replace(
                incident, component=problem.component, switch=place[0], agent=place[1]
            )
        self._open.append(course := Course(incident))
        return course

    def _describe(self, course: Course, fault: Fault) -> None:
        """Update an incident's links and summary. A link that is certain stays, despite a tie."""
        old, arcs, ambiguous = course.incident, fault.arcs, fault.ambiguous
        if fault.problem:
            course.incident = replace(old, summary=fault.problem.text)
            return
        blamed = set(map(link_of, arcs))
        own = tuple(arc for arc in course.arcs if link_of(arc) in blamed)
        if fault.switch:
            ambiguous = old.kind is not Kind.SWITCH_DOWN
        elif own and not old.ambiguous:
            arcs, ambiguous = own if ambiguous else tuple(dict.fromkeys((*own, *arcs))), False
        # The first direction labels the alert, so it stays first for as long as it is blamed.
        course.arcs = arcs = tuple(sorted(arcs, key=lambda arc: arc not in course.arcs[:1]))
        course.cut_off = course.cut_off if fault.is_held else fault.cut_off
        course.suspects |= blamed
        links, cut_off = (tuple(self._directions[arc] for arc in x) for x in (arcs, course.cut_off))
        if (described := (links, cut_off, ambiguous, old.kind, old.kinds)) != course.described:
            new = replace(old, links=links, cut_off=cut_off, ambiguous=ambiguous)
            course.incident = replace(new, summary=summarize(new, self._network.graph))
            course.described = described

    def _apply_maintenance(self, course: Course, *, is_seen: bool) -> None:
        """Keep an incident's time at 0 during maintenance, so that it raises no alert."""
        incident, links = course.incident, set(map(link_of, course.arcs))
        is_covered = incident.switch in self.coverage.switches
        if incident.kind is Kind.SWITCH_DOWN:
            is_covered |= bool(links) and links <= self.coverage.links
        else:  # of the links in a tie, the one under maintenance is the likely cause
            is_covered |= not links.isdisjoint(self.coverage.links)
        if is_covered and incident.fault_s:
            course.incident = replace(incident, fault_s=0.0)
        if is_seen and incident.in_maintenance != is_covered:
            course.incident = replace(course.incident, in_maintenance=is_covered)

    def _is_clear(self, course: Course, seen: Observation) -> bool:
        """Say whether an incident's fault would be seen now, if it were there."""
        statuses = [seen.reports[arc].status for arc in course.arcs]
        working = [status not in (Status.UNIDENTIFIED, Status.DOWN) for status in statuses]
        return (
            any(working) if course.incident.kind is Kind.SWITCH_DOWN and working else all(working)
        )

    def _is_over(self, course: Course, seen: Observation, now: float) -> bool:
        if course.is_dormant(now) and course.clear_s >= _DORMANT_CLEAR_S:
            return True
        is_over, incident = course.clear_s >= CLEAR_S, course.incident
        if is_over and course.is_unconfirmed and incident.kind is Kind.LOSS and incident.peak_loss:
            # After a restart, faint loss takes minutes to show again.
            bounds = (seen.reports[arc].loss_high or 1 for arc in course.arcs)
            is_over = max(bounds, default=0) < incident.peak_loss / 2
        return is_over or course.unseen_s >= _UNMEASURED_S

    def _end(self, course: Course, incident: Incident) -> None:
        self._open.remove(course)
        if _is_shown(incident):
            self._record(replace(incident, end=incident.last_seen))

    def _record(self, ended: Incident) -> None:
        kept = (incident for incident in self._ended if incident.id != ended.id)
        self._ended = deque((*kept, ended), _ENDED_KEPT)
        self._changed[ended.id] = ended

    def change_path(self, change: PathChange, now: float, monotonic: float) -> None:
        """Record a move of a link's baseline. It ends the incident that the shift had opened."""
        if (arc := self._network.graph.arc_from.get(change.hop[0])) is None:
            return
        link, before_ms = link_of(arc), change.before_ms
        incident = Incident(_new_id(now, change), Kind.PATH_CHANGE, now, now)
        if link in self._shifted:  # a baseline may take two steps to follow one change
            incident = self._shifted[link][0]
            before_ms = incident.before_ms or before_ms
        for course in list(self._open) if change.after_ms > before_ms else ():
            is_own = set(map(link_of, course.arcs)) == {link}
            if is_own and course.is_shift and course.incident.kind is Kind.CONGESTION:
                self._open.remove(course)
                incident = course.incident
        incident = replace(
            incident,
            kind=Kind.PATH_CHANGE,
            end=now,
            last_seen=now,
            links=tuple(self._directions[x] for x in arcs_of(link)),
            ambiguous=False,
            in_maintenance=link in self.coverage.links,
            before_ms=before_ms,
            after_ms=change.after_ms,
        )
        incident = replace(incident, summary=summarize(incident, self._network.graph))
        self._shifted[link] = incident, monotonic
        self._record(incident)


def _keys(course: Course) -> Iterable[object]:
    """Return what a fault finds an incident by: its component, its switch or its links."""
    incident = course.incident
    if incident.component:
        return [(incident.component, incident.agent or incident.switch or "")]
    return [incident.switch] if incident.switch else set(map(link_of, course.arcs))


def _is_still_down(course: Course, at_dead_switches: set[int], seen: Observation) -> bool:
    """Say whether an outage goes on, though a dead switch's incident now has its links too."""
    if course.incident.kind not in (Kind.DOWN, Kind.FLAPPING):
        return False
    return any(x in at_dead_switches and seen.reports[x].status == Status.DOWN for x in course.arcs)


def _is_shown(incident: Incident) -> bool:
    """Say whether an incident counts yet. A trouble of the service's own must last for a while."""
    return incident.kind is not Kind.MONITOR or Kind.MONITOR in incident.kinds


def _new_id(now: float, cause: object) -> str:
    """Return an id that is unique without a database, and the same in a repeated simulation."""
    return hashlib.sha256(repr((now, cause)).encode()).hexdigest()[:12]
