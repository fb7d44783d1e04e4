"""The P4Runtime service: pipelines, streams, and the framing of reads and writes."""

import json
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import grpc
from google.rpc import code_pb2, status_pb2
from p4.v1 import p4runtime_pb2 as p4

from eldm.emulation.embedded.arbitration import Arbiter, Stream
from eldm.emulation.embedded.compiler import compile_program
from eldm.emulation.embedded.entities import Entities, Refusal
from eldm.emulation.embedded.expressions import Unsupported

_QUEUED_PACKETS = 1000
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, RecursionError, SyntaxError)
"""What compiling raises for a device config that is not the JSON of a P4 program."""


class Service:
    """The gRPC service of one device. Like BMv2, it checks the device id only on a push."""

    def __init__(self, device_id: int, from_controller: Callable[[bytes], None]) -> None:
        self._device_id, self._from_controller = device_id, from_controller
        self._lock = threading.RLock()
        self._arbiters: dict[int, Arbiter] = defaultdict(Arbiter)
        self._misaddressed: set[int] = set()
        self._config: Any = None
        self.entities: Entities | None = None

    def to_controller(self, frame: bytes) -> None:
        """Send a frame to the primary client, if there is one and it keeps up."""
        primary = self._arbiters[self._device_id].primary
        if primary and self.entities and primary.responses.qsize() < _QUEUED_PACKETS:
            primary.responses.put(self.entities.packet_in(frame))

    def _running(self, request: Any, context: Any) -> Entities:
        if self.entities is None or request.device_id != self._device_id:
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, "this device has no pipeline")
        assert self.entities
        return self.entities

    def _require_primary(self, request: Any, context: Any) -> None:
        if not self._arbiters[request.device_id].allows(request):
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
                self._misaddressed.add(request.device_id)
                context.abort(grpc.StatusCode.UNKNOWN, "Error when trying to assign device")
            if request.action not in (request.VERIFY, request.VERIFY_AND_COMMIT):
                code = grpc.StatusCode.UNIMPLEMENTED if request.action else invalid
                context.abort(code, "the action must be VERIFY or VERIFY_AND_COMMIT")
            try:
                program = compile_program(json.loads(request.config.p4_device_config))
                entities = Entities(program, request.config.p4info)
            except Unsupported as construct:
                reason = f"the embedded switch does not implement {construct}; use BMv2"
                context.abort(grpc.StatusCode.UNIMPLEMENTED, reason)
            except _MALFORMED:
                context.abort(invalid, "the device config is not BMv2 JSON that fits the P4Info")
            if request.action == request.VERIFY_AND_COMMIT:
                self.entities, self._config = entities, request.config
        return p4.SetForwardingPipelineConfigResponse()

    def GetForwardingPipelineConfig(self, request: Any, context: Any) -> Any:
        response, kind = p4.GetForwardingPipelineConfigResponse(), request.response_type
        if request.device_id in self._misaddressed:
            return response
        self._running(request, context)
        if kind in (request.ALL, request.P4INFO_AND_COOKIE):
            response.config.p4info.CopyFrom(self._config.p4info)
        if kind in (request.ALL, request.DEVICE_CONFIG_AND_COOKIE):
            response.config.p4_device_config = self._config.p4_device_config
        if self._config.HasField("cookie"):
            response.config.cookie.CopyFrom(self._config.cookie)
        return response

    def StreamChannel(self, requests: Iterator[Any], context: Any) -> Iterator[Any]:
        stream = Stream()
        threading.Thread(target=self._serve, args=(stream, requests), daemon=True).start()
        for response in iter(stream.responses.get, None):
            if isinstance(response, Refusal):
                context.abort(grpc.StatusCode[response.code], str(response))
            yield response

    def _serve(self, stream: Stream, requests: Iterator[Any]) -> None:
        arbiter = None
        try:
            for request in requests:
                if request.HasField("arbitration"):
                    with self._lock:
                        arbiter = arbiter or self._arbiters[request.arbitration.device_id]
                        arbiter.bid(stream, request.arbitration)
                elif request.HasField("packet") and self.entities:
                    with suppress(Refusal):
                        if stream is self._arbiters[self._device_id].primary:
                            self._from_controller(self.entities.frame_of(request.packet))
        except Refusal as refusal:
            stream.responses.put(refusal)
        except grpc.RpcError:
            pass  # the client went away
        finally:
            with self._lock:
                if arbiter:
                    arbiter.leave(stream)
            stream.responses.put(None)
