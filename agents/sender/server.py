"""The agent's gRPC server."""

import ipaddress
import os
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import grpc

from eldm.agents import agent_pb2
from eldm.agents.messages import result_fields
from eldm.agents.sender.encapsulation.base import Refusal
from eldm.agents.sender.encapsulation.echo import parse_ipv4
from eldm.agents.sender.engine import ProbeEngine
from eldm.agents.sender.interface import Interface, missing_next_hop, read_interface
from eldm.agents.sender.limits import Limits
from eldm.agents.sender.lldp import LldpListener
from eldm.agents.sender.rounds import Rounds
from eldm.agents.sender.sockets import RateLimit
from eldm.common.errors import EldmError, InputError
from eldm.common.rpc import SERVER_OPTIONS, Tls, is_local
from eldm.common.timestamps import keep_timestamping
from eldm.common.values import Prefix

MAX_WATCHERS = 4
"""The most Watch calls at once. A service that lost power keeps its call for some seconds, and must
not lock out its successor.
"""

_HEARTBEAT_S = 0.25

# Keepalives end the call of a caller that lost power, whose round would keep the next one out.
_DROP_DEAD_CALLERS = (
    ("grpc.keepalive_time_ms", 2000),
    ("grpc.keepalive_timeout_ms", 4000),
    ("grpc.http2.ping_timeout_ms", 4000),
    ("grpc.http2.max_pings_without_data", 0),
)


class Agent:
    """Probes from one interface, only with the allowed prefixes and labels, and within a rate."""

    def __init__(
        self,
        interface: str,
        allowed: Sequence[Prefix],
        max_rate: float,
        labels: Sequence[range] = (),
    ) -> None:
        self._name, self._limits, self._max_rate = interface, Limits(allowed, labels), max_rate
        self._labels = [f"{own[0]}-{own[-1]}" for own in labels]
        at_start = read_interface(interface)
        self.first_address = at_start.address or at_start.ipv6_addresses[0]
        try:
            self._listener = LldpListener(at_start)
        except PermissionError:
            raise EldmError(
                "the agent needs CAP_NET_RAW to send probes; run it as root, or with "
                "AmbientCapabilities=CAP_NET_RAW under systemd"
            ) from None
        except OSError as error:
            raise EldmError(f"cannot use the interface {interface}: {error.strerror}") from None
        self._allowed = [str(prefix) for prefix in allowed]
        self._timestamping = keep_timestamping()
        self._rate_limit = RateLimit(max_rate)
        self._rounds, self._round_lock = Rounds(self._rate_limit), threading.Lock()
        self._watchers = threading.Semaphore(MAX_WATCHERS)

    @contextmanager
    def _interface(self, context: Any) -> Iterator[Interface]:
        """Yield the interface's current state, and turn errors and refusals into gRPC statuses."""
        try:
            yield read_interface(self._name)
        except Refusal as refusal:
            context.abort(refusal.code, str(refusal))
        except EldmError as error:
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, str(error))
        except OSError as error:
            reason = f"cannot use the interface {self._name}: {error.strerror}"
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, reason)

    def describe(self, request: agent_pb2.DescribeRequest, context: Any) -> agent_pb2.Description:
        """Answer the Describe call with the agent's addresses, limits and features."""
        with self._interface(context) as interface:
            obstacle = None
            if request.destination:
                address = _parse_address(request.destination)
                obstacle = self._limits.forbidden(address)
                if not obstacle and isinstance(address, ipaddress.IPv4Address):
                    obstacle = missing_next_hop(self._name, address)
            return agent_pb2.Description(
                address=interface.address,
                mac=interface.mac,
                max_rate=self._max_rate,
                lldp_frames=self._listener.frames(interface),
                max_probe_bytes=interface.mtu,
                obstacle=obstacle,
                watches=True,
                carries_paths=True,
                ipv6_addresses=interface.ipv6_addresses,
                allowed=self._allowed,
                carries_labels=True,
                allowed_labels=self._labels,
                carries_compressed=True,
            )

    def probe(self, request: agent_pb2.ProbeRequest, context: Any) -> agent_pb2.ProbeResponse:
        """Answer the Probe call by running one round of probes."""
        with self._interface(context) as interface:
            sessions = self._limits.check_round(request, interface)
        # Rounds share a socket, so they take turns. A cancelled one ends soon.
        if not self._round_lock.acquire(timeout=1):
            context.abort(
                grpc.StatusCode.RESOURCE_EXHAUSTED, "the agent is busy with another round"
            )
        try:
            with self._interface(context) as interface:
                return self._rounds.run(interface, sessions, request, context.is_active)
        finally:
            self._round_lock.release()

    def watch(
        self, requests: Iterator[agent_pb2.Orders], context: Any
    ) -> Iterator[agent_pb2.Observations]:
        """Answer the Watch call by streaming probe results until the caller cancels it."""
        if not self._watchers.acquire(blocking=False):
            reason = f"the agent already probes for {MAX_WATCHERS} callers"
            context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, reason)
        ended, packs, pool = threading.Event(), threading.Event(), ThreadPoolExecutor(2)
        try:
            with self._interface(context) as interface:
                engine = ProbeEngine(interface, self._rate_limit)

                def probe() -> None:
                    with closing(engine):
                        engine.run(lambda: context.is_active() and not ended.is_set())

                work: list[Future[None]] = [pool.submit(probe)]
                work.append(pool.submit(self._apply_requests, requests, engine, interface, packs))
                while context.is_active():
                    batch = engine.read(_HEARTBEAT_S)
                    for done in filter(Future.done, work):
                        done.result()
                    yield agent_pb2.Observations(
                        **result_fields(batch.results, batch.traces, packs=packs.is_set()),
                        now_s=time.monotonic(),
                        events=batch.events,
                        send_error=batch.send_error,
                        detoured=batch.detoured,
                    )
        finally:
            ended.set()
            pool.shutdown(wait=False)
            self._watchers.release()

    def _apply_requests(
        self,
        requests: Iterator[agent_pb2.Orders],
        engine: ProbeEngine,
        interface: Interface,
        packs: threading.Event,
    ) -> None:
        with suppress(grpc.RpcError):  # An RpcError means that the caller has gone.
            for request in requests:
                if request.packs:
                    packs.set()
                if request.HasField("schedule"):
                    schedule = request.schedule
                    sessions = self._limits.check_schedule(schedule, interface)
                    engine.set_schedule(sessions, schedule.gap_ms, schedule.timeout_ms)
                engine.prioritize(self._limits.check_priority(request.in_doubt))


def _parse_address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    with suppress(ValueError):
        return ipaddress.IPv6Address(text)
    return parse_ipv4(text)


def check_exposure(listen: str, tls: Tls | None, *, insecure: bool) -> None:
    """Refuse to offer the agent to a network with no authentication, unless told to."""
    if not (is_local(listen) or tls or insecure):
        raise InputError(
            f"anyone who can reach {listen} could make this host send probes; "
            "pass --tls-ca, --tls-cert and --tls-key, or --insecure to allow that"
        )


def serve(agent: Agent, listen: str, tls: Tls | None = None) -> tuple[Any, int]:
    """Start the server, and return it with its TCP port. A Unix socket is private to its owner."""
    methods = {
        name: grpc.unary_unary_rpc_method_handler(
            call, request.FromString, lambda response: response.SerializeToString()
        )
        for name, call, request in (
            ("Describe", agent.describe, agent_pb2.DescribeRequest),
            ("Probe", agent.probe, agent_pb2.ProbeRequest),
        )
    }
    methods["Watch"] = grpc.stream_stream_rpc_method_handler(
        agent.watch, agent_pb2.Orders.FromString, agent_pb2.Observations.SerializeToString
    )
    handler = grpc.method_handlers_generic_handler("eldm.agent.v1.Agent", methods)
    options = (*SERVER_OPTIONS, *_DROP_DEAD_CALLERS)
    server = grpc.server(ThreadPoolExecutor(4 + MAX_WATCHERS), [handler], options=options)
    if listen.startswith("unix:"):
        _check_vacant(Path(listen.removeprefix("unix:")))
    mask = os.umask(0o077)
    try:
        if tls:
            port = server.add_secure_port(listen, tls.server_credentials())
        else:
            port = server.add_insecure_port(listen)
    except RuntimeError:
        raise EldmError(f"cannot listen on {listen}; is it mistyped, or in use?") from None
    finally:
        os.umask(mask)
    server.start()
    return server, port


def _check_vacant(path: Path) -> None:
    """Refuse a Unix socket that is in use. gRPC would silently take it from a running agent."""
    with socket.socket(socket.AF_UNIX) as sock, suppress(OSError):
        sock.connect(str(path))
        raise EldmError(f"cannot listen on unix:{path}; it is in use")
