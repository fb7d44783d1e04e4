"""P4Runtime arbitration as BMv2 implements it, which differs from the specification.

The highest election id now connected is primary, an unset id is 0, and roles are ignored.
"""

import queue
from dataclasses import dataclass, field
from typing import Any

from google.rpc import code_pb2
from p4.v1 import p4runtime_pb2 as p4

from eldm.emulation.embedded.entities import Refusal

MAX_STREAMS = 16


@dataclass(eq=False)
class Stream:
    """One client's StreamChannel."""

    election_id: tuple[int, int] | None = None
    responses: queue.Queue[Any] = field(default_factory=queue.Queue)


def _election_id(message: Any) -> tuple[int, int]:
    return message.election_id.high, message.election_id.low


class Arbiter:
    """The streams of one device id. The caller holds a lock, except to read `primary`."""

    def __init__(self) -> None:
        self._streams: list[Stream] = []
        self._device_id = 0
        self.primary: Stream | None = None

    def allows(self, request: Any) -> bool:
        """Say whether a request may change the device. With no streams, one with no id may."""
        if self.primary is None:
            return not request.HasField("election_id")
        return _election_id(request) == self.primary.election_id

    def bid(self, stream: Stream, update: Any) -> None:
        """Handle a MasterArbitrationUpdate from a stream."""
        others, election_id = [s for s in self._streams if s is not stream], _election_id(update)
        if len(others) >= MAX_STREAMS:
            raise Refusal("RESOURCE_EXHAUSTED", "Too many connections")
        if any(other.election_id == election_id for other in others):
            raise Refusal("INVALID_ARGUMENT", "Election id already exists")
        if stream.election_id != election_id:
            stream.election_id, self._device_id = election_id, update.device_id
            self._rank([*others, stream], asking=stream)

    def leave(self, stream: Stream) -> None:
        """Handle the end of a stream."""
        self._rank([other for other in self._streams if other is not stream])

    def _rank(self, streams: list[Stream], asking: Stream | None = None) -> None:
        """Tell the client that asked its role, and tell all of them if the primary changed."""
        before, self._streams = self.primary, streams
        self.primary = primary = max(streams, key=lambda s: s.election_id or (0, 0), default=None)
        for stream in streams:
            if primary and (stream is asking or primary is not before):
                response = p4.StreamMessageResponse()
                answer = response.arbitration
                answer.device_id = self._device_id
                answer.election_id.high, answer.election_id.low = primary.election_id or (0, 0)
                answer.status.code = code_pb2.OK if stream is primary else code_pb2.ALREADY_EXISTS
                stream.responses.put(response)
