"""How many probe results the real service takes in on one core, and whether its memory grows."""

import time

from benchmarks.support.measuring import verdict
from benchmarks.support.networks import random_network
from benchmarks.throughput.scale import MONITORS, running

_SETTLING_S, _PERIOD_S, _PERIODS = 45, 15, 3
_CASES = (("mpls", 3000, 6200, 60_000), ("srv6", 5500, 4000, 20_000))
"""The steering, the switches, an agent's most probes a second, and the results to take in."""


def intake() -> None:
    """Feed the service from simulated agents, until its windows are full and for some time more."""
    for steering, switches, rate, wanted in _CASES:
        flags = "--max-ioam-rate", "1000000", "--link-metrics", "none"
        network = random_network(switches)
        with running(network, steering, MONITORS, rate, *flags, one_core=True) as service:
            time.sleep(_SETTLING_S)
            for _ in range(_PERIODS):
                before, cpu_s, began = service.counters(), service.cpu_s(), time.monotonic()
                time.sleep(_PERIOD_S)
                after, seconds = service.counters(), time.monotonic() - began
                taken, dropped = (after[x] - before[x] for x in ("sent", "unread"))
                print(
                    f"{network.name}, {steering}: {taken / seconds:,.0f} results a second "
                    f"(target {wanted:,}: {verdict(taken / seconds >= wanted and not dropped)}), "
                    f"{dropped:.0f} dropped; {(service.cpu_s() - cpu_s) / seconds:.0%} of a core, "
                    f"with judging and the history; {service.memory_mib('VmRSS'):.0f} MiB",
                    flush=True,
                )
