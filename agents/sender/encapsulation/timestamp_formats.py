"""Tells which of IOAM's three timestamp formats a switch writes (RFC 9197, section 5). No I/O.

A probe does not say. But the fraction of a second counts to a million in the POSIX format, to a
billion in PTP's, and to 2**32 in NTP's, so the largest values give the format away.
"""

import math

POSIX, PTP, NTP = 10**6, 10**9, 2**32
"""The units that make a second, in each format."""
_UNAVAILABLE = 2**32 - 1
_MEMORY = 256
"""A format holds while two of this many probes need it. One stray value changes nothing."""
_LEAST_PROBES, _LEAST_S = 5, 0.25
"""An NTP fraction stays below a billion for 0.23 s, so it takes this long to be sure of PTP."""


class TimestampFormat:
    """Converts the fractions that one switch writes into one flow's probes."""

    def __init__(self) -> None:
        self._count = 0
        self._needed = {NTP: (-math.inf, -math.inf), PTP: (-math.inf, -math.inf)}
        """For each of the finer formats, the last two probes whose values needed at least that."""
        self._first = (0, 0.0)
        """The count and the time of the first value that was too large for POSIX."""

    def read_ms(self, fraction: int, now: float) -> float | None:
        """Return a fraction in ms, NaN if it is no timestamp, or None while the format is open."""
        self._count += 1
        since = self._count - _MEMORY
        if fraction < POSIX and self._needed[PTP][0] <= since:
            return fraction / 1000
        if fraction == _UNAVAILABLE:
            return math.nan
        if self._needed[PTP][1] <= since:
            self._first = self._count, now
        for units, least in ((PTP, POSIX), (NTP, PTP)):
            if fraction >= least:
                self._needed[units] = self._needed[units][1], self._count
        units = next((x for x, (earlier, _) in self._needed.items() if earlier > since), POSIX)
        count, start = self._first
        if units == PTP and (self._count - count < _LEAST_PROBES or now - start < _LEAST_S):
            return None
        return 1000 * fraction / units if fraction < units else math.nan
