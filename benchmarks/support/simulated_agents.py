"""Agents that serve the real gRPC API, and work out their probes' fates with NumPy.

One process stands in for all the monitors of a network of routers. Its probes follow the labels or
SIDs that the service sends, at the pace that it asks for, and with the real agent's extra probes.
A lost probe is reported after the real agent's timeout, and holds back its flow's later results.
"""

import ipaddress
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import grpc
import numpy as np

from eldm.agents.agent_pb2 import DescribeRequest, Description, Duty, Observations, Orders
from eldm.agents.client.unpacking import RESULT_RECORD, TRACE_RECORD
from eldm.agents.sender.engine import FLUSH_S
from eldm.agents.sender.in_flight import SLACK_MS
from eldm.agents.sender.scheduler import ProbeScheduler
from eldm.common.rpc import SERVER_OPTIONS
from eldm.common.traces import WRAP_MS
from eldm.topologies.model import Monitor, Topology

_ACCESS_MS, _NOISE_MS, _TRANSIT_MS = 0.25, 0.1, 0.01
"""The access link's delay, and the means of the exponential waits at the host and in a router."""
_SPIKES, _SPIKE_MS = 0.005, 50
_ESTIMATE = np.dtype([*RESULT_RECORD.descr, ("known_at", "<f8")])


class Network:
    """The delay of each arc, which is NaN while it is cut, and each router's clock offset."""

    def __init__(self, topology: Topology) -> None:
        self.graph, rng = topology.graph, np.random.default_rng(0)
        # The entries after the last arc pad the shorter paths.
        self.quiet_ms = np.append(np.repeat(rng.uniform(0.1, 1, self.graph.link_count), 2), 0)
        self.delays_ms = self.quiet_ms.copy()
        self.clocks_ms = rng.uniform(0, WRAP_MS, len(self.graph.names))
        self.heads = np.array([*self.graph.head, 0])
        self._by_label = {x: arc for arc, x in enumerate(zip(self.graph.tail, topology.labels))}
        sids = (ipaddress.IPv6Address(sid or 0).packed for sid in topology.sids)
        self._by_sid = {sid: arc for arc, sid in enumerate(sids)}

    def arcs(self, router: int, target: Any) -> list[int]:
        segments = target.segments
        arcs = [self._by_sid[segments[at : at + 16]] for at in range(0, len(segments) - 16, 16)]
        for label in target.labels:
            arcs.append(self._by_label[router, label])
            router = self.graph.head[arcs[-1]]
        return arcs


class _Session(NamedTuple):
    key: int
    every: int
    stamps: int
    arcs: np.ndarray


def _fields(data: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Yield each field of a protobuf message: its number, its encoding and any content."""
    at = 0
    while at < len(data):
        start, tag, size, shift = at, data[at], 8, 0
        at += 1
        if tag & 7 != 1:
            size = 0
            while True:
                size, shift, at = size | (data[at] & 127) << shift, shift + 7, at + 1
                if data[at - 1] < 128:
                    break
            size *= tag & 7 == 2
        at += size
        yield tag >> 3, data[start:at], data[at - size : at]


class _Call:
    """One Watch call."""

    def __init__(self, network: Network, router: int) -> None:
        self._network, self._router = network, router
        self._rng, self._scheduler = np.random.default_rng(router), ProbeScheduler[int]()
        self._lock, self._decoded = threading.Lock(), dict[bytes, _Session]()
        self._rows: dict[int, int] = {}
        self._sent_until, self._waiting = time.monotonic(), np.zeros(0, _ESTIMATE)
        self._traces: list[tuple[np.ndarray, np.ndarray]] = []

    def obey(self, data: bytes) -> None:
        """Take one `Orders`. Sixteen hosts' worth of pure-Python protobuf would fill this core."""
        sessions, rest = [], []
        for number, whole, content in _fields(data):
            if number == 1 and content[:1] == b"\n":  # a schedule with one session
                sessions.append(self._decoded.get(content) or self._decode(content))
            else:
                rest.append(whole)
        orders = Orders.FromString(b"".join(rest))
        with self._lock:
            if sessions:
                self._hops = np.array([len(x.arcs) for x in sessions])
                self._paths = np.full((len(sessions), max(self._hops.max(), 1)), -1)
                is_hop = np.arange(self._paths.shape[1]) < self._hops[:, None]
                self._paths[is_hop] = np.concatenate([x.arcs for x in sessions])
                self._stamps = np.array([x.stamps for x in sessions])
                self._rows = {x.key: row for row, x in enumerate(sessions)}
                targets = [(x.key, x.every) for x in sessions]
                self._scheduler.set_targets(targets, orders.schedule.gap_ms / 1000)
            self._scheduler.prioritize(orders.in_doubt)

    def _decode(self, content: bytes) -> _Session:
        duty = Duty.FromString(next(_fields(content))[2])
        arcs = np.array(self._network.arcs(self._router, duty.target), np.intp)
        self._decoded[content] = _Session(duty.key, duty.every or 1, duty.target.stamps, arcs)
        return self._decoded[content]

    def observations(self) -> Observations:
        with self._lock:
            now, gap_s = time.monotonic(), self._scheduler.gap_s
            if not self._rows:
                self._sent_until = now
            elif len(times := np.arange(self._sent_until, now, gap_s)):
                self._sent_until = times[-1] + gap_s
                self._send(times)
        waiting = self._waiting
        order = np.argsort(waiting["key"], kind="stable")
        keys = waiting["key"][order].astype(float) * 2
        is_held = np.empty(len(order), bool)
        is_held[order] = np.maximum.accumulate(keys + (waiting["known_at"][order] > now)) > keys
        self._waiting, results = waiting[is_held], waiting[~is_held][list(RESULT_RECORD.names)]
        headers, values, pending = [], [], []
        for own, table in self._traces:
            is_back = own["sent_s"] + own["rtt_ms"] / 1000 <= now
            headers.append(own[is_back].tobytes())
            values.append((back := table[is_back])[~np.isnan(back)].tobytes())
            pending += [(own[~is_back], table[~is_back])] * (not is_back.all())
        self._traces = pending
        return Observations(
            packed_results=results.astype(RESULT_RECORD).tobytes(),
            packed_traces=b"".join(headers),
            packed_stamps=b"".join(values),
            now_s=time.monotonic(),
        )

    def _send(self, times: np.ndarray) -> None:
        network, rng = self._network, self._rng
        keys = list(map(self._scheduler.next, times.tolist()))
        rows = np.array([self._rows[key] for key in keys])
        paths, hops, stamps = self._paths[rows], self._hops[rows], self._stamps[rows]
        wires_ms, late_ms = network.delays_ms[paths], _SPIKE_MS * (rng.random(len(rows)) < _SPIKES)
        sent = np.zeros(len(rows), _ESTIMATE)
        sent["key"], sent["sent_s"] = keys, times
        sent["rtt_ms"] = 2 * _ACCESS_MS + wires_ms.sum(1) + late_ms
        sent["rtt_ms"] += rng.exponential(_NOISE_MS, len(rows))
        sent["rtt_ms"] += rng.gamma(hops + 1, _TRANSIT_MS) * (stamps == 0)
        if len(tours := np.flatnonzero((stamps > 0) & ~np.isnan(sent["rtt_ms"]))):
            width = hops[tours].max()
            is_visit = np.arange(width + 1) <= hops[tours, None]
            transit_ms = rng.exponential(_TRANSIT_MS, is_visit.shape) * is_visit
            sent["rtt_ms"][tours] += transit_ms.sum(1)
            transit_ms[np.arange(len(tours)), rng.integers(hops[tours] + 1)] += late_ms[tours]
            shown_ms = np.full(is_visit.shape, _ACCESS_MS)
            shown_ms[:, 1:] += np.cumsum(transit_ms[:, :-1] + wires_ms[tours, :width], 1)
            shown_ms[:, 0] += network.clocks_ms[self._router]
            shown_ms[:, 1:] += network.clocks_ms[network.heads[paths[tours, :width]]]
            # Linux writes no transit delay, so neither do these routers.
            table = np.where(is_visit, shown_ms.round(3) % WRAP_MS, np.nan).astype("<f4")
            headers = np.zeros(len(tours), TRACE_RECORD)
            headers["visits"] = hops[tours] + 1
            for name in RESULT_RECORD.names:
                headers[name] = sent[name][tours]
            self._traces.append((headers, table))
        usual_ms = network.quiet_ms[paths].sum(1) + _SPIKE_MS
        timeout_ms = usual_ms + np.maximum(usual_ms, SLACK_MS)
        sent["known_at"] = (
            times + np.where(np.isnan(sent["rtt_ms"]), timeout_ms, sent["rtt_ms"]) / 1000
        )
        self._waiting = np.concatenate([self._waiting, sent])


def _serve(network: Network, monitor: Monitor, listen: str, max_rate: float) -> Any:
    is_ipv6 = ":" in str(monitor.address)
    description = Description(
        address=None if is_ipv6 else monitor.address,
        ipv6_addresses=[monitor.address] * is_ipv6,
        max_rate=max_rate,
        max_probe_bytes=1500,
        watches=True,
        carries_paths=True,
        carries_labels=True,
    )

    def watch(orders: Iterator[bytes], context: Any) -> Iterator[Observations]:
        call = _Call(network, network.graph.index[monitor.switch])
        ThreadPoolExecutor(1).submit(lambda: [call.obey(x) for x in orders])
        while context.is_active():
            time.sleep(FLUSH_S)
            yield call.observations()

    methods = {
        "Describe": grpc.unary_unary_rpc_method_handler(
            lambda *_: description, DescribeRequest.FromString, Description.SerializeToString
        ),
        "Watch": grpc.stream_stream_rpc_method_handler(watch, None, Observations.SerializeToString),
    }
    handler = grpc.method_handlers_generic_handler("eldm.agent.v1.Agent", methods)
    server = grpc.server(ThreadPoolExecutor(4), [handler], options=SERVER_OPTIONS)
    server.add_insecure_port(listen)
    server.start()
    return server


def run_agents(topology: Topology, max_rate: float, faults: Connection) -> None:
    """Serve every monitor's agent. Each (arcs, added delay in ms) from the pipe sets a fault."""
    network = Network(topology)
    pairs = zip(topology.monitors, topology.agents)
    servers = [_serve(network, monitor, listen, max_rate) for monitor, listen in pairs]
    faults.send(None)
    while fault := faults.recv():
        arcs, added_ms = fault
        network.delays_ms[arcs] = network.quiet_ms[arcs] + added_ms
    for server in servers:
        server.stop(0)
