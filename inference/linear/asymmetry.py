"""Splits round trips into one-way delays, choosing the least asymmetric split that fits.

A link's delay asymmetry is half the difference between its two directions. Loops determine the
asymmetries only up to a potential p for each switch, which adds p(v) - p(u) to each arc from u to
v, and up to any unknowns that the flows leave free. This module picks the solution of least norm
with no negative delay. That choice is an assumption, and not a measurement.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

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


class AsymmetrySolver:
    """Finds least-norm asymmetries for one system, whose graph Laplacian it factorises once."""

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
            # The matrix is singular, which is harmless: its null space changes no asymmetry.
            ridge = _RIDGE * sparse.identity(self._moves.shape[1])
            self._factors = splu(
                sparse.csc_matrix(self._moves_transposed @ self._moves + ridge),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )

    def _unobservable(self, asymmetry: Floats) -> Floats:
        """Project asymmetries onto the subspace that loops cannot observe."""
        return np.asarray(self._moves @ self._factors.solve(self._moves_transposed @ asymmetry))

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
