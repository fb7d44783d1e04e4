"""Places monitors: exactly, by set cover, on small networks, and heuristically on large ones.

A set of monitors is judged by the longest loop of its optimal basis. Reaching every link is not
enough: a long cycle that is no sum of shorter ones must also fit in one loop.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from eldm.common.errors import InputError, counted
from eldm.planner.model import MAX_HOPS
from eldm.planner.placement.completion import completing_loops
from eldm.planner.placement.distances import LoopLengths
from eldm.planner.routes.basis import new_loops, select_basis
from eldm.planner.routes.selection import Route, Selection
from eldm.planner.span import Span
from eldm.topologies.model import Graph

EXACT_UP_TO = 30_000
"""The largest product of candidates and links for which placement is solved exactly."""
_MAX_CUT_ROUNDS = 100


class _TooHard(Exception):
    """The exact search used up its rounds without an answer."""


@dataclass(frozen=True)
class Placement:
    """The switches chosen for monitors, and whether the choice is proven optimal."""

    monitors: list[int]
    exact: bool


class Placer:
    """Finds the best places for a number of monitors, or the fewest monitors for a loop length."""

    def __init__(self, graph: Graph, candidates: Collection[int], targets: Collection[int]) -> None:
        self._graph = graph
        self._targets = targets
        self._lengths = LoopLengths(graph, candidates, targets)
        self._small = len(self._lengths.candidates) * self._lengths.links <= EXACT_UP_TO
        if not self._lengths.links:
            raise InputError("no link is connected to any of the --candidates")
        self.centres = self._lengths.centres()
        """The best single monitor for each connected component."""

    def best(self, count: int) -> Placement:
        """Place `count` monitors so that the longest loop is as short as possible."""
        lengths = self._lengths
        if count > len(lengths.candidates):
            raise InputError(
                f"--place {count}, but only {len(lengths.candidates):,} can be monitors"
            )
        if count < len(self.centres):
            raise InputError(
                f"--place {count} is too few: each of {len(self.centres)} components needs one"
            )
        monitors, exact = self._heuristic(count), self._small
        try:
            while exact:
                shorter = self._fewest_exactly(self.longest(monitors) - 1, count)
                if shorter is None:
                    break
                monitors = lengths.spread(shorter, count)
        except _TooHard:
            exact = False
        return Placement(sorted(monitors), exact)

    def fewest(self, max_length: int) -> Placement:
        """Place as few monitors as possible so that no loop is longer than `max_length`."""
        exact, monitors = self._small, None
        try:
            monitors = self._fewest_exactly(max_length) if exact else None
        except _TooHard:
            exact = False
        return Placement(sorted(monitors or self._few(max_length)), exact)

    def longest(self, monitors: Sequence[int]) -> int:
        """Return the length of the longest loop that these monitors need."""
        if self._targets:
            return int(self._lengths.longest(monitors)[0].max())
        return len(self._basis(monitors)[-1].arcs)

    def _basis(self, monitors: Sequence[int]) -> list[Route]:
        selection = Selection(self._graph, monitors)
        select_basis(selection)
        return selection.routes

    def _heuristic(self, count: int) -> list[int]:
        """Place monitors farthest-first, then move each to the centre of its nearest links."""
        if count == len(self.centres):
            return self.centres
        return self._lengths.recentre(self._lengths.spread(self.centres, count))

    def _few(self, max_length: int) -> list[int]:
        """Find few monitors for `max_length`, by bisecting on the heuristic's monitor count."""
        lengths = self._lengths
        monitors = lengths.spread(self.centres, len(lengths.candidates), max_length)
        self._check_length(monitors, max_length)
        too_few = len(self.centres) - 1
        while too_few + 1 < len(monitors):
            attempt = self._heuristic((too_few + len(monitors)) // 2)
            if lengths.longest(attempt)[0].max() <= max_length:
                monitors = attempt
            else:
                too_few = len(attempt)
        # Every link is in reach. Each cycle that is still too long gets a monitor on it.
        while not self._targets and len((route := self._basis(monitors)[-1]).arcs) > max_length:
            free = set(route.switches(self._graph)).intersection(lengths.candidates.tolist())
            free.difference_update(monitors)
            free = free or {next(self._missing(monitors, max_length)).monitor}
            monitors = [*monitors, max(sorted(free), key=lengths.hops(monitors).__getitem__)]
        return monitors

    def _check_length(self, monitors: list[int], max_length: int) -> None:
        """Raise `InputError` if no placement keeps within `max_length`.

        `monitors` is any good placement. It only makes the check faster.
        """
        if self._targets:
            needed = self._lengths.least_longest()
        else:
            needed = max((len(x.arcs) for x in self._missing(monitors, max_length)), default=0)
        if needed > max_length:
            hint = f", though over {MAX_HOPS} cannot be installed; --targets needs shorter loops"
            raise InputError(
                "no choice of monitors measures all that can be measured in loops of "
                f"{counted(max_length, 'hop')}; raise --max-length to {needed}"
                f"{hint if needed > MAX_HOPS and not self._targets else ''}"
            )

    def _missing(self, monitors: list[int], max_length: int) -> Iterator[Route]:
        """Yield the loops that the monitors' loops within `max_length` lack for full rank."""
        span, columns = self._unmeasured(monitors, max_length)
        return completing_loops(self._graph, span, columns, set(self._lengths.candidates.tolist()))

    def _unmeasured(self, monitors: list[int], max_length: int) -> tuple[Span, list[int]]:
        """Return the span of the monitors' loops within `max_length`, and its free columns."""
        graph = self._graph
        # With one tree for each component, every free column is a real gap in the span.
        forest = graph.search(self.centres)
        span = Span(forest.inbound.values())
        for _, residue in new_loops(graph, monitors, span, max_length):
            span.add(residue)
        arcs = (arc for arc, tail in enumerate(graph.tail) if tail in forest.depth)
        return span, [arc for arc in arcs if arc not in span.solved]

    def _fewest_exactly(self, max_length: int, at_most: float = np.inf) -> list[int] | None:
        """Return the fewest monitors for `max_length`, or None if that is more than `at_most`.

        This is set cover with lazy constraints. At first every link must be within reach of a
        monitor. Each cycle that a solution leaves unmeasured then adds a constraint.
        """
        candidates = self._lengths.candidates
        covers = np.array([self._lengths.lengths(c) <= max_length for c in candidates]).T
        ones = np.ones(len(candidates))
        for _ in range(_MAX_CUT_ROUNDS):
            covers = np.unique(covers, axis=0)
            constraints = [LinearConstraint(covers * 1.0, 1), LinearConstraint(ones, 0, at_most)]
            answer = milp(ones, constraints=constraints, integrality=ones, bounds=Bounds(0, 1))
            if answer.x is None:
                return None
            monitors: list[int] = candidates[answer.x > 0.5].tolist()
            cuts = [] if self._targets else self._who_could_help(monitors, max_length)
            if not cuts:
                return monitors
            covers = np.vstack([covers, *(np.isin(candidates, list(cut)) for cut in cuts)])
        raise _TooHard

    def _who_could_help(self, monitors: list[int], max_length: int) -> list[set[int]]:
        """Return, for each dimension that the monitors miss, the candidates that measure it."""
        span, missing = self._unmeasured(monitors, max_length)
        helpers: dict[int, set[int]] = defaultdict(set)
        if missing:
            reached = self._graph.search(self.centres).depth
            usable = [c for c in self._lengths.candidates.tolist() if c in reached]
            for route, residue in new_loops(self._graph, usable, span, max_length):
                for column in residue:
                    helpers[column].add(route.monitor)
        return [helpers[column] for column in missing]
