"""Array types, and the matrix of which walk crosses what."""

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.floating[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Objects: TypeAlias = NDArray[np.object_]
Sparse: TypeAlias = Any


def incidence(walks: Sequence[Sequence[int]], columns: int) -> Sparse:
    """A row for each walk, counting how often it uses each column."""
    starts = np.cumsum([0, *map(len, walks)])
    used = np.fromiter(itertools.chain.from_iterable(walks), np.intp, starts[-1])
    matrix = sparse.csr_array((np.ones(len(used)), used, starts), shape=(len(walks), columns))
    matrix.sum_duplicates()
    return matrix


def row_of(matrix: Sparse, row: int) -> Indices:
    """The columns that one row uses."""
    return np.asarray(matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]], np.intp)


def row_maxima(matrix: Sparse, values: Floats, empty: float = -np.inf) -> Floats:
    """For each row, the largest value among the columns that it uses."""
    filled = np.diff(matrix.indptr) > 0
    maxima = np.full(len(filled), empty)
    if filled.any():
        maxima[filled] = np.maximum.reduceat(values[matrix.indices], matrix.indptr[:-1][filled])
    return maxima


def sums(group: Indices, values: Floats | Flags, groups: int) -> Floats:
    """The sum of the values in each group."""
    return np.asarray(np.bincount(group, values, groups), float)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """One divided by the other, and NaN where the other is not positive."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.nan))
