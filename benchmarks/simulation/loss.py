"""Loss in simulation: faint, in brief outages, on many links at once, and from files."""

import itertools
import math
import random
import statistics

import numpy as np

from benchmarks.simulation.busy import ABILENE, GEANT
from benchmarks.support.measuring import in_parallel, say_share
from eldm import PlanOptions, Simulation, Solver, load_topology
from tests.support.helpers import World
from tests.support.loads import ends, outages

NETWORKS = (ABILENE, GEANT, "sndlib/germany50", "fattree-8")
FILES = ((0.01, 2000), (0.001, 20_000))
"""Each file's loss on a lossy direction, and its probes a flow."""


def _file(name: str, loss: float, probes: int, lossy: int, seed: int) -> tuple[int, ...]:
    """Return the outright verdicts and the right ones, and the lossy arcs and those named."""
    world = World(name, seed)
    arcs = set(random.Random(f"{lossy} {seed}").sample(range(world.graph.arc_count), lossy))
    samples = world.round(probes, loss=dict.fromkeys(arcs, loss))
    links = Solver(world.plan, loss_threshold=loss / 2).solve(samples).links
    named = {arc for arc, link in enumerate(links) if link.status == "lossy"}
    outright = {arc for arc in named if not links[arc].ambiguous}
    return len(outright), len(outright & arcs), lossy, len(named & arcs), len(named)


def files() -> None:
    """How well one file locates one to eight lossy directions."""
    for (loss, probes), name in itertools.product(FILES, NETWORKS):
        seeds = range(4 if probes < 10_000 else 1)
        cases = itertools.product([name], [loss], [probes], range(1, 9), seeds)
        outright, right, lossy, found, named = np.sum(in_parallel(_file, cases), axis=0)
        print(f"{name}, {loss:.1%} loss: {lossy} lossy, {named} named, {outright} outright")
        say_share("  outright verdicts that are right", right / max(outright, 1), 0.95)
        say_share("  lossy directions that are named", found / lossy, 0.75)


def _in_outages(steering: str, seed: int) -> tuple[float, float]:
    """Return the shares of the time after the first minute with the arc lossy, and with blame."""
    topology, rng = load_topology(ABILENE), random.Random(seed)
    arc, shown, blamed = rng.randrange(topology.graph.arc_count), [], []
    with Simulation(topology, PlanOptions(steering=steering), seed=seed) as net:
        net.inject(*ends(topology, arc), wait_ms=outages(0.02, 0.25, rng, is_regular=seed % 2))
        net.run(60)
        for _ in range(180):
            links = list(net.run(1).links)
            shown.append(links.pop(arc).status == "lossy")
            blamed.append(any(x.status in ("lossy", "down") and not x.ambiguous for x in links))
    return statistics.mean(shown), statistics.mean(blamed)


def _faint(steering: str, arc: int) -> float:
    """Return the time until 0.2% loss is shown on its direction alone."""
    topology, options = load_topology(ABILENE), PlanOptions(steering=steering)
    with Simulation(topology, options, seed=arc, loss_threshold=0.001) as net:
        net.inject(*ends(topology, arc), loss=0.002)
        for seconds in range(2, 601, 2):
            links = net.run(2).links
            if [n for n, x in enumerate(links) if x.status != "ok"] == [arc]:
                return seconds
    return math.inf


def live() -> None:
    """How steadily loss in brief outages is shown, and how soon faint loss is."""
    for steering in ("tos", "srv6"):
        shown, blamed = np.mean(in_parallel(_in_outages, ((steering, n) for n in range(8))), 0)
        say_share(f"{steering}, 2% loss in outages of 250 ms is lossy", shown, 0.9)
        say_share("  another direction is blamed", blamed, 0.005, at_most=True)
        times = in_parallel(_faint, ((steering, arc) for arc in range(0, 28, 3)))
        what = f"{steering}, 0.2% loss located in 10 minutes (median {np.median(times):.0f} s)"
        say_share(what, np.isfinite(times).mean(), 0.9)
