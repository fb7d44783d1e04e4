"""Saved traces, read as the live detector reads them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eldm.inference.arrays import Floats
from eldm.inference.ioam.cycles import fit_with_cycles, system_with
from eldm.inference.ioam.delay_flows import Timed
from eldm.inference.ioam.directions import Sides
from eldm.inference.ioam.links import StampedLinks
from eldm.inference.linear.baseline import cycles_of
from eldm.inference.linear.fit import Fit
from eldm.inference.linear.minimum_rtt import Floors
from eldm.inference.parameters import LOW_PROBES
from eldm.inference.samples.model import Samples
from eldm.inference.window import Window, window_of
from eldm.planner.model import Flow, Plan
from eldm.topologies.model import Graph


@dataclass(frozen=True)
class Replay:
    """What the traces of some samples give."""

    stamped: StampedLinks
    readings: dict[int, list[tuple[float, float]]]
    """By link, round trips and tilts. A link is left out if most of its tour's probes gave none."""
    end: float
    interval_s: float

    def unread(self) -> list[int]:
        """The links that tours cross, and cannot read."""
        return [link for link in self.stamped.links if link not in self.readings]

    def switch_ms(self, arcs: int, quiet: "Replay | None") -> Floats:
        """Each arc's time in its switch. Whatever that is above the baseline's is a queue."""
        own_ms = self.stamped.switch_ms(arcs)
        own_ms[[2 * link + side for link in self.unread() for side in (0, 1)]] = np.nan
        return np.fmin(own_ms, quiet.stamped.switch_ms(arcs)) + 0 * own_ms if quiet else own_ms

    def window(self, timed: Timed, samples: Samples) -> Window:
        """The readings, and the round trips of the loops."""
        times = [list(samples.rtt_ms.get(flow.id, ())) for flow in timed.flows.flows]
        tilts = [[np.nan] * len(own) for own in times]
        for link, row in timed.rows.items():
            times[row], tilts[row] = map(list, zip(*self.readings[link]))
        return replace(window_of(times), tilt_ms=np.concatenate([[], *tilts]))

    def sides(self, timed: Timed, window: Window, floors: Floors) -> Sides:
        """The directions of the links' queues."""
        links = self.stamped.links
        return Sides(timed.rows, lambda x: links[x].clock.doubt_ms(self.end), window, floors)

    def with_cycles(self, timed: Timed, fit: Fit, floors: Floors) -> Fit:
        """The fit, with the cycles of the links' floors."""
        floors_ms = {link: float(floors.rtt_ms[row]) for link, row in timed.rows.items()}
        steady = self.stamped.steady(floors_ms, self.end, 3 * LOW_PROBES * self.interval_s)
        whole = system_with(fit.system, cycles_of(timed.flows.graph, sorted(steady)))
        return fit_with_cycles(fit, whole, self.stamped, steady, self.end)


def replay(
    graph: Graph,
    flows: Sequence[Flow],
    samples: Samples,
    baseline: tuple[Samples, Floats] | None = None,
) -> Replay:
    """A baseline gives the links' quiet round trips, and if it came first, their clocks."""
    stamped, readings = StampedLinks(), defaultdict(list)
    earlier, quiet_ms = baseline or (None, None)
    stamped.follow(graph, flows)
    stamped.set_baseline(quiet_ms)
    times: list[float] = []
    gaps_s = [0.0]
    for tour in (flow for flow in flows if flow.stamps):
        traces = sorted(samples.traces.get(tour.id, ()), key=lambda trace: trace.sent_at)
        before = earlier.traces.get(tour.id, ()) if earlier and traces else ()
        for trace in sorted(before, key=lambda trace: trace.sent_at):
            if trace.sent_at < traces[0].sent_at:
                list(stamped.read(tour, trace))
        for trace in traces:
            for link, round_trip_ms, tilt_ms in stamped.read(tour, trace):
                readings[link].append((round_trip_ms, tilt_ms))
        times += [trace.sent_at for trace in traces[-1:]]
        gaps_s += [float(np.median(np.diff([x.sent_at for x in traces])))] if traces[1:] else []
    enough = {
        link: own
        for link, own in sorted(readings.items())
        if 3 * len(own) >= len(samples.traces[stamped.tour_of[link].id])
    }
    return Replay(stamped, enough, max(times, default=0), max(gaps_s))


def needs_reserve(plan: Plan, samples: Samples) -> bool:
    """Whether a round of a plan's tours has left something to the loops of its reserve."""
    if not plan.reserve:
        return False
    lost = any(time is None for times in samples.rtt_ms.values() for time in times)
    return lost or bool(replay(plan.topology.graph, plan.flows, samples).unread())
