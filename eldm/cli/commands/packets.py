"""`eldm capture` and `eldm trace`, which show the packets on a link and the path of one flow."""

import math
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import Any, BinaryIO

from eldm.agents.client.manager import Manager
from eldm.cli.arguments import state_path, tls_files
from eldm.cli.connecting import switch_options
from eldm.cli.printing import log, print_json
from eldm.common.errors import EldmError, InputError, counted
from eldm.common.files import replacing
from eldm.emulation.lab.remote import Remote, find_lab
from eldm.monitoring.backends import open_backend
from eldm.monitoring.state import load_state
from eldm.operations import tracing
from eldm.outputs.tables import Table
from eldm.outputs.terminal import show
from eldm.outputs.text import route_text
from eldm.topologies.loading import load_partial, load_topology
from eldm.topologies.model import End


def capture(arguments: Namespace) -> None:
    """Write both directions of a link in the lab to a pcap file, as one of its ends sees them."""
    is_piped = str(arguments.output) == "-"
    if is_piped and sys.stdout.isatty():
        raise InputError("-o - writes binary data; pipe it, as in `| wireshark -k -i -`")
    lab = find_lab(arguments.lab)
    end = _captured_port(lab, arguments.source, arguments.target)
    command = lab.capture_command(end, arguments.seconds or math.inf, arguments.count or math.inf)
    output: AbstractContextManager[BinaryIO] = (
        nullcontext(sys.stdout.buffer) if is_piped else replacing(arguments.output)
    )
    with output as file:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
        # In a session of its own, it gets no Ctrl-C, and ends its file when its input closes.
        with subprocess.Popen(command, stdout=file, start_new_session=True, **pipes) as process:
            assert process.stderr
            with suppress(KeyboardInterrupt):
                if (first := process.stderr.readline()) != b"\n":
                    last = (first + process.stderr.read()).decode(errors="replace").strip()
                    raise EldmError(f"the capture did not start: {last.splitlines()[-1:]}")
                log.info("Capturing on port %d of %s. Ctrl-C ends it.", end[1], end[0])
                process.wait()
            counts = process.communicate()[1].decode(errors="replace")
        if "Error" in counts:
            raise EldmError(f"the capture failed: {counts.strip().splitlines()[-1]}")
    if counts:
        frames, dropped = map(int, counts.split())
        missed = f" The capture was too slow for {dropped:,} more." * bool(dropped)
        log.info("Captured %s.%s", counted(frames, "frame"), missed)
    elif not is_piped:
        log.info("The lab has stopped. The file has the frames up to then.")


def _captured_port(lab: Remote, source: str, target: str | None) -> End:
    """Return the switch and port at which to capture a link, or a host's access link."""
    graph = lab.topology.graph
    if target is not None and all(graph.split_port(x)[0] in graph.index for x in (source, target)):
        return graph.hop(graph.find_arc(source, target))[0]
    if target is not None and source in graph.index:
        source, target = target, source
    host = lab.host(source)
    if target not in (None, host.switch):
        raise InputError(f"{source} is attached to {host.switch}, not to {target}")
    return host.switch, host.port or 0


def trace(arguments: Namespace) -> None:
    """Probe one flow, and show each hop's table entry and counter. With no flow, list them."""
    if not arguments.network:
        arguments.network = find_lab(arguments.lab).folder / "network.yaml"
    plan = load_state(path := state_path(arguments)).plan
    if plan and all(link.has_segments for link in plan.topology.links):
        # Routers' links may have come from the IGP, so only the agents are taken from the file.
        network = replace(plan.topology, agents=load_partial(arguments.network).agents)
    else:
        network = load_topology(arguments.network)
    if plan is None:
        raise InputError(
            f"no plan is stored in {path}; run `eldm install` or `eldm monitor`, and pass the "
            "file that you give them as --network"
        )
    routes = {flow.id: route_text(flow, plan.topology.graph) for flow in plan.all_flows}
    if arguments.flow is None:
        if arguments.json:
            print_json({"flows": [{"flow": x.id, "path": list(x.path)} for x in plan.all_flows]})
        else:
            show(Table(("flow", "path"), list(routes.items()), ("flow", "path")))
        return
    flow = tracing.find_flow(plan, arguments.flow)
    with (
        open_backend(network, switch_options(arguments, network)) as backend,
        Manager(network.agents, tls_files(arguments)) as manager,
    ):
        found = tracing.trace(plan, flow, backend.controller, manager, arguments.probes)
    if arguments.json:
        print_json(found)
        return
    rows = [["-" if cell is None else cell for cell in hop.values()] for hop in found["hops"]]
    headers = ("switch", "entry", "state", "packets", "new")
    show(
        f"{flow.id}: {routes[flow.id]}", "", Table(headers, rows, headers[:3]), "", *_remarks(found)
    )


def _remarks(found: dict[str, Any]) -> Iterator[str]:
    yield from (f"note: {problem}" for problem in found["problems"])
    if not (sent := len(found["rtt_ms"])):
        return
    times = [time for time in found["rtt_ms"] if time is not None]
    best = f", the quickest in {min(times):.2f} ms" if times else ""
    yield f"{len(times)} of {counted(sent, 'probe')} came back{best}."
    counts = [hop["new_packets"] for hop in found["hops"]]
    if any(count is not None for count in counts):
        others = "a running service's" if found["has_own_counters"] else "other flows'"
        yield f"`new` counts the packets during this trace, which include {others} probes."
    if not times and found["has_own_counters"] and counts[0] is not None:
        reached = [hop["switch"] for hop in found["hops"] if hop["new_packets"]]
        if len(reached) == len(counts):
            yield "Every hop counted packets, so the replies were late, or lost at the monitor."
        elif reached:
            yield f"The last switch to count them was {reached[-1]}."
        else:
            yield "No switch counted them; check the monitor's route and its access link."
