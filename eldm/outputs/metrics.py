"""Prometheus metrics. They are built at each scrape, so a withdrawn figure has no series."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from eldm.agents.messages import EVENTS
from eldm.inference.figures import FIGURES
from eldm.inference.report import LinkReport, Status
from eldm.outputs.store import Role, SnapshotStore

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
        snapshot, totals = self._store.current(), self._store.totals
        links = snapshot.report.links
        for figure in FIGURES:
            name, text = f"eldm_link_{figure.metric}", figure.description
            gauge = GaugeMetricFamily(name, text, labels=_LINK_LABELS)
            divisor = 1000 if figure.name.endswith("_ms") else 1
            aged_s = snapshot.aged_s if figure.name == "age_s" else 0
            for link in links:
                if (value := getattr(link, figure.name)) is not None:
                    gauge.add_metric(_labels(link), value / divisor + aged_s)
            yield gauge
        text = "1 if the status may belong to another link or direction."
        gauge = GaugeMetricFamily("eldm_link_ambiguous", text, labels=_LINK_LABELS)
        for link in links:
            gauge.add_metric(_labels(link), link.ambiguous)
        yield gauge
        text = "1 for the status that the link has, and 0 for the others."
        gauge = GaugeMetricFamily("eldm_link_status", text, labels=(*_LINK_LABELS, "status"))
        for link in links:
            for status in (each.value for each in Status):
                gauge.add_metric([*_labels(link), status], link.status == status)
        yield gauge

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


def make_registry(store: SnapshotStore) -> CollectorRegistry:
    """Create a registry with the metrics of the store's snapshot, and those of this process."""
    registry = CollectorRegistry()
    registry.register(_Collector(store))
    ProcessCollector(registry=registry)
    return registry
