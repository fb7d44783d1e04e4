"""ELDM beside another controller, and how soon it recovers from faults of its own host."""

import json
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from benchmarks.lab.reaction import abilene, monitor_on
from benchmarks.support.measuring import verdict
from tests.support.competing_controller import CompetingController
from tests.support.helpers import ELDM, run
from tests.support.wiring.wired import Wired, wired

_MINUTE_S = 60
_GIVE_UP_S = 120


def sharing(switch: str) -> None:
    """A controller at (0, 1) writes to each of Abilene's switches five times a second."""
    for first in ("controller", "monitor"):
        with abilene(switch, ("s1",)) as (lab, gap_ms), ExitStack() as stack:
            run([*ELDM, "install", lab.network_file, "--gap-ms", gap_ms], check=True)
            if first == "monitor":
                running = stack.enter_context(monitor_on(lab, gap_ms))
            competitors = [
                stack.enter_context(CompetingController(each)) for each in lab.network.switches
            ]
            with ExitStack() as writing:
                for competitor in competitors:
                    writing.enter_context(competitor.writing())
                if first == "controller":
                    running = stack.enter_context(monitor_on(lab, gap_ms))
                polls, end = [], time.monotonic() + _MINUTE_S
                while time.monotonic() < end:
                    links = running.links(time.time() - 3)
                    polls.append(sum(x["round_trip_ms"] is not None for x in links.values()) == 28)
                    time.sleep(0.25)
            denied = sum(competitor.denied for competitor in competitors)
            written = sum(competitor.written for competitor in competitors)
            print(
                f"{first} first: {denied} of {denied + written:,} writes "
                f"denied; every link measured in {sum(polls)} of {len(polls)} looks "
                f"({verdict(not denied and all(polls))})",
                flush=True,
            )
            if first == "monitor":
                _time_borrowing(running, competitors)


def _time_borrowing(running, competitors: list[CompetingController]) -> None:
    for competitor in competitors:
        competitor.delete(competitor.probe_entries()[0])
        time.sleep(4)
    log = (running.lab.folder / "monitor.log").read_text()
    held_ms = [float(ms) for ms in re.findall(r"role for (\d+) ms", log)]
    print(
        f"{len(held_ms)} repairs borrowed the role for {statistics.median(held_ms):.0f} ms as a "
        f"median, and {max(held_ms):.0f} ms at worst"
    )


class _Site:
    """A triangle whose monitor reaches it over TCP, from a namespace of its own."""

    def __init__(self, net: Wired, folder: Path) -> None:
        self._net, self._log = net, folder / "rounds.jsonl"
        net.sh(
            "ip link add management up type bridge && ip address add 192.0.2.1/24 dev management"
        )
        net.host("a-1", "10.0.0.1", "--listen", "0.0.0.0:9811", "--insecure")
        self._join("host-a", "192.0.2.2")
        for ends in (("a-2", "b-2"), ("b-3", "c-2"), ("c-3", "a-3")):
            net.cable(*ends)
        net.agents = ["192.0.2.2:9811"]
        for port, name in enumerate("abc", 9559):
            net.start(name, address=f"192.0.2.1:{port}")
        self._path = net.network_file(folder, listed=False)
        time.sleep(3)

    def _join(self, namespace: str, address: str) -> None:
        self._net.sh(
            f"ip link add {namespace} up master management type veth peer name eth0 "
            f"address 02:00:00:00:00:{address[-2:].strip('.'):0>2} netns {namespace} && "
            f"ip -n {namespace} address add {address}/24 dev eth0 && "
            f"ip -n {namespace} link set eth0 up && ip -n {namespace} link set lo up"
        )

    def boot(self, address: str) -> None:
        self._net.sh("ip netns add noc")
        self._join("noc", address)
        command = [*ELDM, "monitor", self._path, "--jsonl", self._log, "--threshold-ms", 20]
        self._net.spawn("monitor", ["ip", "netns", "exec", "noc", *command])

    def lose_power(self) -> None:
        """Cut the monitor off and kill it, so that no FIN or RST reaches the switches."""
        self._net.sh("ip link del noc")
        self._net.stop("monitor")
        self._net.sh("ip netns del noc")

    def delete_an_entry(self) -> None:
        """Delete one of ELDM's entries, so that the next monitor has to write."""
        self._net.sh(f"{ELDM[0]} -c '{_DELETE}'")

    def seconds_to_recover(self, cure: Callable[[], object]) -> float:
        started = time.time()
        cure()
        while time.time() - started < _GIVE_UP_S:
            lines = self._log.read_text().split("\n")[:-1] if self._log.exists() else []
            report = json.loads(lines[-1]) if lines else {"measured_at": None}
            fresh = (report["measured_at"] or 0) > started
            if fresh and [link["status"] for link in report["links"]] == ["ok"] * 6:
                return time.time() - started
            time.sleep(0.05)
        return float("inf")


_DELETE = """
from eldm.topologies.model import Switch
from tests.support.competing_controller import CompetingController
with CompetingController(Switch("b", address="192.0.2.1:9560", device_id=2), 1 << 64) as competitor:
    competitor.delete(competitor.probe_entries()[0])
"""


def recovery(switch: str) -> None:
    """Time each fault from its end until every link is measured again."""

    def report(what: str, cure: Callable[[], object]) -> None:
        seconds = site.seconds_to_recover(cure)
        print(f"{what}: {seconds:.1f} s (target 10 s: {verdict(seconds <= 10)})", flush=True)
        time.sleep(8)

    with tempfile.TemporaryDirectory() as folder, wired(switch) as net:
        site = _Site(net, Path(folder))
        report("first start", lambda: site.boot("192.0.2.10"))
        net.sh("ip link set noc nomaster")
        time.sleep(_MINUTE_S)
        report("management cut for 60 s", lambda: net.sh("ip link set noc master management"))
        net.sh("ip -n host-a link del eth1")
        time.sleep(10)
        report("agent's interface made anew", lambda: net.make_interface("a-1", "10.0.0.1"))
        report("agent renumbered", lambda: net.number("a-1", "10.0.0.77"))
        for address, which in (("192.0.2.10", "the same"), ("192.0.2.11", "another")):
            site.lose_power()
            site.delete_an_entry()
            report(f"power loss, back at {which} address", lambda a=address: site.boot(a))
