"""Every statistical constant of the inference, with the reason for its value.

Evidence is a log-likelihood ratio. Chance alone produces a ratio of E about once in e^E tests, so
a decision threshold is the logarithm of the number of tests allowed between two false alarms.

Limits on time and memory, such as iteration counts, change no statistical property. They stay
beside the code that they limit.
"""

import math
from dataclasses import dataclass

import numpy as np

# What counts as a fault

DEFAULT_THRESHOLD_MS = 1.0
"""The mean excess delay from which a direction is congested. It equals 200 km of fibre."""
LOSSY_FROM = 0.01
"""The loss ratio from which a direction is lossy. Voice and TCP both suffer from about 1%."""

# Decision thresholds

SIGMAS = 4.5
"""A difference is significant from this many standard errors (one-sided p of 3 in a million)."""


@dataclass(frozen=True)
class DecisionThresholds:
    """The log-likelihood ratios needed to blame a link for late or lost probes."""

    detection: float
    """The evidence needed to say that a fault exists."""
    isolation: float
    """The lead over the next best explanation that is needed to name one link alone."""
    outage: float
    """The evidence needed to say that a run of lost probes is an outage, and not random loss."""
    prior_lost: float
    """A pseudo-count of lost probes for each link. A few answered probes do not prove zero loss."""


TYPICAL_COLUMNS = 60
"""The number of candidate directions for which the thresholds are set. A larger network gives
chance more tries, so its detection threshold gets a Bonferroni correction."""
OFFLINE = DecisionThresholds(
    detection=math.log(10_000 * TYPICAL_COLUMNS),  # one false alarm in 10,000 files
    isolation=math.log(100),
    outage=math.log(1000),
    prior_lost=0.25,  # so three lost probes against three answered ones can be an outage
)
"""The thresholds for a file of samples, which is tested once and cannot be extended."""
LIVE = DecisionThresholds(
    detection=math.log(400 * 86_400 * 30),  # one false alarm a month, at 400 probes a second
    isolation=math.log(5000),  # a wrong link gets this far ahead in 1 fault of 5,000
    outage=math.log(1_000_000),
    prior_lost=1.0,
)
"""The thresholds for a live stream, which is tested repeatedly and can wait for more probes."""

# The null hypothesis: a healthy network

OUTLIER_SHARE = 0.01
"""The share of probes that are assumed to be late by chance, even on a quiet network."""
BACKGROUND_LOSS = 1e-4
"""The share of probes that are assumed to be lost with no link at fault."""
MIN_PROBES = math.ceil(LIVE.detection / -math.log(OUTLIER_SHARE))
"""The fewest probes (five) that cannot all be outliers by chance. A minimum RTT needs this many."""

# Windows of the live detector

STEP_S = 0.2
"""How long a change of delay must last to count. A busy CPU holds packets for tens of ms."""
RECUR_S = 1.0
"""How long late probes must go on to count as a queue, and must stay away for it to have ended."""
DELAY_WINDOW_S = 5.0
"""The shortest window for mean delays. It holds about 25 bursts, at five bursts a second."""
DELAY_WINDOW_PROBES = 100
"""A delay window grows, up to double, to hold this many probes: a fifth of them prove a queue."""
LOSS_WINDOW_S = 60.0
"""The shortest window for loss. At 20 probes a second, 1% loss costs a flow 12 probes in it."""
LOSS_WINDOW_PROBES = 200
"""A loss window grows until it holds this many probes of each flow."""
DELAY_SUBWINDOWS = (1, 1 / 2, 1 / 4, 1 / 16)
"""The latest fractions of the delay window that are tested, so that a new fault is not diluted."""
LOSS_SUBWINDOWS = (1, 1 / 4, 1 / 16)
"""The latest fractions of the loss window that are tested, so that a new fault is not diluted."""
MAX_GAP_INTERVALS = 4
"""A probe is weighted by the time since the previous one, up to this many probing intervals.
A longer gap means that the flow was not being probed."""
BASELINE_S = 3.0
"""How long a minimum RTT must have held before it may become the baseline."""

# Estimating a flow's minimum RTT (linear/minimum_rtt.py)

MAD_TO_SIGMA = 1.4826
"""The ratio of the standard deviation to the median absolute deviation, for normal noise."""
INLIER_SIGMAS = 5.0
"""Samples further than this from the median are outliers. Normal noise gives 1 in 2 million."""
SMALL_SAMPLE_WIDENING = 30
"""The inliers' range grows by this over n squared, since the MAD of n samples can be low."""
ALWAYS_INLIER_MS = 0.15
"""Samples this near the median are inliers. Rounding to 0.1 ms, as by ping, can make the MAD 0."""
POOLED_WEIGHT = 4
"""The degrees of freedom given to the typical flow's variance when shrinking a flow's own."""
SAMPLES_FOR_SKEWNESS = 6
"""The fewest samples from which a flow's skewness is estimated."""
STDERR_PER_GAP = 1.1
"""A minimum's standard error is a little more than its mean gap to the second lowest sample."""
SKEWNESS_SIGMAS = 3.5
"""The threshold of the test for one-sided noise. It errs 1 in 4,000, which doubles the error."""
MIN_SKEWNESS = 0.15
"""Below this skewness, the mean is as good as the minimum. Exponential noise has 2."""
NOISE_SPREAD = 4.0
"""Noise that all flows share differs by less than this factor between flows of equal length."""

# Least squares and the baseline (linear/fit.py, linear/baseline.py, verdict/delays.py)

CONTRADICTION_MS = 0.5
"""Redundant flows that agree to within this are never said to contradict each other."""
MIN_VARIANCE = 1e-6
"""The least variance of a flow, in ms squared. Exact samples would have infinite weight."""
MIN_SPARE_FLOWS = 5
"""The redundant flows needed to estimate noise. The median of fewer residuals can be 3x off."""
SHARPER_FACTOR = 10
"""A variance this many times smaller than another shows a better measurement, and not luck."""
INTERVAL_SHARE = 2 / SIGMAS
"""The share of a significance margin that a 95% confidence interval covers."""

# Background delay variation (localization/noise.py, localization/common_mode.py)

NOISE_LEVELS = 2.0 ** np.arange(6)
"""The delays at which outliers are counted, as multiples of the least delay that is late."""
QUIET_FLOW_SHARE = 2 / 3
"""Noise is estimated from this share of flows, the quietest. The others may cross a queue."""
P99_OVER_MEDIAN = 2.5
"""The ratio of the 99th percentile of ordinary delay variation to its median."""
FEW_OUTLIERS = 0.04
"""Bursts that delay a fifth of probes stand out from this share of outliers within 100 probes."""
MAX_OUTLIER_SHARE = 0.1
"""The cap on the estimated share of outliers. More, on nearly all flows, may be a shared queue."""
COMMON_MODE_S = 2 * STEP_S
"""The span over which common-mode delay is estimated. A new minimum RTT rests on about as much."""

# Queues (localization/queues.py)

PROBES_FOR_P95 = 20
"""The fewest probes that give a 95th percentile. With fewer, it lies beyond the slowest probe."""
VARYING_SHARE = 1 / 3
"""A standing queue is also a varying one from this share of late probes. Outliers are far fewer."""
MIN_SHARE_OF_MEAN = 0.2
"""Under bursts, a mean of 20 probes falls below this share of the true mean once in 20."""
DEEP_CUTOFF_SHARE = 0.25
"""A second cutoff for late probes, as a share of a queue's median delay. Five in six pass it."""

# Loss and outages (localization/loss.py, online/streams.py, online/access.py)

INFORMATIVE_SILENCE = 3.0
"""The evidence (p = 1 in 20) that a silent flow needs to count towards which direction is down."""
MAX_LOST_PER_ANSWER = 3
"""How many lost probes count for each answered probe that shows the rest of the path to work."""
SILENT_RUNS = (8, 32)
"""Eight lost probes in a row can prove an outage on a clean path. Behind 50% loss, it takes 32."""
MAYBE_SILENT_RUN = 3
"""A run of lost probes that may be the start of an outage. At 10% loss, its chance is 0.001."""
FOLLOW_UP_PROBES = SILENT_RUNS[0]
"""How many probes a late or lost one keeps its flow suspect. Eight meet a queue that is there a
third of the time in 24 cases out of 25."""
ACCESS_TROUBLE_SHARE = 0.1
"""The share of late or lost probes from which an access link is in trouble: 10 x OUTLIER_SHARE."""
ACCESS_LOSS_S = 3.0
"""The shortest span over which a monitor's own loss is counted."""
ACCESS_RELEARN_S = 600.0
"""An access link that stays slower for this long has changed. No queue stays full for as long."""

# Change points and diagnostic flows (online/change_points.py, online/sources.py)

STEP_PROBES = 256
"""The most probes that a step is tested against. They estimate a share of 1% well enough."""
SAWTOOTH_STEPS = 3
"""Steps in the same direction that mark an oscillating queue. On/off faults alternate instead."""
SETTLED_S = 2 * RECUR_S
"""A flow that has had no step for this long has stopped oscillating."""
DIAGNOSTIC_PROBES = 3
"""The probes needed from a newly started diagnostic flow. Two can well be lost by chance."""

# Checking IOAM timestamps (ioam/traces.py, ioam/links.py)

TIMESTAMP_ERROR_MS = 0.3
"""The uncertainty of a probe's time of sending. Software switches' timestamps are as coarse."""
MAX_CLOCK_SKEW = 1e-3
"""The most that an agent's and a switch's clock rates differ. NTP slews each by up to 500 ppm."""
NOISE_PER_VISIT_MS = 0.02
"""The time that even a tour's fastest recent probe has waited at each switch."""
RATE_CHECK_S = 1.5
"""Timestamps this far apart are also compared, which reveals a clock rate that is 0.2% off."""
UNTRUSTED_SHARE = 0.15
"""A switch is named once this share of its recent timestamps is bad. One step spoils fewer."""
RECENT_PROBES = 32
"""The fastest of this many probes is assumed to have met no intermittent queue."""
MAX_SPREADS = 3
"""The least of five exponential delays exceeds this many times their range once in 5,000."""
MISSES_TO_GIVE_UP = 12
"""Missed readings, net of good ones, after which a link is no longer read from timestamps."""
READINGS_TO_RETURN = 200
"""Good readings, net of misses, after which it is read again. Ten seconds' worth stops flapping."""
LOST_PROBE_WEIGHT = 0.25
"""The share of a miss that a lost probe counts as, so a cut is found before its tour is dropped."""
SAME_MINIMUM_S = 10.0
"""Two new minima within this time confirm each other: two clock steps seldom come so close."""

# The Kalman filter for clock offset (ioam/clocks.py, ioam/directions.py)

EMPTY_QUEUE_MS = 0.25
"""A queue that delays less than this is empty. The least of five probes errs by less."""
OFFSET_NOISE_MS = 0.03
"""The standard deviation of an offset that is measured by the fastest of five probes."""
INITIAL_SKEW = 0.1
"""The prior standard deviation of clock skew, in ms a second: the 100 ppm of a usual crystal."""
SKEW_WANDER = 1e-8
"""The variance that clock skew gains each second: 1 ppm in 100 s, as when temperature changes."""
CLEAR_FACTOR = 4
"""A queue is put on one direction only if it is this many times the clocks' uncertainty."""
SLOW_GROWTH_S = 5.0
"""A queue that grows by less than EMPTY_QUEUE_MS in this time (50 ppm) passes for clock skew."""
RECENTLY_EMPTY_S = 2.0
"""A queue that was empty this recently is assumed to be still empty after a clock step."""
