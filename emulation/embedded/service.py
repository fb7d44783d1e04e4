"""The P4Runtime service: arbitration, pipelines, and the framing of reads and writes."""

import json
import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import grpc
from google.rpc import code_pb2, status_pb2
from p4.v1 import p4runtime_pb2 as p4

from eldm.emulation.embedded.compiler import compile_program
from eldm.emulation.embedded.entities import Entities, Refusal
from eldm.emulation.embedded.expressions import Unsupported

MAX_STREAMS = 16
_QUEUED_PACKETS = 1000


@dataclass(eq=False)
class _Stream:
    election_id: tuple[int, int] | None = None
    responses: queue.Queue[Any] = field(default_factory=queue.Queue)


def _election_id(message: Any) -> tuple[int, int]:
    return message.election_id.high, message.election_id.low


class Service:
    """One device. As on BMv2, the connected client with the highest election id is primary."""

    def __init__(self, device_id: int, from_controller: Callable[[bytes], None]) -> None:
        self._device_id, self._from_controller = device_id, from_controller
        self._lock = threading.RLock()
        self._streams: list[_Stream] = []
        self._config: Any = None
        self.entities: Entities | None = None

    def to_controller(self, frame: bytes) -> None:
        """Send a frame to the primary client, if there is one and it keeps up."""
        for primary in self._streams[:1]:
            if self.entities and primary.responses.qsize() < _QUEUED_PACKETS:
                primary.responses.put(self.entities.packet_in(frame))

    def _running(self, request: Any, context: Any) -> Entities:
        if self.entities is None or request.device_id != self._device_id:
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, "this device has no pipeline")
        assert self.entities
        return self.entities

    def _require_primary(self, request: Any, context: Any) -> None:
        primary = self._streams[0].election_id if self._streams else None
        asking = _election_id(request) if primary or request.HasField("election_id") else None
        if asking != primary:
            context.abort(grpc.StatusCode.PERMISSION_DENIED, "Not primary")

    def Capabilities(self, _request: Any, _context: Any) -> Any:
        return p4.CapabilitiesResponse(p4runtime_api_version="1.3.0")

    def Write(self, request: Any, context: Any) -> Any:
        status = status_pb2.Status(code=code_pb2.UNKNOWN, message="some updates failed")
        with self._lock:
            self._require_primary(request, context)
            entities = self._running(request, context)
            if request.atomicity != request.CONTINUE_ON_ERROR:
                context.abort(grpc.StatusCode.UNIMPLEMENTED, "writes cannot be atomic")
            refusals = {}
            for position, update in enumerate(request.updates):
                try:
                    entities.write(update)
                except Refusal as refusal:
                    code = code_pb2.Code.Value(refusal.code)
                    refusals[position] = p4.Error(canonical_code=code, message=str(refusal))
        if refusals:
            for position in range(len(request.updates)):
                status.details.add().Pack(refusals.get(position, p4.Error()))
            context.set_trailing_metadata([("grpc-status-details-bin", status.SerializeToString())])
            context.abort(grpc.StatusCode.UNKNOWN, status.message)
        return p4.WriteResponse()

    def Read(self, request: Any, context: Any) -> Iterator[Any]:
        response = p4.ReadResponse()
        with self._lock:
            entities = self._running(request, context)
            try:
                for wanted in request.entities:
                    entities.read(wanted, response)
            except Refusal as refusal:
                context.abort(grpc.StatusCode[refusal.code], str(refusal))
        yield response

    def SetForwardingPipelineConfig(self, request: Any, context: Any) -> Any:
        invalid = grpc.StatusCode.INVALID_ARGUMENT
        with self._lock:
            self._require_primary(request, context)
            if request.device_id != self._device_id:
                context.abort(grpc.StatusCode.NOT_FOUND, f"this is device {self._device_id}")
            if request.action not in (request.VERIFY, request.VERIFY_AND_COMMIT):
                code = grpc.StatusCode.UNIMPLEMENTED if request.action else invalid
                context.abort(code, "the action must be VERIFY or VERIFY_AND_COMMIT")
            try:
                program = compile_program(json.loads(request.config.p4_device_config))
                entities = Entities(program, request.config.p4info)
            except Unsupported as construct:
                reason = f"the embedded switch does not implement {construct}; use BMv2"
                context.abort(grpc.StatusCode.UNIMPLEMENTED, reason)
            except (
                ValueError,
                LookupError,
                TypeError,
                AttributeError,
                RecursionError,
                SyntaxError,
            ):
                context.abort(invalid, "the device config is not BMv2 JSON that fits the P4Info")
            if request.action == request.VERIFY_AND_COMMIT:
                self.entities, self._config = entities, request.config
        return p4.SetForwardingPipelineConfigResponse()

    def GetForwardingPipelineConfig(self, request: Any, context: Any) -> Any:
        self._running(request, context)
        response, kind = p4.GetForwardingPipelineConfigResponse(), request.response_type
        if kind in (request.ALL, request.P4INFO_AND_COOKIE):
            response.config.p4info.CopyFrom(self._config.p4info)
        if kind in (request.ALL, request.DEVICE_CONFIG_AND_COOKIE):
            response.config.p4_device_config = self._config.p4_device_config
        if self._config.HasField("cookie"):
            response.config.cookie.CopyFrom(self._config.cookie)
        return response

    def StreamChannel(self, requests: Iterator[Any], context: Any) -> Iterator[Any]:
        stream = _Stream()
        threading.Thread(target=self._serve, args=(stream, requests), daemon=True).start()
        for response in iter(stream.responses.get, None):
            if isinstance(response, Refusal):
                context.abort(grpc.StatusCode[response.code], str(response))
            yield response

    def _serve(self, stream: _Stream, requests: Iterator[Any]) -> None:
        try:
            for request in requests:
                if request.HasField("arbitration"):
                    self._arbitrate(stream, _election_id(request.arbitration))
                elif request.HasField("packet") and [stream] == self._streams[:1] and self.entities:
                    with suppress(Refusal):
                        self._from_controller(self.entities.frame_of(request.packet))
        except Refusal as refusal:
            stream.responses.put(refusal)
        except grpc.RpcError:
            pass  # the client went away
        finally:
            with self._lock:
                self._rank([other for other in self._streams if other is not stream])
            stream.responses.put(None)

    def _arbitrate(self, stream: _Stream, election_id: tuple[int, int]) -> None:
        with self._lock:
            others = [other for other in self._streams if other is not stream]
            if len(others) >= MAX_STREAMS:
                raise Refusal("RESOURCE_EXHAUSTED", "too many clients")
            if any(other.election_id == election_id for other in others):
                raise Refusal("INVALID_ARGUMENT", "the election id is in use")
            if stream.election_id != election_id:
                stream.election_id = election_id
                self._rank([*others, stream], asking=stream)

    def _rank(self, streams: list[_Stream], asking: _Stream | None = None) -> None:
        """Tell the client that asked its role, and tell all of them if the primary changed."""
        before = self._streams[:1]
        self._streams = sorted(streams, key=lambda s: s.election_id or (0, 0), reverse=True)
        for stream in self._streams:
            if stream is asking or self._streams[:1] != before:
                response = p4.StreamMessageResponse()
                answer, primary = response.arbitration, self._streams[0]
                answer.device_id = self._device_id
                answer.election_id.high, answer.election_id.low = primary.election_id or (0, 0)
                answer.status.code = code_pb2.OK if stream is primary else code_pb2.ALREADY_EXISTS
                stream.responses.put(response)
