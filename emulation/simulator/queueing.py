"""Models of a queue: how long a probe that arrives at some time has to wait, in ms."""

import bisect
import random
from collections.abc import Callable, Sequence

Wait = Callable[[float], float]
"""A queue: a function from a time in seconds to the queueing delay in ms at that time.

A result of NaN means that the probe is lost.
"""

BURST_EVERY_S = (0.1, 0.3)


def constant(wait_ms: float) -> Wait:
    """Model a standing queue, whose delay never changes."""
    return lambda _now: wait_ms


def sawtooth(low_ms: float, high_ms: float, period_s: float) -> Wait:
    """Model the queue under one TCP flow: it fills steadily, and falls back at each loss."""
    return lambda now: low_ms + (high_ms - low_ms) * (now / period_s % 1)


def exponential(mean_ms: float, rng: random.Random) -> Wait:
    """Model the queue under many small flows: each probe's delay is independent and exponential."""
    return lambda _now: rng.expovariate(1 / mean_ms)


def bursty(
    peak_ms: float, rng: random.Random, every_s: tuple[float, float] = BURST_EVERY_S
) -> Wait:
    """Model a queue that a burst fills to `peak_ms` at random times, and that then drains."""
    bursts: list[float] = []

    def wait(now: float) -> float:
        while not bursts or bursts[-1] <= now:
            bursts.append(bursts[-1] + rng.uniform(*every_s) if bursts else now - every_s[1])
        del bursts[:-100]  # probes do not come so far out of order
        since_s = now - bursts[max(bisect.bisect(bursts, now) - 1, 0)]
        return max(peak_ms - 1000 * abs(since_s), 0)

    return wait


def in_series(waits: Sequence[Wait]) -> Wait:
    """Model several queues on one link, whose delays add up."""
    return waits[0] if len(waits) == 1 else lambda now: sum(wait(now) for wait in waits)


def mean_of_bursts_ms(peak_ms: float) -> float:
    """Return the time-averaged delay of `bursty`, if each burst drains before the next."""
    return peak_ms**2 / 2 / (1000 * sum(BURST_EVERY_S) / 2)
