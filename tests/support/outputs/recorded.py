"""Made-up reports, and a history that is recorded from them without a service."""

from dataclasses import replace

from eldm import History, LinkReport, Report
from eldm.history.recorder import Recorder
from tests.support.helpers import network

MIDNIGHT = 1_772_323_200
"""2026-03-01 00:00:00 UTC."""
DOWN = {"status": "down", "loss": 1.0, "loss_high": 1.0}
UNKNOWN = {"status": "unidentified"}


def congested(excess_ms):
    return {"status": "congested", "excess_ms": excess_ms, "cause": "queue"}


def lossy(loss):
    return {"status": "lossy", "loss": loss, "loss_high": min(2 * loss, 1)}


def reports(topology, faults=None, quiet_ms=None):
    """Each link has a round trip of 10 ms, or as in `quiet_ms`. Faults are by names like 'ab'."""
    graph, found = topology.graph, []
    for arc, ((a, a_port), (b, b_port)) in enumerate(graph.hops):
        own, other = (
            (faults or {}).get(x, (faults or {}).get(n, {}))
            for x, n in ((a + b, arc), (b + a, arc ^ 1))
        )
        link = LinkReport(a, b, a_port, b_port)
        if not {own.get("status"), other.get("status")} & {"down", "unidentified"}:
            both_ms = own.get("excess_ms", 0) + other.get("excess_ms", 0)
            trip_ms = (quiet_ms or {}).get(min(a + b, b + a), 10.0) + both_ms
            link = replace(link, status="ok", round_trip_ms=trip_ms, round_trip_excess_ms=both_ms)
            link = replace(link, excess_ms=0.0, excess_high_ms=own.get("excess_ms", 0) + 0.1)
            link = replace(link, loss=0.0, loss_high=0.001)
        found.append(replace(link, **own))
    return tuple(found)


class Recording:
    def __init__(self, folder, topology="a-b b-c c-d a-c", limit_mb=250, now=MIDNIGHT):
        self.topology = network(topology) if isinstance(topology, str) else topology
        self.path, self.now, self.quiet_ms = folder / "network.history.sqlite", now, {}
        self.recorder = Recorder(self.path, limit_mb)
        self.history = History(self.path, clock=lambda: self.now)

    def run(self, seconds, **faults):
        self.record(seconds, reports(self.topology, faults, self.quiet_ms))

    def record(self, seconds, links):
        report = Report("test", "robust", True, links, traffic_class="DSCP 3")
        for second in range(seconds):
            self.recorder.sample(self.now, self.topology, report)
            self.now += 1
            if second % 1000 == 999 or second == seconds - 1:
                self.recorder.flush(self.now)

    def restart(self, after_s=0, limit_mb=250):
        self.recorder.close()
        self.recorder, self.now = Recorder(self.path, limit_mb), self.now + after_s
