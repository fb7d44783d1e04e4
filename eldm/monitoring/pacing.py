"""Decides how long the service rests between judgements, so that it also has time to collect."""

import math

from eldm.inference.detector import Detector

REST = 2
"""After a costly step, the pause is this multiple of the time that it took."""
LONGEST_REST_S = 1.0
_URGENT_REST = 0.25
"""The multiple while a change has been seen and not yet located."""


class JudgementPacer:
    """Says when the next judgement may begin. On a small network, the pauses are milliseconds."""

    def __init__(self, detector: Detector) -> None:
        self._detector, self._ended_at, self._cost_s = detector, -math.inf, 0.0

    def note(self, started_at: float, ended_at: float) -> None:
        """Note the times of a judgement that has just ended."""
        self._ended_at, self._cost_s = ended_at, ended_at - started_at

    def is_due(self, now: float) -> bool:
        """Say whether the detector has something to judge, and the service has rested."""
        detector = self._detector
        rest_s = min(self._cost_s * (_URGENT_REST if detector.is_urgent else REST), LONGEST_REST_S)
        if detector.is_changing and not detector.is_urgent:
            rest_s *= 2  # a routine judgement now would hold up the one that the change needs
        return now >= self._ended_at + rest_s and detector.is_due(now)
