"""Array types and small array helpers, including the sparse routing matrix."""

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from eldm.topologies.arcs import BACKWARD, FORWARD

Floats: TypeAlias = NDArray[np.floating[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Objects: TypeAlias = NDArray[np.object_]
Sparse: TypeAlias = Any
_Array = TypeVar("_Array", bound=NDArray[Any])
_CELLS_AT_ONCE = 1 << 16


class LinkArrays:
    """A base class for state whose arrays all have an entry for each link, in their last axis."""

    def adopt(self, links: Indices, other: "LinkArrays", theirs: Indices) -> None:
        """Copy the state of the links `theirs` of an earlier network to these `links`."""
        for name, array in vars(self).items():
            if isinstance(array, np.ndarray):
                array[..., links] = getattr(other, name)[..., theirs]


def incidence(walks: Sequence[Sequence[int]], columns: int) -> Sparse:
    """Return the routing matrix: entry (i, j) counts how often walk i uses column j."""
    starts = np.cumsum([0, *map(len, walks)])
    used = np.fromiter(itertools.chain.from_iterable(walks), np.intp, starts[-1])
    matrix = sparse.csr_array((np.ones(len(used)), used, starts), shape=(len(walks), columns))
    matrix.sum_duplicates()
    return matrix


def widened(matrix: Sparse, columns: int) -> Sparse:
    """Return a CSR matrix with empty columns added, up to this number."""
    if matrix.shape[1] == columns:
        return matrix
    return sparse.csr_array(
        (matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], columns)
    )


def row_of(matrix: Sparse, row: int) -> Indices:
    """Return the columns in which one row of a CSR matrix has entries."""
    return np.asarray(matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]], np.intp)


def entries_of(matrix: Sparse, rows: Indices) -> tuple[Indices, Indices]:
    """Return where these rows' entries are in a CSR matrix, and each one's place in `rows`."""
    return ranges(matrix.indptr[rows], matrix.indptr[rows + 1])


def ranges(starts: Indices, ends: Indices) -> tuple[Indices, Indices]:
    """Return the numbers in each of several ranges, and for each the position of its range."""
    lengths = ends - starts
    position = np.arange(len(starts)).repeat(lengths)
    return np.arange(len(position)) + (ends - lengths.cumsum())[position], position


def ranks(groups: Indices) -> Indices:
    """Return, for each entry, how many earlier entries have the same group number."""
    order, rank = groups.argsort(kind="stable"), np.empty(len(groups), np.intp)
    ordered = groups[order]
    rank[order] = np.arange(len(groups)) - ordered.searchsorted(ordered)
    return rank


def row_batches(rows: int, width: int) -> list[slice]:
    """Divide a table's rows into batches, whose temporary arrays fit a processor's cache.

    A table with no rows has one empty batch.
    """
    size = max(_CELLS_AT_ONCE // max(width, 1), 1)
    return [slice(start, start + size) for start in range(0, max(rows, 1), size)]


def flags_at(positions: Sequence[int] | Indices, size: int) -> Flags:
    """Return an array of this size that is true at these positions."""
    flags = np.zeros(size, bool)
    flags[positions] = True
    return flags


def row_maxima(matrix: Sparse, values: Floats, empty: float = -np.inf) -> Floats:
    """For each row of a CSR matrix, return the largest of `values` over the row's columns."""
    filled = np.diff(matrix.indptr) > 0
    maxima = np.full(len(filled), empty)
    if filled.any():
        maxima[filled] = np.maximum.reduceat(values[matrix.indices], matrix.indptr[:-1][filled])
    return maxima


def sums(group: Indices, values: Floats | Flags, groups: int) -> Floats:
    """Return the sum of the values in each group, where `group` gives each value's group number."""
    return np.asarray(np.bincount(group, values, groups), float)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide elementwise, with NaN where the denominator is not positive."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.nan))


def per_arc(by_link: _Array) -> _Array:
    """Give each link's value to both of its arcs (directions)."""
    return cast("_Array", by_link.repeat(2))


def opposites(by_arc: _Array) -> _Array:
    """Give each arc the value of the opposite direction of its link."""
    return cast("_Array", by_arc.reshape(-1, 2)[:, ::-1].ravel())


def link_sums(by_arc: _Array) -> _Array:
    """Add up each link's two arcs. For flags, that says whether either arc has the flag."""
    return cast("_Array", by_arc[FORWARD] + by_arc[BACKWARD])


def asymmetry_of(by_arc: Floats) -> Floats:
    """Return half the difference between each link's forward and backward arc."""
    return np.asarray((by_arc[FORWARD] - by_arc[BACKWARD]) / 2)


def one_way(half: Floats, asymmetry: Floats) -> Floats:
    """Return each arc's delay, given half of each link's round trip and its asymmetry."""
    return np.column_stack([half + asymmetry, half - asymmetry]).ravel()


def weighted_mean(values: Floats | Flags, weights: Floats) -> float:
    """Return a weighted mean. For a few hundred values, it is ten times as quick as numpy's."""
    return float(values @ weights / weights.sum())
