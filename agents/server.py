"""The agent's gRPC server, and the limits that it holds callers to."""

import fcntl
import ipaddress
import os
import socket
import struct
import threading
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import grpc

from eldm.agents import agent_pb2
from eldm.agents.ledger import Target
from eldm.agents.prober import probe_round, probe_socket
from eldm.common.errors import EldmError, InputError
from eldm.common.packets import ETHERTYPE_LLDP, frame_socket
from eldm.common.rpc import SERVER_OPTIONS, Tls, is_local

MAX_PROBES_A_ROUND = 2_000_000
MAX_WAIT_MS = 3_600_000

_SIOCGIFADDR = 0x8915
_SOL_PACKET, _ADD_MEMBERSHIP = 263, 1
_LLDP_GROUP = bytes.fromhex("0180c200000e")


class Agent:
    """Probes from one interface, only to the allowed prefixes, and no faster than `max_rate`."""

    def __init__(
        self, interface: str, allowed: Sequence[ipaddress.IPv4Network], max_rate: float
    ) -> None:
        self._interface, self._allowed, self._max_rate = interface, allowed, max_rate
        self._round = threading.Lock()
        self._frames: deque[bytes] = deque(maxlen=8)
        try:
            index = socket.if_nametoindex(interface)
        except (OSError, ValueError):
            names = ", ".join(name for _, name in socket.if_nameindex())
            raise InputError(f"there is no interface {interface!r}; there are {names}") from None
        try:
            self._lldp = frame_socket(interface, ETHERTYPE_LLDP)
        except PermissionError:
            raise EldmError(
                "the agent needs CAP_NET_RAW to send probes; run it as root, or with "
                "AmbientCapabilities=CAP_NET_RAW under systemd"
            ) from None
        membership = struct.pack("@iHH8s", index, 0, len(_LLDP_GROUP), _LLDP_GROUP)
        self._lldp.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, membership)
        try:
            reply = fcntl.ioctl(self._lldp, _SIOCGIFADDR, struct.pack("256s", interface.encode()))
        except OSError:
            raise InputError(f"the interface {interface} has no IPv4 address") from None
        self.address = socket.inet_ntoa(reply[20:24])

    def describe(self, _request: object, _context: Any) -> agent_pb2.Description:
        """The Describe call."""
        with suppress(OSError):
            for _ in range(1000):
                self._frames.append(self._lldp.recv(256))
        return agent_pb2.Description(
            address=self.address,
            mac=self._lldp.getsockname()[4].hex(":"),
            max_rate=self._max_rate,
            lldp_frames=self._frames.copy(),
        )

    def probe(self, request: agent_pb2.ProbeRequest, context: Any) -> agent_pb2.ProbeResponse:
        """The Probe call."""
        targets = [Target(target.destination, target.tos) for target in request.targets]
        self._check(request, context)
        # One round at a time, so that the cap holds across callers. A cancelled one ends soon.
        if not self._round.acquire(timeout=1):
            context.abort(
                grpc.StatusCode.RESOURCE_EXHAUSTED, "the agent is busy with another round"
            )
        try:
            gap_ms = max(request.gap_ms, 1000 / self._max_rate)
            with probe_socket(self._interface, self.address) as sock:
                ledger = probe_round(
                    sock, targets, request.count, gap_ms, request.timeout_ms, context.is_active
                )
        except OSError as error:
            reason = f"cannot probe from {self.address} on {self._interface}: {error.strerror}"
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, reason)
        finally:
            self._round.release()
        times = [agent_pb2.Times(rtt_ms=rtt_ms) for rtt_ms in ledger.close()]
        return agent_pb2.ProbeResponse(times=times, events=ledger.events)

    def _check(self, request: agent_pb2.ProbeRequest, context: Any) -> None:
        invalid = grpc.StatusCode.INVALID_ARGUMENT
        if not 0 < request.count * len(request.targets) <= MAX_PROBES_A_ROUND:
            context.abort(invalid, f"a round has 1 to {MAX_PROBES_A_ROUND:,} probes")
        if not (0 <= request.gap_ms <= MAX_WAIT_MS and 0 < request.timeout_ms <= MAX_WAIT_MS):
            context.abort(invalid, f"the gap and the timeout are 0 to {MAX_WAIT_MS:,} ms")
        if any(target.tos > 255 for target in request.targets):
            context.abort(invalid, "a ToS is one byte")
        for destination in {target.destination for target in request.targets}:
            try:
                address = ipaddress.IPv4Address(destination)
            except ValueError:
                context.abort(invalid, f"{destination[:50]!r} is not an IPv4 address")
            if not any(address in prefix for prefix in self._allowed):
                reason = f"the agent may not probe {address}; start it with --allow for that prefix"
                context.abort(grpc.StatusCode.PERMISSION_DENIED, reason)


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
    server = grpc.server(ThreadPoolExecutor(4), [handler], options=SERVER_OPTIONS)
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
