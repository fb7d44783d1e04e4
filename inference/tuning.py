"""How sure the inference must be before it speaks, and how far back it looks.

Evidence is a log-likelihood ratio. Chance alone produces a ratio of E about once in e^E tries, so
each bar below is the logarithm of the tries that may pass between two false alarms.
"""

import math
from dataclasses import dataclass

DEFAULT_THRESHOLD_MS = 1.0
"""The mean excess from which a direction is congested: 200 km of fibre."""
LOSSY_FROM = 0.01
"""The loss from which a direction is lossy. Calls and TCP both suffer from about here."""

SIGMAS = 4.5
"""A difference counts from this many standard errors: by chance, 3 times in a million."""


@dataclass(frozen=True)
class Caution:
    """The evidence that it takes to blame a link for probes that are late or lost."""

    to_blame: float
    """That the link is at fault at all."""
    to_single_out: float
    """That it is this link, and not the next best explanation."""
    for_silence: float
    """That a run of lost probes is an outage, and not bad luck with loss on the way."""
    assumed_lost: float
    """Added to what a link is seen to lose. A few clean probes do not prove that it loses none."""


USUAL_COLUMNS = 60
"""A network with more directions than this gives chance more tries, and its bars rise to match."""

OFFLINE = Caution(
    to_blame=math.log(10_000 * USUAL_COLUMNS),  # one false flag in 10,000 files
    to_single_out=math.log(100),
    for_silence=math.log(1000),
    assumed_lost=0.25,  # so three lost probes against three answered ones can be an outage
)
"""For samples that are judged once, and to which no probe can be added."""

LIVE = Caution(
    to_blame=math.log(400 * 86_400 * 30),  # one false alarm a month, at 400 probes a second
    to_single_out=math.log(5000),  # a wrong rival ever gets so far ahead in 1 fault of 5,000
    for_silence=math.log(1_000_000),
    assumed_lost=1.0,
)
"""For a stream, which is judged over and over, and can always wait for more probes."""

STRAY_SHARE = 0.01
"""Even on a quiet network, this share of probes is taken to be late by chance."""
STRAY_LOSS = 1e-4
"""And this share to be lost with no link to blame."""
LOW_PROBES = math.ceil(LIVE.to_blame / -math.log(STRAY_SHARE))
"""Five: the fewest probes that cannot all be strays. So a floor rests on this many."""

SILENT_RUNS = (8, 32)
"""Eight lost probes in a row can be an outage on a clean path. Behind 50% loss, it takes 32."""

STEP_S = 0.2
"""A change must last this long. A busy processor holds packets up for tens of milliseconds."""
DELAY_WINDOW_S = 5.0
"""Means are over this long, or over a round if that is longer: some 25 bursts at five a second."""
DELAY_WINDOW_PROBES = 100
"""Where that holds fewer, a window is up to twice as long: a fifth of these late proves a queue."""
RECUR_S = 1.0
"""Late probes are a queue only if they go on for this long, and it has ended after as long."""
LOSS_WINDOW_S = 60.0
"""At 20 probes a second, the least loss that counts then costs each flow a dozen probes."""
LOSS_WINDOW_PROBES = 200
"""Where flows are probed so seldom that a minute holds fewer than this."""
DELAY_VIEWS = (1, 1 / 2, 1 / 4, 1 / 16)
LOSS_VIEWS = (1, 1 / 4, 1 / 16)
"""The recent parts of a window that are also searched, so that a new fault is not diluted."""
