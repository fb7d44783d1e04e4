"""A probe's packet, and its reply. No I/O.

Replies are matched by their payload: a random nonce for each round or stream, and the probe's
number in 32 bits. The ICMP identifier and sequence number, which collide and wrap, decide nothing.
"""

import secrets
import struct
from dataclasses import dataclass
from typing import NamedTuple

from eldm.common.packets import checksum
from eldm.planner.options import SMALLEST_PROBE_BYTES
from eldm.planner.steering.segments import IoamFields

EVENTS = (
    *("late", "duplicate", "foreign", "clock_step", "send_error", "unstamped"),
    *("stall", "overflow", "unread", "detour"),
)
NUMBERS = 1 << 32
NONCE_BYTES = 12

_ECHO_REQUEST, _ECHO_REPLY = 8, 0
_HEADER = struct.Struct("!BBHHH")
_OURS = secrets.token_bytes(NONCE_BYTES // 2)
_STEP_NS = 100_000
"""The two clocks cannot be read at one instant, but an undisturbed reading is well within this."""


@dataclass(frozen=True)
class Target:
    """What tells one flow's probes from another's."""

    destination: str
    tos: int
    segments: bytes = b""
    stamps: IoamFields = IoamFields.NONE
    via: bytes = b""


class Timestamp(NamedTuple):
    """A moment on the wall clock, which is the one that the kernel stamps replies with."""

    wall_ns: int | None
    offset_ns: int
    """The wall clock less the monotonic one. If it moves, the wall clock was stepped."""


def new_nonce() -> bytes:
    """One that `is_ours` knows."""
    return secrets.token_bytes(NONCE_BYTES - len(_OURS)) + _OURS


def is_ours(nonce: bytes) -> bool:
    """Whether this process made it."""
    return nonce.endswith(_OURS)


def request(nonce: bytes, number: int, size_bytes: int = SMALLEST_PROBE_BYTES) -> bytes:
    """The ICMP message of a probe."""
    identifier = int.from_bytes(nonce[:2], "big")
    payload = nonce + number.to_bytes(4, "big") + bytes(size_bytes - SMALLEST_PROBE_BYTES)
    unsummed = _HEADER.pack(_ECHO_REQUEST, 0, 0, identifier, number & 0xFFFF) + payload
    return unsummed[:2] + checksum(unsummed).to_bytes(2, "big") + unsummed[4:]


def nonce_of(datagram: bytes) -> bytes:
    """Which round or stream an IPv4 datagram would be a reply to."""
    return _message(datagram)[_HEADER.size :][:NONCE_BYTES]


def number_of(datagram: bytes, nonce: bytes) -> int | None:
    """Which probe it answers, if it is a sound reply with this nonce."""
    message = _message(datagram)
    if nonce_of(datagram) != nonce or message[0] != _ECHO_REPLY or checksum(message):
        return None
    return int.from_bytes(message[_HEADER.size + NONCE_BYTES :][:4], "big")


def sender_of(datagram: bytes) -> bytes:
    """Its source address."""
    return datagram[12:16]


def _message(datagram: bytes) -> bytes:
    return datagram[4 * (datagram[0] & 0x0F) :]


def round_trip_ms(sent: Timestamp, received: Timestamp) -> float | str:
    """The time between two stamps, or else the event that spoils it."""
    if received.wall_ns is None or sent.wall_ns is None:
        return "unstamped"
    if received.wall_ns < sent.wall_ns or abs(received.offset_ns - sent.offset_ns) > _STEP_NS:
        return "clock_step"
    return (received.wall_ns - sent.wall_ns) / 1e6
