"""How long a loop from a switch must be to cross a link, and the switches that keep that short."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from eldm.topologies.arcs import FORWARD
from eldm.topologies.model import Graph

Lengths = NDArray[np.float64]

_CENTRE_TRIES = 200
_MOVE_TRIES = 6
_MOVE_ROUNDS = 5


class Reach:
    """Loop lengths between candidate monitors and wanted links, one row or column at a time."""

    def __init__(self, graph: Graph, candidates: Collection[int], targets: Collection[int]) -> None:
        size = len(graph.names)
        ends = (np.array(graph.tail, np.int32), np.array(graph.head, np.int32))
        self._adjacency = sparse.csr_array((np.ones(graph.arc_count), ends), (size, size))
        self._part = np.empty(size, int)
        for number, part in enumerate(graph.components):
            self._part[part] = number
        self.candidates = np.array(sorted(candidates or range(size)))
        links = np.array(sorted(targets or range(graph.link_count)), int)
        a, b = ends[0][FORWARD][links], ends[1][FORWARD][links]
        served = np.isin(self._part[a], self._part[self.candidates])
        self._a, self._b = a[served], b[served]
        self.links = len(self._a)
        self.parts = np.unique(self._part[self._a])
        """The components that have wanted links and a candidate."""

    def hops(self, switches: Sequence[int]) -> Any:
        """Every switch's distance from the nearest of these."""
        return dijkstra(self._adjacency, indices=switches, unweighted=True, min_only=True)

    def lengths(self, switch: int) -> Lengths:
        """For each link, the shortest loop from this switch that crosses it."""
        hops = self.hops([switch])
        return np.asarray(hops[self._a] + hops[self._b] + 1)

    def _lengths_to(self, link: int) -> Lengths:
        both = self.hops([self._a[link]]) + self.hops([self._b[link]]) + 1
        return np.asarray(both[self.candidates])

    def least_longest(self) -> int:
        """The longest loop that any link needs, if every candidate is a monitor."""
        return int(max(self._lengths_to(link).min() for link in range(self.links)))

    def _centre(self, links: NDArray[np.intp], tries: int) -> int:
        """The candidate whose longest loop to these links is shortest.

        Each far link that turns up gives all candidates a lower bound. The search ends when
        no bound is below the best length found, which proves it, or after `tries` candidates.
        """
        bound = self._lengths_to(links[0])
        best, best_length = -1, np.inf
        for _ in range(tries):
            if bound.min() >= best_length:
                break
            candidate = int(self.candidates[bound.argmin()])
            lengths = self.lengths(candidate)[links]
            if lengths.max() < best_length:
                best, best_length = candidate, lengths.max()
            bound = np.maximum(bound, self._lengths_to(links[lengths.argmax()]))
        return best

    def centres(self) -> list[int]:
        """The best single monitor for each component."""
        part_of_link = self._part[self._a]
        return [self._centre(np.flatnonzero(part_of_link == p), _CENTRE_TRIES) for p in self.parts]

    def longest(self, monitors: Sequence[int]) -> tuple[Lengths, NDArray[np.intp]]:
        """For each link, its shortest loop from any monitor, and which monitor that is."""
        best, owner = np.full(self.links, np.inf), np.zeros(self.links, np.intp)
        for position, monitor in enumerate(monitors):
            lengths = self.lengths(monitor)
            owner[lengths < best] = position
            best = np.minimum(best, lengths)
        return best, owner

    def spread(self, monitors: Sequence[int], count: int, max_length: float = 0) -> list[int]:
        """Add monitors next to the farthest link, up to `count` or until none is that far."""
        monitors = list(monitors)
        best, _ = self.longest(monitors)
        while len(monitors) < min(count, len(self.candidates)) and best.max() > max_length:
            near = np.minimum(self._lengths_to(int(best.argmax())), 1e9)
            near[np.isin(self.candidates, monitors)] = np.inf
            monitors.append(int(self.candidates[near.argmin()]))
            best = np.minimum(best, self.lengths(monitors[-1]))
        return monitors

    def recentre(self, monitors: list[int]) -> list[int]:
        """Move each monitor to the centre of the links that it serves, while that helps."""
        lengths, owner = self.longest(monitors)
        for _ in range(_MOVE_ROUNDS):
            moved = list(monitors)
            for position in np.unique(owner):
                centre = self._centre(np.flatnonzero(owner == position), _MOVE_TRIES)
                if centre not in moved:
                    moved[position] = centre
            after, owner = self.longest(moved)
            if (after.max(), after.sum()) >= (lengths.max(), lengths.sum()):
                break
            monitors, lengths = moved, after
        return monitors
