"""The probe scheduler: decides which target is probed next, and when. No I/O."""

import math
import random
from collections.abc import Hashable, Iterable, Sequence
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)

MIN_SPARE_GAP_S = 0.0125
"""The least time between extra probes of one flow. Closer ones would meet the same queue."""
_JITTER = 0.4
"""Each pause varies by up to this fraction, so that probes cannot lock onto periodic traffic."""
_FASTEST_SINGLY_S, _BURST_S, _LARGEST_BURST = 0.0002, 0.0005, 32
"""Sleeping cannot keep a gap much below the first of these. Faster probes leave in bursts, each of
those that are due within the second, and of at most the third."""


class ProbeScheduler(Generic[Key]):
    """Probes the targets round-robin. Those with priority get up to every second probe."""

    def __init__(self, rng: random.Random | None = None) -> None:
        self._rng = rng or random.Random()
        self._targets: list[tuple[Key, int]] = []
        self._priority: list[Key] = []
        self._last_sent: dict[Key, float] = {}
        self._position = self._sweeps = 0
        self._spare_turn = False
        self.gap_s = math.inf

    def set_targets(self, targets: Sequence[tuple[Key, int]], gap_s: float) -> None:
        """Set the targets, each with the sweeps between its probes, and the mean pause."""
        self._targets, self.gap_s = list(targets), gap_s
        self._last_sent = {key: self._last_sent.get(key, -math.inf) for key, _ in targets}
        self.prioritize(self._priority)

    def prioritize(self, keys: Iterable[Key]) -> None:
        """Give the extra probes to these targets from now on."""
        self._priority = [key for key in keys if key in self._last_sent]

    def pause_s(self) -> float:
        """Draw the time from one probe to the next."""
        return self.gap_s * (1 + _JITTER * (2 * self._rng.random() - 1))

    @property
    def burst(self) -> int:
        """How many probes are to be sent back to back."""
        is_fast = self.gap_s < _FASTEST_SINGLY_S
        return min(int(_BURST_S / self.gap_s), _LARGEST_BURST) if is_fast else 1

    def next_due(self, due: float, now: float) -> float:
        """Return when to send the next burst, given that the one due at `due` began at `now`.

        Waking late is made up for, but never so that probes bunch up and delay each other.
        """
        pause_s = self.burst * self.pause_s()
        return max(due + pause_s, now + pause_s / 2)

    def next(self, now: float) -> Key | None:
        """Return the target to probe now, or None if there are no targets."""
        if not self._targets:
            return None
        key = None
        if self._priority and self._spare_turn:
            key = min(self._priority, key=self._last_sent.__getitem__)
            key = key if now - self._last_sent[key] >= MIN_SPARE_GAP_S else None
        self._spare_turn = key is None
        while key is None:
            if self._position >= len(self._targets):
                self._position, self._sweeps = 0, self._sweeps + 1
            candidate, every = self._targets[self._position]
            key = None if (self._sweeps + self._position) % every else candidate
            self._position += 1
        self._last_sent[key] = now
        return key


class RoundScheduler(ProbeScheduler[int]):
    """Schedules a fixed number of probes, which are never faster than the gap allows."""

    def __init__(self, probes: int) -> None:
        super().__init__()
        self.remaining = probes

    def next_due(self, due: float, now: float) -> float:
        return now + self.burst * self.gap_s if self.remaining else math.inf

    def next(self, now: float) -> int | None:
        if not self.remaining:
            return None
        self.remaining -= 1
        return super().next(now)
