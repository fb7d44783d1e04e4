"""Round-trip times from the timestamps of a probe and its reply. No I/O."""

from typing import NamedTuple

_STEP_NS = 100_000
"""A larger change between the wall clock and the monotonic one shows that the first was stepped.
The two cannot be read at the same instant, but undisturbed readings agree far better than this."""


class Timestamp(NamedTuple):
    """A time on the wall clock, which is the clock that the kernel timestamps replies with."""

    wall_ns: int | None
    """None if the kernel gave the reply no timestamp."""
    offset_ns: int
    """The wall clock minus the monotonic clock, read at the same time."""


def round_trip_ms(sent: Timestamp, received: Timestamp) -> float | str:
    """Return the time between two timestamps, or the name of the event that makes it unusable."""
    if received.wall_ns is None or sent.wall_ns is None:
        return "unstamped"
    if received.wall_ns < sent.wall_ns or abs(received.offset_ns - sent.offset_ns) > _STEP_NS:
        return "clock_step"
    return (received.wall_ns - sent.wall_ns) / 1e6
