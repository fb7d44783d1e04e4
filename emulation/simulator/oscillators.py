"""Models of the switches' clocks."""

import math
import random
from dataclasses import dataclass

_WANDER_PERIOD_S = (300.0, 1800.0)
"""The range of periods over which a clock's rate wanders, as a room's air conditioning cycles."""


@dataclass
class Oscillator:
    """A clock with an offset, a skew in ppm, and a periodic wander. Set `offset_s` to step it."""

    offset_s: float = 0.0
    ppm: float = 0.0
    wander_ppm: float = 0.0
    """The rate swings this far each way, once in each period."""
    period_s: float = _WANDER_PERIOD_S[0]

    def __call__(self, now: float) -> float:
        """Return what the clock shows at this true time."""
        turn = 2 * math.pi / self.period_s
        gained_us = self.ppm * now + self.wander_ppm * math.sin(turn * now) / turn
        return self.offset_s + now + 1e-6 * gained_us


def spread_ppm(count: int, apart_ppm: float, rng: random.Random) -> list[float]:
    """Return clock skews that are spread evenly over a range of this width, in a random order."""
    rates = [apart_ppm * (n / max(count - 1, 1) - 0.5) for n in range(count)]
    return rng.sample(rates, count)


def oscillators(count: int, apart_ppm: float, wander_ppm: float, seed: int) -> list[Oscillator]:
    """Return clocks with random offsets, and with skews up to `apart_ppm` apart."""
    rng = random.Random(seed)
    return [
        Oscillator(rng.uniform(0, 86_400), ppm, wander_ppm, rng.uniform(*_WANDER_PERIOD_S))
        for ppm in spread_ppm(count, apart_ppm, rng)
    ]
