"""The service on busy networks, in simulation: from one monitor, at the default pace."""

import csv
import itertools
import math
import os
import time
from pathlib import Path

import numpy as np

from benchmarks.support.measuring import in_parallel, say_share, verdict
from eldm import PlanOptions, Simulation, load_topology
from tests.support.loads import SHAPES, LoadedNetwork, ends

ABILENE, GEANT = "abilene-paper", "topozoo/Geant2012"
SETTLE_S = 5
"""The first seconds of a load are left out of the intervals' scores, since no mean covers them."""
SAMPLE_S, ACCEPT_SHIFT_S = 0.05, 3
"""A recorded series is replayed with each sample held this long, and shifts accepted this soon."""


def _watch(name: str, steering: str, shape: str, share: float, seed: int, seconds: int) -> dict:
    loaded = LoadedNetwork(name, steering, shape, share, seed)
    with loaded.net:
        loaded.start_load()
        return loaded.watch(seconds)


def _pooled(runs: list[dict], score: str, rows: slice) -> float:
    values = np.concatenate([run[score][rows].ravel() for run in runs])
    return float(values.mean()) if len(values) else 0.0


def intervals() -> None:
    """How often the bounds and intervals hold the truth, under every shape and share of load."""
    for steering in ("tos", "srv6"):
        cases = itertools.product((ABILENE, GEANT), [steering], SHAPES, (0.1, 0.25, 0.5, 1))
        cases = [*cases, (ABILENE, steering, "bursts", 0), (GEANT, steering, "bursts", 0)]
        runs = in_parallel(_watch, ((*case, seed, 40) for seed, case in enumerate(cases)))
        steady = slice(SETTLE_S, None)
        for score, target in (("bounded", 0.99), ("in interval", 0.9)):
            worst, case = min((run[score][steady].mean(), x) for run, x in zip(runs, cases))
            what = f"{steering}, {len(runs)} runs (the worst {worst:.1%}, {case}), {score}"
            say_share(what, _pooled(runs, score, steady), target)
        print(f"{steering}, busy and ok with no note: {_pooled(runs, 'passed as ok', steady):.2%}")
        say_share(f"{steering}, blamed", _pooled(runs, "blamed", slice(None)), 0.005, at_most=True)


def half_busy() -> None:
    """How soon the busy directions are shown, with bursts on half of all directions."""
    for name, steering, targets in (
        (ABILENE, "srv6", {10: 0.95}),
        (GEANT, "srv6", {10: 0.95}),
        (ABILENE, "tos", {60: 0.9}),
        (GEANT, "tos", {60: 0.6, 300: 0.95}),
    ):
        case = name, steering, "bursts", 0.5
        runs = in_parallel(_watch, ((*case, seed, max(targets)) for seed in range(6)))
        for seconds, target in targets.items():
            shown = _pooled(runs, "shown", slice(seconds - 1, seconds))
            say_share(f"{name}, {steering}, shown at {seconds} s", shown, target)
        say_share("  blamed", _pooled(runs, "blamed", slice(None)), 0.005, at_most=True)
    runs = in_parallel(_watch, ((GEANT, "tos", "bursts", 0.1, seed, 16) for seed in range(6)))
    shares = ", ".join(f"{run['passed as ok'][SETTLE_S:].mean():.0%}" for run in runs)
    print(f"{GEANT}, tos, a tenth busy; ok with no note in the 6th to 16th second: {shares}")


def _read_series(path: Path) -> tuple[np.ndarray, list[int]]:
    """Return a series less its least value, NaN where lost, and where its stretches start."""
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file, delimiter=";"))
    rtt_ms = np.array([float(row["rtt"]) for row in rows])
    rtt_ms[rtt_ms <= 0] = np.nan
    changes = (at for at, row in enumerate(rows) if row["cp"] == "1")
    return rtt_ms - np.nanmin(rtt_ms), sorted({0, *changes, len(rows)})


def _replay(net: Simulation, link: tuple[str, str], series_ms: np.ndarray) -> None:
    start, values_ms = net.now, series_ms.tolist()
    net.inject(*link, wait_ms=lambda now: values_ms[int((now - start) / SAMPLE_S) % len(values_ms)])


def _one_series(path: Path, steering: str) -> tuple[int, int, int, int]:
    """Return the samples in flat stretches and those flagged, and the rises and those shown."""
    (series_ms, starts), topology = _read_series(path), load_topology(ABILENE)
    arc = topology.graph.find_arc("s3", "s11")
    with Simulation(topology, PlanOptions(steering=steering), accept_shift_s=ACCEPT_SHIFT_S) as net:
        _replay(net, ends(topology, arc), series_ms)
        flagged = [net.run(SAMPLE_S).links[arc].status == "congested" for _ in series_ms]
    flat = wrong = rises = shown = 0
    before_ms = math.inf
    for start, end in itertools.pairwise(starts):
        if np.isnan(series_ms[start:end]).all():
            continue
        low_ms, median_ms, high_ms = np.nanpercentile(series_ms[start:end], [10, 50, 90])
        if high_ms - low_ms < 1:
            flat, wrong = flat + end - start, wrong + sum(flagged[start:end])
        if median_ms - before_ms > 3 and end - start >= 1 / SAMPLE_S:
            rises, shown = rises + 1, shown + any(flagged[start : start + round(2 / SAMPLE_S)])
        # The end of a brief dip is no rise, since the dip never became the baseline.
        before_ms = (
            median_ms
            if (end - start) * SAMPLE_S > ACCEPT_SHIFT_S + 1
            else max(median_ms, before_ms)
        )
    return flat, wrong, rises, shown


def series() -> None:
    """Replay the RIPE Atlas series in the folder $ELDM_SERIES, which are not part of ELDM.

    They are the labelled traces of https://github.com/WenqinSHAO/rtt, by Wenqin Shao.
    """
    if not (paths := sorted(Path(os.environ.get("ELDM_SERIES", "series")).glob("*.csv"))):
        print("skipped: set ELDM_SERIES to a folder of labelled series")
        return
    topology = load_topology(ABILENE)
    for steering in ("tos", "srv6"):
        runs = in_parallel(_one_series, ((path, steering) for path in paths))
        flat, wrong, rises, shown = np.sum(runs, axis=0)
        say_share(f"{steering}, flat stretches that are congested", wrong / flat, 0.1, at_most=True)
        say_share(f"{steering}, {rises} rises over 3 ms, shown within 2 s", shown / rises, 0.9)
        options = PlanOptions(steering=steering)
        with Simulation(topology, options, accept_shift_s=ACCEPT_SHIFT_S) as net:
            for link, path in zip(range(topology.graph.link_count), itertools.cycle(paths)):
                _replay(net, ends(topology, 2 * link), np.roll(_read_series(path)[0], -500 * link))
            started = time.process_time()
            net.run(120)
            cost_s = (time.process_time() - started) / 120
        print(
            f"{steering}, on every link: {cost_s:.3f} s of CPU a second ({verdict(cost_s <= 0.15)})"
        )
