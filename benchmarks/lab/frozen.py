"""How fresh the other links' figures stay while one switch is stopped with SIGSTOP."""

import signal
import time
import urllib.error

from benchmarks.support.measuring import verdict
from tests.support.watching import monitoring
from tests.support.wiring.wired import triangle_with_leaf

_FREEZES, _FROZEN_S = 5, 12


def frozen(switch: str) -> None:
    """A leaf beside a triangle is stopped and resumed, and the report is read 20 times a second."""
    for steering in ("tos", "srv6"):
        with triangle_with_leaf(switch) as net:
            usual = ("--steering", steering, "--period-s", 1, "--probes", 20)
            oldest_s, unhealthy, blamed = [], 0, set()
            for freeze in range(_FREEZES):
                with monitoring(net.network_file(net.folder), *usual, arcs=8) as monitor:
                    time.sleep(2 + 10 * freeze / _FREEZES)  # at another point of the audits' cycle
                    net.signal("d", signal.SIGSTOP)
                    ages_s, until = [], time.monotonic() + _FROZEN_S
                    while time.monotonic() < until:
                        links = monitor.report()["links"]
                        ages_s += [x["age_s"] for x in links if "d" not in x["from"] + x["to"]]
                        try:
                            monitor.child.get("healthz")
                        except urllib.error.HTTPError:
                            unhealthy += 1
                        time.sleep(0.05)
                    net.signal("d", signal.SIGCONT)
                    monitor.settles()
                    blamed |= monitor.ever("down") | monitor.ever("lossy")
                oldest_s.append(float("inf") if None in ages_s else max(ages_s))
        print(
            f"{steering}: the triangle's oldest figure in each freeze: "
            f"{', '.join(f'{age_s:.2f}' for age_s in oldest_s)} s (target 1.5: "
            f"{verdict(max(oldest_s) < 1.5)}); /healthz failed {unhealthy} times; "
            f"{len(blamed)} directions blamed",
            flush=True,
        )
