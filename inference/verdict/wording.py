"""Turns verdicts and figures into link reports and notes. No verdict is decided here."""

from collections.abc import Iterator, Sequence

import numpy as np

from eldm.common.errors import counted, some
from eldm.inference.arrays import Floats, link_sums, per_arc
from eldm.inference.figures import FIGURES
from eldm.inference.ioam.links import IoamLinks
from eldm.inference.linear.flows import FlowSet
from eldm.inference.link_table import LinkTable
from eldm.inference.report import Status
from eldm.inference.verdict.delays import less_switch_time
from eldm.inference.verdict.evidence import Delays, Delivery, Remark, Verdict, decide
from eldm.inference.verdict.judgement import Judgement, Measurement
from eldm.topologies.arcs import forward_arc
from eldm.topologies.model import Topology
from eldm.topologies.routers import ioam_advice

_UNPLACED = "probes over it are delayed, and it is not yet known on which link"
_REMARKS = {
    Remark.NO_BASELINE: "no baseline",
    Remark.IMPOSSIBLE: "its flows imply a negative delay, so one is wrong",
    Remark.TOO_NOISY: "too noisy to compare with the baseline",
    Remark.BEHIND_A_QUEUE: "its flows cross a queue, so these are the baseline's figures",
    Remark.NO_DIRECTION: "direction unknown: the link's round trip is up {:.1f} ms",
    Remark.SHARE_UNKNOWN: "its share of the link's +{:.1f} ms is unknown",
    Remark.UNPLACED: _UNPLACED,
    Remark.UNDETERMINED: _UNPLACED,
}


class IoamNote(str):
    """A note about missing IOAM timestamps. `eldm doctor` lists such notes separately."""


def link_reports(
    blank: LinkTable,
    delays: Delays,
    delivery: Delivery,
    age_s: Floats | None = None,
    switch_ms: Floats | None = None,
) -> LinkTable:
    """Return the report on every arc. `blank` is the table that has only the arcs' names."""
    if switch_ms is not None:
        delays = less_switch_time(delays, switch_ms)
    statuses, ambiguous = decide(delays, delivery)
    troubled = (statuses != Status.OK.value) & (statuses != Status.UNIDENTIFIED.value)
    unknown = np.isnan(delays.round_trip_ms)
    both_ms = per_arc(link_sums(delays.excess_ms))
    is_unsplit = np.isin(delays.remark, (Remark.NO_DIRECTION, Remark.SHARE_UNKNOWN))
    figures = vars(delays) | {
        "round_trip_excess_ms": np.where(
            np.isnan(both_ms) & is_unsplit, delays.link_excess_ms, both_ms
        ),
        "loss": np.where(unknown & ~troubled, np.nan, delivery.loss),
        "loss_high": np.where(unknown & ~troubled, np.nan, delivery.loss_high),
        "age_s": np.where(unknown, np.nan, np.nan if age_s is None else age_s),
        "switch_ms": np.where(unknown, np.nan, np.nan if switch_ms is None else switch_ms),
    }
    wait_ms = delays.round_trip_ms - delays.min_round_trip_ms
    has_risen = wait_ms < delays.link_excess_ms / 2
    is_shift = has_risen & (delays.is_queue == 0) & (delivery.lossy < Verdict.TIED)
    causes = np.where(is_shift, "shift", "queue").astype(object)
    causes[statuses != Status.CONGESTED.value] = None
    notes = np.full(len(blank), None)
    for arc in np.flatnonzero(troubled | (delays.remark != Remark.NONE)).tolist():
        notes[arc] = _note(arc, Status(statuses[arc]), bool(ambiguous[arc]), delays, delivery)
    return blank.with_columns(
        status=statuses,
        ambiguous=ambiguous,
        note=notes,
        cause=causes,
        **{figure.name: figures[figure.name] for figure in FIGURES},
    )


def _note(arc: int, status: Status, tied: bool, delays: Delays, delivery: Delivery) -> str | None:
    """Return the note that explains one arc's status, if it needs one."""
    if status is Status.DOWN:
        return f"not all need be down, of {some(delivery.tied_with[arc])}" if tied else None
    if status is Status.LOSSY:
        where = f"on one or more of {some(delivery.tied_with[arc] or ())}"
        return f"{delivery.blamed_loss[arc]:.1%} loss, {where}" if tied else None
    remark = Remark(delays.remark[arc])
    if status is Status.CONGESTED and not np.isnan(delays.queue_ms[arc]):
        queue = f"a queue of {delays.queue_ms[arc]:.1f} ms on average"
        if tied and delays.tied_with[arc]:
            return f"{queue}, on one or more of {some(delays.tied_with[arc])}"
        if not tied and remark is not Remark.SHARE_UNKNOWN:
            share = delays.late_share[arc]
            return queue if np.isnan(share) else f"{queue}; {share:.0%} of probes wait in it"
    return _REMARKS[remark].format(delays.link_excess_ms[arc]) if remark else None


def contradictions(flows: FlowSet, now: Measurement) -> tuple[tuple[str, ...], ...]:
    """Return the groups of flows that contradict the rest, as flow ids."""
    return tuple(
        tuple(flows.flows[now.live[flow]].id for flow in group) for group in now.fit.contradictions
    )


def notes(
    flows: FlowSet, judgement: Judgement, shown: Delays, groups: Sequence[Sequence[str]]
) -> Iterator[str]:
    """Yield the notes that belong to no single arc. `shown` has the reported delays."""
    if (excess := judgement.excess) and excess.faster.any():
        faster = [flows.name(forward_arc(x)) for x in np.flatnonzero(excess.faster).tolist()]
        yield f"{counted(len(faster), 'link')} faster than the baseline ({some(faster)})"
    if names := [flows.name(x) for x in np.flatnonzero(shown.remark >= Remark.UNPLACED).tolist()]:
        yield f"delay is seen and not yet placed; it may be on {some(names)}"
    if len(slow := judgement.unplaced_ms):
        yield (
            f"{counted(len(slow), 'flow')} slower than the baseline, by up to "
            f"{slow.max():.1f} ms that no identified link accounts for"
        )
    for group in groups:
        yield (
            f"flow {group[0]} contradicts the rest, and was set aside"
            if len(group) == 1
            else f"one of the flows {some(group, 8)} is wrong; the error bars allow for any of them"
        )
    unexplained = [flows.flows[flow] for flow in judgement.outage.unexplained]
    if silent := [flow.id for flow in unexplained if not flow.stamps]:
        yield f"silent, though other flows cross all their links: {some(silent)}"
    if tours := [flow.id for flow in unexplained if flow.stamps]:
        yield IoamNote(
            f"probes that ask for timestamps ({some(tours)}) are lost where plain ones pass, so "
            "something on their way drops hop-by-hop options"
        )


def unplaced_loss(flows: FlowSet, found: Delivery, shown: Delivery) -> Iterator[str]:
    """Yield a note on any loss that is proven, and is not shown while its place is in doubt."""
    waiting = (found.lossy == Verdict.TIED) & (shown.lossy < Verdict.TIED) & (shown.down == 0)
    if names := [flows.name(arc) for arc in np.flatnonzero(waiting).tolist()]:
        yield f"loss is seen and not yet placed; it may be on {some(names)}"


def ioam_notes(network: Topology, links: Sequence[int], ioam: IoamLinks) -> Iterator[str]:
    """Yield a note on the links whose IOAM timestamps are unusable, if there are any."""
    if links:
        switches, names = ioam.untrusted(), [network.graph.label(forward_arc(x)) for x in links]
        cause = f"those of {some(switches)} are missing or make no sense"
        yield IoamNote(
            f"{some(names)} cannot be read from timestamps, since "
            f"{cause if switches else 'too few come back whole'}; loops stand in, where there are "
            f"any{ioam_advice(network) if switches else ''}"
        )
