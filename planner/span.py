"""Incremental Gaussian elimination on sparse rows.

Loops are almost triangular once the arcs of a breadth-first forest are dropped, so rows stay a few
entries long however large the network is. Dropping them loses nothing: a loop's crossings of a
forest follow from its crossings of the other arcs.
"""

from collections import defaultdict
from collections.abc import Iterable

from networkx.utils import UnionFind

from eldm.topologies.model import Forest, Graph

Vector = dict[int, float]
"""A sparse row, as coefficients by column. A negative column is a label, which is carried through
the elimination and is never a pivot.
"""

ZERO = 1e-9


def crossings(columns: Iterable[int]) -> Vector:
    """Return the vector that counts how often a walk uses each column."""
    vector: Vector = {}
    for column in columns:
        vector[column] = vector.get(column, 0.0) + 1.0
    return vector


def spanning_tree(graph: Graph, forest: Forest) -> list[int]:
    """Return a forest's arcs, and then the arcs nearest to its roots that join its trees.

    These are the best columns for a `Span` to drop. If the trees are left apart, elimination picks
    the arcs that join them. One that is far from the roots then lengthens thousands of rows.
    """
    arcs, joined = list(forest.inbound.values()), UnionFind()
    for arc in forest.arcs_from(forest.depth):
        own, far = forest.root[graph.tail[arc]], forest.root[graph.head[arc]]
        if own != far and joined[own] != joined[far]:
            joined.union(own, far)
            arcs.append(arc)
    return arcs


class Span:
    """The span of the rows added so far, in reduced row echelon form."""

    def __init__(self, dropped: Iterable[int] = ()) -> None:
        self.rank = 0
        self.solved: dict[int, Vector] = {column: {} for column in dropped}
        """Each eliminated column, as a linear combination of the free columns and the labels."""
        self._users: dict[int, set[int]] = defaultdict(set)

    def reduce(self, *vectors: Vector) -> Vector:
        """Return the sum of the vectors, with every eliminated column substituted."""
        solved = self.solved
        total: Vector = {}
        for vector in vectors:
            for column, weight in vector.items():
                expression = solved.get(column)
                if expression is None:
                    total[column] = total.get(column, 0.0) + weight
                elif expression:
                    for other, factor in expression.items():
                        total[other] = total.get(other, 0.0) + weight * factor
        return {column: weight for column, weight in total.items() if abs(weight) > ZERO}

    def holds(self, columns: Iterable[int]) -> bool:
        """Say whether the rows determine the sum of these columns, which form a closed walk."""
        return max(self.reduce(crossings(columns)), default=-1) < 0

    def add(self, vector: Vector) -> bool:
        """Add a row, and say whether it raised the rank."""
        row = self.reduce(vector)
        free = [column for column in row if column >= 0]
        if not free:
            return False
        # The largest pivot keeps rounding small; the least used one keeps the rows short.
        pivot = min(free, key=lambda c: (-abs(row[c]), len(self._users.get(c, ())), -c))
        scale = -1.0 / row.pop(pivot)
        self.solved[pivot] = {}
        self._add_to(pivot, scale, row)
        for user in self._users.pop(pivot, ()):
            if factor := self.solved[user].pop(pivot, 0.0):
                self._add_to(user, factor, self.solved[pivot])
        self.rank += 1
        return True

    def weights(self, free: int) -> Vector:
        """Return the null-space vector of a free column. It is orthogonal to the span's rows."""
        users = ((user, self.solved[user].get(free)) for user in self._users.get(free, ()))
        return {free: 1.0} | {user: weight for user, weight in users if weight}

    def _add_to(self, column: int, factor: float, vector: Vector) -> None:
        """Add a multiple of a vector to a column's expression, in place, since that may be long."""
        expression = self.solved[column]
        for other, weight in vector.items():
            if abs(total := expression.get(other, 0.0) + factor * weight) <= ZERO:
                expression.pop(other, None)
                continue
            expression[other] = total
            if other >= 0:
                self._users[other].add(column)
