"""Drives the agents: all of them at once, each with its own monitor's flows."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import grpc

from eldm.agents import agent_pb2
from eldm.common.rpc import Tls, describe, open_channel
from eldm.inference.samples import Samples
from eldm.planner.model import Flow

DEFAULT_PROBES = 20
DEFAULT_TIMEOUT_MS = 1000.0

_DESCRIBE_DEADLINE_S = 1.0
_SPARE_S = 2.0


@dataclass(frozen=True)
class Round:
    """A round's samples, what the agents set aside, and why any monitor has no samples."""

    samples: Samples
    events: Counter[str] = field(default_factory=Counter)
    errors: tuple[str, ...] = ()


class Manager:
    """Finds each flow's agent by the source address that the agent gives as its own."""

    def __init__(self, addresses: Sequence[str], tls: Tls | None = None) -> None:
        self._channels = {address: open_channel(address, tls) for address in addresses}
        self._pool = ThreadPoolExecutor(2 * len(addresses) + 1)
        self._by_source: dict[str, tuple[str, float]] = {}

    def __enter__(self) -> "Manager":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Cancel any round, and disconnect."""
        for channel in self._channels.values():
            channel.close()
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _call(
        self, address: str, method: str, request: Any, response: Any, timeout_s: float
    ) -> Future[Any]:
        stub = self._channels[address].unary_unary(
            f"/eldm.agent.v1.Agent/{method}", type(request).SerializeToString, response.FromString
        )
        # Never on the main thread: Ctrl-C inside gRPC can leave a channel that will not close.
        return self._pool.submit(stub, request, timeout=timeout_s)

    def describe(self) -> tuple[dict[str, agent_pb2.Description], dict[str, str]]:
        """The agents that answer, and the errors of those that do not, by gRPC address."""
        request = agent_pb2.DescribeRequest()
        calls = {
            address: self._call(
                address, "Describe", request, agent_pb2.Description, _DESCRIBE_DEADLINE_S
            )
            for address in self._channels
        }
        descriptions, errors = {}, {}
        for address, call in calls.items():
            try:
                descriptions[address] = description = call.result()
                self._by_source[description.address] = address, description.max_rate
            except grpc.RpcError as error:
                errors[address] = describe(error, address)
        return descriptions, errors

    def round(
        self,
        flows: Iterable[Flow],
        interval_ms: float,
        probes: int = DEFAULT_PROBES,
        timeout_ms: float = DEFAULT_TIMEOUT_MS,
    ) -> Round:
        """Probe each flow `probes` times, once in every interval."""
        by_source = defaultdict(list)
        for flow in flows:
            by_source[flow.source].append(flow)
        if by_source.keys() - self._by_source.keys():
            self.describe()

        calls, errors = [], []
        for source, own in by_source.items():
            if source not in self._by_source:
                errors.append(f"no agent answers for the monitor {source} at {own[0].path[0]}")
                continue
            address, max_rate = self._by_source[source]
            request = agent_pb2.ProbeRequest(
                targets=[agent_pb2.Target(destination=f.destination, tos=f.tos) for f in own],
                count=probes,
                gap_ms=interval_ms / len(own),
                timeout_ms=timeout_ms,
            )
            sending_s = probes * max(interval_ms / 1000, len(own) / max_rate)
            deadline_s = 2 * sending_s + timeout_ms / 1000 + _SPARE_S
            call = self._call(address, "Probe", request, agent_pb2.ProbeResponse, deadline_s)
            calls.append((address, own, call))

        rtt_ms, events = {}, Counter[str]()
        for address, own, call in calls:
            try:
                response = call.result()
            except grpc.RpcError as error:
                errors.append(f"the agent at {own[0].path[0]}: {describe(error, address)}")
                continue
            events.update(dict(response.events))
            for flow, times in zip(own, response.times):
                rtt_ms[flow.id] = [None if math.isnan(time) else time for time in times.rtt_ms]
        return Round(Samples(rtt_ms), events, tuple(errors))
