"""The user's settings for what counts as a fault. parameters.py has the fixed constants."""

from dataclasses import dataclass

from eldm.common.values import as_number
from eldm.inference import parameters as params

DEFAULT_THRESHOLD_MS = 1.0
"""The mean excess delay from which a direction is congested. It equals 200 km of fibre."""
DEFAULT_LOSS_THRESHOLD = 0.01
"""The loss ratio from which a direction is lossy. Voice and TCP both suffer from about 1%."""
DEFAULT_ACCEPT_SHIFT_S = 600.0
"""How long a step in delay must stay flat to become the baseline. No queue is as still for as long.
"""
MIN_THRESHOLD_MS = 0.001
MIN_LOSS_THRESHOLD = 0.0001
"""The lowest loss threshold. It already takes a window of 100 minutes."""


@dataclass(frozen=True)
class AlarmSettings:
    """The values of --threshold-ms, --loss-threshold and --accept-shift-s.

    Raises:
        InputError: A value is not a number, or is out of range.
    """

    threshold_ms: float = DEFAULT_THRESHOLD_MS
    loss_threshold: float = DEFAULT_LOSS_THRESHOLD
    accept_shift_s: float = DEFAULT_ACCEPT_SHIFT_S
    """With 0, a rise never becomes the baseline."""

    def __post_init__(self) -> None:
        for name, what, limits in (
            ("threshold_ms", "the threshold", (MIN_THRESHOLD_MS,)),
            ("loss_threshold", "the loss threshold (a fraction)", (MIN_LOSS_THRESHOLD, 1)),
            ("accept_shift_s", "the time to accept a shift", ()),
        ):
            object.__setattr__(self, name, as_number(getattr(self, name), what, *limits))

    @property
    def late_ms(self) -> float:
        """How far above its flow's minimum RTT a probe must be to count as late.

        It is half the threshold, so a change too small to be noticed is too small for an alarm.
        """
        return self.threshold_ms / 2

    @property
    def empty_ms(self) -> float:
        """The delay below which a queue counts as empty, so that clocks can be compared."""
        return min(params.NEGLIGIBLE_SHARE * self.threshold_ms, params.EMPTY_QUEUE_MS)

    @property
    def loss_window_factor(self) -> float:
        """How many times longer than by default the window must be to show the loss threshold."""
        return max(DEFAULT_LOSS_THRESHOLD / self.loss_threshold, 1)

    @property
    def background_loss(self) -> float:
        """The share of probes that are assumed to be lost with no link at fault."""
        return params.BACKGROUND_LOSS / self.loss_window_factor
