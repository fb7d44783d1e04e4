"""Network tomography: infers each link's delay and loss from end-to-end probes [3].

**The model.** A *monitor* is a host that sends probes, a *flow* is a closed walk from it, and an
*arc* is one direction of a link. If x holds the arcs' delays and y the flows' round-trip times
(RTTs), then, as in [2],

    y = A x

where the routing matrix A counts how often each flow crosses each arc. Further columns stand for
the *access links* between monitors and their switches, each measured by a flow of no hops.

**What is identifiable.** A sum of delays can be measured only if it is in the row space of A. That
can hold for any closed walk, such as a link's round trip, but never for a single arc: slowing every
arc into a switch and speeding up every arc out of it changes no RTT. So the rank is at most
2E - N + 1 for N switches and E links, and one-way delays are an assumption. The direction of
*congestion* is often measurable all the same, because a queue can only add delay.

**The estimators.** The same probes answer four questions.

1. What is each link's mean delay? (linear/) Each flow's mean RTT goes into y, and the method of
   batch means gives the errors. This holds however many links have a queue. The next two are
   faster, and replace it only where their answer predicts the flows' means.
2. What is each link's delay with its queues at their lowest? (linear/) Each flow's minimum RTT goes
   into y. Sparse Gaussian elimination finds what is identifiable. Weighted least squares combines
   redundant flows, and Baarda's data snooping sets aside any that contradict the rest. A rise above
   the *baseline*, which is the fit from a quiet time, is the *excess*, and the quietest loop over
   each arc bounds that arc's share of it. The one-way split is the least-norm solution, found
   by the alternating direction method of multipliers (ADMM). pso.py has the alternative of [1],
   particle swarm optimisation.
3. Which arcs have a queue that comes and goes, or lose some probes? (localization/) Late and lost
   probes are counted for each flow. Stepwise selection on a penalised likelihood finds the few arcs
   that explain the counts, and a log-likelihood ratio decides whether to blame one.
4. Which links are down? (localization/) This is Boolean tomography: a minimum hitting set of the
   silent flows, among the arcs that no answered probe crossed.

SRv6 probes also bring back a timestamp from each switch, by in-situ OAM (IOAM) [4]. ioam/ reads
each link's round trip from those, and it enters the model as a flow of its own. A Kalman filter
tracks the offset between the clocks at the link's ends, which shows the direction that a queue is
on. verdict/ combines all the estimates into a status, figures and a note for each arc.

**The two entry points.** `solver.Solver` judges a fixed set of samples (samples/).
`detector.Detector` judges a live stream, for which online/ adds sliding windows, change-point
detection (a runs test, and Page's CUSUM), hysteresis, adaptive probing and the acceptance of
shifts. rates.py has the tests on shares of late or lost probes, parameters.py the statistical
constants, and docs/measuring.md an example.

References:
    [1] M. M. Tajiki, S. H. Ghasemi Petroudi, S. Salsano, S. Uhlig and I. Castro, "Optimal
        Estimation of Link Delays based on End-to-End Active Measurements", 2020.
    [2] M. H. Firooz and S. Roy, "Network Tomography via Compressed Sensing", for the linear model.
    [3] "Generalized Network Tomography", arXiv:1207.2530, for the field and its variants.
    [4] RFC 9197, for the IOAM trace and its fields.
"""
