"""`python -m benchmarks [NAME...]` runs the named benchmarks, or all."""

import argparse
import os
import platform

from benchmarks import accuracy, computing, lab, reaction
from eldm.emulation import machine

IN_PROCESS = {
    "startup": computing.startup,
    "planning": computing.planning,
    "solving": computing.solving,
    "accuracy": accuracy.accuracy,
}
IN_THE_LAB = {
    "lab": lab.headline,
    "stages": lab.stages,
    "timing": lab.timing,
    "reaction": reaction.reaction,
    "largest": lab.largest,
}


def main() -> None:
    names = [*IN_PROCESS, *IN_THE_LAB]
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(names))
    chosen = parser.parse_args().names or names
    if unknown := set(chosen) - set(names):
        parser.error(f"no benchmark is called {unknown.pop()}")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for name in chosen:
        if name in IN_PROCESS:
            print(f"\n{name}", flush=True)
            IN_PROCESS[name]()
            continue
        for switch in ["bmv2"] * bool(machine.find(machine.BMV2)) + ["embedded"]:
            print(f"\n{name}, on {switch}", flush=True)
            IN_THE_LAB[name](switch)


if __name__ == "__main__":
    main()
