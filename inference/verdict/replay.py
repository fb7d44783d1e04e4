"""Saved traces, read as the live detector reads them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Floats
from eldm.inference.ioam.cycles import fit_with_cycles, system_with
from eldm.inference.ioam.delay_flows import DelayFlows
from eldm.inference.ioam.directions import QueueDirections
from eldm.inference.ioam.links import IoamLinks
from eldm.inference.linear.fit import Fit
from eldm.inference.linear.loops import fundamental_cycles
from eldm.inference.linear.minimum_rtt import Minima
from eldm.inference.samples.model import Samples
from eldm.inference.window import Window, window_of
from eldm.planner.model import Flow, Plan
from eldm.topologies.arcs import arcs_of
from eldm.topologies.model import Graph


@dataclass(frozen=True)
class Replay:
    """What the traces of some samples give."""

    ioam: IoamLinks
    readings: dict[int, list[tuple[float, float]]]
    """By link, round trips and tilts. A link is left out if most of its tour's probes gave none."""
    end: float
    interval_s: float

    def unread(self) -> list[int]:
        """The links that tours cross, and cannot read."""
        return [link for link in self.ioam.links if link not in self.readings]

    def switch_ms(self, arcs: int, quiet: "Replay | None") -> Floats:
        """Each arc's time in its switch. Whatever that is above the baseline's is a queue."""
        own_ms = self.ioam.switch_ms(arcs)
        own_ms[[arc for link in self.unread() for arc in arcs_of(link)]] = np.nan
        return np.fmin(own_ms, quiet.ioam.switch_ms(arcs)) + 0 * own_ms if quiet else own_ms

    def window(self, delay_flows: DelayFlows, samples: Samples) -> Window:
        """The readings, and the round trips of the loops."""
        times = [list(samples.rtt_ms.get(flow.id, ())) for flow in delay_flows.flows.flows]
        asymmetries = [[np.nan] * len(own) for own in times]
        for link, row in delay_flows.rows.items():
            times[row], asymmetries[row] = map(list, zip(*self.readings[link]))
        return replace(window_of(times), asymmetry_ms=np.concatenate([[], *asymmetries]))

    def directions(
        self, delay_flows: DelayFlows, window: Window, minima: Minima
    ) -> QueueDirections:
        """The directions of the links' queues."""
        links = self.ioam.links
        return QueueDirections(
            delay_flows.rows, lambda x: links[x].clock.uncertainty_ms(self.end), window, minima
        )

    def with_cycles(self, delay_flows: DelayFlows, fit: Fit, minima: Minima) -> Fit:
        """The fit, with the cycles of the links' floors."""
        minima_ms = {link: float(minima.rtt_ms[row]) for link, row in delay_flows.rows.items()}
        steady = self.ioam.steady(minima_ms, self.end, 3 * params.MIN_PROBES * self.interval_s)
        whole = system_with(fit.system, fundamental_cycles(delay_flows.flows.graph, sorted(steady)))
        return fit_with_cycles(fit, whole, self.ioam, steady, self.end)


def replay(
    graph: Graph,
    flows: Sequence[Flow],
    samples: Samples,
    baseline: tuple[Samples, Floats] | None = None,
) -> Replay:
    """A baseline gives the links' quiet round trips, and if it came first, their clocks."""
    ioam, readings = IoamLinks(), defaultdict(list)
    earlier, quiet_ms = baseline or (None, None)
    ioam.follow(graph, flows)
    ioam.set_baseline(quiet_ms)
    times: list[float] = []
    gaps_s = [0.0]
    for tour in (flow for flow in flows if flow.stamps):
        traces = sorted(samples.traces.get(tour.id, ()), key=lambda trace: trace.sent_at)
        before = earlier.traces.get(tour.id, ()) if earlier and traces else ()
        for trace in sorted(before, key=lambda trace: trace.sent_at):
            if trace.sent_at < traces[0].sent_at:
                list(ioam.read(tour, trace))
        for trace in traces:
            for link, round_trip_ms, asymmetry_ms in ioam.read(tour, trace):
                readings[link].append((round_trip_ms, asymmetry_ms))
        times += [trace.sent_at for trace in traces[-1:]]
        gaps_s += [float(np.median(np.diff([x.sent_at for x in traces])))] if traces[1:] else []
    enough = {
        link: own
        for link, own in sorted(readings.items())
        if 3 * len(own) >= len(samples.traces[ioam.tour_of[link].id])
    }
    return Replay(ioam, enough, max(times, default=0), max(gaps_s))


def needs_diagnostic_flows(plan: Plan, samples: Samples) -> bool:
    """Whether a round of a plan's tours has left something to the loops of its reserve."""
    if not plan.reserve:
        return False
    lost = any(time is None for times in samples.rtt_ms.values() for time in times)
    return lost or bool(replay(plan.topology.graph, plan.flows, samples).unread())
