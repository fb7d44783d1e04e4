"""The IOAM trace (RFC 9197) that one SRv6 probe brings back: a timestamp from each switch."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

WRAP_MS = 1000.0
"""A switch writes only the fraction of its second, so timestamps are meaningful modulo this."""


class Trace(NamedTuple):
    """One probe's trace. Each list has an entry for each visit to a switch, NaN if unwritten."""

    sent_at: float
    """When the probe was sent, in seconds."""
    rtt_ms: float
    stamps_ms: Sequence[float]
    """The switch's clock when the probe arrived, minus the agent's clock when it was sent."""
    transit_ms: Sequence[float]
    """The time that the probe spent inside the switch. It is empty if that was not asked for."""


class IoamFields(IntEnum):
    """What each switch is asked to write into a probe. The value is its length in 4-byte words."""

    NONE = 0
    TIME = 1
    TIME_AND_TRANSIT = 2
