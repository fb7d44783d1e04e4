"""`eldm inject` and `eldm exec`, which act on a lab that is already running."""

import os
from argparse import Namespace

from eldm.common.errors import InputError
from eldm.emulation.lab import machine
from eldm.emulation.lab.remote import find_lab
from eldm.topologies.arcs import opposite


def inject(arguments: Namespace) -> None:
    """Add delay, bursts or loss to one direction of a link in the lab, or clear them."""
    extra_ms, loss = arguments.delay_ms, 1.0 if arguments.down else arguments.loss
    peak_ms = arguments.bursts
    if arguments.clear:
        extra_ms, loss = extra_ms or 0.0, loss or 0.0
    if extra_ms is None and loss is None and peak_ms is None:
        raise InputError("say what to inject: --delay-ms, --bursts, --loss, --down or --clear")
    lab = find_lab(arguments.lab)
    graph = lab.topology.graph
    chosen = graph.find_arc(arguments.source, arguments.target)
    effects = [f"+{extra_ms:g} ms"] if extra_ms is not None else []
    effects += ["down" if loss == 1 else f"{100 * loss:g}% loss"] if loss is not None else []
    effects += [f"bursts of {peak_ms:g} ms"] if peak_ms else []
    for arc in (chosen, opposite(chosen)) if arguments.both else (chosen,):
        lab.impair(arc, extra_ms, loss)
        if peak_ms or arguments.clear:
            lab.burst(arc, peak_ms or 0)
        print(f"{graph.label(arc)}: {', '.join(effects)}")


def execute(arguments: Namespace) -> None:
    """Replace this process with a command that runs on one of the lab's hosts."""
    argv = arguments.argv[1:] if arguments.argv[:1] == ["--"] else arguments.argv
    if not argv:
        raise InputError("give a command to run, as in `eldm exec s1 ip address`")
    if argv[0].startswith("-"):
        raise InputError(f"put {argv[0]} before the switch's or the host's name")
    if not (program := machine.find(argv[0])):
        raise InputError(f"there is no command {argv[0]!r}")
    command = find_lab(arguments.lab).host_command(arguments.host, [program, *argv[1:]])
    os.execve(command[0], command, {**os.environ, "PATH": machine.search_path()})
