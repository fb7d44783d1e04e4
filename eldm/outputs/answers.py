"""The answers of `eldm.History` as tables and remarks: incidents, a link's past, and a path."""

import math
from collections.abc import Iterator

from eldm.common.errors import counted
from eldm.common.times import format_duration, format_time
from eldm.inference.figures import FIGURES
from eldm.outputs.tables import Block, Table
from eldm.outputs.text import Document, end_name, figure_cell

_LOSS = next(figure for figure in FIGURES if figure.name == "loss")


def _freshness(document: Document) -> list[str]:
    if not document["stale"]:
        return []
    last = document["recorded_until"]
    when = "it has recorded nothing" if last is None else f"the history ends at {format_time(last)}"
    return [f"note: the service is not recording; {when}"]


def _ms(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def _excess(point: Document) -> str:
    """Format a mean excess, or else its upper bound."""
    if point["excess_ms"] is None and point["excess_high_ms"] is not None:
        return f"<{math.ceil(100 * point['excess_high_ms']) / 100:.2f}"
    return _ms(point["excess_ms"])


def _status(point: Document) -> str:
    return f"{point['status'] or '-'}{'?' * point['ambiguous']}"


def _direction(link: Document, *, is_parallel: bool = False) -> str:
    ends = f"{end_name(link, 'from', is_parallel=is_parallel)}>{end_name(link, 'to')}"
    return f"{ends} ({link['description']})" if link["description"] else ends


def _period(document: Document) -> str:
    return f"from {format_time(document['since'])} to {format_time(document['until'])}"


def incident_blocks(document: Document) -> list[Block]:
    """Format incidents as a table, with the oldest first."""
    incidents = sorted(document["incidents"], key=lambda incident: incident["start"])
    rows = [
        (x["id"], format_time(x["start"]), _lasted(x), _state(x, document), x["kind"], _account(x))
        for x in incidents
    ]
    headers = ("id", "start", "lasted", "state", "kind", "summary")
    table: list[Block] = [Table(headers, rows, set(headers) - {"lasted"}), ""] if rows else []
    still_open = sum(incident["end"] is None for incident in incidents)
    more = " There are more; narrow the period, or raise --limit." * document["more"]
    total = f"{counted(len(rows), 'incident')}, {still_open:,} open.{more}"
    return [*table, total, *_freshness(document)]


def _lasted(incident: Document) -> str:
    return format_duration((incident["end"] or incident["last_seen"]) - incident["start"])


def _state(incident: Document, document: Document) -> str:
    if incident["end"] is not None:
        return "ended"
    return "last open" if document["stale"] else "open"


def _account(incident: Document) -> str:
    excess_ms, loss, kind = incident["peak_excess_ms"], incident["peak_loss"], incident["kind"]
    peaks = [f"+{excess_ms:.1f} ms"] if excess_ms and excess_ms >= 0.05 else []
    peaks += [f"{100 * loss:.3g}% loss"] if loss and kind in ("loss", "congestion") else []
    worst = f"; at worst {' and '.join(peaks)}" * bool(peaks and kind != "path_change")
    return f"{incident['summary']}{worst}{'; under maintenance' * incident['in_maintenance']}"


def link_blocks(document: Document) -> list[Block]:
    """Format a direction's history, with a row for each step and one for the whole period."""
    heading = f"{_direction(document, is_parallel=document['is_parallel'])}, {_period(document)}"
    if not (history := document["history"]):
        return [f"{heading}: nothing was recorded.", *_freshness(document)]

    def row(time: str, point: Document) -> tuple[str, ...]:
        peak, seconds = point["peak"], point["seconds"]
        delays = _ms(point["round_trip_ms"]), _ms(peak["round_trip_ms"])
        excess = _excess(point), _excess(peak), _ms(peak["excess_p95_ms"])
        lasted = format_duration(seconds[point["status"]]) if len(seconds) > 1 else ""
        loss = figure_cell(point, _LOSS), figure_cell(peak, _LOSS)
        return time, *delays, *excess, *loss, _status(point), lasted

    rows = [row(format_time(point["time"]), point) for point in history]
    headers = (
        *("time", "round trip\nmean", "peak", "excess\nmean", "peak", "p95", "loss\nmean", "peak"),
        *("status", "for"),
    )
    table = Table(headers, [*rows, row("all", document["summary"])], ("time", "status"))
    step = format_duration(document["step_s"])
    remark = f"Each row covers {step}, and has its worst status. Times are in ms."
    return [heading, "", table, "", remark, *_freshness(document)]


def path_blocks(document: Document) -> list[Block]:
    """Format a path: its hops there and back, its totals, and any verdict on its limits."""
    rows = [
        (
            _direction(x, is_parallel=x["is_parallel"]),
            _ms(x["round_trip_ms"]) if way == "there" else "",
            _excess(x),
            figure_cell(x, _LOSS),
            _status(x),
        )
        for way, hops in (("there", document["hops"]), ("back", document["return_hops"]))
        for x in hops
    ]
    table = Table(("hop", "round trip", "excess", "loss", "status"), rows, ("hop", "status"))
    is_moment = document["until"] - document["since"] == 1
    when = f"at {format_time(document['since'])}" if is_moment else f"as means {_period(document)}"
    figures = {"round trip": _ms(document["round_trip_ms"]), "excess": _excess(document)}
    figures = {name: x if x == "-" else f"{x} ms" for name, x in figures.items()}
    figures["loss"] = figure_cell(document, _LOSS)
    totals = ", ".join(f"{name} {'unknown' if x == '-' else x}" for name, x in figures.items())
    lines = [f"There and back: {totals}.", _blame(document), *_verdict(document["limits"])]
    notes = [f"note: {note}" for note in document["notes"]]
    return [f"{' > '.join(document['route'])}, {when}", "", table, "", *lines, *notes]


def _blame(document: Document) -> str:
    if (hop := document["blame"]) is None:
        return (
            "No hop is to blame."
            if document["status"] == "ok"
            else "Some hops were not always measured."
        )
    doubt = " That is ambiguous: the fault may be on another direction." * hop["ambiguous"]
    is_brief = len(hop["seconds"]) > 1
    lasted = f" for {format_duration(hop['seconds'][hop['status']])}" * is_brief
    name = _direction(hop, is_parallel=hop["is_parallel"])
    return f"To blame: {name}, which was {hop['status']}{lasted}.{doubt}"


def _verdict(limits: Document | None) -> Iterator[str]:
    if limits and limits["held_share"] is not None:
        low, high = (_percent(limits[name]) for name in ("held_share", "held_share_high"))
        held = low if low == high else f"{low} to {high}"
        yield (
            f"The limits held for {held} of the measured time, which was "
            f"{_percent(limits['measured_share'])} of the period. They had to hold for "
            f"{_percent(limits['min_share'])}, so the verdict is: {limits['verdict']}."
        )


def _percent(share: float) -> str:
    """Format a share, rounded down so that only all of the time reads 100%."""
    return f"{math.floor(1e6 * share + 1e-6) / 1e4:g}%"


def window_text(window: Document) -> str:
    """Describe a maintenance window in one line."""
    link = window["link"]
    what = (
        f"the link {_direction(link).replace('>', ' - ', 1)}"
        if link
        else f"the switch {window['switch']}"
    )
    reason = f": {window['reason']}" if window["reason"] else ""
    return f"{what}, from {format_time(window['start'])} to {format_time(window['end'])}{reason}"
