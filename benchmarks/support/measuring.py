"""Clocks and gauges for the benchmarks."""

import multiprocessing
import os
import resource
import statistics
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from eldm.emulation.lab.keepawake import cpu_ticks, steal_since


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return statistics.median(times), result


def peak_mib() -> float:
    """This process's peak resident memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def alone(case: Callable[..., None], *arguments: Any) -> None:
    """Run a case in a process of its own, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(case, *arguments).result()


def in_parallel(case: Callable[..., Any], runs: Iterable[tuple[Any, ...]]) -> list[Any]:
    """The results of a case for each set of arguments, from all cores."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(case, *zip(*runs)))


class Steal:
    """The share of CPU time that a hypervisor has withheld. It shows up in a lab as delay."""

    def __init__(self) -> None:
        self._start = cpu_ticks()

    def share(self) -> float:
        return steal_since(self._start)


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def say_share(what: str, share: float, target: float, *, at_most: bool = False) -> None:
    met = share <= target if at_most else share >= target
    print(f"{what}: {share:.2%} (target {target:.1%}: {verdict(met)})", flush=True)
