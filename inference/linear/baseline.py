"""The baseline: each link's delay on a quiet network, learned from the probes themselves.

It is stored as a set of loops with their quiet delays, so it outlives any one plan: a new flow over
known links is a linear combination of the stored loops. The baseline falls when a link becomes
faster, and never rises, so congestion stays reported however long it lasts.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eldm.common.errors import InputError
from eldm.common.values import as_integer, as_list, as_mapping, as_number, required
from eldm.inference import parameters as params
from eldm.inference.arrays import Floats, incidence
from eldm.inference.linear.excess import find_excess
from eldm.inference.linear.fit import Fit, fit_flows
from eldm.inference.linear.loops import LoopFinder, fundamental_cycles
from eldm.inference.linear.system import System
from eldm.topologies.arcs import BACKWARD, FORWARD, arcs_of
from eldm.topologies.model import Graph, Hop, Link, Switch, Topology


@dataclass(frozen=True)
class QuietLoop:
    """A loop, given by the ports at both ends of each hop, and its delay on a quiet network."""

    hops: tuple[Hop, ...]
    rtt_ms: float
    variance: float


class Baseline:
    """Learns the quiet delays of one plan's loops, starting from the loops in `known`."""

    def __init__(
        self,
        topology: Topology,
        loops: list[list[int]],
        threshold_ms: float,
        known: tuple[QuietLoop, ...] = (),
    ) -> None:
        self._topology, self._loops, self._threshold_ms = topology, loops, threshold_ms
        self._matrix = incidence(loops, topology.graph.arc_count + len(topology.switches))
        self.known = known
        self.fit: Fit | None = None
        """The fit of the quiet delays, or None until at least one loop has a baseline."""
        self._quiet_ms, self._variance = np.full((2, len(loops)), np.nan)
        self._adopt(known)

    @property
    def complete(self) -> bool:
        """Whether every loop of the plan has a baseline."""
        return not np.isnan(self._quiet_ms).any()

    def observe(self, now: Fit) -> None:
        """Take a fit of stable minimum RTTs, and learn it if it is new, lower or more precise."""
        rtt_ms, variance = now.walks(self._matrix)
        # Noise below a quarter of the threshold changes no verdict, so it counts as equally
        # precise.
        harmless = (self._threshold_ms / 4 / params.SIGMAS) ** 2
        rtt_ms[variance > params.SHARPER_FACTOR * np.maximum(self._variance, harmless)] = np.nan
        is_better = self._variance > params.SHARPER_FACTOR * np.maximum(variance, harmless)
        faster_ms = self._quiet_ms - self._threshold_ms - params.SIGMAS * np.sqrt(variance)
        is_better |= np.isnan(self._quiet_ms) | (rtt_ms < faster_ms)
        if (is_better & ~np.isnan(rtt_ms)).any() or self._has_faster_link(now):
            self._learn(rtt_ms, variance)

    def _has_faster_link(self, now: Fit) -> bool:
        """Return whether some link's round trip is significantly below its baseline."""
        values, variance = now.round_trips
        margin = np.maximum(params.SIGMAS * np.sqrt(variance), self._threshold_ms / 4)
        return bool(self.fit and (values < self.fit.round_trips[0][: len(values)] - margin).any())

    def _learn(self, rtt_ms: Floats, variance: Floats) -> None:
        """Store each loop's present delay, minus any excess known to be on it, as its baseline."""
        graph = self._topology.graph
        steady = np.flatnonzero(~np.isnan(rtt_ms))
        if not len(steady):
            return
        quiet_ms = rtt_ms
        if self.fit:
            system = System(graph, [self._loops[at] for at in steady])
            now = fit_flows(system, rtt_ms[steady], variance[steady])
            found = find_excess(now, self.fit, LoopFinder(graph), self._threshold_ms)
            excess, arcs = found.middle_ms, self._matrix[:, : graph.arc_count]
            lopsided = abs(arcs[:, FORWARD] - arcs[:, BACKWARD])
            if (lopsided @ found.undecided[FORWARD])[steady].any():
                return  # a guess at the queue's direction must not become the baseline
            quiet_ms = rtt_ms - arcs @ np.nan_to_num(excess)
            unsure = (arcs @ np.isnan(excess) > 0) & ~np.isnan(self._quiet_ms)
            quiet_ms[unsure] = np.minimum(quiet_ms, self._quiet_ms)[unsure]
        fresh = (_quiet_loop(graph, self._loops[at], quiet_ms[at], variance[at]) for at in steady)
        self._adopt((*fresh, *self.known))

    def _adopt(self, loops: tuple[QuietLoop, ...]) -> None:
        """Make these loops the baseline, dropping any that the loops before it determine."""
        if not loops:
            return
        system = _system(self._topology, loops)
        self.known = tuple(loops[at] for at in system.independent)
        rtt_ms, variance = np.array([(loop.rtt_ms, loop.variance) for loop in self.known]).T
        self.fit = Fit(system, rtt_ms, variance)
        self._quiet_ms, variance = self.fit.walks(incidence(self._loops, system.size))
        self._variance = variance + 0 * self._quiet_ms


def _system(topology: Topology, loops: tuple[QuietLoop, ...]) -> System:
    """Return the loops' linear system, over the topology's links and then any that are gone."""
    present = set(topology.graph.hops)
    gone = {min(hop, hop[::-1]) for loop in loops for hop in loop.hops if hop not in present}
    links = (*topology.links, *(Link(a, b, p, q) for (a, p), (b, q) in sorted(gone)))
    names = [*topology.graph.names, *(name for hop in sorted(gone) for name, _ in hop)]
    graph = replace(topology, switches=tuple(map(Switch, dict.fromkeys(names))), links=links).graph
    arc_of = {hop: arc for arc, hop in enumerate(graph.hops)}
    return System(graph, [[arc_of[hop] for hop in loop.hops] for loop in loops])


def without_link(loops: tuple[QuietLoop, ...], link: Hop) -> tuple[QuietLoop, ...]:
    """Return a baseline that has forgotten one link, and keeps all it knew of the others.

    Dropping the loops that cross the link is not enough, since they may be the only loops over the
    links beyond it. Those links get new loops, computed from the old ones.
    """
    clear = tuple(loop for loop in loops if not {link, link[::-1]} & set(loop.hops))
    if len(clear) == len(loops):
        return loops
    system = _system(Topology("", (), ()), loops)
    rtt_ms, variance = np.array([(loop.rtt_ms, loop.variance) for loop in loops]).T
    fit = Fit(system, rtt_ms[system.independent], variance[system.independent])

    graph = system.graph
    kept = [at for at, hop in enumerate(graph.hops[FORWARD]) if hop not in (link, link[::-1])]
    walks = [*map(arcs_of, kept), *fundamental_cycles(graph, kept)]
    values, variances = fit.walks(incidence(walks, system.size))
    derived = (_quiet_loop(graph, *x) for x in zip(walks, values, variances) if not np.isnan(x[1]))
    return (*clear, *derived)


def _quiet_loop(graph: Graph, arcs: list[int], rtt_ms: float, variance: float) -> QuietLoop:
    return QuietLoop(tuple(graph.hops[arc] for arc in arcs), float(rtt_ms), float(variance))


def loops_document(loops: tuple[QuietLoop, ...]) -> list[dict[str, Any]]:
    """Return a baseline as JSON data.

    Each step of a loop is a switch, its egress port, and the next switch's ingress port.
    """
    return [
        {
            "steps": [[switch, port, far_port] for (switch, port), (_, far_port) in loop.hops],
            "rtt_ms": loop.rtt_ms,
            "variance": loop.variance,
        }
        for loop in loops
    ]


def read_loops(document: object) -> tuple[QuietLoop, ...]:
    """Read a baseline from the JSON data that `loops_document` returns."""
    loops = []
    for entry in as_list(document, "the baseline"):
        steps = as_list(required(as_mapping(entry, "a loop"), "steps"), "'steps'")
        if len(steps) < 2 or any(len(as_list(step, "a step")) != 3 for step in steps):
            raise InputError("a loop needs two or more steps, each a switch and two ports")
        hops = tuple(
            ((str(a[0]), as_integer(a[1], "a port")), (str(b[0]), as_integer(a[2], "a port")))
            for a, b in zip(steps, [*steps[1:], steps[0]])
        )
        rtt_ms = as_number(required(entry, "rtt_ms"), "'rtt_ms'", -np.inf)
        loops.append(QuietLoop(hops, rtt_ms, as_number(required(entry, "variance"), "'variance'")))
    return tuple(loops)
