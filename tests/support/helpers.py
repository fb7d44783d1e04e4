"""Small helpers that many tests share."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from eldm import PlanOptions, Solver, load_topology, make_plan
from eldm.emulation.lab import machine
from eldm.emulation.simulator.rounds import Conditions, Simulator
from eldm.planner.model import Flow
from eldm.planner.planfile import plan_document, read_plan
from eldm.topologies.delays import configured_delays
from eldm.topologies.named import from_pairs

ROOT = Path(__file__).parents[2]
ELDM = [sys.executable, "-m", "eldm"]
PATIENCE = 5 if os.environ.get("ELDM_SLOW_MACHINE") else 1
"""What the limits on waiting are multiplied by. In a QEMU guest, a process is slow to start."""


def unavailable(reason):
    """Skip on a developer's machine. In CI, a missing part is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def network(text):
    """'a-b b-c' as a topology."""
    return from_pairs("test", (tuple(pair.split("-")) for pair in text.split()))


def random_network(rng, switches, extra_links):
    """A connected multigraph."""
    pairs = [(rng.randrange(i), i) for i in range(1, switches)]
    pairs += [rng.sample(range(switches), 2) for _ in range(extra_links)]
    rng.shuffle(pairs)
    return from_pairs("random", ((f"s{a}", f"s{b}") for a, b in pairs))


def plan_for(topology, **options):
    topology = load_topology(topology) if isinstance(topology, str) else topology
    return make_plan(topology, PlanOptions(**options))


def reread(plan):
    """The plan, as it is after saving and loading."""
    return read_plan(json.loads(json.dumps(plan_document(plan))))


def dense(walks, columns):
    return np.array([np.bincount(walk, minlength=columns) for walk in walks if len(walk)], float)


def flow_matrix(plan):
    graph = plan.topology.graph
    walks = [flow.arcs(graph) for flow in plan.flows]
    return dense(walks, graph.arc_count).reshape(-1, graph.arc_count)


def rank(matrix):
    return int(np.linalg.matrix_rank(matrix)) if len(matrix) else 0


def column(report, name):
    return np.array([getattr(link, name) for link in report.links], float)


def flagged(report):
    """The arcs that are not ok, with their statuses."""
    return {arc: link.status for arc, link in enumerate(report.links) if link.status != "ok"}


class World:
    """A simulated network with its plan and solver."""

    def __init__(self, topology, seed=0, delays=None, **options):
        self.topology = load_topology(topology) if isinstance(topology, str) else topology
        self.graph = self.topology.graph
        self.arc = self.graph.find_arc
        self.plan = plan_for(self.topology, **options)
        self.delays = np.array(configured_delays(self.topology)[0] if delays is None else delays)
        self.simulator = Simulator(self.plan, self.delays.tolist(), seed)
        self.solver = Solver(self.plan)

    def round(self, probes=20, **conditions):
        return self.simulator.round(Conditions(**conditions), probes)


def eventually(check, timeout_s=60):
    """Poll until a check gives something true. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + timeout_s * PATIENCE
    while True:
        try:
            if result := check():
                return result
            assert time.monotonic() < deadline, "the condition never held"
        except (AssertionError, OSError):
            if time.monotonic() > deadline:
                raise
        time.sleep(0.1 * PATIENCE)


def accepts(address):
    with socket.socket(socket.AF_UNIX) as sock:
        return sock.connect_ex(address.removeprefix("unix:")) == 0


def fetch(url, **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, headers=headers), timeout=20) as response:
        return response.read().decode()


def run(command, **options):
    command = [str(part) for part in command]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=180 * PATIENCE, **options
    )


class Background:
    """A process whose output can be waited for."""

    def __init__(self, command, log):
        self._log = Path(log.name)
        command = [str(part) for part in command]
        self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    @property
    def output(self):
        return self._log.read_text()

    def wait_for(self, pattern):
        def found():
            ended = self.process.poll() is not None
            match = re.search(pattern, self.output)
            if ended and not match:
                pytest.fail(f"it ended without {pattern!r}:\n{self.output}")
            return match

        return eventually(found, 120)

    def get(self, path):
        url = self.wait_for(r"The page is at (\S+),")[1]
        text = fetch(url + path)
        return json.loads(text) if path.startswith("api") else text


@contextmanager
def background(*command):
    with tempfile.NamedTemporaryFile("a") as log:
        child = Background(command, log)
        try:
            yield child
        finally:
            child.process.send_signal(signal.SIGTERM)
            try:
                child.process.wait(30)
            finally:
                child.process.kill()
                print(child.output)


@contextmanager
def loopback_agent(tmp_path, *options):
    """An agent in a namespace that has nothing but loopback."""
    address = f"unix:{tmp_path}/a.sock"
    script = f'{machine.find("ip")} link set lo up && exec "$@"'
    command = [*ELDM, "agent", "--interface", "lo", "--listen", address, "--allow", "127.0.0.0/24"]
    with background(*machine.isolation(), "sh", "-c", script, "-", *command, *options) as agent:
        try:
            agent.wait_for("Listening")
            yield address
        finally:
            agent.process.kill()  # unshare ignores SIGTERM while it waits


def loopback_flows(*destinations):
    return [Flow(f"f{n}", ("s",), (), "127.0.0.1", to, 4 * n) for n, to in enumerate(destinations)]
