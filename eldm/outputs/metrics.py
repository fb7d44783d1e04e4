"""Prometheus metrics. A figure that is not known, or has been withdrawn, has no series."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from eldm.agents.messages import EVENTS
from eldm.common.errors import InputError, quoted, suggestion
from eldm.incidents.model import Incident, Kind
from eldm.inference.figures import FIGURES
from eldm.inference.report import LinkReport, Status
from eldm.outputs.store import Role, Snapshot, SnapshotStore, in_parts
from eldm.topologies.arcs import arcs_of

_LINK_LABELS = ("from", "to", "port")
LINK_METRICS = (*(figure.metric for figure in FIGURES), "ambiguous", "status", "info")
"""The gauges with a series for every direction, by their names after `eldm_link_`."""
_SERIES_AT_ONCE = 4000
_Labelled = Iterable[tuple[str, LinkReport]]
_Lines = Callable[[str, _Labelled], list[str]]
_COUNTERS = {
    "rounds": "Rounds that have passed.",
    "plans": "Plans made, the first included.",
    "table_writes": "Table updates sent to switches.",
    "role_borrows": "Times that a switch's primary role was taken from another controller.",
    "probes_sent": "Probes sent and accounted for.",
    "probes_lost": "Probes not answered in time.",
}


def as_link_metrics(names: Sequence[str]) -> frozenset[str]:
    """Validate the names of --link-metrics, which may have their prefix, or be `all` or `none`."""
    special = {"all": LINK_METRICS, "none": ()}
    chosen = [x for name in names for x in special.get(name, [name.removeprefix("eldm_link_")])]
    for name in chosen:
        if name not in LINK_METRICS:
            hint = suggestion(name, LINK_METRICS) or f"; choose from {', '.join(LINK_METRICS)}"
            raise InputError(f"--link-metrics: there is no gauge {quoted(name)}{hint}")
    return frozenset(chosen)


def _labels(link: LinkReport) -> list[str]:
    return [link.source, link.target, str(link.source_port)]


def link_metrics(store: SnapshotStore, wanted: Collection[str] = LINK_METRICS) -> Iterator[str]:
    """Yield the text of the `wanted` gauges that have a series for every direction, in parts.

    It suits both of Prometheus's text formats. The client library takes ten times as long.
    """
    snapshot = store.current()
    links, aged_s = tuple(snapshot.report.links) if wanted else (), snapshot.aged_s
    labels = [
        f'from="{_escaped(x.source)}",port="{x.source_port}",to="{_escaped(x.target)}"'
        for x in links
    ]

    def gauge(metric: str, text: str, lines: _Lines) -> Iterator[str]:
        if metric in wanted:
            yield f"# HELP {(name := f'eldm_link_{metric}')} {text}\n# TYPE {name} gauge\n"
            for part in zip(in_parts(labels, _SERIES_AT_ONCE), in_parts(links, _SERIES_AT_ONCE)):
                yield "".join(lines(name, zip(*part)))

    for figure in FIGURES:
        yield from gauge(figure.metric, figure.description, partial(_figures, figure.name, aged_s))
    text = "1 if the status may belong to another link or direction."
    yield from gauge("ambiguous", text, partial(_figures, "ambiguous", 0))
    yield from gauge(
        "status", "1 for the status that the link has, and 0 for the others.", _statuses
    )
    names = partial(_names, snapshot.report.traffic_class)
    yield from gauge("info", "The names of a link. It is 1.", names)


def _escaped(value: str | None) -> str:
    return (value or "").replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")


def _figures(field: str, aged_s: float, name: str, links: _Labelled) -> list[str]:
    divisor, added = 1000 if field.endswith("_ms") else 1, aged_s if field == "age_s" else 0
    return [
        f"{name}{{{labels}}} {value / divisor + added!r}\n"
        for labels, link in links
        if (value := getattr(link, field)) is not None
    ]


def _statuses(name: str, links: _Labelled) -> list[str]:
    statuses = [status.value for status in Status]
    return [
        f'{name}{{{start},status="{status}",to="{to}}} {int(link.status == status)}.0\n'
        for labels, link in links
        for start, _, to in [labels.partition(',to="')]
        for status in statuses
    ]


def _names(traffic_class: str | None, name: str, links: _Labelled) -> list[str]:
    return [
        f'{name}{{description="{_escaped(x.description)}",{labels},'
        f'from_interface="{_escaped(x.from_interface)}",to_interface="{_escaped(x.to_interface)}",'
        f'traffic_class="{_escaped(traffic_class)}"}} 1.0\n'
        for labels, x in links
    ]


class _Collector(Collector):
    def __init__(self, store: SnapshotStore) -> None:
        self._store = store

    def collect(self) -> Iterator[Metric]:
        snapshot, totals = self._store.snapshot, self._store.totals
        yield from _link_context(snapshot)
        if snapshot.incidents is not None:
            yield from _incidents([x for x in snapshot.incidents if x.end is None])

        roles, programmed = snapshot.roles.items(), snapshot.programmed
        up = {name: role != Role.ABSENT for name, role in roles}
        primary = {name: role == Role.PRIMARY for name, role in roles}
        for name, text, label, values in (
            ("switch_up", "1 if the switch answers over P4Runtime.", "switch", up),
            ("switch_primary", "1 if ELDM is the switch's primary controller.", "switch", primary),
            ("switch_programmed", "1 if its entries are as planned.", "switch", programmed),
            ("agent_up", "1 if the agent answers, and is attached.", "agent", snapshot.agents_up),
        ):
            gauge = GaugeMetricFamily(f"eldm_{name}", text, labels=[label])
            for key, flag in values.items():
                gauge.add_metric([key], flag)
            yield gauge

        yield GaugeMetricFamily("eldm_report_stale", "1 if no reply is recent.", snapshot.stale)
        if snapshot.measured_at:
            text = "When the latest reply came."
            yield GaugeMetricFamily("eldm_last_round_timestamp_seconds", text, snapshot.measured_at)
        for name, text in _COUNTERS.items():
            yield CounterMetricFamily(f"eldm_{name}_total", text, totals[name])
        text = "Replies and probes that the agents set aside."
        events = CounterMetricFamily("eldm_probe_events_total", text, labels=["kind"])
        for kind in EVENTS:
            events.add_metric([kind], totals[kind])
        yield events


def _link_context(snapshot: Snapshot) -> Iterator[Metric]:
    """Yield the links whose status an incident or maintenance accounts for."""
    links = snapshot.report.links
    for name, text, chosen in (
        (
            "in_incident",
            "1 while an incident blames the link or cuts it off.",
            snapshot.in_incident,
        ),
        ("in_maintenance", "1 while the link is under maintenance.", snapshot.in_maintenance),
    ):
        gauge = GaugeMetricFamily(f"eldm_link_{name}", text, labels=_LINK_LABELS)
        for arc in (arc for link in sorted(chosen) for arc in arcs_of(link)):
            gauge.add_metric(_labels(links[arc]), 1)
        yield gauge


def _incidents(incidents: Sequence[Incident]) -> Iterator[Metric]:
    """Yield the open incidents. The labels that an alert takes stay the same while it lasts."""
    count = GaugeMetricFamily("eldm_incidents_open", "Open incidents.", labels=["kind"])
    for kind in Kind:
        count.add_metric([kind.value], sum(incident.kind is kind for incident in incidents))
    text = "Time for which an open incident's fault has been present, since any maintenance."
    labels = ("id", "kind", "component", "switch", "agent", *_LINK_LABELS)
    seconds = GaugeMetricFamily("eldm_incident_fault_seconds", text, labels=labels)
    text, details = "What an open incident is. It is 1.", ("id", "summary", "ambiguous")
    info = GaugeMetricFamily("eldm_incident_info", text, labels=details)
    text = "When an open incident began."
    start = GaugeMetricFamily("eldm_incident_start_timestamp_seconds", text, labels=["id"])
    for x in incidents:
        part = [x.component.value if x.component else "", x.switch or "", x.agent or ""]
        link = x.links[0] if x.links and not x.switch else None
        place = [link.a, link.b, str(link.a_port)] if link else ["", "", ""]
        seconds.add_metric([x.id, x.kind.value, *part, *place], x.fault_s)
        info.add_metric([x.id, x.summary, str(x.ambiguous).lower()], 1)
        start.add_metric([x.id], x.start)
    yield from (count, seconds, info, start)


def make_registry(store: SnapshotStore) -> CollectorRegistry:
    """Create a registry with this process's metrics, and all others but the `link_metrics`."""
    registry = CollectorRegistry()
    registry.register(_Collector(store))
    ProcessCollector(registry=registry)
    return registry
