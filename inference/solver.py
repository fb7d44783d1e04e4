"""The public way to solve."""

from eldm.inference.estimator import DEFAULT_THRESHOLD_MS, Estimator
from eldm.inference.fit import Fit
from eldm.inference.report import Report
from eldm.inference.samples import Samples
from eldm.inference.swarm import SwarmOptions
from eldm.planner.model import Plan
from eldm.topologies.model import Topology


class Solver:
    """Solves round after round of one plan, and factorises it only once.

    `method` is 'robust' or 'pso'. A link is congested from `threshold_ms` above its baseline.
    """

    def __init__(
        self,
        network: Plan | Topology,
        *,
        method: str = "robust",
        threshold_ms: float = DEFAULT_THRESHOLD_MS,
        swarm: SwarmOptions | None = None,
    ) -> None:
        self._estimator = Estimator(network, method=method, threshold_ms=threshold_ms, swarm=swarm)
        self._baseline: tuple[Samples, Fit] | None = None

    def solve(self, samples: Samples, baseline: Samples | None = None) -> Report:
        """Report on a round. With a baseline from a quiet time, also locate congestion."""
        before = None
        if baseline is not None:
            if self._baseline is None or self._baseline[0] != baseline:
                copy = Samples({k: v[:] for k, v in baseline.rtt_ms.items()}, baseline.paths)
                self._baseline = copy, self._estimator.measure(baseline).fit
            before = self._baseline[1]
        return self._estimator.report(self._estimator.measure(samples), before)


def solve(
    network: Plan | Topology,
    samples: Samples,
    baseline: Samples | None = None,
    *,
    method: str = "robust",
    threshold_ms: float = DEFAULT_THRESHOLD_MS,
    swarm: SwarmOptions | None = None,
) -> Report:
    """Solve one round. For many rounds of one plan, keep a `Solver`."""
    solver = Solver(network, method=method, threshold_ms=threshold_ms, swarm=swarm)
    return solver.solve(samples, baseline)
