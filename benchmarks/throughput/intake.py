"""How many probe results the real service takes in on one core, and whether its memory grows."""

import statistics
import time

from benchmarks.support.measuring import verdict
from benchmarks.support.networks import random_network
from benchmarks.throughput.scale import MONITORS, Running, running

_SETTLING_S = 65
"""The time to plan, and to fill the longest window of single probe results."""
_SAME_MEMORY = 1.05
"""Memory counts as steady if it rises by less than this factor."""
_CASES = (("mpls", 3000, 6200, 60_000), ("srv6", 5500, 4000, 20_000))
"""The steering, the switches, an agent's most probes a second, and the results to take in."""


def _period(service: Running, length_s: float, wanted: int) -> float:
    """Print the figures of one period, and return its median memory in MiB.

    Each judgement takes memory and gives it back, so a single reading would show nothing.
    """
    before, cpu_s, began = service.counters(), service.cpu_s(), time.monotonic()
    memory_mib = []
    while time.monotonic() < began + length_s:
        memory_mib.append(service.memory_mib("VmRSS"))
        time.sleep(0.05)
    after, seconds = service.counters(), time.monotonic() - began
    taken, dropped = (after[x] - before[x] for x in ("sent", "unread"))
    print(
        f"  {taken / seconds:,.0f} results a second "
        f"(target {wanted:,}: {verdict(taken / seconds >= wanted and not dropped)}), "
        f"{dropped:.0f} dropped; {(service.cpu_s() - cpu_s) / seconds:.0%} of a core; "
        f"{min(memory_mib):.0f} to {max(memory_mib):.0f} MiB, "
        f"median {statistics.median(memory_mib):.0f}",
        flush=True,
    )
    return statistics.median(memory_mib)


def intake(period_s: float = 20, periods: int = 2) -> None:
    """Feed the service from simulated agents, with its judging and its history on."""
    for steering, switches, rate, wanted in _CASES:
        flags = "--max-ioam-rate", "1000000", "--link-metrics", "none"
        network = random_network(switches)
        print(f"{network.name}, {steering}:", flush=True)
        with running(network, steering, MONITORS, rate, *flags, one_core=True) as service:
            time.sleep(_SETTLING_S)
            memory_mib = [_period(service, period_s, wanted) for _ in range(periods)]
        first, last = map(statistics.mean, (memory_mib[: periods // 2], memory_mib[periods // 2 :]))
        print(
            f"  {first:.0f} MiB in the first half, and {last:.0f} in the second "
            f"(target no growth: {verdict(last < _SAME_MEMORY * first)})",
            flush=True,
        )


def intake_long() -> None:
    """Feed the service for long enough to show a slow leak."""
    intake(period_s=60, periods=6)
