"""Splits round trips into one-way delays, choosing the least asymmetric split that fits.

A link's delay asymmetry is half the difference between its two directions. Loops determine the
asymmetries only up to a potential p for each switch, which adds p(v) - p(u) to each arc from u to
v, and up to any unknowns that the flows leave free. This module picks the solution of least norm
with no negative delay. That choice is an assumption, and not a measurement.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from eldm.inference.arrays import Flags, Floats, Sparse
from eldm.topologies.arcs import BACKWARD, FORWARD
from eldm.topologies.model import Graph

_RIDGE = 1e-10
"""Tikhonov regularisation, just large enough to let a singular matrix be factorised."""
_MAX_ITERATIONS, _ROUGH_ITERATIONS = 100, 10
_PENALTY = 5.0
"""ADMM's penalty parameter. Any value converges, and this one does so within the iteration limit on
very asymmetric networks.
"""
_ALWAYS_FACTORISED, _MAX_CG_STEPS, _CG_TOLERANCE = 3000, 200, 1e-6
"""A matrix with more rows than the first is solved by conjugate gradients, if they converge."""


def _solver(matrix: Sparse) -> Callable[[Floats], Floats]:
    """Return a function that solves equations with a positive semi-definite matrix.

    On a large graph with no locality, the factors take seconds and hundreds of megabytes, while
    conjugate gradients converge quickly. On a graph that is like a map, it is the other way round.
    """
    if (size := matrix.shape[0]) > _ALWAYS_FACTORISED:
        jacobi = sparse.diags_array(1 / matrix.diagonal())
        iterate = partial(cg, matrix, rtol=_CG_TOLERANCE, atol=1e-12, M=jacobi)
        trial = matrix @ np.random.default_rng(0).standard_normal(size)
        if iterate(trial, maxiter=_MAX_CG_STEPS // 2)[1] == 0:
            return lambda values: np.asarray(iterate(values, maxiter=_MAX_CG_STEPS)[0])
    # The matrix is singular, which is harmless: its null space changes no asymmetry.
    factors = splu(
        sparse.csc_matrix(matrix + _RIDGE * sparse.identity(size)),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return lambda values: np.asarray(factors.solve(values))


class AsymmetrySolver:
    """Finds least-norm asymmetries for one system, by solving with its graph Laplacian."""

    def __init__(self, graph: Graph, crossed: Flags, null_space: Sparse) -> None:
        """Prepare for the links that flows cross both ways, which `crossed` flags.

        Each column of `null_space` is a change of the arcs' delays that would alter no flow.
        """
        links = np.flatnonzero(crossed)
        ends = np.array([graph.head[FORWARD], graph.tail[FORWARD]], np.intp)[:, links].ravel()
        potentials = sparse.csr_array(
            (np.repeat([1.0, -1.0], len(links)), (np.tile(np.arange(len(links)), 2), ends)),
            shape=(len(links), len(graph.names)),
        )
        moves = sparse.hstack([potentials, (null_space[FORWARD] - null_space[BACKWARD])[links] / 2])
        moves = sparse.csc_array(moves)
        moves.eliminate_zeros()
        self._links = links
        self._moves = moves[:, np.flatnonzero(np.diff(moves.indptr))].tocsr()
        self._moves_transposed = self._moves.T.tocsr()
        if len(links):
            self._solve = _solver(self._moves_transposed @ self._moves)

    def _unobservable(self, asymmetry: Floats) -> Floats:
        """Project asymmetries onto the subspace that loops cannot observe."""
        return np.asarray(self._moves @ self._solve(self._moves_transposed @ asymmetry))

    def least_asymmetry(self, asymmetry: Floats, limit: Floats, *, roughly: bool = False) -> Floats:
        """Return the least asymmetries that give every loop the same delay as these do.

        Each stays within its `limit`, which keeps one-way delays non-negative. `roughly` allows
        fewer iterations, for an answer that only guides a search.
        """
        result = np.zeros(len(asymmetry))
        if not len(self._links):
            return result
        observable, limit = asymmetry[self._links], limit[self._links]
        for _ in range(3):  # iterative refinement removes the error that the ridge adds
            observable = observable - self._unobservable(observable)

        # Alternating direction method of multipliers (ADMM), between the set of solutions and the
        # limits. It stops at once if no limit is exceeded.
        fitting, dual = observable, np.zeros(len(observable))
        allowed = np.clip(fitting, -limit, limit)
        tolerance = 1e-7 + 1e-5 * np.abs(observable).max()
        change = np.abs(fitting - allowed).max()
        for _ in range(_ROUGH_ITERATIONS if roughly else _MAX_ITERATIONS):
            if change <= tolerance:
                break
            fitting = observable + self._unobservable((allowed - dual) * _PENALTY / (1 + _PENALTY))
            before, allowed = allowed, np.clip(fitting + dual, -limit, limit)
            dual += fitting - allowed
            change = max(np.abs(fitting - allowed).max(), np.abs(allowed - before).max())
        result[self._links] = allowed
        return result
