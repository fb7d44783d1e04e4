"""Incremental Gaussian elimination on sparse rows.

Loops are almost triangular once the arcs of a breadth-first forest are dropped, so rows stay a few
entries long however large the network is. Dropping them loses nothing: a loop's crossings of a
forest follow from its crossings of the other arcs.
"""

from collections import defaultdict
from collections.abc import Iterable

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
        self._store(pivot, {column: weight * scale for column, weight in row.items()})
        for user in self._users.pop(pivot, ()):
            if pivot in self.solved[user]:
                self._store(user, self.reduce(self.solved[user]))
        self.rank += 1
        return True

    def weights(self, free: int) -> Vector:
        """Return the null-space vector of a free column. It is orthogonal to the span's rows."""
        users = ((user, self.solved[user].get(free)) for user in self._users.get(free, ()))
        return {free: 1.0} | {user: weight for user, weight in users if weight}

    def _store(self, column: int, expression: Vector) -> None:
        self.solved[column] = expression
        for other in expression:
            if other >= 0:
                self._users[other].add(column)
