"""The stamps that one probe brings back."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

WRAP_MS = 1000.0
"""A switch writes only the fraction of its second, so stamps mean something only modulo this."""


class Trace(NamedTuple):
    """The lists have an entry for each visit to a switch, which is NaN if it wrote none."""

    sent_at: float
    """In seconds."""
    rtt_ms: float
    stamps_ms: Sequence[float]
    """The switch's clock as the probe arrived, less the agent's as it left."""
    transit_ms: Sequence[float]
    """The time that it spent inside the switch. Empty if that was not asked for."""


class IoamFields(IntEnum):
    """What each switch is asked to write into a probe. The value is its length in 4-byte words."""

    NONE = 0
    TIME = 1
    TIME_AND_TRANSIT = 2
