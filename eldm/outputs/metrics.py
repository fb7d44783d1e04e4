"""Prometheus metrics. They are built at each scrape, so a series goes when its figure does."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from eldm.agents.sender.encapsulation.echo import EVENTS
from eldm.inference.report import LinkReport, Status
from eldm.outputs.store import Role, SnapshotStore

_LINK_LABELS = ("from", "to", "port")
_LINK_GAUGES = (
    ("round_trip_seconds", "round_trip_ms", "Measured delay of both directions together."),
    ("round_trip_stderr_seconds", "stderr_ms", "Standard error of the round trip."),
    ("delay_seconds", "delay_ms", "One-way delay, by the least asymmetric split that fits."),
    ("switch_seconds", "switch_ms", "Least time in the sending switch; not part of the delays."),
    ("jitter_seconds", "jitter_ms", "Standard deviation of the round trip."),
    ("excess_seconds", "excess_ms", "Mean delay above the baseline in this direction."),
    ("excess_p95_seconds", "excess_p95_ms", "95th percentile of the excess."),
    ("excess_low_seconds", "excess_low_ms", "Lower bound on the excess."),
    ("excess_high_seconds", "excess_high_ms", "Upper bound on the excess."),
    ("loss_ratio", "loss", "Share of probes lost in this direction."),
    ("ambiguous", "ambiguous", "1 if the status may belong to another link or direction."),
)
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
        for name, field, text in _LINK_GAUGES:
            gauge = GaugeMetricFamily(f"eldm_link_{name}", text, labels=_LINK_LABELS)
            for link in links:
                if (value := getattr(link, field)) is not None:
                    gauge.add_metric(_labels(link), value / (1000 if field.endswith("_ms") else 1))
            yield gauge
        text = "Time since the probes behind the link's delays were sent."
        gauge = GaugeMetricFamily("eldm_link_age_seconds", text, labels=_LINK_LABELS)
        for link in links:
            if link.age_s is not None:
                gauge.add_metric(_labels(link), link.age_s + snapshot.aged_s)
        yield gauge
        text = "1 for the status that the link has, and 0 for the others."
        gauge = GaugeMetricFamily("eldm_link_status", text, labels=(*_LINK_LABELS, "status"))
        for link in links:
            for status in (each.value for each in Status):
                gauge.add_metric([*_labels(link), status], link.status == status)
        yield gauge

        roles = snapshot.roles.items()
        up = {name: role != Role.ABSENT for name, role in roles}
        primary = {name: role == Role.PRIMARY for name, role in roles}
        for name, text, label, values in (
            ("switch_up", "1 if the switch answers over P4Runtime.", "switch", up),
            ("switch_primary", "1 if ELDM is the switch's primary controller.", "switch", primary),
            (
                "switch_programmed",
                "1 if its entries are as planned.",
                "switch",
                snapshot.programmed,
            ),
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
    """A registry with the board's metrics, and this process's."""
    registry = CollectorRegistry()
    registry.register(_Collector(store))
    ProcessCollector(registry=registry)
    return registry
