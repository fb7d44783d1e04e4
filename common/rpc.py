"""gRPC channels and servers, set up the same way everywhere."""

import ipaddress
import os
import ssl
from dataclasses import dataclass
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
)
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

    def server_credentials(self) -> Any:
        """Credentials that admit only clients signed by the authority."""
        pair = (self.key.read_bytes(), self.cert.read_bytes())
        return grpc.ssl_server_credentials([pair], self.ca.read_bytes(), require_client_auth=True)


def open_channel(address: str, tls: Tls | None = None) -> Any:
    """A channel to HOST:PORT or unix:PATH. It connects on first use."""
    if tls is None:
        return grpc.insecure_channel(address, _CHANNEL_OPTIONS)
    pems = (path.read_bytes() for path in (tls.ca, tls.key, tls.cert))
    options: list[tuple[str, object]] = list(_CHANNEL_OPTIONS)
    if address.startswith("unix:"):  # a path is no name that a certificate could hold
        options.append(("grpc.ssl_target_name_override", "localhost"))
    return grpc.secure_channel(address, grpc.ssl_channel_credentials(*pems), options)


def is_local(address: str) -> bool:
    """Whether only this machine can reach a server there."""
    host = address.rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return address.startswith("unix:") or host == "localhost"


def describe(error: Any, address: str) -> str:
    """A failed call, in one line."""
    details = " ".join((error.details() or "").split())
    if error.code() == grpc.StatusCode.UNAVAILABLE:
        return f"cannot reach {address} ({details.rpartition(': ')[2][:100]})"
    if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
        return f"{address} did not answer in time"
    return f"{details[:300]} ({error.code().name})"
