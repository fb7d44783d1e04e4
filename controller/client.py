"""A P4Runtime client for one switch. Every call has a deadline, and every error a cause."""

import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import grpc
from google.rpc import code_pb2, status_pb2
from p4.v1 import p4runtime_pb2, p4runtime_pb2_grpc

from eldm.common.errors import EldmError
from eldm.common.rpc import Tls, describe, open_channel
from eldm.controller.pipeline import Pipeline
from eldm.topologies.model import Switch

ELECTION_ID = 1 << 32
"""Above `eldm shell`'s ids, and below p4runtime-shell's own default, which is 1 << 64."""
DEADLINE_S = 5.0
BATCH_SIZE = 200

_BULK = 6
"""How many deadlines a pipeline, a batch or a whole table may take."""
_QUEUED_PACKETS = 2000
_COOKIE_DEADLINE_S = 1.2
"""Short, since this is how a frozen switch is noticed."""


class SwitchError(EldmError):
    """A call failed. `code` is its gRPC status."""

    def __init__(self, message: str, code: str) -> None:
        super().__init__(message)
        self.code = code


class _Session:
    """One StreamChannel, and the role that arbitration gave it."""

    def __init__(self) -> None:
        self.requests: queue.Queue[Any] = queue.Queue()
        self.call: Any = None
        self.role = "connecting"
        self.error: str | None = None
        self.settled = threading.Event()

    def end(self, error: str | None) -> None:
        if self.role != "closed":
            self.role, self.error = "closed", error
        self.requests.put(None)
        self.call.cancel()
        self.settled.set()


class Client:
    """Reads need no session. Writes and packets need `open`, and the role 'primary'."""

    def __init__(
        self, switch: Switch, tls: Tls | None = None, election_id: int = ELECTION_ID
    ) -> None:
        assert switch.address is not None
        self.address = switch.address
        self._device_id, self._election_id = switch.device_id, election_id
        self._channel = open_channel(switch.address, tls)
        self._stub = p4runtime_pb2_grpc.P4RuntimeStub(self._channel)
        self._session: _Session | None = None
        self.on_packet: Callable[[Any], None] = lambda _packet: None
        self.sessions = 0
        """How often arbitration has answered. When this moves, the tables may have changed."""

    @property
    def role(self) -> str:
        """'primary', 'backup', 'connecting' or 'closed'."""
        return self._session.role if self._session else "closed"

    @property
    def problem(self) -> str | None:
        """Why this client may not write, if it may not."""
        if self.role == "primary":
            return None
        if self.role == "backup":
            return "another controller with a higher election id is primary"
        return (self._session and self._session.error) or f"{self.address} has not answered"

    def open(self) -> None:
        """Start arbitration (P4Runtime 5.3), unless a session is under way. Does not wait."""
        if self.role != "closed":
            return
        session = _Session()
        session.error = self._session.error if self._session else None
        hello = p4runtime_pb2.StreamMessageRequest()
        self._identify(hello.arbitration)
        session.requests.put(hello)
        session.call = self._stub.StreamChannel(iter(session.requests.get, None))
        self._session = session
        threading.Thread(target=self._listen, args=(session,), daemon=True).start()

    def wait(self, timeout_s: float = DEADLINE_S) -> None:
        """Wait until arbitration has answered or failed."""
        if self._session:
            self._session.settled.wait(timeout_s)

    def close(self) -> None:
        """Give up the role, and disconnect for good."""
        if self._session:
            self._session.end(None)
        self._channel.close()

    def _listen(self, session: _Session) -> None:
        cause = f"{self.address} closed the stream"
        try:
            for response in session.call:
                if response.HasField("arbitration") and session.role != "closed":
                    is_primary = response.arbitration.status.code == code_pb2.OK
                    session.role = "primary" if is_primary else "backup"
                    self.sessions += 1
                    session.settled.set()
                elif response.HasField("packet"):
                    self.on_packet(response.packet)
        except grpc.RpcError as error:
            cause = describe(error, self.address)
            if error.code() == grpc.StatusCode.INVALID_ARGUMENT:
                cause = f"another ELDM controller is connected: {cause}"
        finally:
            session.end(cause)

    def _identify(self, message: Any) -> None:
        message.device_id = self._device_id
        message.election_id.high, message.election_id.low = divmod(self._election_id, 1 << 64)

    @contextmanager
    def _calling(self) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as error:
            cause = describe(error, self.address)
            if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED and self._session:
                self._session.end(cause)  # a hung switch keeps its stream open
            raise SwitchError(cause, error.code().name) from None

    def send(self, request: Any) -> None:
        """Queue a stream message. Like a frame on a wire, it is lost if the switch is stuck."""
        session = self._session
        if session and session.role == "primary" and session.requests.qsize() < _QUEUED_PACKETS:
            session.requests.put(request)

    def get_pipeline(self, *, with_p4info: bool) -> Any | None:
        """The running ForwardingPipelineConfig, if any, without its device config."""
        request = p4runtime_pb2.GetForwardingPipelineConfigRequest(device_id=self._device_id)
        deadline_s = DEADLINE_S if with_p4info else _COOKIE_DEADLINE_S
        request.response_type = request.P4INFO_AND_COOKIE if with_p4info else request.COOKIE_ONLY
        try:
            with self._calling():
                config = self._stub.GetForwardingPipelineConfig(request, timeout=deadline_s).config
        except SwitchError as error:
            if error.code == "FAILED_PRECONDITION":
                return None
            raise
        return None if with_p4info and not config.HasField("p4info") else config

    def set_pipeline(self, pipeline: Pipeline) -> None:
        """Install a pipeline, which empties every table."""
        request = p4runtime_pb2.SetForwardingPipelineConfigRequest()
        self._identify(request)
        request.action = request.VERIFY_AND_COMMIT
        request.config.p4info.CopyFrom(pipeline.p4info)
        request.config.p4_device_config = pipeline.config
        request.config.cookie.cookie = pipeline.cookie
        with self._calling():
            self._stub.SetForwardingPipelineConfig(request, timeout=_BULK * DEADLINE_S)

    def read(self, table_id: int) -> list[Any]:
        """Every TableEntry of a table."""
        return table_entries(self.read_unparsed(table_id))

    def read_unparsed(self, table_id: int, *, counters: bool = False) -> list[bytes]:
        """The ReadResponses as bytes. Parsing is slow, and must not count against the deadline."""
        request = p4runtime_pb2.ReadRequest(device_id=self._device_id)
        wanted = request.entities.add().table_entry
        wanted.table_id = table_id
        if counters:
            wanted.counter_data.SetInParent()
        with self._calling():
            call = self._channel.unary_stream("/p4.v1.P4Runtime/Read")
            return list(call(request.SerializeToString(), timeout=_BULK * DEADLINE_S))

    def write(self, updates: Sequence[Callable[[Any], None]]) -> dict[int, str]:
        """Write in batches. Each callable fills in one Update. Returns the errors by position."""
        errors: dict[int, str] = {}
        for start in range(0, len(updates), BATCH_SIZE):
            request = p4runtime_pb2.WriteRequest()
            self._identify(request)
            for fill in updates[start : start + BATCH_SIZE]:
                fill(request.updates.add())
            with self._calling():
                try:
                    self._stub.Write(request, timeout=_BULK * DEADLINE_S)
                except grpc.RpcError as error:
                    if not (failed := update_errors(error)):
                        raise
                    for position, (code, message) in failed.items():
                        errors[start + position] = f"{message} ({code})"
        return errors


def table_entries(replies: Sequence[bytes]) -> list[Any]:
    """The TableEntries in what `read_unparsed` returned."""
    responses = map(p4runtime_pb2.ReadResponse.FromString, replies)
    return [entity.table_entry for response in responses for entity in response.entities]


def update_errors(error: Any) -> dict[int, tuple[str, str]]:
    """The code and message of each failed update of a Write (P4Runtime 12.3), by position."""
    failed = {}
    for key, value in error.trailing_metadata() or ():
        if key == "grpc-status-details-bin":
            for position, detail in enumerate(status_pb2.Status.FromString(value).details):
                item = p4runtime_pb2.Error()
                if detail.Unpack(item) and item.canonical_code != code_pb2.OK:
                    name = str(item.canonical_code)
                    with suppress(ValueError):
                        name = code_pb2.Code.Name(item.canonical_code)
                    failed[position] = name, item.message
    return failed
