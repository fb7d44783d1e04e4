"""`eldm doctor` for routers. ELDM cannot query them, so it monitors them for a few seconds."""

import ipaddress
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from eldm.agents.client.manager import Manager, addresses_of, can_send
from eldm.common.errors import counted, some
from eldm.inference.report import Status
from eldm.inference.verdict.wording import IoamNote
from eldm.monitoring.allowed import refusals
from eldm.monitoring.backends.routers import RouterBackend
from eldm.monitoring.loop import MonitorLoop, Settings
from eldm.monitoring.state import State
from eldm.operations.checkup import NONE_MEASURED, Finding, advice, fault, good
from eldm.outputs.store import Snapshot, SnapshotStore
from eldm.planner.model import Flow
from eldm.planner.options import PlanOptions
from eldm.planner.steering.base import RouterSteering
from eldm.planner.steering.segments import gateway_arc
from eldm.planner.steering.srv6_plan import SegmentList
from eldm.topologies.arcs import opposite
from eldm.topologies.model import Monitor, Topology

_MIN_S = 3.0
"""The time that the service needs to notice a router that writes no IOAM timestamps."""
_MAX_S = 15.0
"""A probe's first timeout is 5 s, and one fault can hide another for as long again."""


def check_routers(network: Topology, manager: Manager, options: PlanOptions) -> Iterator[Finding]:
    """Check the agents, the routers' filters, the links and IOAM, and yield the findings."""
    steering = options.method.on_routers
    assert steering
    findings = list(_agents(network, manager, options, steering))
    yield from findings
    if not all(finding.present for finding in findings):
        yield advice("probes", "not tried, since not every agent is ready")
        return
    for monitor in network.monitors if options.method.encapsulation is SegmentList else ():
        yield from _filter(network, monitor, manager)
    seen = _watch(network, manager, options)
    yield from (fault("probes", problem) for problem in seen.problems)
    links, graph = seen.report.links, network.graph
    measured = sum(link.round_trip_ms is not None for link in links) // 2
    if measured:
        yield good("links", f"probes cross {measured:,} of {counted(len(network.links), 'link')}")
    else:
        yield fault("links", NONE_MEASURED)
    reasons: dict[str, list[str]] = {}
    for link in links:
        if link.status == Status.UNIDENTIFIED:
            label = graph.label(graph.arc_from[link.source, link.source_port])
            reasons.setdefault(link.note or "no flow measures them", []).append(label)
    yield from (advice("links", f"{some(names, 8)}: {why}") for why, names in reasons.items())
    if unread := [note for note in seen.report.notes if isinstance(note, IoamNote)]:
        yield from (advice("stamps", note) for note in unread)
    elif measured and options.method.uses_ioam:
        yield good("stamps", "they come back from every router that the tours cross")


def _agents(
    network: Topology, manager: Manager, options: PlanOptions, steering: RouterSteering
) -> Iterator[Finding]:
    if not network.agents:
        yield fault("agents", "the file lists none; add each `eldm agent`'s address to `agents`")
    descriptions, errors = manager.describe()
    listed = {monitor.address for monitor in network.monitors}
    for agent in network.agents:
        name, own = f"agent {agent}", descriptions.get(agent)
        if own is None:
            yield fault(name, f"{errors[agent]}; check that `eldm agent` runs, and its --listen")
            continue
        addresses = addresses_of(own) if any(network.labels) else own.ipv6_addresses
        allowed = (*own.allowed, *own.allowed_labels)
        barred = refusals(network, steering, allowed, range(network.graph.arc_count))
        if not addresses:
            yield fault(name, "its interface has no IPv6 address, or it is too old for routers")
        elif not (shared := [x for x in addresses if x in listed]):
            yield fault(name, f"no monitor in the file has its address, {some(addresses)}")
        elif not can_send(own, options.method.encapsulation):
            yield fault(name, f"it is too old for {options.method.encapsulation.name}")
        elif refused := next(barred, None):
            yield fault(
                name,
                f"it may not probe {refused[1]}; correct that, or start it with "
                f"{steering.allow_flag} {steering.needed_allowance(network)}",
            )
        elif "mtu" in options.method.own_options and own.max_probe_bytes < options.mtu:
            yield fault(name, f"its MTU is {own.max_probe_bytes}; pass that as --mtu")
        else:
            yield good(name, f"it probes from {shared[0]}")
    served = {address for own in descriptions.values() for address in addresses_of(own)}
    for monitor in network.monitors if not errors else ():
        if monitor.address not in served:
            yield fault(f"monitor {monitor.switch}", "none of the `agents` has its address")


def _filter(network: Topology, monitor: Monitor, manager: Manager) -> Iterator[Finding]:
    """Check that a monitor's router has the packet filter that docs/routers.md recommends.

    That filter drops a host's probe for an address that the router has on another link.
    """
    name, graph = f"monitor {monitor.switch}", network.graph
    pairs = (
        [ipaddress.IPv6Address(network.sids[x]).packed for x in (opposite(arc), arc)]
        for arc in graph.leaving[graph.index[monitor.switch]]
        if network.sids[arc] and opposite(arc) != gateway_arc(network, monitor.switch)
    )
    # With End.X SIDs, each router has its own prefix, and there is no such address to try.
    own = next((near for near, far in pairs if near[:8] == far[:8]), None)
    if not own or network.csid_blocks:
        return
    segments = own + ipaddress.IPv6Address(monitor.address).packed
    path = SegmentList(segments, via=own)
    flow = Flow("filter", (monitor.switch,), (), str(monitor.address), encapsulation=path)
    # A probe that passes meets one router fewer than it has segments, which counts as a detour.
    if manager.round([flow], interval_ms=50, probes=3, timeout_ms=500).events["detour"]:
        yield advice(
            name,
            f"{monitor.switch} lacks the filter of the manual's routers.md, or is not its router. "
            "The filter keeps outsiders out, and shows up mistakes in the file",
        )


def _watch(network: Topology, manager: Manager, options: PlanOptions) -> Snapshot:
    """Monitor until all is well or time runs out, and return the last snapshot.

    A note on timestamps gets the whole time too, since its cause shows only after its effect.
    """
    store, began = SnapshotStore(network.name), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        settings = Settings(state=Path(folder, "state.json"), planning=options)
        loop = MonitorLoop(network, RouterBackend(network), manager, store, settings, State())
        with loop.running():
            while (waited_s := time.monotonic() - began) < _MAX_S:
                seen = store.current()
                is_whole = all(link.round_trip_ms is not None for link in seen.report.links)
                is_stamped = not any(isinstance(note, IoamNote) for note in seen.report.notes)
                if waited_s >= _MIN_S and is_whole and is_stamped and not seen.problems:
                    break
                loop.round()
    return store.current()
