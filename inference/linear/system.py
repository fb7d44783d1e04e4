"""The linear system y = A x of a set of flows, reduced once by Gaussian elimination.

The unknowns are the arcs' delays, and then one access link delay for each switch. Elimination
writes each unknown as a combination of the independent flows and of free variables that no flow
determines. A closed walk is identifiable exactly when the free variables cancel along it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import chain

import numpy as np
from scipy import sparse

from eldm.inference.arrays import Flags, Floats, Indices, Sparse, incidence, widened
from eldm.inference.linear.asymmetry import AsymmetrySolver
from eldm.planner.span import ZERO, Span, Vector, crossings, spanning_tree
from eldm.topologies.arcs import BACKWARD, FORWARD, arcs_of
from eldm.topologies.model import Forest, Graph

_WALKS_KEPT = 4096


class System:
    """The reduced system of some closed walks, each a list of the unknowns that it sums."""

    def __init__(
        self, graph: Graph, walks: Sequence[Sequence[int]], *, rooted: bool = True
    ) -> None:
        """`rooted` says that the walks start at a few monitors. It affects only the speed."""
        self.graph, self.walks = graph, walks
        self.size = size = graph.arc_count + len(graph.names)
        self.matrix = incidence(walks, size)
        span = Span(spanning_tree(graph, _search(graph, walks, rooted=rooted)))

        independent: list[int] = []
        combinations: dict[int, Vector] = {}
        for position, walk in enumerate(walks):
            row = span.reduce(crossings(walk))
            if max(row, default=-1) >= 0:
                label = ~len(independent)
                span.add({**row, label: -1.0})
                independent.append(position)
                row = {label: 1.0}
            combinations[position] = row
        self.independent = np.array(independent, np.intp)
        self.combinations = _matrix(combinations, (len(walks), span.rank), labels=True)
        """Every flow as a linear combination of the independent flows."""

        self.solution = _matrix(span.solved, (size, span.rank), labels=True)
        """One solution: every unknown as a linear combination of the independent flows."""
        free = {column: {column: 1.0} for column in range(size) if column not in span.solved}
        self._null_space = _matrix({**span.solved, **free}, (size, size), labels=False)
        links = incidence(list(map(arcs_of, range(graph.link_count))), size)
        self.round_trips, self.identified = self.express(links)

    def loops(self, flows: Iterable[int] | None = None) -> list[list[int]]:
        """Return the arcs of these flows, or of all, without their access links."""
        walks = self.walks if flows is None else (self.walks[flow] for flow in flows)
        return [[arc for arc in walk if arc < self.graph.arc_count] for walk in walks]

    def express(self, walks: Sparse) -> tuple[Sparse, Flags]:
        """Return closed walks as combinations of independent flows, and which are identifiable."""
        walks = widened(walks, self.size)
        return walks @ self.solution, abs(walks @ self._null_space).sum(axis=1) < 1e-7

    @cached_property
    def express_one(self) -> Callable[[tuple[int, ...]], tuple[Indices, Floats] | None]:
        """A function that gives one closed walk as independent flows and their weights, or None.

        It remembers its latest results, since each judgement asks for much the same walks.
        """
        solution, null_space = self.solution, self._null_space

        @lru_cache(maxsize=_WALKS_KEPT)
        def express(arcs: tuple[int, ...]) -> tuple[Indices, Floats] | None:
            if _sum_of_rows(null_space, arcs):
                return None
            row = _sum_of_rows(solution, arcs)
            return np.array(list(row), np.intp), np.array([*row.values()])

        return express

    @cached_property
    def by_arc(self) -> Sparse:
        """The transposed routing matrix. Row i lists the flows that use unknown i."""
        return self.matrix.T.tocsr()

    @cached_property
    def asymmetry_solver(self) -> AsymmetrySolver:
        """The solver that splits this system's round trips between their two directions."""
        crossed = np.diff(self.by_arc.indptr)[: self.graph.arc_count] > 0
        return AsymmetrySolver(
            self.graph,
            crossed[FORWARD] & crossed[BACKWARD],
            self._null_space[: self.graph.arc_count],
        )


def _search(graph: Graph, walks: Sequence[Sequence[int]], *, rooted: bool) -> Forest:
    """Return a breadth-first forest that the walks mostly follow, to keep elimination sparse."""
    if not rooted:
        return graph.search(part[0] for part in graph.components)
    starts = (graph.tail[walk[0]] for walk in walks if walk[0] < graph.arc_count)
    uncrossed = set(range(graph.arc_count)).difference(*walks)
    return graph.search(dict.fromkeys(starts), uncrossed)


def _sum_of_rows(matrix: Sparse, rows: Iterable[int]) -> Vector:
    """Add up a few rows of a CSR matrix, which is quicker in Python than in SciPy."""
    total: Vector = {}
    for row in rows:
        own = slice(*matrix.indptr[row : row + 2].tolist())
        for column, weight in zip(matrix.indices[own].tolist(), matrix.data[own].tolist()):
            total[column] = total.get(column, 0.0) + weight
    return {column: weight for column, weight in total.items() if abs(weight) > ZERO}


def _matrix(rows: Mapping[int, Vector], shape: tuple[int, int], *, labels: bool) -> Sparse:
    """Convert eliminated rows to a sparse matrix.

    In a row, negative keys stand for independent flows, and the others for free variables. `labels`
    selects the first kind.
    """
    lengths = [len(vector) for vector in rows.values()]
    row = np.fromiter(rows, np.intp, len(rows)).repeat(lengths)
    column = np.fromiter(chain.from_iterable(rows.values()), np.intp, len(row))
    weight = np.fromiter(chain.from_iterable(x.values() for x in rows.values()), float, len(row))
    kept = (column < 0) == labels
    positions = row[kept], ~column[kept] if labels else column[kept]
    return sparse.csr_array((weight[kept], positions), shape=shape)
