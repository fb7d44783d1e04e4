"""The Prometheus metrics of the service, its switches, its agents and its incidents."""

from collections.abc import Iterator, Sequence

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from eldm.agents.messages import EVENTS
from eldm.incidents.model import Incident, Kind
from eldm.inference.report import LinkReport
from eldm.outputs.store import Role, Snapshot, SnapshotStore
from eldm.topologies.arcs import arcs_of

_LINK_LABELS = ("from", "to", "port")
_COUNTERS = {
    "rounds": "Rounds that have passed.",
    "plans": "Plans made, the first included.",
    "table_writes": "Table updates sent to switches.",
    "role_borrows": "Times that a switch's primary role was taken from another controller.",
    "probes_sent": "Probes sent and accounted for.",
    "probes_lost": "Probes not answered in time.",
}


def _labels(link: LinkReport) -> list[str]:
    return [link.source, link.target, str(link.source_port)]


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
    """Create a registry with this process's metrics, and all of ELDM's but the links' gauges."""
    registry = CollectorRegistry()
    registry.register(_Collector(store))
    ProcessCollector(registry=registry)
    return registry
