"""The baseline: each link's delay on a quiet network, learned from the probes themselves.

It is stored as a set of loops with their quiet delays, so it outlives any one plan: a new flow over
known links is a linear combination of the stored loops. The baseline falls when a link becomes
faster. It rises only for a link that the caller accepts, so a queue stays reported however long it
lasts.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eldm.common.errors import InputError
from eldm.common.values import as_integer, as_list, as_mapping, as_number, required
from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, flags_at, incidence, per_arc
from eldm.inference.linear.excess import Excess
from eldm.inference.linear.fit import Fit
from eldm.inference.linear.loops import fundamental_cycles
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
    """Learns the quiet delays of what one system measures, starting from the loops in `known`."""

    def __init__(
        self,
        topology: Topology,
        system: System,
        threshold_ms: float,
        known: tuple[QuietLoop, ...] = (),
        earlier: "Baseline | None" = None,
    ) -> None:
        """If `known` is from the `earlier` baseline, of the same links, its fit is reused."""
        self._topology, self._threshold_ms = topology, threshold_ms
        self._links = np.flatnonzero(system.identified)
        self._loops = _loops_of(system)
        """The round trip of each link in `_links`, and then the loops that add to those."""
        self._matrix = incidence(self._loops, topology.graph.arc_count)
        self._known: tuple[QuietLoop, ...] | None = known
        self._hops: list[tuple[Hop, ...]] = []
        """The hops of the loops whose delays `fit` has."""
        self._stored: Indices = np.zeros(0, np.intp)
        """The positions in `_loops` of those that were last stored."""
        self._leading = self._stored
        """The independent ones among those. Their delays are the first entries of `fit`."""
        self.fit: Fit | None = None
        """The fit of the quiet delays, or None until at least one loop has a baseline."""
        self._quiet_ms, self._variance = np.full((2, len(self._loops)), np.nan)
        if earlier and earlier.fit and earlier._known is known and earlier._is_of(topology):
            self._hops = earlier._hops
            self._set(earlier.fit)
            self._known = known
        else:
            self._adopt(known)

    def _is_of(self, topology: Topology) -> bool:
        return (self._topology.switches, self._topology.links) == (
            topology.switches,
            topology.links,
        )

    @property
    def known(self) -> tuple[QuietLoop, ...]:
        """The baseline as loops, to store or to start another from."""
        if self._known is None:
            assert self.fit
            values = self.fit.rtt_ms.tolist(), self.fit.covariance.tolist()
            self._known = tuple(map(QuietLoop, self._hops, *values))
        return self._known

    @property
    def complete(self) -> bool:
        """Whether every loop of the plan has a baseline."""
        return not np.isnan(self._quiet_ms).any()

    @property
    def is_vague(self) -> bool:
        """Whether some loop's baseline is missing, or has an error that could change a verdict."""
        return not (self._variance <= params.SHARPER_FACTOR * self._harmless_variance).all()

    @property
    def _harmless_variance(self) -> float:
        return (params.NEGLIGIBLE_SHARE * self._threshold_ms / params.SIGMAS) ** 2

    def accept(self, links: Flags, now: Fit, excess: Excess) -> None:
        """Make the present minimum round trips of these links their baseline.

        Where a change has no known direction, half goes on each. The cycles over the link then get
        an error that large, until they are measured again.
        """
        change_ms = np.where(links, excess.change_ms, 0)
        is_placed = per_arc(change_ms > 0) & ~excess.undecided
        by_arc_ms = np.where(is_placed, excess.middle_ms, per_arc(change_ms / 2))
        lopsided = self._matrix[:, FORWARD] - self._matrix[:, BACKWARD]
        variance = self._variance + lopsided.power(2) @ (~is_placed[FORWARD] * change_ms / 2) ** 2
        own = np.flatnonzero(links[self._links])
        variance[own] = now.round_trips[1][self._links[own]]

        by_hop = dict(zip(self._topology.graph.hops, by_arc_ms.tolist()))
        moved_ms = (sum(by_hop.get(hop, 0) for hop in hops) for hops in self._hops)
        assert self.fit
        self.fit = Fit(self.fit.system, self.fit.rtt_ms + list(moved_ms), self.fit.covariance)
        self._known = None
        self._store(self._quiet_ms + self._matrix @ by_arc_ms, variance)

    def observe(self, now: Fit, excess: Excess | None) -> None:
        """Learn each loop that is new, lower or more precise in a fit of stable minimum RTTs.

        `excess` compares the links with the present baseline, if there is one.
        """
        rtt_ms, variance = now.walks(self._matrix)
        harmless, count = self._harmless_variance, len(self._links)
        rtt_ms[variance > params.SHARPER_FACTOR * np.maximum(self._variance, harmless)] = np.nan
        is_sharper = self._variance > params.SHARPER_FACTOR * np.maximum(variance, harmless)
        is_better = (is_sharper | np.isnan(self._quiet_ms)) & ~np.isnan(rtt_ms)
        margin_ms = params.SIGMAS * np.sqrt(np.maximum(variance, harmless))
        has_risen = rtt_ms > self._quiet_ms + margin_ms + params.SIGMAS * np.sqrt(self._variance)
        is_better[:count] &= ~has_risen[:count]
        is_better[:count] |= (rtt_ms < self._quiet_ms - margin_ms)[:count]
        is_better[count:] |= (rtt_ms < self._quiet_ms - margin_ms - self._threshold_ms)[count:]

        # A longer loop is learned without the excess on its links, which must then be known.
        by_arc_ms = np.zeros(self._matrix.shape[1])
        learned = per_arc(flags_at(self._links[is_better[:count]], len(by_arc_ms) // 2))
        if excess and self.fit:
            has_baseline = ~np.isnan(self.fit.round_trips[0][: len(excess.change_ms)])
            unknown = excess.undecided | per_arc(excess.faster)
            by_arc_ms = np.where(unknown, np.nan, excess.middle_ms)
            by_arc_ms[learned | ~per_arc(has_baseline)] = 0
        rtt_ms[count:] -= (self._matrix @ by_arc_ms)[count:]
        is_outdated = self._matrix @ learned > 0
        is_better[count:] |= is_outdated[count:]
        is_better &= ~np.isnan(rtt_ms)
        if is_better.any():
            # A loop over a link that has fallen keeps half the fall for each crossing meanwhile.
            half_ms = np.zeros(len(learned) // 2)
            half_ms[self._links] = np.nan_to_num(is_better * (rtt_ms - self._quiet_ms) / 2)[:count]
            guess_ms = self._quiet_ms + self._matrix @ per_arc(half_ms)
            guess_variance = self._variance + self._matrix @ per_arc(half_ms) ** 2
            self._store(*np.where(is_better, [rtt_ms, variance], [guess_ms, guess_variance]))

    def _store(self, quiet_ms: Floats, variance: Floats) -> None:
        """Give the plan's loops these values, where they are not NaN."""
        graph, known = self._topology.graph, np.flatnonzero(~np.isnan(quiet_ms))
        if self.fit and len(known) and np.array_equal(known, self._stored):
            # The same loops have new values, so their linear system need not be reduced again.
            rtt_ms, variances, own = (
                self.fit.rtt_ms.copy(),
                self.fit.covariance.copy(),
                self._leading,
            )
            rtt_ms[: len(own)], variances[: len(own)] = quiet_ms[own], variance[own]
            self._set(Fit(self.fit.system, rtt_ms, variances))
            return
        fresh = (_quiet_loop(graph, self._loops[at], quiet_ms[at], variance[at]) for at in known)
        kept = self._adopt((*fresh, *self.known))
        self._stored, self._leading = known, known[kept[kept < len(known)]]

    def _adopt(self, loops: tuple[QuietLoop, ...]) -> Indices:
        """Make these loops the baseline, but for any that the loops before it determine.

        Returns the positions of the loops that are kept.
        """
        if not loops:
            return np.zeros(0, np.intp)
        system = _system(self._topology, loops)
        kept = tuple(loops[at] for at in system.independent)
        self._hops = [loop.hops for loop in kept]
        self._set(Fit(system, *np.array([(loop.rtt_ms, loop.variance) for loop in kept]).T))
        self._known = kept
        return system.independent

    def _set(self, fit: Fit) -> None:
        self.fit, self._known = fit, None
        self._quiet_ms, variance = fit.walks(self._matrix)
        self._variance = variance + 0 * self._quiet_ms


def _loops_of(system: System) -> list[list[int]]:
    """Return loops that span all that a system measures: its links, their cycles, and the rest."""
    graph, links = system.graph, np.flatnonzero(system.identified).tolist()
    cycles = list(fundamental_cycles(graph, links))
    measured = system.express(incidence(cycles, graph.arc_count))[1]
    loops = [*map(arcs_of, links), *itertools.compress(cycles, measured)]
    others = [walk for walk in system.loops() if walk]
    if len(loops) >= len(system.independent) - (len(system.walks) - len(others)):
        return loops
    measured = system.express(incidence(others, graph.arc_count))[1]
    return [*loops, *itertools.compress(others, measured)]


def _system(topology: Topology, loops: tuple[QuietLoop, ...]) -> System:
    """Return the loops' linear system, over the topology's links and then any that are gone."""
    present = set(topology.graph.hops)
    gone = {min(hop, hop[::-1]) for loop in loops for hop in loop.hops if hop not in present}
    links = (*topology.links, *(Link(a, b, p, q) for (a, p), (b, q) in sorted(gone)))
    names = [*topology.graph.names, *(name for hop in sorted(gone) for name, _ in hop)]
    graph = replace(topology, switches=tuple(map(Switch, dict.fromkeys(names))), links=links).graph
    arc_of = {hop: arc for arc, hop in enumerate(graph.hops)}
    return System(graph, [[arc_of[hop] for hop in loop.hops] for loop in loops], rooted=False)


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


def with_ports(loops: tuple[QuietLoop, ...], moves: Mapping[Hop, Hop]) -> tuple[QuietLoop, ...]:
    """Return a baseline in which some hops have new ports. A link that had those is forgotten."""
    if not moves:
        return loops
    for taken in sorted(set(moves.values()) - moves.keys()):
        loops = without_link(loops, taken)
    return tuple(replace(x, hops=tuple(moves.get(hop, hop) for hop in x.hops)) for x in loops)


def _quiet_loop(graph: Graph, arcs: list[int], rtt_ms: float, variance: float) -> QuietLoop:
    return QuietLoop(tuple(graph.hops[arc] for arc in arcs), float(rtt_ms), float(variance))


def loop_document(loop: QuietLoop) -> dict[str, Any]:
    """Return one loop of a baseline as JSON data.

    Each step of a loop is a switch, its egress port, and the next switch's ingress port.
    """
    steps = [[switch, port, far_port] for (switch, port), (_, far_port) in loop.hops]
    return {"steps": steps, "rtt_ms": loop.rtt_ms, "variance": loop.variance}


def read_loops(document: object) -> tuple[QuietLoop, ...]:
    """Read a baseline from a list of the JSON data that `loop_document` returns."""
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
