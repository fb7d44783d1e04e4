"""Routes between hosts by the delays that ELDM measures, using p4runtime-shell's library.

This controller owns the `routes` table and is primary on every switch. ELDM measures beside it.
The hosts are the monitors of the network file. See docs/srv6.md.
"""

import argparse
import json
import sys
import time
import urllib.request
from contextlib import suppress
from typing import Any

import networkx as nx
from p4runtime_sh import shell
from p4runtime_sh.p4runtime import P4RuntimeException

from eldm import EldmError, Topology, load_topology

ELECTION_ID = (0, 1)
HOLD_S = 30.0
"""How long a direction's delay is remembered. Moving traffic empties the queue that it left, and
without this the traffic would move straight back.
"""
WORTH_MS = 1.0
"""A route changes only for this much gain, so that noise moves nothing."""

Port = tuple[str, int]
Routes = dict[tuple[str, str], int]
"""The port to send by, for each switch and host address."""


class Costs:
    """The cost of each direction: its worst recent delay. Down, lossy and unmeasured ones are
    avoided.
    """

    def __init__(self) -> None:
        self._worst: dict[Port, tuple[float, float]] = {}

    def graph(self, links: list[dict[str, Any]], now: float) -> Any:
        """Return the network as a weighted graph, in which a link's key is its port."""
        graph = nx.MultiDiGraph()
        for link in (link for link in links if link["status"] != "down"):
            port, cost_ms = (link["from"], link["from_port"]), link["delay_ms"]
            if cost_ms is None or link["status"] == "lossy":
                cost_ms = 10_000.0
            elif link["status"] == "congested":
                self._worst[port] = cost_ms, now
            worst_ms, seen_at = self._worst.get(port, (0.0, now))
            cost_ms = max(cost_ms, worst_ms if now - seen_at < HOLD_S else 0)
            graph.add_edge(link["from"], link["to"], port[1], weight=cost_ms)
        return graph


def choose_routes(network: Topology, graph: Any, old: Routes) -> Routes:
    """Shortest paths to each host, nearest switches first, so that no update makes a loop."""
    routes: Routes = {}
    for host in network.monitors:
        address, towards = str(host.address), graph.reverse()
        towards.add_node(host.switch)
        for source, target, port, link in graph.edges(keys=True, data=True):
            if old.get((source, address)) != port:
                towards[target][source][port]["weight"] = link["weight"] + WORTH_MS
        _, paths = nx.single_source_dijkstra(towards, host.switch)
        for switch, path in sorted(paths.items(), key=lambda item: len(item[1])):
            ports = towards[path[-2]][switch] if path[1:] else {host.port or 0: {"weight": 0}}
            routes[switch, address] = min(ports, key=lambda port: ports[port]["weight"])
    return routes


def connect(network: Topology) -> dict[str, Any]:
    """Connect a client to each switch, since the library talks to one switch at a time."""
    clients = {}
    for switch in network.switches:
        shell.setup(switch.device_id, switch.address, ELECTION_ID, verbose=False)
        clients[switch.name] = shell.client
    return clients


def write_route(client: Any, address: str, mac: str, port: int) -> None:
    """Insert the route, or change it if there is one."""
    shell.client = client
    entry = shell.TableEntry("routes")(action="route")
    entry.match["destination"] = f"{address}/32"
    entry.action["port"], entry.action["mac"] = str(port), mac
    if list(entry.read()):
        entry.modify()
    else:
        entry.insert()


def run(network: Topology, url: str) -> None:
    """Follow the API until stopped."""
    clients, costs = connect(network), Costs()
    macs = {str(host.address): str(host.mac) for host in network.monitors}
    installed: Routes = {}
    try:
        while True:
            try:
                with urllib.request.urlopen(f"{url.rstrip('/')}/api/v1/links", timeout=5) as reply:
                    report = json.load(reply)
                graph = costs.graph([] if report["stale"] else report["links"], time.monotonic())
                for (switch, address), port in choose_routes(network, graph, installed).items():
                    if installed.get((switch, address)) != port:
                        write_route(clients[switch], address, macs[address], port)
                        installed[switch, address] = port
                        print(f"{switch}: {address} by port {port}", flush=True)
            except (OSError, P4RuntimeException) as error:
                print(f"the routes stay as they are for now: {error}", file=sys.stderr, flush=True)
            time.sleep(0.25)
    finally:
        for client in clients.values():
            client.tear_down()


def main() -> None:
    """Parse the arguments, and run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", help="ELDM's network file, with the hosts as its monitors")
    parser.add_argument("url", nargs="?", default="http://127.0.0.1:9810", help="of the page")
    arguments = parser.parse_args()
    try:
        network = load_topology(arguments.network)
    except EldmError as error:
        parser.error(str(error))
    if not network.monitors or not all(m.address and m.mac for m in network.monitors):
        parser.error("the file must give its monitors' addresses; `eldm discover -o` writes them")
    with suppress(KeyboardInterrupt):
        run(network, arguments.url)


if __name__ == "__main__":
    main()
