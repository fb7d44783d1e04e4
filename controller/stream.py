"""One P4Runtime StreamChannel, which carries arbitration updates and packets."""

import queue
import threading
from collections.abc import Callable
from typing import Any

import grpc
from google.rpc import code_pb2
from p4.v1 import p4runtime_pb2

from eldm.common.rpc import Connection, describe
from eldm.controller.access import ArbitrationState

SERVICE = "/p4.v1.P4Runtime"

_QUEUED_PACKETS = 2000
_BMV2_DUPLICATE = "Election id already exists"


def set_election_id(message: Any, election_id: int | None) -> None:
    """Fill in a request's election id. None leaves it unset, which BMv2 takes for 0."""
    if election_id is not None:
        message.election_id.high, message.election_id.low = divmod(election_id, 1 << 64)


class Stream:
    """A StreamChannel that opens at once, and is read by a thread of its own.

    `on_update` is called after each arbitration update, and when a stream that had one ends.
    """

    def __init__(
        self,
        connection: Connection,
        device_id: int,
        role: str,
        election_id: int | None,
        on_packet: Callable[[Any], None] = lambda _packet: None,
        on_update: Callable[[], None] = lambda: None,
    ) -> None:
        self.election_id = election_id
        self.primary = False
        self.state: ArbitrationState | None = None
        """The latest arbitration update, while the stream lasts."""
        self.error: str | None = None
        self.refused = False
        """Whether the server rejected the arbitration request, as it does an id that is in use."""
        self.refused_by_bmv2 = False
        self._settled, self._ended = threading.Event(), threading.Event()
        self._requests: queue.Queue[bytes | None] = queue.Queue()
        self._call: Any = None

        hello = p4runtime_pb2.StreamMessageRequest()
        hello.arbitration.device_id = device_id
        if role:
            hello.arbitration.role.name = role
        set_election_id(hello.arbitration, election_id)
        self._requests.put(hello.SerializeToString())
        arguments = (connection, role, on_packet, on_update)
        threading.Thread(target=self._listen, args=arguments, daemon=True).start()

    @property
    def ended(self) -> bool:
        """Whether the stream has ended."""
        return self._ended.is_set()

    def wait(self, timeout_s: float) -> bool:
        """Wait for the first arbitration update or the stream's end, and say if either came."""
        return self._settled.wait(timeout_s)

    def send(self, request: Any) -> None:
        """Queue a message. Like a frame on a wire, it is lost if the switch is stuck."""
        if self._requests.qsize() < _QUEUED_PACKETS:
            self._requests.put(request.SerializeToString())

    def leave(self, timeout_s: float) -> None:
        """Close the stream, and wait up to `timeout_s` for the server to close its side."""
        self.primary = False
        self._requests.put(None)
        if not self._ended.wait(timeout_s) and self._call:
            self._call.cancel()

    def _listen(
        self,
        connection: Connection,
        role: str,
        on_packet: Callable[[Any], None],
        on_update: Callable[[], None],
    ) -> None:
        error = f"{connection.address} closed the stream"
        try:
            requests = iter(self._requests.get, None)
            self._call = connection.stream(f"{SERVICE}/StreamChannel", requests)
            for response in map(p4runtime_pb2.StreamMessageResponse.FromString, self._call):
                if response.HasField("arbitration"):
                    self._take(response.arbitration, role)
                    on_update()
                    self._settled.set()
                elif response.HasField("packet"):
                    on_packet(response.packet)
        except grpc.RpcError as failure:
            error = describe(failure, connection.address)
            self.refused = failure.code() == grpc.StatusCode.INVALID_ARGUMENT
            self.refused_by_bmv2 = self.refused and _BMV2_DUPLICATE in failure.details()
        finally:
            had_state = self.state is not None
            self.primary, self.state, self.error = False, None, error
            self._requests.put(None)
            if self._call:
                self._call.cancel()
            self._ended.set()
            if had_state:
                on_update()
            self._settled.set()

    def _take(self, update: Any, role: str) -> None:
        self.primary = update.status.code == code_pb2.OK
        self.state = ArbitrationState(
            has_primary=update.status.code != code_pb2.NOT_FOUND,
            highest_id=update.election_id.high << 64 | update.election_id.low,
            # BMv2 ignores roles, and echoes none.
            own_role=bool(role) and update.role.name == role,
        )
