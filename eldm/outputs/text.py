"""Plans and reports for a terminal, and reports as CSV."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from tabulate import tabulate

from eldm.common.errors import counted, some
from eldm.common.spreadsheets import format_csv
from eldm.planner.model import Plan

_FLOWS_SHOWN = 40
_URGENCY = ("down", "congested", "lossy", "unidentified", "ok")

Document = dict[str, Any]


def table(headers: Sequence[str], rows: Sequence[Sequence[object]], left: Sequence[str]) -> str:
    """Aligned columns. Those named in `left` hold text, and the others figures."""
    sides = ["left" if header in left else "right" for header in headers]
    return tabulate(rows, headers, colalign=sides if rows else None, disable_numparse=True)


def plan_text(plan: Plan) -> str:
    """A plan's first flows, its figures, and what it leaves unmeasured."""
    summary, graph = plan.summary, plan.topology.graph
    rows = [
        (flow.id, flow.kind, flow.destination, flow.tos, len(flow.ports), " > ".join(flow.path))
        for flow in plan.flows[:_FLOWS_SHOWN]
    ]
    headers = ("flow", "kind", "destination", "ToS", "hops", "path")
    lines = [table(headers, rows, ("flow", "kind", "destination", "path"))]
    if len(plan.flows) > len(rows):
        lines.append(f"... and {len(plan.flows) - len(rows):,} more; -o or --json gives them all")

    busiest = max(summary.rules_per_switch, key=summary.rules_per_switch.__getitem__)
    load = f"{summary.busiest_link_kbps:,.1f} on the busiest link"
    if summary.worst_share is not None:
        load += f"; at most {100 * summary.worst_share:.2g}% of a link's capacity"
    facts = {
        "network": f"{plan.topology.name}: {counted(summary.switches, 'switch')}, "
        f"{counted(summary.links, 'link')}",
        "monitors": some(list(plan.topology.monitor_at), 16),
        "flows": f"{summary.flows:,} by {plan.algorithm}, calibration included; the longest has "
        f"{counted(summary.max_length, 'hop')}, and all {summary.total_length:,}",
        "rank": f"{summary.rank:,}, of the {summary.ceiling:,} that loops can reach",
        "links": f"{summary.links_identified:,} identified, {summary.links_covered:,} covered",
        "rules": f"{summary.rules:,}; {summary.rules / summary.switches:,.1f} a switch, at most "
        f"{summary.rules_per_switch[busiest]:,} (on {busiest})",
        "probes": f"each flow every {plan.interval_ms:,.1f} ms; {summary.probe_kbps:,.1f} kbit/s, "
        f"{load}",
    }
    if summary.optimality_gap is not None:
        proof = "optimal" if summary.optimality_gap < 1e-9 else "stopped at the time limit"
        facts["gap"] = f"{summary.optimality_gap:.2%} ({proof})"
    lines += ["", *(f"{name:9} {fact}" for name, fact in facts.items())]

    by_reason = defaultdict(list)
    for missing in plan.unidentified:
        by_reason[missing.reason].append(graph.label(2 * missing.link))
    for reason, links in by_reason.items():
        lines += [
            "",
            f"{counted(len(links), 'link')} unidentified: {reason}",
            f"  {some(links, 12)}",
        ]
    return "\n".join([*lines, *_notes(plan.notes)])


def _notes(notes: Sequence[str]) -> list[str]:
    return ["", *(f"note: {note}" for note in notes)] if notes else []


def _figure(value: float | None, form: str = ".2f") -> str:
    return "-" if value is None else format(value, form)


def _excess(link: Document) -> str:
    if link["excess_ms"] is None and link["excess_high_ms"] is not None:
        return f"{link['excess_low_ms']:.1f} to {link['excess_high_ms']:.1f}"
    return _figure(link["excess_ms"])


def errors_ms(document: Document) -> list[float]:
    """Measured minus configured one-way delay, for the links that have both."""
    pairs = ((link["delay_ms"], link.get("configured_ms")) for link in document["links"])
    return [a - b for a, b in pairs if a is not None and b is not None]


def report_text(document: Document, most: int | None = None) -> str:
    """A report as a table. With `most`, only that many links, the troubled ones first."""
    links = document["links"]
    parallel = Counter((link["from"], link["to"]) for link in links)
    shown = links
    if most is not None and len(links) > most:
        shown = sorted(links, key=lambda link: _URGENCY.index(link["status"]))[:most]

    def has(key: str) -> bool:
        return any(link.get(key) is not None for link in links)

    columns: dict[str, Callable[[Document], str]] = {
        "from": lambda x: x["from"] + f":{x['from_port']}" * (parallel[x["from"], x["to"]] > 1),
        "to": lambda x: x["to"],
        "round trip ms": lambda x: _figure(x["round_trip_ms"]),
        "std err": lambda x: _figure(x["stderr_ms"], ".3f"),
        "delay ms": lambda x: _figure(x["delay_ms"]),
    }
    if has("configured_ms"):
        columns["configured ms"] = lambda x: _figure(x["configured_ms"])
    if document["baseline"]:
        columns["excess ms"] = _excess
    if has("jitter_ms"):
        columns["jitter ms"] = lambda x: _figure(x["jitter_ms"])
    columns["loss"] = lambda x: _figure(x["loss"], ".1%")
    columns["status"] = lambda x: (
        x["status"] + "?" * x["ambiguous"] + (f" ({x['note']})" if x["note"] else "")
    )
    rows = [[cell(link) for cell in columns.values()] for link in shown]
    lines = [table(list(columns), rows, ("from", "to", "status")), ""]

    statuses = Counter(link["status"] for link in links)
    tally = ", ".join(f"{statuses[status]:,} {status}" for status in _URGENCY if statuses[status])
    where = f" on {document['switch']} switches" if document.get("switch") else ""
    lines.append(f"{counted(len(links), 'directed link')}{where}: {tally or 'none yet'}")
    if errors := [abs(error) for error in errors_ms(document)]:
        lines.append(
            f"Error against the configured delays: mean {sum(errors) / len(errors):.3f} ms, "
            f"worst {max(errors):.3f} ms"
        )
    lines.append(document["assumption"])
    return "\n".join([*lines, *_notes([*document.get("problems", ()), *document["notes"]])])


def report_csv(document: Document) -> str:
    """A report's links, one a row."""
    links = document["links"]
    return format_csv(list(links[0]) if links else [], (link.values() for link in links))
