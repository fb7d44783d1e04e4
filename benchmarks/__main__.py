"""`python -m benchmarks [NAME...]` runs the named benchmarks, or all."""

import argparse
import os
import platform

from benchmarks import (
    accuracy,
    busy,
    computing,
    frozen,
    guest,
    history,
    intake,
    lab,
    loss,
    paging,
    queues,
    reaction,
    routers,
    srv6,
    streaming,
)
from benchmarks.measuring import Steal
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
    "intake": intake.intake,
    "srv6-simulated": srv6.simulated,
    "history": history.history,
    "paging": paging.paging,
    "routers-wired": routers.wired,
    "routers-busy": routers.busy,
    "routers-interoute": routers.interoute,
    "routers-largest": routers.largest,
}
IN_THE_LAB = {
    "lab": lab.headline,
    "stages": lab.stages,
    "timing": lab.timing,
    "reaction": reaction.reaction,
    "fifty": reaction.fifty,
    "queues": queues.queues,
    "sharing": guest.sharing,
    "recovery": guest.recovery,
    "frozen": frozen.frozen,
    "largest": lab.largest,
    "srv6-cuts": srv6.cuts,
    "srv6-fifty": srv6.fifty,
    "srv6-bridge": srv6.bridge,
    "srv6-calm": srv6.calm,
    "srv6-traffic": srv6.traffic,
}


def main() -> None:
    names = [*IN_PROCESS, *IN_THE_LAB]
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(names))
    parser.add_argument("--switch", choices=("bmv2", "embedded"), help="(default: all there are)")
    arguments = parser.parse_args()
    chosen = arguments.names or names
    present = ["bmv2", "embedded"] if machine.find(machine.BMV2) else ["embedded"]
    if unknown := set(chosen) - set(names):
        parser.error(f"no benchmark is called {unknown.pop()}")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for name in chosen:
        if name in IN_PROCESS:
            print(f"\n{name}", flush=True)
            IN_PROCESS[name]()
            continue
        for switch in [arguments.switch] if arguments.switch else present:
            print(f"\n{name}, on {switch}", flush=True)
            steal = Steal()
            IN_THE_LAB[name](switch)
            print(f"steal over the whole benchmark {steal.share():.0%}", flush=True)


if __name__ == "__main__":
    main()
