"""`make soak`: random faults against a running monitor, one at a time, for half an hour."""

import argparse
import random
import re
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from benchmarks.lab.reaction import Monitored, monitored
from benchmarks.support.measuring import Steal
from eldm.emulation.lab.launcher import StartedLab
from tests.support.competing_controller import CompetingController

MONITORS = ("s1", "s9")
SETTLE_S = 10
WATCH_S = 5


@dataclass(frozen=True)
class Fault:
    """A fault to inject. `expected` must show once it settles, and no other arc may be blamed."""

    expected: dict[int, str]
    undo: Callable[[], None] = lambda: None


def _delete_an_entry(lab: StartedLab, rng: random.Random) -> None:
    with CompetingController(rng.choice(lab.network.switches)) as competitor:
        competitor.delete(rng.choice(competitor.probe_entries()))


def inject(kind: str, lab: StartedLab, rng: random.Random) -> Fault:
    arc, switch = rng.randrange(lab.network.graph.arc_count), rng.choice(lab.network.switches)

    def clear() -> None:
        for direction in (arc, arc ^ 1):
            lab.impair(direction, 0, 0)
            lab.burst(direction, 0)

    if kind == "delay":
        lab.impair(arc, extra_ms=rng.uniform(10, 30))
        return Fault({arc: "congested"}, clear)
    if kind == "bursts":
        lab.burst(arc, rng.uniform(35, 50))
        return Fault({arc: "congested"}, clear)
    if kind == "loss":
        lab.impair(arc, loss=0.2)
        return Fault({arc: "lossy"}, clear)
    if kind == "cut":
        cut = rng.choice([[arc], [arc, arc ^ 1]])
        for direction in cut:
            lab.impair(direction, loss=1)
        return Fault(dict.fromkeys(cut, "down"), clear)
    if kind == "dead agent":
        lab.kill("agent", name := rng.choice(MONITORS))
        return Fault({}, lambda: lab.restart("agent", name))
    if kind == "another controller":
        return Fault({}, CompetingController(switch).close)
    if kind == "restarted switch":
        lab.restart("switch", switch.name)
    else:
        _delete_an_entry(lab, rng)
    return Fault({})


class _BlameWatcher:
    """Looks for wrong blame from a fault's first moment until all is well again."""

    def __init__(self, running: Monitored, fault: Fault) -> None:
        self._running, self._fault, self._began = running, fault, time.monotonic()
        self.blamed: dict[str, str] = {}

    def note(self, troubled: dict[int, str]) -> dict[int, str]:
        for arc, status in troubled.items():
            if status in ("congested", "lossy", "down") and arc not in self._fault.expected:
                when = f"{status} at {time.monotonic() - self._began:.1f} s"
                self.blamed.setdefault(self._running.lab.network.graph.label(arc), when)
        return troubled

    def during(self, seconds: float) -> list[dict[int, str]]:
        seen, until = [], time.monotonic() + seconds
        while time.monotonic() < until:
            seen.append(self.note(self._running.troubled()))
            time.sleep(0.1)
        return seen


def usage(running: Monitored) -> str:
    folder = Path(f"/proc/{running.process.pid}")
    status = dict(re.findall(r"(\w+):\s+(\d+)", (folder / "status").read_text()))
    descriptors = len(list((folder / "fd").iterdir()))
    return f"{int(status['VmRSS']) / 1024:.0f} MiB, {status['Threads']} threads, {descriptors} fds"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak")
    parser.add_argument("--switch", default="auto")
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    kinds = ["delay", "loss", "cut", "dead agent", "another controller", "restarted switch"]
    kinds += ["deleted entry", "bursts"]
    rng, tally = random.Random(arguments.seed), Counter()

    with monitored(arguments.switch, MONITORS) as running:
        end = time.monotonic() + 60 * arguments.minutes
        while time.monotonic() < end:
            kind = rng.choice(kinds)
            fault = inject(kind, running.lab, rng)
            steal, watch = Steal(), _BlameWatcher(running, fault)
            watch.during(SETTLE_S)
            missed = not all(
                fault.expected.items() <= seen.items() for seen in watch.during(WATCH_S)
            )
            outcome = f"{kind}: {'MISSED' if missed else 'handled'}, steal {steal.share():.0%}"
            fault.undo()
            recovery_s = running.until(lambda troubled, watch=watch: not watch.note(troubled))
            blamed = watch.blamed
            tally.update(faults=1, missed=missed, blamed=bool(blamed), stuck=recovery_s > 60)
            truth = [running.lab.network.graph.label(arc) for arc in fault.expected]
            wrongly = f", WRONGLY BLAMED {blamed}, not {truth}" if blamed else ""
            print(
                f"{outcome}{wrongly}; all ok after {recovery_s:.0f} s; {usage(running)}", flush=True
            )
        print(f"on {running.lab.switch}: {dict(tally)}")
    raise SystemExit(bool(tally["missed"] or tally["blamed"] or tally["stuck"]))


if __name__ == "__main__":
    main()
