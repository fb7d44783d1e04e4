"""Steady loads on many directions of a `Simulation`, and how its reports compare with the truth."""

import math
import random
from collections import defaultdict

import numpy as np

from eldm import PlanOptions, Simulation, load_topology
from eldm.emulation.simulator import queueing
from eldm.topologies.delays import configured_delays

NOISE_MS = 0.1


def _sawtooth(rng):
    low_ms, high_ms, phase_s = rng.uniform(0, 5), rng.uniform(10, 30), rng.uniform(0, 10)
    wait = queueing.sawtooth(low_ms, high_ms, rng.uniform(0.5, 2.5))
    return lambda now: wait(now + phase_s), (low_ms + high_ms) / 2


def _on_and_off(rng):
    depth_ms, period_s, phase = rng.uniform(5, 20), rng.uniform(0.3, 1), rng.random()
    return lambda now: depth_ms * ((now / period_s + phase) % 1 < 0.3), 0.3 * depth_ms


def _of_mean(low_ms, high_ms, model):
    return lambda rng: (model(mean_ms := rng.uniform(low_ms, high_ms), rng), mean_ms)


SHAPES = {
    "bursts": lambda rng: (queueing.bursty(43, rng), queueing.mean_of_bursts_ms(43)),
    "exponential": _of_mean(2, 8, queueing.exponential),
    "light": _of_mean(0.1, 0.6, queueing.exponential),
    "standing": _of_mean(2, 10, lambda mean_ms, _: queueing.constant(mean_ms)),
    "sawtooth": _sawtooth,
    "on and off": _on_and_off,
}
"""For each shape of queue, a function that draws one. It returns the queue and its mean in ms."""
_PURE = list(SHAPES.values())
SHAPES["mixed"] = lambda rng: rng.choice(_PURE)(rng)


def outages(share, length_s, rng, is_regular=True):
    """A `wait_ms` function that loses this share of probes, in outages of this length."""
    period_s, phase_s = length_s / share, rng.uniform(0, length_s / share)
    if is_regular:
        return lambda now: math.nan if (now + phase_s) % period_s < length_s else 0.0
    slots = {n for n in range(round(3600 / length_s)) if rng.random() < share}
    return lambda now: math.nan if int(now / length_s) in slots else 0.0


def ends(topology, arc):
    """The names by which `inject` finds an arc."""
    (source, port), (target, _) = topology.graph.hop(arc)
    return f"{source}:{port}", target


class LoadedNetwork:
    """A simulation from one monitor, with queues of one shape on a share of its directions."""

    def __init__(self, name, steering, shape, share, seed=0, **settings):
        self.topology = topology = load_topology(name)
        self.net = Simulation(
            topology, PlanOptions(steering=steering), seed=seed, noise_ms=NOISE_MS, **settings
        )
        self._noise_ms = NOISE_MS * (steering == "srv6")
        rng, count = random.Random(f"{name}{shape}{seed}"), topology.graph.arc_count
        arcs = rng.sample(range(count), round(share * count))
        self._queues = {arc: SHAPES[shape](random.Random(rng.random())) for arc in arcs}
        self.excess_ms = np.array([self._queues.get(arc, (0, 0.0))[1] for arc in range(count)])
        one_way_ms = configured_delays(topology)[0] + self.excess_ms
        self.round_trip_ms = np.repeat(one_way_ms[::2] + one_way_ms[1::2], 2)

    def start_load(self):
        for arc, (wait, _) in self._queues.items():
            self.net.inject(*ends(self.topology, arc), wait_ms=wait)

    def watch(self, seconds):
        """Score a report each second. Each score is an array with a row for each second."""
        scores = defaultdict(list)
        for _ in range(seconds):
            for name, values in self.score(self.net.run(1)).items():
                scores[name].append(values)
        return {name: np.array(rows) for name, rows in scores.items()}

    def score(self, report):
        def column(name):
            return np.array([getattr(link, name) for link in report.links], float)

        congested = np.array([link.status == "congested" for link in report.links])
        silent_ok = np.array([link.status == "ok" and not link.note for link in report.links])
        truth_ms, above_ms = self.excess_ms, column("round_trip_ms") - self.round_trip_ms
        # On a tour the noise is on the links, so a mean may rightly include it.
        error_ms = np.maximum(-above_ms, np.maximum(above_ms - self._noise_ms, 0))
        return {
            "bounded": (column("excess_low_ms") <= truth_ms)
            & (truth_ms <= column("excess_high_ms")),
            "in interval": error_ms <= 1.96 * column("stderr_ms"),
            "shown": congested[truth_ms >= 2],
            "passed as ok": silent_ok[truth_ms >= 2],
            "blamed": (congested & (column("ambiguous") == 0))[truth_ms == 0],
            "error_ms": error_ms,
            "width_ms": column("excess_high_ms") - column("excess_low_ms"),
        }
