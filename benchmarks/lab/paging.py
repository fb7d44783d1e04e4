"""Faults that come and go, with real packets, and a real Prometheus with the shipped rules."""

import io
import signal
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

from benchmarks.support.measuring import verdict
from tests.support.helpers import ELDM, background
from tests.support.outputs.servers import free_address, prometheus
from tests.support.wiring.wired_routers import routers

_LINKS = "ab ac ad ae af ag bc cd de ef fg gb"
"""A wheel round a. Its rim is on eth8 to eth13."""
_FAULTS_S, _RESTART_AT_S, _AFTER_S, _SCRAPE_S = 200, 130, 150, 15
_DROP = (
    "nft add table netdev {0}; "
    'nft add chain netdev {0} in "{{ type filter hook ingress device {0} priority 0; }}"; '
    "nft flush chain netdev {0} in; nft add rule netdev {0} in numgen random mod 100 le {1} drop"
)


class _Faults:
    """Each fault is on a link of its own, and is set anew whenever it should change."""

    def __init__(self, net):
        self._net, self._set = net, {}

    def _changes(self, name, value):
        changed, self._set[name] = self._set.get(name, 0) != value, value
        return changed

    def _drop(self, router, device, percent):
        if self._changes(device, percent):
            script = _DROP.format(device, percent - 1)
            self._net.on(router, script if percent else f"nft delete table netdev {device}")

    def _overload(self, router, number, is_on):
        if self._changes(f"queue {number}", is_on):
            label = f"overload {number}"
            if is_on:
                self._net.overload(router, f"eth{number}", f"fd00:0:0:{number}::2", label)
            else:
                self._net.net.stop(label)

    def apply(self, seconds):
        is_on = seconds < _FAULTS_S
        self._drop("c", "eth8", 85 * is_on)
        self._drop("d", "eth9", 100 * (is_on and seconds % 20 < 10))
        self._overload("d", 10, is_on and seconds % 60 < 45)
        self._drop("f", "eth11", 5 * is_on)
        self._overload("e", 11, is_on and seconds % 30 < 10)


_NAMES = {
    "bc": "85% loss",
    "cd": "10 s down, 10 s up",
    "de": "overloaded for 45 s of each minute",
    "ef": "5% loss, and overloaded for 10 s of each 30",
}


def paging() -> None:
    """Run all four faults at once, and kill the service in the middle of them."""
    address, polls = free_address(), []
    with routers(_LINKS) as net, tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        stack.enter_context(redirect_stdout(io.StringIO()))
        command = [*ELDM, "monitor", net.network_file(Path(name)), "--serve", address]
        first = stack.enter_context(background(*command))
        server = stack.enter_context(prometheus(f"http://{address}", Path(name), _SCRAPE_S))
        time.sleep(5)
        faults, began, child = _Faults(net), time.monotonic(), first
        while (seconds := time.monotonic() - began) < _FAULTS_S + _AFTER_S:
            faults.apply(seconds)
            if seconds > _RESTART_AT_S and first.process.poll() is None:
                first.process.send_signal(signal.SIGKILL)
            if seconds > _RESTART_AT_S + _SCRAPE_S + 5 and child is first:
                child = stack.enter_context(background(*command))
            polls.append((seconds, [alert["labels"] for alert in server.firing()]))
            time.sleep(0.25)
        incidents = child.get("api/v1/incidents")["incidents"]
    firing = defaultdict(list)
    for at, (_, alerts) in enumerate(polls):
        for labels in alerts:
            link = "".join(sorted(labels.get("from", "") + labels.get("to", "")))
            firing[link, labels["alertname"], labels.get("id")].append(at)
    for (link, alert, _), seen in firing.items():
        start_s, end_s = polls[seen[0]][0], polls[seen[-1]][0]
        is_steady = len(seen) == seen[-1] - seen[0] + 1 and end_s > _FAULTS_S
        print(
            f"{_NAMES.get(link, link or 'no link')}: {alert} from {start_s:.0f} s (target 90: "
            f"{verdict(start_s <= 90)}) to {end_s - _FAULTS_S:.0f} s after the faults (without a "
            f"break: {verdict(is_steady)})"
        )
    print(f"{len(firing)} alerts, for {len(_NAMES)} faults; the incidents:")
    for incident in incidents:
        print(f"  {incident['summary']}, for {incident['fault_s']:.0f} s")
