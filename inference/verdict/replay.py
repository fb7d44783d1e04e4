"""Replays saved IOAM traces through the same code that reads them live."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eldm.common.batches import Traces
from eldm.common.traces import Trace
from eldm.inference import parameters as params
from eldm.inference.arrays import Floats
from eldm.inference.ioam.cycles import fit_with_cycles, system_with
from eldm.inference.ioam.delay_flows import DelayFlows
from eldm.inference.ioam.links import IoamLinks
from eldm.inference.linear.fit import Fit
from eldm.inference.linear.loops import fundamental_cycles
from eldm.inference.linear.minimum_rtt import Minima
from eldm.inference.samples.model import Samples
from eldm.inference.settings import AlarmSettings
from eldm.inference.window import Window, window_of
from eldm.planner.model import Flow, Plan
from eldm.topologies.arcs import arcs_of
from eldm.topologies.model import Graph


@dataclass(frozen=True)
class Replay:
    """The link readings that one round's IOAM traces give."""

    ioam: IoamLinks
    readings: dict[int, list[tuple[float, float]]]
    """Each link's round trips and queueing asymmetries. A link with too few is left out."""
    end: float
    interval_s: float

    def unread(self) -> list[int]:
        """Return the links that IOAM probes crossed without giving enough readings."""
        return [link for link in self.ioam.links.tolist() if link not in self.readings]

    def switch_ms(self, quiet: "Replay | None") -> Floats:
        """Return each arc's time in its switch, capped at the baseline's. More would be a queue."""
        own_ms = self.ioam.switch_ms()
        own_ms[[arc for link in self.unread() for arc in arcs_of(link)]] = np.nan
        return np.fmin(own_ms, quiet.ioam.switch_ms()) + 0 * own_ms if quiet else own_ms

    def window(self, delay_flows: DelayFlows, samples: Samples) -> Window:
        """Return a window of the links' readings and the plain loops' round trips."""
        times = [list(samples.rtt_ms.get(flow.id, ())) for flow in delay_flows.flows.flows]
        asymmetries = [[np.nan] * len(own) for own in times]
        for link in delay_flows.links.tolist():
            row = delay_flows.rows[link]
            times[row], asymmetries[row] = map(list, zip(*self.readings[link]))
        return replace(window_of(times), asymmetry_ms=np.concatenate([[], *asymmetries]))

    def with_cycles(self, delay_flows: DelayFlows, fit: Fit, minima: Minima) -> Fit:
        """Return the fit extended by the cycles of the links that have no queue."""
        links, fresh_s = delay_flows.links, 3 * params.MIN_PROBES * self.interval_s
        steady = self.ioam.steady(links, minima.rtt_ms[delay_flows.rows[links]], self.end, fresh_s)
        cycles = fundamental_cycles(delay_flows.flows.graph, np.flatnonzero(steady).tolist())
        whole = system_with(fit.system, cycles)
        return fit_with_cycles(fit, whole, self.ioam, steady, self.end)


def replay(
    graph: Graph,
    flows: Sequence[Flow],
    samples: Samples,
    settings: AlarmSettings,
    baseline: tuple[Samples, Floats] | None = None,
) -> Replay:
    """Read the traces in a round of samples.

    `baseline` has quiet samples and each link's round trip in them. If those samples are older,
    their traces also give the clock offsets.
    """
    ioam, readings = IoamLinks(settings.empty_ms), defaultdict(list)
    earlier, quiet_ms = baseline or (None, None)
    ioam.follow(graph, flows)
    ioam.set_baseline(quiet_ms)
    times: list[float] = []
    gaps_s = [0.0]
    older: list[tuple[int, Trace]] = []
    newer: list[tuple[int, Trace]] = []
    for at, tour in enumerate(ioam.tours):
        traces = sorted(samples.traces.get(tour.id, ()), key=lambda trace: trace.sent_at)
        before = earlier.traces.get(tour.id, ()) if earlier and traces else ()
        older += [(at, trace) for trace in before if trace.sent_at < traces[0].sent_at]
        newer += [(at, trace) for trace in traces]
        times += [trace.sent_at for trace in traces[-1:]]
        gaps_s += [float(np.median(np.diff([x.sent_at for x in traces])))] if traces[1:] else []
    ioam.read(Traces.of(older))
    for link, _, *reading in zip(*(column.tolist() for column in ioam.read(Traces.of(newer)))):
        readings[link].append((reading[0], reading[1]))
    probes = {link: len(samples.traces[ioam.tours[ioam.tour_of[link]].id]) for link in readings}
    enough = {link: own for link, own in sorted(readings.items()) if 3 * len(own) >= probes[link]}
    return Replay(ioam, enough, max(times, default=0), max(gaps_s))


def needs_diagnostic_flows(plan: Plan, samples: Samples) -> bool:
    """Return whether a round lost IOAM probes or readings, so diagnostic flows should be probed."""
    if not plan.reserve:
        return False
    lost = any(time is None for times in samples.rtt_ms.values() for time in times)
    return lost or bool(replay(plan.topology.graph, plan.flows, samples, AlarmSettings()).unread())
