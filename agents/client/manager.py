"""The client of all agents: gives each its own monitor's flows, and gathers their results."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import grpc

from eldm.agents import agent_pb2
from eldm.agents.client.legacy import LegacyStream
from eldm.agents.client.schedule import ProbeSession, ResultBatch, Schedule
from eldm.agents.client.streams import AgentStream, WatchStream
from eldm.agents.client.unpacking import Packed, unpack
from eldm.agents.messages import target_message
from eldm.common.errors import EldmError
from eldm.common.rpc import Connection, Tls, describe
from eldm.inference.samples.model import Samples, traced
from eldm.planner.model import Encapsulation, Flow
from eldm.planner.options import SMALLEST_PROBE_BYTES

DEFAULT_PROBES = 20
DEFAULT_TIMEOUT_MS = 1000.0

_DESCRIBE_DEADLINE_S = 1.0
_SPARE_S = 5.0
"""The extra time allowed for a round. An agent on a busy host falls behind, since it never sends a
burst to catch up.
"""
_POLL_S = 0.02
_MAX_THREADS = 1024
"""The most calls in progress at once. Each takes a thread, which is started only when needed."""

Descriptions = Mapping[str, agent_pb2.Description]


def addresses_of(agent: agent_pb2.Description) -> list[str]:
    """Return the addresses that an agent's probes can come from."""
    return list(filter(None, (agent.address, *agent.ipv6_addresses)))


def can_send(agent: agent_pb2.Description, kind: type[Encapsulation]) -> bool:
    """Say whether an agent is recent enough to send this kind of probe."""
    return not kind.agent_feature or bool(getattr(agent, kind.agent_feature))


@dataclass(frozen=True)
class Round:
    """The result of probing every flow a fixed number of times.

    `events` counts the replies that the agents discarded, by kind. `errors` says why any monitor
    has no samples.
    """

    samples: Samples
    events: Counter[str] = field(default_factory=Counter)
    errors: tuple[str, ...] = ()


class Manager(AbstractContextManager["Manager"]):
    """Sends each flow to the agent that reports the flow's source address as its own."""

    def __init__(self, addresses: Sequence[str], tls: Tls | None = None) -> None:
        self._connections: dict[str, Connection] = {}
        self._tls = tls
        self._pool = ThreadPoolExecutor(_MAX_THREADS)
        self._described: dict[str, agent_pb2.Description] = {}
        self._schedules: dict[str, Schedule] = {}
        self._priority: Collection[int] = ()
        self._streams: dict[str, AgentStream] = {}
        self.relist(addresses, tls)

    def __exit__(self, *_: object) -> None:
        self.close()

    def relist(self, addresses: Sequence[str], tls: Tls | None) -> None:
        """Use these agents from now on, keeping the connections that can be kept."""
        old, kept = self._connections, self._connections if tls == self._tls else {}
        self._tls = tls
        self._connections = {a: kept.get(a) or Connection(a, tls) for a in addresses}
        self._described = {a: d for a, d in self._described.items() if a in addresses}
        for address, connection in old.items():
            if self._connections.get(address) is not connection:
                connection.close()

    def close(self) -> None:
        """Stop all probes, and disconnect."""
        self.follow(Schedule())
        self.relist((), None)
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _call(self, address: str, method: str, request: Any, timeout_s: float) -> Future[Any]:
        path, call = f"/eldm.agent.v1.Agent/{method}", self._connections[address].call
        # The call runs on a pool thread, because Ctrl-C inside gRPC on the main thread can leave a
        # channel that will not close.
        return self._pool.submit(call, path, request.SerializeToString(), timeout_s)

    def describe(self, destination: str = "") -> tuple[Descriptions, dict[str, str]]:
        """Ask every agent to describe itself. Returns descriptions and errors, by gRPC address.

        Given a destination, each agent also says what would keep its probes from leaving for there.
        """
        request = agent_pb2.DescribeRequest(destination=destination)
        calls = {
            connection: self._call(address, "Describe", request, _DESCRIBE_DEADLINE_S)
            for address, connection in self._connections.items()
        }
        descriptions, errors = {}, {}
        for connection, call in calls.items():
            code, address = grpc.StatusCode.OK, connection.address
            try:
                descriptions[address] = agent_pb2.Description.FromString(call.result())
            except grpc.RpcError as error:
                code, errors[address] = error.code(), describe(error, address)
            connection.note(code)
        # Agents that answer go last, so that they win if a silent agent had the same source
        # address.
        self._described = {a: d for a, d in self._described.items() if a in errors} | descriptions
        return descriptions, errors

    def least_interval_s(self, flows: Iterable[Flow]) -> float:
        """Return the shortest time in which the agents' limits let them probe each flow once."""
        limited = (own for own in self._described.values() if own.max_rate)
        rates = {address: own.max_rate for own in limited for address in addresses_of(own)}
        counts = Counter(flow.source for flow in flows)
        return max((n / rates.get(source, math.inf) for source, n in counts.items()), default=0)

    def follow(self, schedule: Schedule) -> None:
        """Have the agents probe this schedule continuously, in place of any earlier one."""
        self._schedules = schedule.by_source()
        self._update_streams()

    def prioritize(self, keys: Collection[int]) -> None:
        """Give the extra probes to the sessions with these keys."""
        self._priority = keys
        for source, stream in self._streams.items():
            stream.request(self._schedules[source], keys)

    def take_results(self) -> ResultBatch:
        """Return the probe results that have arrived since the last call."""
        failures = self._update_streams()
        batch = ResultBatch(problems=list(failures.values()), failures=failures)
        arrived: list[Packed] = []
        for source, stream in self._streams.items():
            arrived += stream.empty_into(batch, f"the agent at {self._schedules[source].switch}")
        batch.results, batch.traces = unpack(arrived)
        return batch

    def _update_streams(self) -> dict[str, str]:
        """Keep a stream open to each monitor's current agent, and return why any has none."""
        streams: dict[str, AgentStream] = {}
        errors = {}
        for source, schedule in self._schedules.items():
            try:
                address, own = self._agent_for(source, schedule.switch, schedule.largest_bytes)
                if unknown := [x.name for x in schedule.encapsulations if not can_send(own, x)]:
                    raise EldmError(f"the agent at {schedule.switch} is too old for {unknown[0]}")
            except EldmError as error:
                errors[source] = str(error)
                continue
            connection = self._connections[address]
            wanted = WatchStream if own.watches else LegacyStream
            stream = self._streams.get(source)
            if not (type(stream) is wanted and stream and stream.connection is connection):
                stream = wanted(connection, schedule)
            stream.request(schedule, self._priority)
            streams[source] = stream
        for stream in set(self._streams.values()) - set(streams.values()):
            stream.close()
        self._streams = streams
        return errors

    def _agent_for(
        self, source: str, switch: str, size_bytes: int
    ) -> tuple[str, agent_pb2.Description]:
        """Return the gRPC address and the description of the agent that has this source address."""
        found = [(at, own) for at, own in self._described.items() if source in addresses_of(own)]
        if not found:
            raise EldmError(f"no agent answers for the monitor {source} at {switch}")
        if size_bytes > SMALLEST_PROBE_BYTES and not found[-1][1].max_probe_bytes:
            raise EldmError(f"the agent at {switch} is too old for --probe-bytes")
        return found[-1]

    def round(
        self,
        flows: Iterable[Flow],
        interval_ms: float,
        probes: int = DEFAULT_PROBES,
        timeout_ms: float = DEFAULT_TIMEOUT_MS,
        size_bytes: int = SMALLEST_PROBE_BYTES,
    ) -> Round:
        """Probe each flow `probes` times, once in every interval, and wait for the results."""
        by_source = defaultdict(list)
        for flow in flows:
            by_source[flow.source].append(flow)
        if by_source.keys() - {x for own in self._described.values() for x in addresses_of(own)}:
            self.describe()
        if any(own[0].encapsulation.agent_feature for own in by_source.values()):
            sessions = enumerate(
                ProbeSession(flow, size_bytes) for flow in chain(*by_source.values())
            )
            schedule = Schedule(dict(sessions), interval_ms / 1000, timeout_ms)
            return self._watched_round(schedule, probes)

        calls, errors = [], []
        for source, own in by_source.items():
            try:
                address, description = self._agent_for(source, own[0].path[0], size_bytes)
            except EldmError as error:
                errors.append(str(error))
                continue
            request = agent_pb2.ProbeRequest(
                targets=map(target_message, own),
                count=probes,
                gap_ms=interval_ms / len(own),
                timeout_ms=timeout_ms,
                size_bytes=size_bytes,
            )
            sending_s = probes * max(interval_ms / 1000, len(own) / description.max_rate)
            deadline_s = 2 * sending_s + timeout_ms / 1000 + _SPARE_S
            calls.append((address, own, self._call(address, "Probe", request, deadline_s)))

        rtt_ms, events = {}, Counter[str]()
        for address, own, call in calls:
            try:
                response = agent_pb2.ProbeResponse.FromString(call.result())
            except grpc.RpcError as error:
                errors.append(f"the agent at {own[0].path[0]}: {describe(error, address)}")
                continue
            events.update(dict(response.events))
            for flow, times in zip(own, response.times):
                rtt_ms[flow.id] = [None if math.isnan(time) else time for time in times.rtt_ms]
        return Round(Samples(rtt_ms), events, tuple(errors))

    def _watched_round(self, schedule: Schedule, probes: int) -> Round:
        """Run a round over the Watch call, the only one that takes other encapsulations."""
        flows = {key: session.flow for key, session in schedule.sessions.items()}
        interval_s = max(schedule.interval_s, self.least_interval_s(flows.values()))
        waited_s = (schedule.timeout_ms or 0) / 1000 + _SPARE_S
        deadline = time.monotonic() + 2 * probes * interval_s + waited_s
        rtt_ms: dict[int, list[float]] = {key: [] for key in flows}
        traces, events = defaultdict(list), Counter[str]()
        errors: tuple[str, ...] = ()
        self.follow(schedule)
        try:
            while short := [key for key, times in rtt_ms.items() if len(times) < probes]:
                time.sleep(_POLL_S)
                batch = self.take_results()
                events += batch.events
                for key, _, time_ms in batch.results:
                    rtt_ms[key].append(time_ms)
                for key, trace in batch.traces:
                    traces[key].append(trace)
                if time.monotonic() > deadline:
                    late = f"the agent at {flows[short[0]].path[0]} did not finish its round"
                    errors = tuple(batch.problems or [late])
                    break
        finally:
            self.follow(Schedule())
        by_id = {flows[key].id: times[:probes] for key, times in rtt_ms.items() if times}
        return Round(traced(by_id, {flows[k].id: x for k, x in traces.items()}), events, errors)
