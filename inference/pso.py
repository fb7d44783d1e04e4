"""Particle swarm optimisation (PSO) of link delays, as in Algorithm 3 of the ELDM paper."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import lsmr

from eldm.common.values import as_integer, as_number, require_number_fields
from eldm.inference.arrays import Floats, Sparse

_DENSE_UP_TO = 1_000_000


@dataclass(frozen=True, kw_only=True)
class SwarmOptions:
    """The parameters of the particle swarm solver. The first five default to the paper's values.

    Attributes:
        particles: The number of candidate solutions.
        generations: The most iterations to run.
        inertia: The share of its velocity that a particle keeps in each iteration.
        cognitive: The pull toward the particle's own best position.
        social: The pull toward the swarm's best position.
        patience: The generations without improvement that trigger a mutation (m in the paper).
        mutation: The share of the particles that a mutation moves to random positions.
        tolerance_ms: The mean residual at which the search stops early.
        seed: The seed of the random number generator.
    """

    particles: int = 100
    generations: int = 150
    inertia: float = 0.5
    cognitive: float = 1.0
    social: float = 2.0
    patience: int = 10
    mutation: float = 0.2
    tolerance_ms: float = 1e-7
    seed: int = 0

    def __post_init__(self) -> None:
        require_number_fields(self)
        as_integer(self.particles, "particles", 1, 10_000)
        as_integer(self.generations, "generations", 0, 1_000_000)
        as_integer(self.patience, "patience", 1)
        as_integer(self.seed, "seed")
        as_number(self.mutation, "mutation", 0, 1)
        as_number(self.inertia, "inertia", 0, 1)
        for name in ("cognitive", "social", "tolerance_ms"):
            as_number(getattr(self, name), name, 0, 1000)


def swarm(matrix: Sparse, rtt_ms: Floats, options: SwarmOptions) -> Floats:
    """Return a delay for every column that minimises the L1 residual. It may not be unique."""
    delays = np.zeros(matrix.shape[1])
    used = np.unique(matrix.indices)
    if not len(used):
        return delays
    matrix, ceiling = matrix[:, used], rtt_ms.max()
    rng = np.random.default_rng(options.seed)
    shape = (options.particles, len(used))

    def errors(positions: Floats) -> Floats:
        return np.asarray(np.abs(matrix @ positions.T - rtt_ms[:, None]).mean(axis=0))

    position, velocity = rng.uniform(0, ceiling, shape), rng.uniform(-1, 1, shape)
    position[0] = np.clip(_least_squares(matrix, rtt_ms), 0, ceiling)
    own_best, own_error = position.copy(), errors(position)
    stagnant = 0
    for _ in range(options.generations):
        record = own_error.min()
        if record <= options.tolerance_ms:
            break
        velocity *= options.inertia
        velocity += options.cognitive * rng.random(shape) * (own_best - position)
        velocity += options.social * rng.random(shape) * (own_best[own_error.argmin()] - position)
        position = np.clip(position + velocity, 0, ceiling)
        error = errors(position)
        better = error < own_error
        own_best[better], own_error[better] = position[better], error[better]
        stagnant = 0 if own_error.min() < record else stagnant + 1
        if stagnant == options.patience:
            mutants = rng.random(options.particles) < options.mutation
            position[mutants] = rng.uniform(0, ceiling, position[mutants].shape)
            velocity[mutants] = rng.uniform(-1, 1, velocity[mutants].shape)
            stagnant = 0
    delays[used] = own_best[own_error.argmin()]
    return delays


def _least_squares(matrix: Sparse, rtt_ms: Floats) -> Floats:
    """Return a least-squares solution, as the starting position of one particle."""
    if matrix.shape[0] * matrix.shape[1] <= _DENSE_UP_TO:
        delays = np.linalg.lstsq(matrix.toarray(), rtt_ms, rcond=None)[0]
        if delays.min() < -1e-9:  # clipping it at zero would spoil the fit
            delays = lsq_linear(matrix.toarray(), rtt_ms, (0, np.inf), method="bvls").x
        return np.asarray(delays)
    return np.asarray(lsmr(matrix, rtt_ms, atol=1e-13, btol=1e-13, conlim=0, maxiter=20_000)[0])
