"""The public way to solve."""

from eldm.common.errors import InputError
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
        now, before = self._estimator.measure(samples), None
        if baseline is not None:
            _check_calibrations(samples, baseline)
            if self._baseline is None or self._baseline[0] != _copied(baseline):
                before = self._estimator.measure(baseline).fit
                self._baseline = _copied(baseline), before
            before = self._baseline[1]
        return self._estimator.report(now, before)


def _copied(samples: Samples) -> Samples:
    return Samples({flow: list(times) for flow, times in samples.rtt_ms.items()}, samples.paths)


def _check_calibrations(*rounds: Samples) -> None:
    """Taking the access link off one side only would look like a change on the links."""
    starts = set.intersection(*({flow.path[0] for flow in each.paths} for each in rounds))
    first, second = ({flow.path[0] for flow in each.paths if not flow.ports} for each in rounds)
    if odd := starts & (first ^ second):
        raise InputError(
            f"only one of the samples and the baseline has a calibration row for {min(odd)}; "
            "give both one, or neither"
        )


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
