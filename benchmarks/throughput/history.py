"""The history database: its size, its queries, its CPU time, and what `kill -9` loses."""

import io
import random
import signal
import sqlite3
import tempfile
import time
from contextlib import closing, redirect_stdout
from pathlib import Path

import numpy as np

from benchmarks.support.measuring import in_parallel, timed, verdict
from benchmarks.support.networks import planar_network
from eldm import History, PlanOptions, Simulation
from eldm.history import points
from eldm.history.database import KEYS_PER_SECOND, TABLES
from eldm.history.recorder import Recorder
from eldm.history.writer import Sample, Writer
from eldm.incidents.model import Incident, Kind
from eldm.monitoring.publishing import Publisher
from tests.support.helpers import ELDM, background, run
from tests.support.wiring.wired_routers import routers

_DAY_S, _SIMULATED_S, _BUSY_SHARE = 86_400, 120, 0.1


def _simulated_rows(topology):
    """Return two minutes of real reports on 200 links, with bursts on a tenth of the directions."""
    rng, graph = random.Random(0), topology.graph
    with Simulation(topology, PlanOptions(steering="srv6"), spikes=0.005) as net:
        for arc in rng.sample(range(graph.arc_count), int(_BUSY_SHARE * graph.arc_count)):
            net.inject(graph.source_name(arc), graph.names[graph.head[arc]], bursts_ms=43)
        net.run(10)
        return [points.sample(net.run(1).links) for _ in range(_SIMULATED_S)]


def _fill(path, topology, rows, until, days):
    """Record two hours, repeat their rows back in time, and let the size limit trim them."""
    writer, start = Writer(path, 250), until - 7300
    writer.write([Sample(start + n, topology, None, rows[n % len(rows)]) for n in range(7300)], {})
    database, sizes = writer.database, {}
    database.execute("BEGIN")
    for step, table in TABLES.items():
        first = -(-start // step) * step
        query = f"SELECT key, block FROM {table} WHERE key >= ? AND key < ?"
        keys = first * KEYS_PER_SECOND, (first + 3600) * KEYS_PER_SECOND
        hour = database.execute(query, keys).fetchall()
        sizes[table] = sum(len(block) for _, block in hour)
        hours = {1: 6, 60: 24 * 7, 3600: 24 * days}[step]
        for back in range(hours, 0, -1):
            moved = ((key - 3600 * back * KEYS_PER_SECOND, block) for key, block in hour)
            database.executemany(f"REPLACE INTO {table} VALUES (?, ?)", moved)
    database.execute("COMMIT")
    times = np.linspace(until - days * _DAY_S, until, 10_000).tolist()
    links = (random.choice(topology.links) for _ in times)
    incidents = (Incident(str(t), Kind.LOSS, t, t, t, "Loss", (x,)) for t, x in zip(times, links))
    writer.write([], {incident.id: incident for incident in incidents})
    database.close()
    return sizes


def storage() -> None:
    """A full database of 200 links: how far back each table reaches, and how quick queries are."""
    topology, now = planar_network(100), int(time.time())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "network.history.sqlite")
        sizes = _fill(path, topology, _simulated_rows(topology), now, days=700)
        print(f"{len(topology.links)} links, {path.stat().st_size / 1e6:.0f} MB")
        with closing(sqlite3.connect(path)) as database:
            for table, size in sizes.items():
                (key,) = database.execute(f"SELECT min(key) FROM {table}").fetchone()
                days = (now - key / KEYS_PER_SECOND) / _DAY_S
                print(f"  {table}: {size / 1e3:,.0f} kB an hour, kept for {days:.2f} days")
        history, link = History(path, clock=lambda: now), topology.links[0]
        distance = topology.graph.search([0]).depth
        ends = topology.graph.names[0], topology.graph.names[max(distance, key=distance.get)]
        limits = {"max_round_trip_ms": history.path(*ends)["round_trip_ms"] + 1, "max_loss": 0.05}
        print(f"  the path has {len(history.path(*ends)['hops'])} hops")
        for what, query in {
            "incidents": history.incidents,
            "a link's incidents": lambda: history.incidents(link.a, link.b, since="30d"),
            "a link's hour": lambda: history.link(link.a, link.b),
            "a link's month": lambda: history.link(link.a, link.b, since="30d"),
            "a path, three weeks ago": lambda: history.path(*ends, at="3w"),
            "limits over a day": lambda: history.path(*ends, since="1d", **limits),
            "limits over a month": lambda: history.path(*ends, since="30d", **limits),
        }.items():
            seconds = timed(query, 3)[0]
            print(f"  {what}: {seconds:.2f} s (target 1: {verdict(seconds < 1)})", flush=True)
        seconds = timed(lambda: history.path(*ends, since="1y", **limits))[0]
        print(f"  limits over a year: {seconds:.2f} s")
        command = [*ELDM, "path", path, *ends, "--since", "30d", "--max-round-trip-ms", 100]
        print(
            f"  the command for a month, with its start: {timed(lambda: run(command), 3)[0]:.2f} s"
        )


def cost() -> None:
    """The share of the service's CPU time that goes to incidents and to the history."""
    spent = [0.0]

    def metered(method):
        def call(*arguments):
            began = time.thread_time()
            result = method(*arguments)
            spent[0] += time.thread_time() - began
            return result

        return call

    Recorder.sample, Recorder.flush = metered(Recorder.sample), metered(Recorder.flush)
    Publisher._track = metered(Publisher._track)
    for topology, steering in (
        ("abilene", "tos"),
        (planar_network(100), "tos"),
        (planar_network(100), "srv6"),
    ):
        with Simulation(topology, PlanOptions(steering=steering), record=False) as net:
            network, advance = [0.0], net._timeline.advance

            def simulate(until, advance=advance, network=network):
                began = time.thread_time()
                advance(until)
                network[0] += time.thread_time() - began

            net._timeline.advance, spent[0], began = simulate, 0.0, time.thread_time()
            links = len(net.run(_SIMULATED_S).links) // 2
            more = spent[0] / (time.thread_time() - began - network[0] - spent[0])
            each_ms = 1000 * spent[0] / _SIMULATED_S
        print(
            f"{links} links, {steering}: {each_ms:.1f} ms a second, {more:.1%} more "
            f"(target 10%: {verdict(more < 0.1)})"
        )


def kills() -> None:
    """Kill a real service at random moments, with a queue standing."""
    rng, lost_s, ids = random.Random(0), [], set()
    with routers() as net, tempfile.TemporaryDirectory() as folder:
        command = [*ELDM, "monitor", net.network_file(Path(folder)), "--serve", "127.0.0.1:0"]
        history = History(path := Path(folder, "routers.history.sqlite"))
        for kill in range(20):
            with redirect_stdout(io.StringIO()), background(*command) as child:
                child.wait_for("planned")
                if not kill:
                    time.sleep(5)
                    net.fill_queue("c", "eth5", "fd00:0:0:5::2")
                time.sleep(rng.uniform(2, 4))
                child.process.send_signal(signal.SIGKILL)
                killed_at = time.time()
            last = history.link("c", "d", since="30s", step=1)["history"][-1]["time"]
            lost_s.append(killed_at - last)
            ids |= {incident["id"] for incident in history.incidents()["incidents"]}
            with closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as database:
                assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    print(f"{len(lost_s)} kills: the last record was up to {max(lost_s):.1f} s old; {len(ids)} id")


def _quiet_hour(steering: str) -> int:
    with Simulation("abilene", PlanOptions(steering=steering), spikes=0.005, record=False) as net:
        net.run(3600)
        return len(net.history.incidents()["incidents"])


def history() -> None:
    counts = in_parallel(_quiet_hour, [("tos",), ("srv6",)])
    print(f"a quiet hour on Abilene, with each steering method: {counts} incidents", flush=True)
    storage()
    cost()
    kills()
