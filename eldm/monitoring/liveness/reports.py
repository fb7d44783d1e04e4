"""Turns the liveness of links into their reports, and explains missing LLDP. No I/O."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from eldm.common.errors import some
from eldm.controller.p4info import CPU_PORT
from eldm.inference.report import LinkReport, Status
from eldm.monitoring.liveness.dampening import FlapDampener
from eldm.monitoring.liveness.links import Direction, Failure, KnownLink, Reachability, State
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
    links: Iterable[KnownLink],
    measured: Mapping[Hop, LinkReport],
    switches: Mapping[str, FlapDampener],
) -> Iterator[LinkReport]:
    """Yield a report on each direction. A working link's measured report is passed on as it is."""
    absent, down = {name for name, x in switches.items() if not x.usable}, Status.DOWN.value
    for known in links:
        works = known.works and not (absent and absent & {known.link.a, known.link.b})
        for hop in known.hops:
            report = measured.get(hop)
            if works and report is not None and report.status != down:
                yield report
            else:
                yield _with_liveness(known, hop, report, switches)


def _with_liveness(
    known: KnownLink, hop: Hop, measured: LinkReport | None, switches: Mapping[str, FlapDampener]
) -> LinkReport:
    """Return a direction's measured report, or the one that its liveness puts in its place."""
    link = known.link if hop == known.link.ends else known.link.turned()
    blank = LinkReport(
        *(link.a, link.b, link.a_port, link.b_port),
        from_interface=link.a_interface,
        to_interface=link.b_interface,
        description=link.description,
    )
    for name in (link.a, link.b):
        if not (switch := switches[name]).usable:
            state = "is back, and held out until it stays up" if switch.alive else _ABSENT
            return replace(blank, note=f"the switch {name} {state}")

    own, other = known.hops[hop], known.hops[hop[::-1]]
    if own.failure and own.state not in (State.UP, State.UNVERIFIED):
        tie = measured.note if measured and measured.status == Status.DOWN else None
        return _failed(blank, known, own, own.failure, tie)
    if other.failure and other.state is other.failure.state:
        return replace(blank, note=f"the other direction is {_STATUSES[other.state][0].value}")
    if known.failed:
        return replace(blank, note="it is not known to work, and cannot be checked now")
    if not known.dampener.usable:
        return replace(blank, note=_held_note(known.dampener))
    if measured is None:
        return replace(blank, note="no recent probes")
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
