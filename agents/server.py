"""The agent's gRPC server, and the limits that it holds callers to."""

import ipaddress
import os
import socket
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import grpc

from eldm.agents import agent_pb2
from eldm.agents.interface import Interface, missing_next_hop, read_interface
from eldm.agents.ledger import Ledger, Target
from eldm.agents.listener import Listener
from eldm.agents.prober import Prober
from eldm.common.errors import EldmError, InputError
from eldm.common.rpc import SERVER_OPTIONS, Tls, is_local
from eldm.common.stamps import keep_stamping
from eldm.planner.options import LARGEST_PROBE_BYTES, SMALLEST_PROBE_BYTES

MAX_PROBES_A_ROUND = 2_000_000
MAX_WAIT_MS = 3_600_000

# A caller that loses power says no goodbye, and its round would keep the next caller out.
_DROP_DEAD_CALLERS = (
    ("grpc.keepalive_time_ms", 2000),
    ("grpc.keepalive_timeout_ms", 4000),
    ("grpc.http2.ping_timeout_ms", 4000),
    ("grpc.http2.max_pings_without_data", 0),
)


class Agent:
    """Probes from one interface, only to the allowed prefixes, and no faster than `max_rate`."""

    def __init__(
        self, interface: str, allowed: Sequence[ipaddress.IPv4Network], max_rate: float
    ) -> None:
        self._name, self._allowed, self._max_rate = interface, allowed, max_rate
        at_start = read_interface(interface)
        self.first_address = at_start.address
        try:
            self._listener = Listener(at_start)
        except PermissionError:
            raise EldmError(
                "the agent needs CAP_NET_RAW to send probes; run it as root, or with "
                "AmbientCapabilities=CAP_NET_RAW under systemd"
            ) from None
        self._stamping = keep_stamping()
        self._prober, self._round = Prober(max_rate), threading.Lock()

    @contextmanager
    def _interface(self, context: Any) -> Iterator[Interface]:
        """The interface as it is now. What goes wrong with it fails the call."""
        try:
            yield read_interface(self._name)
        except EldmError as error:
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, str(error))
        except OSError as error:
            reason = f"cannot use the interface {self._name}: {error.strerror}"
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, reason)

    def describe(self, request: agent_pb2.DescribeRequest, context: Any) -> agent_pb2.Description:
        """The Describe call."""
        with self._interface(context) as interface:
            obstacle = None
            if request.destination:
                address = _address(request.destination, context)
                obstacle = self._forbidden(address) or missing_next_hop(self._name, address)
            return agent_pb2.Description(
                address=interface.address,
                mac=interface.mac,
                max_rate=self._max_rate,
                lldp_frames=self._listener.frames(interface),
                max_probe_bytes=interface.mtu,
                obstacle=obstacle,
            )

    def probe(self, request: agent_pb2.ProbeRequest, context: Any) -> agent_pb2.ProbeResponse:
        """The Probe call."""
        self._check(request, context)
        targets = [Target(target.destination, target.tos) for target in request.targets]
        size = request.size_bytes or SMALLEST_PROBE_BYTES
        ledger = Ledger(targets, request.timeout_ms, size)
        # One round at a time, so that the cap holds across callers. A cancelled one ends soon.
        if not self._round.acquire(timeout=1):
            context.abort(
                grpc.StatusCode.RESOURCE_EXHAUSTED, "the agent is busy with another round"
            )
        try:
            with self._interface(context) as interface:
                if size > interface.mtu:
                    raise EldmError(f"{self._name} has an MTU of {interface.mtu}, below {size}")
                pace = request.count, request.gap_ms, request.timeout_ms
                times = self._prober.round(interface, ledger, targets, *pace, context.is_active)
                if read_interface(self._name) != interface:  # what was lost, was lost here
                    raise EldmError(f"the interface {self._name} changed during the round")
        finally:
            self._round.release()
        return agent_pb2.ProbeResponse(
            times=[agent_pb2.Times(rtt_ms=rtt_ms) for rtt_ms in times],
            events=ledger.events,
            slowest_late_ms=ledger.slowest_late_ms,
        )

    def _check(self, request: agent_pb2.ProbeRequest, context: Any) -> None:
        invalid = grpc.StatusCode.INVALID_ARGUMENT
        if not 0 < request.count * len(request.targets) <= MAX_PROBES_A_ROUND:
            context.abort(invalid, f"a round has 1 to {MAX_PROBES_A_ROUND:,} probes")
        if not (0 <= request.gap_ms <= MAX_WAIT_MS and 0 < request.timeout_ms <= MAX_WAIT_MS):
            context.abort(invalid, f"the gap and the timeout are 0 to {MAX_WAIT_MS:,} ms")
        if any(target.tos > 255 for target in request.targets):
            context.abort(invalid, "a ToS is one byte")
        if request.size_bytes and not (
            SMALLEST_PROBE_BYTES <= request.size_bytes <= LARGEST_PROBE_BYTES
        ):
            sizes = f"{SMALLEST_PROBE_BYTES} to {LARGEST_PROBE_BYTES:,}"
            context.abort(invalid, f"a probe has {sizes} bytes")
        for destination in {target.destination for target in request.targets}:
            if reason := self._forbidden(_address(destination, context)):
                context.abort(grpc.StatusCode.PERMISSION_DENIED, reason)

    def _forbidden(self, address: ipaddress.IPv4Address) -> str | None:
        if any(address in prefix for prefix in self._allowed):
            return None
        return f"the agent may not probe {address}; start it with --allow for that prefix"


def _address(text: str, context: Any) -> ipaddress.IPv4Address:
    try:
        return ipaddress.IPv4Address(text)
    except ValueError:
        context.abort(grpc.StatusCode.INVALID_ARGUMENT, f"{text[:50]!r} is not an IPv4 address")
        raise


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
    handler = grpc.method_handlers_generic_handler("eldm.agent.v1.Agent", methods)
    options = (*SERVER_OPTIONS, *_DROP_DEAD_CALLERS)
    server = grpc.server(ThreadPoolExecutor(4), [handler], options=options)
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
    """gRPC would take the socket from a running agent without a word."""
    with socket.socket(socket.AF_UNIX) as sock, suppress(OSError):
        sock.connect(str(path))
        raise EldmError(f"cannot listen on unix:{path}; it is in use")
