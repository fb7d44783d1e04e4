"""Plans and reports as tables and remarks, and as CSV."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from eldm.common.errors import InputError, counted, some
from eldm.common.tabular.spreadsheets import format_csv
from eldm.inference.figures import FIGURES, Figure
from eldm.outputs.tables import Block, Table
from eldm.planner.model import Flow, Plan
from eldm.topologies.arcs import forward_arc
from eldm.topologies.model import Graph

_FLOWS_SHOWN = 40
_MAX_MATRIX_CELLS = 50_000_000
_CONFIGURED = Figure(
    "configured_ms", "", "The lab's own delay.", "configured", optional=True, drop=5
)
_URGENCY = ("down", "congested", "lossy", "unidentified", "ok")

Document = dict[str, Any]


def plan_blocks(plan: Plan) -> list[Block]:
    """Format a plan: its first flows, its summary, and the links that it does not measure."""
    summary, graph = plan.summary, plan.topology.graph
    rows = [
        (flow.id, flow.kind, flow.destination, flow.tos, len(flow.ports), route_text(flow, graph))
        for flow in plan.flows[:_FLOWS_SHOWN]
    ]
    headers = ("flow", "kind", "destination", "ToS", "hops", "path")
    lines: list[Block] = [Table(headers, rows, ("flow", "kind", "destination", "path"))]
    if len(plan.flows) > len(rows):
        lines.append(f"... and {len(plan.flows) - len(rows):,} more; -o or --json gives them all")

    busiest = max(summary.rules_per_switch, key=summary.rules_per_switch.__getitem__)
    load = f"{summary.busiest_link_kbps:,.1f} on the busiest link"
    if summary.worst_share is not None:
        load += f"; at most {100 * summary.worst_share:.2g}% of a link's capacity"
    method = "given routes" if plan.algorithm == "given" else plan.method.label or plan.algorithm
    facts = {
        "network": f"{plan.topology.name}: {counted(summary.switches, 'switch')}, "
        f"{counted(summary.links, 'link')}",
        "monitors": some(list(plan.topology.monitor_at), 16),
        "flows": f"{summary.flows:,} by {method}, calibration included; the longest has "
        f"{counted(summary.max_length, 'hop')}, of {summary.total_length:,} in all",
        "rank": f"{summary.rank:,}, of the {summary.ceiling:,} that loops can reach",
        "links": f"{summary.links_identified:,} identified, {summary.links_covered:,} covered",
        "rules": f"{summary.rules:,}; {summary.rules / summary.switches:,.1f} a switch, at most "
        f"{summary.rules_per_switch[busiest]:,} (on {busiest})",
        "probes": f"each flow every {plan.interval_ms:,.1f} ms; {summary.probe_kbps:,.1f} kbit/s, "
        f"{load}",
    }
    if summary.sweep_bytes:
        probes = counted(summary.flows, "probe")
        facts["sweep"] = f"{probes} of {plan.probe_bytes:,} bytes, {summary.sweep_bytes:,} in all"
    if plan.reserve:
        loops = counted(len(plan.reserve), "loop")
        facts["reserve"] = f"{loops}, probed only to find a loss or to stand in for stamps"
    if summary.optimality_gap is not None:
        proof = "optimal" if summary.optimality_gap < 1e-9 else "stopped at the time limit"
        facts["gap"] = f"{summary.optimality_gap:.2%} ({proof})"
    lines += ["", *(f"{name:9} {fact}" for name, fact in facts.items())]

    by_reason = defaultdict(list)
    for missing in plan.unidentified:
        by_reason[missing.reason].append(graph.label(forward_arc(missing.link)))
    for reason, links in by_reason.items():
        heading = f"{counted(len(links), 'link')} unidentified: {reason}"
        lines += ["", heading, f"  {some(links, 12)}"]
    return [*lines, *_notes(plan.notes)]


def matrix_csv(plan: Plan) -> str:
    """Format a plan's routing matrix as CSV, with a row for each flow."""
    if len(plan.flows) * plan.topology.graph.arc_count > _MAX_MATRIX_CELLS:
        raise InputError(
            f"the matrix has more than {_MAX_MATRIX_CELLS:,} cells; in Python, "
            "Plan.routing_matrix() gives it in sparse form"
        )
    rows = plan.routing_matrix().astype("int8").toarray()
    header = ["flow", *map(">".join, plan.directions)]
    return format_csv(header, ([x.id, *row.tolist()] for x, row in zip(plan.flows, rows)))


def route_text(flow: Flow, graph: Graph) -> str:
    """Write a flow's path as users type it, such as 's1 > s2 > s1'."""
    return " > ".join([*map(graph.source_name, flow.arcs(graph)), flow.path[-1]])


def _notes(notes: Sequence[str]) -> list[str]:
    return ["", *(f"note: {note}" for note in notes)] if notes else []


def figure_cell(link: Document, figure: Figure) -> str:
    """Format one figure of a direction, or its bounds where those say more."""
    value, bounds = link[figure.name], [link[name] for name in figure.bounds]
    # Losing no probe shows only that the loss is below its bound.
    if value is not None and (value or len(bounds) != 1 or None in bounds):
        return format(value, figure.form)
    if not bounds or None in bounds:
        return "-"
    if len(bounds) == 1:  # it is rounded up to the last digit of a percentage
        return f"<{math.ceil(1000 * bounds[0]) / 1000:{figure.form}}" if bounds[0] < 1 else "-"
    return "{:.1f} to {:.1f}".format(*bounds)


def end_name(link: Document, end: str, *, is_parallel: bool = False) -> str:
    """Name a direction's "from" or "to" end: with its interface, or if it is parallel its port."""
    if link[f"{end}_interface"] or is_parallel:
        return f"{link[end]}:{link[f'{end}_interface'] or link[f'{end}_port']}"
    return str(link[end])


def direction_names(links: Sequence[Document]) -> list[tuple[str, str]]:
    """Name both ends of each of a report's directions, so that no two have the same names."""
    uses = Counter((x["from"], x["to"]) for x in links)
    starts = (end_name(x, "from", is_parallel=uses[x["from"], x["to"]] > 1) for x in links)
    return [(start, end_name(link, "to")) for start, link in zip(starts, links)]


def _is_known(figure: Figure, links: Sequence[Document]) -> bool:
    return any(x.get(name) is not None for name in (figure.name, *figure.bounds) for x in links)


def report_blocks(
    document: Document, width: int | None = None, most: int | None = None
) -> list[Block]:
    """Format a report as a table with remarks.

    To fit `width`, the less important columns are left out. To fit in `most` rows, the links with
    alarms come first.
    """
    links = shown = document["links"]
    if most is not None and len(links) > most:
        shown = sorted(links, key=lambda link: _URGENCY.index(link["status"]))[:most]
    names = dict(zip(map(id, links), direction_names(links)))
    figures = [x for x in (*FIGURES, _CONFIGURED) if x.column]
    figures = [x for x in figures if not x.optional or _is_known(x, links)]
    for dropped in range(max(figure.drop for figure in figures) + 1):
        kept = [figure for figure in figures if not 0 < figure.drop <= dropped]
        described = ["description"] * (not dropped and any(x["description"] for x in links))
        rows = [
            [
                *(*names[id(x)], *(figure_cell(x, figure) for figure in kept)),
                *(x["status"] + "?" * x["ambiguous"], *(x[name] or "" for name in described)),
            ]
            for x in shown
        ]
        headers = ["from", "to", *(figure.column for figure in kept), "status", *described]
        grid = Table(headers, rows, ("from", "to", "status", "description"))
        if width is None or len(str(grid).splitlines()[2]) <= width:
            break
    rest = [f"... and {len(links) - len(shown):,} more"] * (len(shown) < len(links))

    noted = defaultdict(list)
    for link in filter(lambda link: link["note"], links):
        noted[link["note"]].append(">".join(names[id(link)]))
    notes = [f"{some(own)}: {note}" for note, own in noted.items()]
    remarks = _notes([*document.get("problems", ()), *notes, *document["notes"]])
    return [grid, *rest, "", *_totals(document), *remarks]


def _totals(document: Document) -> Iterator[str]:
    links = document["links"]
    statuses = Counter(link["status"] for link in links)
    tally = ", ".join(f"{statuses[status]:,} {status}" for status in _URGENCY if statuses[status])
    where = f" on {document['switch']} switches" if document.get("switch") else ""
    yield f"{counted(len(links), 'directed link')}{where}: {tally or 'none yet'}. Times are in ms."
    if (error := document.get("configured_error")) and error["mean_ms"] is not None:
        figures = f"mean {error['mean_ms']:.3f} ms, worst {error['worst_ms']:.3f} ms."
        if queued := error["links_with_queues"]:
            figures += f" That leaves out {counted(queued, 'link')} with a real queue."
        yield f"Error against the configured delays: {figures}"
    if document["traffic_class"] not in (None, "mixed"):
        yield f"The traffic class is {document['traffic_class']}."
    yield document["assumption"]


def report_csv(document: Document) -> str:
    """Format a report as CSV, with a row for each direction of each link."""
    links = document["links"]
    return format_csv(list(links[0]) if links else [], (link.values() for link in links))
