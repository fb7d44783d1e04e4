"""Turns the liveness of links into their reports, and explains missing LLDP. No I/O."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from eldm.common.errors import some
from eldm.controller.p4info import CPU_PORT
from eldm.inference.report import LinkReport, Status
from eldm.monitoring.liveness.dampening import FlapDampener
from eldm.monitoring.liveness.links import Direction, KnownLink, Reachability
from eldm.topologies.model import Hop

_ABSENT = "is out of reach, or has no suitable program"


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
    (source, source_port), (target, target_port) = hop
    blank = LinkReport(source, target, source_port, target_port)
    for name in (source, target):
        if not (switch := switches[name]).usable:
            state = "is back, and held out until it stays up" if switch.alive else _ABSENT
            return replace(blank, note=f"the switch {name} {state}")

    own, other = known.hops[hop], known.hops[hop[::-1]]
    if cause := _failure(own, known.receives_lldp):
        return replace(blank, status=Status.DOWN.value, loss=1.0, loss_high=1.0, note=cause)
    if own.reachability is Reachability.SUSPECT and not (
        other.overdue and _hears(own, known.receives_lldp)
    ):
        tie = measured.note if measured and measured.status == Status.DOWN else None
        note = tie or "no probe returns over it, in this direction or the other"
        return replace(blank, status=Status.DOWN.value, ambiguous=True, note=note)
    if _failure(other, known.receives_lldp) or other.reachability is Reachability.SUSPECT:
        return replace(blank, note="the other direction is down")
    if known.failed:
        return replace(blank, note="it is not known to work, and cannot be checked now")
    if not known.dampener.usable:
        return replace(blank, note="back up, and held out until it stays up")
    if measured is None:
        return replace(blank, note="no recent probes")
    # LLDP, a recovery flow, or heavy loss on the way contradicts the measurement.
    if measured.status == Status.DOWN:
        return replace(blank, note="its flows were silent, which another link may explain")
    if own.quiet and own.reachability and not measured.note:
        return replace(measured, note="probes cross it, and LLDP does not")
    return measured


def _hears(direction: Direction, receives_lldp: bool) -> bool:
    return receives_lldp and direction.expected and not direction.overdue


def _failure(direction: Direction, receives_lldp: bool) -> str | None:
    """Return the evidence that a direction is down, as a note, or None if there is none."""
    if direction.reachability is Reachability.TOO_LARGE:
        return "small probes cross it, and those of --probe-bytes do not: check its MTU"
    if direction.lost and receives_lldp:
        return "no LLDP arrives"
    if direction.reachability is not Reachability.BLOCKED:
        return None
    if _hears(direction, receives_lldp):
        return "LLDP arrives, but no probe returns in time"
    return "no probe crosses it"


def missing_lldp(
    links: Sequence[KnownLink], heard_by_hosts: Collection[str], *, probed: bool
) -> Iterator[str]:
    """Yield the likely causes of missing LLDP. If `probed`, only for links that carry probes."""
    silent, talking = [], set(heard_by_hosts)
    for known in links:
        directions = known.directions
        if any(_hears(direction, known.receives_lldp) for direction in directions):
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
