"""Turns the liveness of links into their reports, and explains missing LLDP. No I/O."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from eldm.common.errors import some
from eldm.controller.p4info import CPU_PORT
from eldm.inference.link_table import LinkTable
from eldm.inference.report import LinkReport, Status
from eldm.monitoring.liveness.dampening import FlapDampener
from eldm.monitoring.liveness.known_links import KnownLinks
from eldm.monitoring.liveness.links import Direction, Failure, KnownLink, Reachability, State
from eldm.topologies.arcs import arcs_of, link_of
from eldm.topologies.model import Hop

_ABSENT = "is out of reach, or has no suitable program"
_STATUSES = {
    State.DOWN: (Status.DOWN, False),
    State.MAYBE_DOWN: (Status.DOWN, True),
    State.LOSSY: (Status.LOSSY, False),
    State.MAYBE_LOSSY: (Status.LOSSY, True),
}
"""The status that each kind of failure is reported with, and whether it is ambiguous."""


def link_reports(
    links: KnownLinks,
    measured: Sequence[LinkReport],
    hops: Sequence[Hop],
    unusable: Mapping[str, FlapDampener],
) -> LinkTable:
    """Return a report on each direction. A working link's measured report is passed on as it is.

    `hops` has the ends of each `measured` direction, and `unusable` the switches out of use.
    """
    table, rows = links.unmeasured, links.rows_in(hops) if hops else np.full(2 * len(links.all), -1)
    if len(found := np.flatnonzero(rows >= 0)):
        table = table.with_rows(found, LinkTable.of(measured).among(rows[found]))
    doubtful = links.at_switches(unusable)
    doubtful.update(map(link_of, np.flatnonzero(table.has_status(Status.DOWN)).tolist()))
    doubtful.update(at for at, known in links.unsteady().items() if not known.works)
    arcs = np.array([arc for link in doubtful for arc in arcs_of(link)], np.intp)
    if not len(arcs):
        return table
    reports = (
        _with_liveness(links.all[link_of(arc)], links.graph.hops[arc], report, unusable)
        for arc, report in zip(arcs.tolist(), table.among(arcs))
    )
    return table.with_rows(arcs, reports)


def _with_liveness(
    known: KnownLink, hop: Hop, measured: LinkReport, unusable: Mapping[str, FlapDampener]
) -> LinkReport:
    """Return a direction's measured report, or the one that its liveness puts in its place."""
    blank = measured.without_figures("no recent probes")
    for name, _ in hop:
        if switch := unusable.get(name):
            state = "is back, and held out until it stays up" if switch.alive else _ABSENT
            return replace(blank, note=f"the switch {name} {state}")

    own, other = known.hops[hop], known.hops[hop[::-1]]
    if own.failure and own.state not in (State.UP, State.UNVERIFIED):
        tie = measured.note if measured.status == Status.DOWN else None
        return _failed(blank, known, own, own.failure, tie)
    if other.failure and other.state is other.failure.state:
        return replace(blank, note=f"the other direction is {_STATUSES[other.state][0].value}")
    if known.failed:
        return replace(blank, note="it is not known to work, and cannot be checked now")
    if not known.dampener.usable:
        return replace(blank, note=_held_note(known.dampener))
    # LLDP, a recovery flow, or heavy loss on the way contradicts the measurement.
    if measured.status == Status.DOWN:
        return replace(blank, note="its flows were silent, which another link may explain")
    if own.quiet and own.reachability and not measured.note:
        return replace(measured, note="probes cross it, and LLDP does not")
    return measured


def _failed(
    blank: LinkReport, known: KnownLink, own: Direction, failure: Failure, tie: str | None
) -> LinkReport:
    """Return the report on a direction that has failed. It keeps that status while it is held."""
    status, ambiguous = _STATUSES[failure.state]
    report = replace(blank, status=status.value, ambiguous=ambiguous)
    if own.state is State.HELD:
        return replace(report, note=_held_note(known.dampener))
    note = failure.note
    if known.is_withdrawn and own.reachability is not Reachability.BLOCKED:
        pass  # no probe shows what this direction loses
    elif own.state is State.DOWN and own.reachability is not Reachability.UNCONFIRMED:
        report = replace(report, loss=1.0, loss_high=1.0)
    elif own.state is State.MAYBE_DOWN:
        note = tie or note
    elif own.state is State.LOSSY and own.loss:
        report = replace(report, loss=own.loss.ratio, loss_high=own.loss.high)
    elif own.state is State.MAYBE_LOSSY and own.loss:
        report = replace(report, loss_high=own.loss.high)
        note = f"{own.loss.ratio:.0%} loss, in this direction or the other; {note}"
    return replace(report, note=note + "; it is flapping" * known.dampener.is_flapping)


def _held_note(dampener: FlapDampener) -> str:
    start = "it is flapping: up for now" if dampener.is_flapping else "back up"
    return f"{start}, and held out until it stays up for {math.ceil(dampener.wait_s)} s"


def missing_lldp(
    links: Sequence[KnownLink], heard_by_hosts: Collection[str], *, probed: bool
) -> Iterator[str]:
    """Yield the likely causes of missing LLDP. If `probed`, only for links that carry probes."""
    silent, talking = [], set(heard_by_hosts)
    for known in links:
        directions = known.directions
        if any(known.hears(direction) for direction in directions):
            talking |= {known.link.a, known.link.b}
        carried = all(x.reachability is Reachability.CARRIED and not x.lost for x in directions)
        if known.receives_lldp and any(x.quiet for x in directions) and (carried or not probed):
            silent.append(known.link)

    count: dict[str, int] = defaultdict(int)
    for link in silent:
        count[link.a] += 1
        count[link.b] += 1
    # One silent link says little of its switch: the fault may as well lie along the link.
    mute = {name for name, links in count.items() if name not in talking and links > 1}
    if mute:
        yield (
            f"no LLDP goes in or out of {some(sorted(mute), 8)}: most likely BMv2 was started "
            f"without --cpu-port {CPU_PORT}. Listed links are measured all the same"
        )
    rest = [link for link in silent if link.a not in mute and link.b not in mute]
    if rest:
        names = some([f"{x.a}:{x.a_port}-{x.b}:{x.b_port}" for x in rest], 8)
        cause = "a bridge on the way that does not forward it, as Linux's do not"
        if lonely := sorted({name for x in rest for name in (x.a, x.b)} - talking):
            cause += f", or {some(lonely)} started without --cpu-port {CPU_PORT}"
        start = "carries probes but no LLDP" if probed else "carries no LLDP: it is cut, or else"
        yield f"{names} {start}{'; the likely cause is' if probed else ' there is'} {cause}"
