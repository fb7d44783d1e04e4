"""Keeps a small virtual machine's cores from halting while the lab carries frames.

Each hop wakes several threads. A halted virtual core may then wait milliseconds for its hypervisor,
and the lab would measure that as link delay. So one process on each core spins at idle priority, as
the kernel's idle=poll would. It yields to all other work, and sleeps while no frames are sent.
"""

import os
import time
from contextlib import suppress
from pathlib import Path

MAX_CORES = 8

_LOOK_EVERY_S = 0.5
_RESTING_LOOK_EVERY_S = 0.05


def cpu_ticks() -> tuple[int, int]:
    """Return the CPU time that a hypervisor has withheld since boot ("steal"), and all CPU time."""
    ticks = [int(count) for count in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[-1], sum(ticks)


def steal_since(start: tuple[int, int]) -> float:
    """Return the share of CPU time that was withheld since an earlier `cpu_ticks()`."""
    stolen, total = cpu_ticks()
    return (stolen - start[0]) / max(total - start[1], 1)


def is_needed() -> bool:
    """Say whether to spin: only under a hypervisor that withholds time, and with few cores."""
    small = len(os.sched_getaffinity(0)) <= MAX_CORES
    return small and cpu_ticks()[0] > 0 and os.environ.get("ELDM_KEEP_AWAKE") != "0"


def _spin(core: int) -> None:
    os.sched_setaffinity(0, [core])
    counters, before = Path("/proc/net/dev"), b""
    while True:
        if before == (before := counters.read_bytes()):
            time.sleep(_RESTING_LOOK_EVERY_S)
            continue
        until = time.monotonic() + _LOOK_EVERY_S
        while time.monotonic() < until:
            os.sched_yield()


def main() -> None:
    """Spin on every core until the lab ends."""
    os.setsid()
    with suppress(OSError):  # sessions share the CPU equally, whatever their members' priority
        Path("/proc/self/autogroup").write_text("19")
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    first, *others = os.sched_getaffinity(0)
    for core in others:
        if os.fork() == 0:
            _spin(core)
    _spin(first)


if __name__ == "__main__":
    main()
