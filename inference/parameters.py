"""Every statistical constant of the inference, with the reason for its value.

Evidence is a log-likelihood ratio. Chance alone produces a ratio of E about once in e^E tests, so
a decision threshold is the logarithm of the number of tests allowed between two false alarms.

Limits on time and memory, such as iteration counts, change no statistical property. They stay
beside the code that they limit.
"""

import math
from dataclasses import dataclass

# Decision thresholds

SIGMAS = 4.5
"""A difference is significant from this many standard errors (one-sided p of 3 in a million)."""


PLACING_SIGMAS = 3.7
"""Where every flow over a link is known to be delayed, this suffices to place delay on it."""
BOUND_SIGMAS = 3.1
"""A reported bound on a mean lies this many standard errors out (one-sided p of 1 in 1,000)."""
INTERVAL_SIGMAS = 2.0
"""A 95% confidence interval reaches about this many standard errors each way."""
WEAK_EVIDENCE = 3.0
"""The least evidence (p = 1 in 20) that counts at all: for a link over a busy host as the cause of
late probes, or from a silent flow on which direction is down."""
NEGLIGIBLE_SHARE = 0.25
"""A change of a link's delay by less than this share of the threshold changes no verdict."""
ROUNDING_MS = 1e-7
"""The floating-point error that sums and differences of exact samples still have."""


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
"""The share of probes that may be lost with no link at fault, at the default loss threshold."""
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
LONGEST_LOSS_WINDOWS = 10
"""Loss is also counted over this many windows, which locates a tenth of the threshold."""
MAX_GAP_INTERVALS = 4
"""A probe is weighted by the time since the previous one, up to this many probing intervals.
A longer gap means that the flow was not being probed."""
BASELINE_S = 3.0
"""How long a minimum RTT must have held before it may become the baseline."""

# Mean delays over blocks of time (linear/batch_means.py)

BLOCK_S = 0.5
"""The shortest block. It is longer than a usual burst, so blocks are nearly independent."""
LONGEST_WINDOW_S = 320.0
"""The longest window for a mean. Bursts on half of a network of 60 links take about this long."""
MIN_BLOCKS = 6
"""The fewest blocks that give a mean. With fewer, Student's t makes every interval useless."""
OUTAGE_BLOCKS = 4
"""This many blocks in a row with no reply are an outage, which no window reaches back past."""
WINDOW_BLOCKS = 10
"""The blocks in the shortest window."""
FILE_BLOCKS = 100
"""The most blocks that a file's samples are divided into."""
CHANGE_EVIDENCE = 10.0
"""The evidence that a mean has changed. A false alarm only shortens a window for a moment."""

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
MISSABLE_PROBES = 16
"""Of two flows over one queue, one misses a state that the other sees this often once in 65,000."""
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


# Queues (localization/queues.py)

LATE_CUTOFFS = (1, 8)
"""Probes are counted as late from these multiples of half the threshold. The second count sees a
deep queue behind links that often delay probes a little."""
PROBES_FOR_P95 = 20
"""The fewest probes that give a 95th percentile. With fewer, it lies beyond the slowest probe."""
VARYING_SHARE = 1 / 3
"""A standing queue is also a varying one from this share of late probes. Outliers are far fewer."""
MINOR_SHARE = 0.2
"""A flow shows one queue's distribution if any others add less than this share of its mean."""
FEW_QUEUES = 3
"""The most intermittent queues that are searched for among loops. The means find any number."""
MAX_QUEUES_ON_A_FLOW = 2
"""With more queues than this on one flow, other sets of links fit the probes just as well."""
SUSPICION = 9.0
"""The evidence from which late probes that no queue explains are reported: 1 in 8,000 by chance."""
BUSY_SHARE = 0.1
"""A flow with this share of late probes is busy: a further late probe is no news."""


# Loss and outages (localization/loss.py, online/streams.py, online/access.py)

FEW_LOSSES = 2
"""With more lossy links than this, an answer is not preferred for having fewer of them."""
PRECISE_EVIDENCE = 200.0
"""Recent probes with this much evidence give a loss ratio by themselves. It takes 40 lost ones."""
ENDED_SHARE = 1 / 32
"""A loss that has fallen to this share of its former size has ended."""

BRIEF_OUTAGE_S = 3 * STEP_S
"""On a link that has lately been lossy, a silence shorter than this counts as more loss."""

MAX_LOST_PER_ANSWER = 3
"""How many lost probes count for each answered probe that shows the rest of the path to work."""
HEAVY_LOSS = 0.3
"""From this loss on, five lost probes in a row are common (1 in 400), and prove no outage."""


SILENT_RUNS = (8, 32)
"""Eight lost probes in a row can prove an outage on a clean path. Behind 50% loss, it takes 32."""
SUSPECT_RUN = 3
"""A run of late or lost probes that may start a step or an outage. At 10%, its chance is 0.001."""
FOLLOW_UP_PROBES = SILENT_RUNS[0]
"""How many probes a late or lost one keeps its flow suspect. Eight meet a queue that is there a
third of the time in 24 cases out of 25."""
ACCESS_TROUBLE_SHARE = 0.1
"""The share of late or lost probes from which an access link is in trouble: 10 x OUTLIER_SHARE."""
ACCESS_LOSS_S = 3.0
"""The shortest span over which a monitor's own loss is counted."""

# Change points and diagnostic flows (online/change_points.py, online/sources.py)

STEP_PROBES = 256
"""The most probes that a step is tested against. They estimate a share of 1% well enough."""
BUNCH_S = 0.1
"""Probes that are sent within this time can catch up with each other in a few bursts."""
SAWTOOTH_STEPS = 3
"""Steps in the same direction that mark an oscillating queue. On/off faults alternate instead."""
SETTLED_S = 2 * RECUR_S
"""A flow that has had no step for this long has stopped oscillating."""
DIAGNOSTIC_PROBES = 3
"""The probes needed from a newly started diagnostic flow. Two can well be lost by chance."""

# Shifts of the baseline (online/shifts.py)

STEP_SHARE = 0.9
"""A move by this share of the threshold is a step. A gradual rise is noticed at about half."""
RESTLESS_MOVES = 4
"""A level that moves this often in two windows keeps varying. One fault moves it twice."""
FORMER_LEVEL_S = 86_400.0
"""How long a former baseline is remembered. A repair is usually switched back within a day."""

# Checking IOAM timestamps (ioam/traces.py, ioam/links.py)

TIMESTAMP_ERROR_MS = 0.3
"""The uncertainty of a probe's time of sending. Software switches' timestamps are as coarse."""
MAX_CLOCK_SKEW = 1e-3
"""The most that an agent's and a switch's clock rates differ. NTP slews each by up to 500 ppm."""
FLOOR_SPREADS = 2
"""A tour's floor lies at most this many times as far below its fastest recent probe as its lower
quartile lies above. For a sum of many queues, that is 4.5 standard deviations below the mean."""
RATE_CHECK_S = 1.5
"""Timestamps this far apart are also compared, which reveals a clock rate that is 0.2% off."""
UNTRUSTED_SHARE = 0.15
"""A switch is named once this share of its recent timestamps is bad. One step spoils fewer."""
RECENT_PROBES = 32
"""How many of a tour's latest probes its floor is estimated from, counting one of each bunch."""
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
"""A queue that delays less than this is empty, unless the threshold is below its default."""
OFFSET_NOISE_SHARE = 0.12
"""The standard deviation of an offset from the fastest of five probes, as a share of that delay."""
INITIAL_SKEW = 0.1
"""The prior standard deviation of clock skew, in ms a second: the 100 ppm of a usual crystal."""
SKEW_WANDER = 1e-8
"""The variance that clock skew gains each second: 1 ppm in 100 s, as when temperature changes."""
CLEAR_FACTOR = 4
"""A delay stands out if it is this many times the clocks' uncertainty, or a flow's usual delay."""
SLOW_GROWTH_S = 5.0
"""A queue that grows by less than EMPTY_QUEUE_MS in this time (50 ppm) passes for clock skew."""
RECENTLY_EMPTY_S = 2.0
"""A queue that was empty this recently is assumed to be still empty after a clock step."""
