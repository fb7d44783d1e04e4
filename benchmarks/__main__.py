"""`python -m benchmarks [NAME...]` runs the named benchmarks, or all but the long ones."""

import argparse
import os
import platform
from functools import partial

from benchmarks.lab import frozen, guest, paging, queues, reaction, rounds, routers, srv6
from benchmarks.simulation import accuracy, busy, computing, loss, streaming
from benchmarks.support.measuring import Steal, timed
from benchmarks.throughput import agent, history, intake, scale
from eldm.emulation.lab import machine

IN_PROCESS = {
    "startup": computing.startup,
    "planning": computing.planning,
    "solving": computing.solving,
    "accuracy": accuracy.accuracy,
    "streaming": streaming.streaming,
    "quiet": streaming.quiet,
    "busy-intervals": busy.intervals,
    "busy-half": busy.half_busy,
    "series": busy.series,
    "loss-files": loss.files,
    "loss-live": loss.live,
    "agent": agent.agent,
    "intake": intake.intake,
    "intake-long": intake.intake_long,
    "scale": scale.scale,
    "scale-planar": scale.scale_planar,
    "srv6-quiet": srv6.quiet,
    "srv6-simulated": srv6.simulated,
    "history": history.history,
    "paging": paging.paging,
    "routers-wired": routers.wired,
    "routers-busy": routers.busy,
    "routers-interoute": routers.interoute,
    "routers-largest": routers.largest,
}
IN_THE_LAB = {
    "lab": rounds.headline,
    "stages": rounds.stages,
    "timing": rounds.timing,
    "reaction": reaction.reaction,
    "fifty": reaction.fifty,
    "queues": queues.queues,
    "sharing": guest.sharing,
    "recovery": guest.recovery,
    "frozen": frozen.frozen,
    "largest": rounds.largest,
    "srv6-cuts": srv6.cuts,
    "srv6-fifty": srv6.fifty,
    "srv6-bridge": srv6.bridge,
    "srv6-calm": srv6.calm,
    "srv6-traffic": srv6.traffic,
}
LONG = {
    *("quiet", "srv6-quiet", "srv6-calm", "srv6-bridge", "loss-live", "series", "busy-intervals"),
    *("paging", "largest", "routers-largest", "routers-busy", "stages", "scale-planar", "sharing"),
    *("history", "recovery", "frozen", "srv6-cuts", "srv6-fifty", "srv6-traffic", "intake-long"),
}
"""The benchmarks that `make soak` runs, and `make bench` only by name."""


def main() -> None:
    names = [*IN_PROCESS, *IN_THE_LAB]
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(names))
    parser.add_argument("--switch", choices=("bmv2", "embedded"), help="(default: BMv2 if found)")
    parser.add_argument("--long", action="store_true", help="run the long benchmarks instead")
    arguments = parser.parse_args()
    chosen = arguments.names or [name for name in names if (name in LONG) == arguments.long]
    switch = arguments.switch or ("bmv2" if machine.find(machine.BMV2) else "embedded")
    if unknown := set(chosen) - set(names):
        parser.error(f"no benchmark is called {unknown.pop()}")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for name in chosen:
        print(f"\n{name}{f', on {switch}' * (name in IN_THE_LAB)}", flush=True)
        steal, run = Steal(), IN_PROCESS.get(name) or partial(IN_THE_LAB[name], switch)
        seconds, _ = timed(run)
        print(f"{name} took {seconds / 60:.1f} minutes; steal {steal.share():.0%}", flush=True)


if __name__ == "__main__":
    main()
