"""A P4Runtime client for one switch. Every call has a deadline, and every error a cause."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import grpc
from google.rpc import code_pb2, status_pb2
from p4.v1 import p4runtime_pb2

from eldm.common.errors import EldmError, counted
from eldm.common.rpc import Connection, Tls, describe
from eldm.controller.access import Access
from eldm.controller.arbitration import Arbitrator
from eldm.controller.pipeline import Pipeline
from eldm.controller.stream import SERVICE, set_election_id
from eldm.topologies.model import Switch

DEADLINE_S = 5.0
BATCH_SIZE = 200

_BULK = 6
"""A call that carries a pipeline, a batch or a whole table may take this many times the deadline.
"""
_KEEPALIVE_EVERY_S, _RETRY_EVERY_S = 2.0, 0.25
_KEEPALIVE_DEADLINE_S = 1.2
"""The deadline is short, so that a frozen switch is noticed before its missing LLDP frames are
taken for failed links.
"""
_LAGGING_S = 0.5
"""A switch that keeps a keepalive waiting this long may be frozen."""
NO_ANSWER = ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED")
_BMV2_WRONG_DEVICE = "Error when trying to assign device"


class SwitchError(EldmError):
    """A P4Runtime call failed. `code` is the name of its gRPC status."""

    def __init__(self, message: str, code: str) -> None:
        super().__init__(message)
        self.code = code


class Client:
    """The connection to one switch. After `open`, a thread keeps it alive and arbitrated."""

    def __init__(
        self, switch: Switch, tls: Tls | None = None, access: Access | None = None
    ) -> None:
        assert switch.address is not None
        self.switch, self._access = switch, access or Access()
        self._connection = Connection(switch.address, tls)
        self.arbitrator = Arbitrator(switch, self._connection, self._access)
        self.arbitrator.on_update = self._on_update
        self.problem: str | None = f"{switch.address} has not answered"
        """Why the switch is unreachable, or None if it answers."""
        self.epoch = 0
        """A counter that rises whenever the switch may have restarted, or been written to by
        others.
        """
        self._cookie: int | None = None
        self._wake, self._checked = threading.Event(), threading.Event()
        self._thread: threading.Thread | None = None
        self._closed, self._asked_at = False, math.inf

    def open(self) -> None:
        """Start the keepalive thread, unless it is running. This does not block."""
        if self._thread is None:
            self._thread = threading.Thread(target=self._keep_alive, daemon=True)
            self._thread.start()

    def wait(self, timeout_s: float = DEADLINE_S) -> None:
        """Wait until the switch has answered, or failed to, for the first time."""
        self._checked.wait(timeout_s)

    @property
    def is_lagging(self) -> bool:
        """Whether the switch is slow to answer a keepalive, which may be about to fail."""
        return time.monotonic() - self._asked_at > _LAGGING_S

    def check_soon(self) -> None:
        """Have the keepalive thread check now whether the switch answers. This does not block."""
        self._wake.set()

    def close(self) -> None:
        """Disconnect for good."""
        self._closed = True
        self._wake.set()
        self._connection.close()

    def _on_update(self) -> None:
        if self.arbitrator.state is None:  # the stream has ended
            self._wake.set()
        self.epoch += 1

    def _keep_alive(self) -> None:
        while not self._closed:
            self._wake.clear()
            code, self._asked_at = "OK", time.monotonic()
            try:
                config = self._get_pipeline("COOKIE_ONLY", _KEEPALIVE_DEADLINE_S)
            except SwitchError as error:
                code, self.problem = error.code, str(error)
            else:
                self._asked_at = math.inf
                self.arbitrator.maintain()
                cookie = config and config.cookie.cookie
                self.epoch += self.problem is not None or cookie != self._cookie
                self._cookie, self.problem = cookie, None
            self._connection.note(grpc.StatusCode[code])
            # A first handshake may well take longer than the keepalive's deadline.
            if code != "DEADLINE_EXCEEDED":
                self._checked.set()
            self._rest()

    def _rest(self) -> None:
        """Wait for the next keepalive. A wake-up shortens the wait, but never to nothing."""
        time.sleep(_RETRY_EVERY_S)
        if not self.problem:
            self._wake.wait(_KEEPALIVE_EVERY_S - _RETRY_EVERY_S)

    @contextmanager
    def _calling(self) -> Iterator[None]:
        """Turn a gRPC error into a `SwitchError` that names the cause."""
        try:
            yield
        except grpc.RpcError as error:
            code, cause = error.code().name, describe(error, self._connection.address)
            if code in NO_ANSWER:
                self._wake.set()
            elif code == "NOT_FOUND" or _BMV2_WRONG_DEVICE in cause:
                cause = wrong_device(self.switch)
            raise SwitchError(cause, code) from None

    def _call(self, method: str, request: bytes, timeout_s: float) -> bytes:
        return self._connection.call(f"{SERVICE}/{method}", request, timeout_s)

    def send(self, request: Any) -> None:
        """Queue a stream message. It is dropped unless ELDM is primary."""
        if primary_stream := self.arbitrator.primary_stream:
            primary_stream.send(request)

    def get_pipeline(self, *, with_p4info: bool) -> Any | None:
        """Return the switch's pipeline config without its device config, or None if it has none."""
        return self._get_pipeline("P4INFO_AND_COOKIE" if with_p4info else "COOKIE_ONLY", DEADLINE_S)

    def has_device_config(self) -> bool:
        """Say whether the switch reports a program, even one for which it has no P4Info."""
        config = self._get_pipeline("DEVICE_CONFIG_AND_COOKIE", _BULK * DEADLINE_S)
        return bool(config and (config.p4_device_config or config.HasField("cookie")))

    def programmed_as(self) -> int | None:
        """Return the other default device id (0 or 1) if BMv2 has a program under that one.

        BMv2 answers to any device id, so a wrong one looks like an empty switch.
        """
        state, other = self.arbitrator.state, int(self.switch.device_id == 0)
        with suppress(SwitchError):
            if state and state.hands_back:
                config = self._get_pipeline("P4INFO_AND_COOKIE", DEADLINE_S, other)
                return other if config is not None and config.HasField("p4info") else None
        return None

    def _get_pipeline(self, parts: str, timeout_s: float, device_id: int | None = None) -> Any:
        request = p4runtime_pb2.GetForwardingPipelineConfigRequest(
            device_id=self.switch.device_id if device_id is None else device_id, response_type=parts
        )
        try:
            with self._calling():
                reply = self._call(
                    "GetForwardingPipelineConfig", request.SerializeToString(), timeout_s
                )
        except SwitchError as error:
            if error.code == "FAILED_PRECONDITION":
                return None
            raise
        return p4runtime_pb2.GetForwardingPipelineConfigResponse.FromString(reply).config

    def set_pipeline(
        self, pipeline: Pipeline, still_wanted: Callable[[], bool] = lambda: True
    ) -> None:
        """Install a pipeline, which empties every table.

        `still_wanted` is called once ELDM is primary, so no other controller can load a program
        between that check and the installation.
        """
        request = p4runtime_pb2.SetForwardingPipelineConfigRequest(action="VERIFY_AND_COMMIT")
        request.config.p4info.CopyFrom(pipeline.p4info)
        request.config.p4_device_config = pipeline.config
        request.config.cookie.cookie = pipeline.cookie
        body = request.SerializeToString()
        with self.arbitrator.primary("to load a program") as election_id, self._calling():
            if still_wanted():
                sender = self._sender(type(request), election_id)
                self._call("SetForwardingPipelineConfig", sender + body, _BULK * DEADLINE_S)

    def _sender(self, kind: Any, election_id: int | None) -> bytes:
        """Serialise a request's device, role and election id. Protobuf merges joined messages."""
        request = kind(device_id=self.switch.device_id, role=self._access.role)
        set_election_id(request, election_id)
        return bytes(request.SerializeToString())

    def read(self, table_id: int) -> list[Any]:
        """Return every TableEntry of a table."""
        return table_entries(self.read_unparsed(table_id))

    def read_unparsed(self, table_id: int, *, counters: bool = False) -> list[bytes]:
        """Return a table's ReadResponses as bytes, so that parsing cannot miss the deadline."""
        request = p4runtime_pb2.ReadRequest(device_id=self.switch.device_id)
        wanted = request.entities.add().table_entry
        wanted.table_id = table_id
        if counters:
            wanted.counter_data.SetInParent()
        with self._calling():
            return self._connection.call_for_many(
                f"{SERVICE}/Read", request.SerializeToString(), _BULK * DEADLINE_S
            )

    def write(self, updates: Sequence[Callable[[Any], None]]) -> dict[int, str]:
        """Write in batches. Each callable fills in one Update. Returns the errors by position."""
        # The requests are built first, to keep another controller's role for as short a time as
        # possible.
        batches = {}
        for start in range(0, len(updates), BATCH_SIZE):
            request = p4runtime_pb2.WriteRequest()
            for fill in updates[start : start + BATCH_SIZE]:
                fill(request.updates.add())
            batches[start] = request.SerializeToString()
        errors: dict[int, str] = {}
        for last_try in (False, True):
            try:
                self._write(batches, errors, f"to write {counted(len(updates), 'update')}")
                break
            except SwitchError as error:  # a controller may have arrived just as we began
                if last_try or error.code != "PERMISSION_DENIED":
                    raise
        return errors

    def _write(self, batches: dict[int, bytes], errors: dict[int, str], purpose: str) -> None:
        with self.arbitrator.primary(purpose) as election_id, self._calling():
            sender = self._sender(p4runtime_pb2.WriteRequest, election_id)
            for start, batch in list(batches.items()):
                try:
                    self._call("Write", sender + batch, _BULK * DEADLINE_S)
                except grpc.RpcError as error:
                    if not (failed := update_errors(error)):
                        raise
                    for position, (code, message) in failed.items():
                        errors[start + position] = f"{message} ({code})"
                del batches[start]


def wrong_device(switch: Switch, actual: int | None = None) -> str:
    """Return the error message for a switch whose device id is not the one in the network file."""
    start = f"{switch.address} is not device {switch.device_id}; set its `device_id` in the file to"
    if actual is not None:
        return f"{start} {actual}"
    return f"{start} the switch's --device-id (ELDM's default is 1, and BMv2's is 0)"


def table_entries(replies: Sequence[bytes]) -> list[Any]:
    """Parse the responses that `Client.read_unparsed` returned into TableEntry messages."""
    responses = map(p4runtime_pb2.ReadResponse.FromString, replies)
    return [entity.table_entry for response in responses for entity in response.entities]


def update_errors(error: Any) -> dict[int, tuple[str, str]]:
    """Return the code and message of a Write's failed updates, by position (P4Runtime 12.3)."""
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
