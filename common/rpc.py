"""gRPC channels and servers, set up the same way everywhere."""

import ipaddress
import os
import ssl
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import grpc

from eldm.common.errors import InputError

_CHANNEL_OPTIONS = (
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.max_receive_message_length", 256 << 20),  # one Read can return a whole table
    ("grpc.max_metadata_size", 4 << 20),  # each update's error travels in trailing metadata
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.min_reconnect_backoff_ms", 4000),  # despite its name, how long one attempt may take
)
_SILENCES_TO_RENEW = 3
"""The missed deadlines in a row after which a channel is replaced. One or two can be a busy peer.
"""
_SILENCES_TO_CONNECT = 6
"""The same limit for a channel that has had no answer yet, which may be in a slow handshake."""
SERVER_OPTIONS = (
    ("grpc.so_reuseport", 0),  # or two servers could share a port silently
    ("grpc.max_receive_message_length", 64 << 20),
)


@dataclass(frozen=True)
class Tls:
    """PEM files for mutual TLS: the authority that signs peers, and our certificate and key."""

    ca: Path
    cert: Path
    key: Path
    pems: tuple[bytes, ...] = field(init=False, repr=False)
    """The contents of the three files, so that a renewed certificate compares unequal."""

    def __post_init__(self) -> None:
        for path in (self.ca, self.cert, self.key):
            if not os.access(path, os.R_OK):
                raise InputError(f"{path}: cannot read this TLS file")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            context.load_verify_locations(self.ca)
        except OSError:
            raise InputError(f"{self.ca}: not a PEM certificate") from None
        try:
            context.load_cert_chain(self.cert, self.key, password="")
        except OSError:
            raise InputError(
                f"{self.cert} and {self.key}: not a PEM certificate with its unencrypted key"
            ) from None
        pems = tuple(path.read_bytes() for path in (self.ca, self.key, self.cert))
        object.__setattr__(self, "pems", pems)

    def server_credentials(self) -> Any:
        """Return server credentials that admit only clients signed by the authority."""
        return grpc.ssl_server_credentials([self.pems[1:]], self.pems[0], require_client_auth=True)


def open_channel(address: str, tls: Tls | None = None) -> Any:
    """Create a channel to HOST:PORT or unix:PATH. It connects on first use."""
    if tls is None:
        return grpc.insecure_channel(address, _CHANNEL_OPTIONS)
    options: list[tuple[str, object]] = list(_CHANNEL_OPTIONS)
    if address.startswith("unix:"):  # A certificate cannot name a path.
        options.append(("grpc.ssl_target_name_override", "localhost"))
    return grpc.secure_channel(address, grpc.ssl_channel_credentials(*tls.pems), options)


class Connection:
    """A channel that is replaced once its peer has stopped answering.

    After a cut, TCP waits ever longer between its retries, so the old connection would stay
    silent for about as long again as the cut lasted. gRPC's own keepalive is no help, since
    BMv2's server hangs up on clients that send it.
    """

    def __init__(self, address: str, tls: Tls | None = None) -> None:
        self.address, self._tls = address, tls
        self.channel = open_channel(address, tls)
        self._lock = threading.Lock()
        self._silences_left = _SILENCES_TO_CONNECT
        self._closed = False

    def note(self, code: Any) -> None:
        """Record the status code of a short call, and renew the channel after too many timeouts."""
        with self._lock:
            if code == grpc.StatusCode.DEADLINE_EXCEEDED:
                self._silences_left -= 1
            else:
                lost = code in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED)
                self._silences_left = _SILENCES_TO_CONNECT if lost else _SILENCES_TO_RENEW
            if self._silences_left <= 0 and not self._closed:
                old, self.channel = self.channel, open_channel(self.address, self._tls)
                self._silences_left = _SILENCES_TO_CONNECT
                old.close()

    def call(self, method: str, request: bytes, timeout_s: float) -> bytes:
        """Make a unary call. Messages stay bytes, so that parsing counts against no deadline."""
        with _unless_closed():
            return bytes(self.channel.unary_unary(method)(request, timeout=timeout_s))

    def call_for_many(self, method: str, request: bytes, timeout_s: float) -> list[bytes]:
        """Make a call with a stream of responses, and return them all. This costs gRPC a thread."""
        with _unless_closed():
            call = self.channel.unary_stream(method)(request, timeout=timeout_s)
        return list(call)

    def stream(self, method: str, requests: Iterator[bytes]) -> Any:
        """Start a call that streams both ways."""
        with _unless_closed():
            return self.channel.stream_stream(method)(requests)

    def close(self) -> None:
        """Cancel all calls, and disconnect for good."""
        with self._lock:
            self._closed = True
            self.channel.close()


@contextmanager
def _unless_closed() -> Iterator[None]:
    try:
        yield
    except ValueError:  # gRPC raises this for a channel that another thread has just closed.
        raise _Closed from None


class _Closed(grpc.RpcError):  # type: ignore[misc]
    """The error of a call on a closed channel, in the form of a cancelled call."""

    def code(self) -> Any:
        return grpc.StatusCode.CANCELLED

    def details(self) -> str:
        return ""

    def trailing_metadata(self) -> None:
        return None


def is_local(address: str) -> bool:
    """Say whether only this machine can reach a server that listens on this address."""
    host = address.rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return address.startswith("unix:") or host == "localhost"


def describe(error: Any, address: str) -> str:
    """Describe a failed gRPC call in one line."""
    details = " ".join((error.details() or "").split())
    if error.code() == grpc.StatusCode.UNAVAILABLE:
        cause = details.rpartition(": ")[2][:100]
        # gRPC words one timeout in several ways, and each new wording would be logged.
        timed_out = "timed out" in cause.lower() or "handshaker shutdown" in cause
        return f"cannot reach {address} ({'no answer' if timed_out else cause})"
    if error.code() in (grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.CANCELLED):
        return f"{address} did not answer in time"
    return f"{details[:300]} ({error.code().name})"
