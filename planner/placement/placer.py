"""Where to put the monitors, which the paper leaves open.

A set of monitors is judged by the longest loop of its optimal basis. Reaching every link is not
enough: a long cycle that no shorter ones add up to must also fit in one loop.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from eldm.common.errors import InputError, counted
from eldm.planner.model import MAX_HOPS
from eldm.planner.placement.completion import completing_loops
from eldm.planner.placement.distances import Reach
from eldm.planner.routes.basis import new_loops, select_basis
from eldm.planner.routes.selection import Route, Selection
from eldm.planner.span import Span
from eldm.topologies.model import Graph

EXACT_UP_TO = 30_000
"""Candidates times links."""
_MAX_CUT_ROUNDS = 100


class _TooHard(Exception):
    """The exact search ran past its budget."""


@dataclass(frozen=True)
class Placement:
    """Monitors, and whether they are proven best."""

    monitors: list[int]
    exact: bool


class Placer:
    """Answers both questions about placement for one network."""

    def __init__(self, graph: Graph, candidates: Collection[int], targets: Collection[int]) -> None:
        self._graph = graph
        self._targets = targets
        self._reach = Reach(graph, candidates, targets)
        self._small = len(self._reach.candidates) * self._reach.links <= EXACT_UP_TO
        if not self._reach.links:
            raise InputError("no link is connected to any of the --candidates")
        self.centres = self._reach.centres()
        """One monitor for each component."""

    def best(self, count: int) -> Placement:
        """The `count` monitors with the shortest longest loop."""
        reach = self._reach
        if count > len(reach.candidates):
            raise InputError(f"--place {count}, but only {len(reach.candidates):,} can be monitors")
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
                monitors = reach.spread(shorter, count)
        except _TooHard:
            exact = False
        return Placement(sorted(monitors), exact)

    def fewest(self, max_length: int) -> Placement:
        """The fewest monitors whose longest loop is within `max_length`."""
        exact, monitors = self._small, None
        try:
            monitors = self._fewest_exactly(max_length) if exact else None
        except _TooHard:
            exact = False
        return Placement(sorted(monitors or self._few(max_length)), exact)

    def longest(self, monitors: Sequence[int]) -> int:
        """The longest loop that these monitors need."""
        if self._targets:
            return int(self._reach.longest(monitors)[0].max())
        return len(self._basis(monitors)[-1].arcs)

    def _basis(self, monitors: Sequence[int]) -> list[Route]:
        selection = Selection(self._graph, monitors)
        select_basis(selection)
        return selection.routes

    def _heuristic(self, count: int) -> list[int]:
        """Farthest-first, then each monitor moves to the centre of the links that it serves."""
        if count == len(self.centres):
            return self.centres
        return self._reach.recentre(self._reach.spread(self.centres, count))

    def _few(self, max_length: int) -> list[int]:
        reach = self._reach
        monitors = reach.spread(self.centres, len(reach.candidates), max_length)
        self._check_length(monitors, max_length)
        too_few = len(self.centres) - 1
        while too_few + 1 < len(monitors):
            trial = self._heuristic((too_few + len(monitors)) // 2)
            if reach.longest(trial)[0].max() <= max_length:
                monitors = trial
            else:
                too_few = len(trial)
        # Every link is in reach. Each cycle that is still too long gets a monitor on it.
        while not self._targets and len((route := self._basis(monitors)[-1]).arcs) > max_length:
            free = set(route.switches(self._graph)).intersection(reach.candidates.tolist())
            free.difference_update(monitors)
            free = free or {next(self._missing(monitors, max_length)).monitor}
            monitors = [*monitors, max(sorted(free), key=reach.hops(monitors).__getitem__)]
        return monitors

    def _check_length(self, monitors: list[int], max_length: int) -> None:
        """Refuse a length that no choice of monitors can keep to. These are a head start."""
        if self._targets:
            needed = self._reach.least_longest()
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
        span, columns = self._unmeasured(monitors, max_length)
        return completing_loops(self._graph, span, columns, set(self._reach.candidates.tolist()))

    def _unmeasured(self, monitors: list[int], max_length: int) -> tuple[Span, list[int]]:
        """What the monitors' loops within that length span, and its free columns."""
        graph = self._graph
        forest = graph.search(self.centres)  # one tree a component, so no free column is spurious
        span = Span(forest.inbound.values())
        for _, residue in new_loops(graph, monitors, span, max_length):
            span.add(residue)
        arcs = (arc for arc, tail in enumerate(graph.tail) if tail in forest.depth)
        return span, [arc for arc in arcs if arc not in span.solved]

    def _fewest_exactly(self, max_length: int, at_most: float = np.inf) -> list[int] | None:
        """Set cover. It starts from the links, and adds each unmeasured cycle as it turns up."""
        candidates = self._reach.candidates
        covers = np.array([self._reach.lengths(c) <= max_length for c in candidates]).T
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
        """For each dimension that the monitors leave unmeasured, the candidates that see it."""
        span, missing = self._unmeasured(monitors, max_length)
        helpers: dict[int, set[int]] = defaultdict(set)
        if missing:
            reached = self._graph.search(self.centres).depth
            usable = [c for c in self._reach.candidates.tolist() if c in reached]
            for route, residue in new_loops(self._graph, usable, span, max_length):
                for column in residue:
                    helpers[column].add(route.monitor)
        return [helpers[column] for column in missing]
