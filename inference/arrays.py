"""Array types, and the one confidence level that the package shares."""

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.floating[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Sparse: TypeAlias = Any

SIGMAS = 4.5
"""A difference counts from this many standard errors: by chance, 3 times in a million."""


def incidence(walks: Sequence[Sequence[int]], columns: int) -> Sparse:
    """A row for each walk, counting how often it uses each column."""
    starts = np.cumsum([0, *map(len, walks)])
    used = np.fromiter(itertools.chain.from_iterable(walks), np.intp, starts[-1])
    matrix = sparse.csr_array((np.ones(len(used)), used, starts), shape=(len(walks), columns))
    matrix.sum_duplicates()
    return matrix
