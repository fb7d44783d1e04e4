"""Sets FRR's link delays from the minimum round trips that ELDM measures. See docs/backbones.md.

Run it on each router. IS-IS or OSPF then advertises the delays (RFC 8570 and RFC 7471), for
whatever routes by them. Each advertisement can move traffic, so changes are dampened.
"""

import argparse
import json
import shlex
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

LEAST_SHARE, LEAST_US = 0.1, 100
"""A delay is advertised again only if it has changed by this share, and by this much."""
LONGEST_US = 2**24 - 1


class Dampener:
    """Lets a change through once it has lasted `hold_s`, and so at most once in that time."""

    def __init__(self, hold_s: float) -> None:
        self._hold_s = hold_s
        self.advertised: dict[str, int] = {}
        self._candidates: dict[str, tuple[int, float]] = {}

    def due(self, delays_us: dict[str, int], now: float) -> dict[str, int]:
        """Take the latest delay of each interface, and return those that are to be advertised."""
        earlier, self._candidates = self._candidates, {}
        for name, delay_us in delays_us.items():
            if _differs(delay_us, self.advertised.get(name)):
                is_steady = name in earlier and not _differs(delay_us, earlier[name][0])
                self._candidates[name] = earlier[name] if is_steady else (delay_us, now)
        held = (
            name for name, (_, since) in self._candidates.items() if now - since >= self._hold_s
        )
        return {name: delays_us[name] for name in held}


def _differs(delay_us: int, other_us: int | None) -> bool:
    return other_us is None or abs(delay_us - other_us) >= max(LEAST_SHARE * other_us, LEAST_US)


def measured(
    report: dict[str, Any], router: str, known: dict[str, Any]
) -> Iterator[tuple[str, int]]:
    """Yield each of a router's interfaces with half of its link's minimum round trip, in µs.

    `known` is FRR's list of interfaces. A link that is not `ok` both ways is left as it is: a
    standing queue raises even the minimum, and routing by queues makes traffic swing.
    """
    names = {x.split("/")[0]: name for name, own in known.items() for x in own.get("addresses", ())}
    names |= {name: name for name in known}
    links = [] if report["stale"] else report["links"]
    healthy = {(x["from"], x["from_port"]) for x in links if x["status"] == "ok"}
    for link in links:
        is_healthy = {(router, link["from_port"]), (link["to"], link["to_port"])} <= healthy
        name, least_ms = names.get(link["from_interface"]), link["min_round_trip_ms"]
        if link["from"] == router and is_healthy and name and least_ms is not None:
            yield name, min(max(round(500 * least_ms), 1), LONGEST_US)


def run(router: str, url: str, vtysh: list[str], hold_s: float) -> None:
    """Follow the API until stopped."""

    def frr(*commands: str) -> str:
        arguments = [*vtysh, *(part for command in commands for part in ("-c", command))]
        return subprocess.check_output(arguments, text=True, timeout=30)

    dampener = Dampener(hold_s)
    while True:
        try:
            with urllib.request.urlopen(f"{url.rstrip('/')}/api/v1/links", timeout=5) as reply:
                report = json.load(reply)
            delays_us = dict(measured(report, router, json.loads(frr("show interface brief json"))))
            for name, delay_us in dampener.due(delays_us, time.monotonic()).items():
                frr("configure terminal", f"interface {name}", "link-params", f"delay {delay_us}")
                dampener.advertised[name] = delay_us
                print(f"{name}: {delay_us} us", flush=True)
        except (OSError, ValueError, subprocess.SubprocessError) as error:
            dampener.due({}, time.monotonic())
            print(f"the delays stay as they are for now: {error}", file=sys.stderr, flush=True)
        time.sleep(max(hold_s / 10, 1))


def main() -> None:
    """Parse the arguments, and run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("router", help="this router's name in ELDM")
    parser.add_argument("url", nargs="?", default="http://127.0.0.1:9810", help="of the page")
    parser.add_argument("--vtysh", default="vtysh", help="the command that reaches FRR")
    parser.add_argument("--hold-s", type=float, default=120, help="how long a change must last")
    arguments = parser.parse_args()
    with suppress(KeyboardInterrupt):
        run(arguments.router, arguments.url, shlex.split(arguments.vtysh), arguments.hold_s)


if __name__ == "__main__":
    main()
