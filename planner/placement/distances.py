"""Distances between candidate monitors and links, and the k-centre heuristics that use them."""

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


class LoopLengths:
    """The lengths of the shortest loops from candidate monitors across the links to measure.

    Lengths are computed for one monitor or one link at a time, since the whole matrix is too large
    to hold for a large network.
    """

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
        """The connected components that have both a link to measure and a candidate."""

    def hops(self, switches: Sequence[int]) -> Any:
        """Return each switch's distance in hops from the nearest of these switches."""
        return dijkstra(self._adjacency, indices=switches, unweighted=True, min_only=True)

    def lengths(self, switch: int) -> Lengths:
        """Return, for each link, the length of the shortest loop from this switch across it."""
        hops = self.hops([switch])
        return np.asarray(hops[self._a] + hops[self._b] + 1)

    def _lengths_to(self, link: int) -> Lengths:
        """Return, for each candidate, the length of its shortest loop across this link."""
        both = self.hops([self._a[link]]) + self.hops([self._b[link]]) + 1
        return np.asarray(both[self.candidates])

    def least_longest(self) -> int:
        """Return the longest loop that any link would need if every candidate were a monitor."""
        return int(max(self._lengths_to(link).min() for link in range(self.links)))

    def _centre(self, links: NDArray[np.intp], tries: int) -> int:
        """Return the candidate whose longest loop to these links is shortest (the 1-centre).

        Each farthest link that is found gives every candidate a lower bound. The search ends when
        no bound is below the best length so far, which proves that optimal, or after `tries`
        candidates.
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
        """Return the best single monitor for each connected component."""
        part_of_link = self._part[self._a]
        return [self._centre(np.flatnonzero(part_of_link == p), _CENTRE_TRIES) for p in self.parts]

    def longest(self, monitors: Sequence[int]) -> tuple[Lengths, NDArray[np.intp]]:
        """Return, for each link, its shortest loop from any monitor, and which monitor that is."""
        best, owner = np.full(self.links, np.inf), np.zeros(self.links, np.intp)
        for position, monitor in enumerate(monitors):
            lengths = self.lengths(monitor)
            owner[lengths < best] = position
            best = np.minimum(best, lengths)
        return best, owner

    def spread(self, monitors: Sequence[int], count: int, max_length: float = 0) -> list[int]:
        """Add monitors by farthest-first traversal, each beside the link that is then farthest.

        It stops at `count` monitors, or once no link needs a loop longer than `max_length`.
        """
        monitors = list(monitors)
        best, _ = self.longest(monitors)
        while len(monitors) < min(count, len(self.candidates)) and best.max() > max_length:
            near = np.minimum(self._lengths_to(int(best.argmax())), 1e9)
            near[np.isin(self.candidates, monitors)] = np.inf
            monitors.append(int(self.candidates[near.argmin()]))
            best = np.minimum(best, self.lengths(monitors[-1]))
        return monitors

    def recentre(self, monitors: list[int]) -> list[int]:
        """Move each monitor to the centre of the links nearest to it, while loops get shorter."""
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
