"""The interface between the probing engine and one kind of probe.

Replies are matched by their payload: a random nonce for each engine, and the probe's number in 32
bits. Identifiers and sequence numbers in the headers, which collide and wrap, decide nothing.
"""

import ipaddress
import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import grpc

from eldm.agents.agent_pb2 import Target
from eldm.agents.sender.interface import Interface
from eldm.agents.sender.sockets import RawSocket, Timestamp

Address = ipaddress.IPv4Address | ipaddress.IPv6Address

NONCE_BYTES = 12
_PROCESS_ID = secrets.token_bytes(NONCE_BYTES // 2)
"""The second half of every nonce that this process makes."""


class Refusal(Exception):
    """The agent will not do what a caller asked. `code` is the gRPC status of the failed call."""

    def __init__(self, reason: str, code: Any = grpc.StatusCode.INVALID_ARGUMENT) -> None:
        super().__init__(reason)
        self.code = code


@dataclass(slots=True)
class Sent:
    """What the engine remembers of a probe until its reply comes."""

    key: int
    at: float
    """The time of sending, on the monotonic clock."""
    timestamp: Timestamp
    expected_path: object
    """What the reply's `path` must be, if the probe went the way that it was meant to."""
    detour_is_loss: bool = False
    """Routers forward round a failed link, so on routers a detour counts as a lost probe."""


@dataclass(slots=True)
class Reply:
    """A packet that has come in."""

    number: int | None
    """The number of the probe that it answers, or None if it belongs to another program."""
    timestamp: Timestamp
    path: object = None
    """Evidence of the way that it came, such as its source address or its hop limit."""
    packet: Any = None
    """The parsed packet, for `Encapsulation.note_reply` and `read_trace`."""


class Encapsulation(ABC):
    """One kind of probe, with the socket that sends and receives it. The engine closes that."""

    wrong_path_event: str
    """The event to count when a reply's `path` is not the expected one."""
    socket: RawSocket

    def __init__(self, interface: Interface) -> None:
        self.nonce = secrets.token_bytes(NONCE_BYTES - len(_PROCESS_ID)) + _PROCESS_ID

    @classmethod
    @abstractmethod
    def check(cls, targets: Sequence[Target], interface: Interface) -> Iterable[Address | int]:
        """Refuse malformed targets, and return every address or label that their probes have."""

    @staticmethod
    def min_bytes(target: Target) -> int:
        """Return the size to which a smaller probe for this target is raised, if any."""
        return 0

    def set_targets(self, targets: Mapping[int, Target]) -> None:
        """Prepare to probe these targets, given by key, and forget all others."""

    @abstractmethod
    def send(self, number: int, key: int, target: Target, size_bytes: int, now: float) -> Sent:
        """Send one probe, with this number in its payload."""

    @abstractmethod
    def replies(self) -> Iterator[Reply]:
        """Yield the replies that are waiting, except those to this process's other engines."""

    def note_reply(self, sent: Sent, reply: Reply) -> Sequence[int]:
        """Learn from a reply. Return the numbers of any probes that are not to count as lost."""
        return ()

    def read_trace(self, sent: Sent, reply: Reply) -> tuple[list[float], list[float]] | None:
        """Return the IOAM timestamps and transit delays in a reply, if its probe asked for any."""
        return None

    def is_for_another_engine(self, nonce: bytes) -> bool:
        """Say whether a nonce is that of another caller's probes in this same process."""
        return nonce != self.nonce and nonce.endswith(_PROCESS_ID)
