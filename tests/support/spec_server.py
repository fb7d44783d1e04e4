"""A P4Runtime server that arbitrates as sections 5.3 and 5.4 of the specification say.

The highest election id ever seen in a role counts, an unset id is never primary, and each role
has a primary of its own. The tables are the embedded switch's.

With `like_stratum`, it also follows Stratum's p4_service.cc: it ends a stream whose election id is
unset or 0, and allows five streams.
"""

import queue
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import grpc
from google.rpc import code_pb2
from p4.v1 import p4runtime_pb2 as p4
from p4.v1 import p4runtime_pb2_grpc

from eldm.emulation.embedded.service import Service
from eldm.topologies.model import Switch


def id_of(message):
    number = message.election_id
    return (number.high, number.low) if message.HasField("election_id") else None


@dataclass(eq=False)
class Peer:
    role: str
    election_id: tuple | None
    responses: queue.Queue = field(default_factory=queue.Queue)


class SpecService(Service):
    def __init__(self):
        super().__init__(1, lambda _frame: None)
        self.peers, self.highest = [], defaultdict(lambda: None)
        self.hides_p4info = self.like_stratum = False

    def primary(self, role):
        live = (peer for peer in self.peers if peer.role == role and peer.election_id)
        return next((peer for peer in live if peer.election_id == self.highest[role]), None)

    def _require_primary(self, request, context):
        primary = self.primary(request.role)
        if primary is None or id_of(request) != primary.election_id:
            context.abort(grpc.StatusCode.PERMISSION_DENIED, "only the primary may do that")

    def _running(self, request, context):
        if request.device_id != 1:
            context.abort(grpc.StatusCode.NOT_FOUND, "no such device")
        return super()._running(request, context)

    def GetForwardingPipelineConfig(self, request, context):
        response = super().GetForwardingPipelineConfig(request, context)
        if self.hides_p4info:
            response.config.ClearField("p4info")
        return response

    def _tell(self, peers):
        for peer in peers:
            update, primary = p4.MasterArbitrationUpdate(device_id=1), self.primary(peer.role)
            if peer.role:
                update.role.name = peer.role
            if highest := self.highest[peer.role]:
                update.election_id.high, update.election_id.low = highest
            backup = code_pb2.ALREADY_EXISTS if primary else code_pb2.NOT_FOUND
            update.status.code = code_pb2.OK if peer is primary else backup
            peer.responses.put(p4.StreamMessageResponse(arbitration=update))

    def StreamChannel(self, requests, context):
        hello = next(requests).arbitration
        peer = Peer(hello.role.name, id_of(hello))

        def colleagues():
            return [other for other in self.peers if other.role == peer.role]

        def wait_for_the_end():
            with suppress(grpc.RpcError):
                for request in requests:
                    assert not request.HasField("arbitration"), "ELDM never bids twice on a stream"
            with self._lock:
                was_primary = peer is self.primary(peer.role)
                self.peers.remove(peer)
                self._tell(colleagues() if was_primary else [])
            peer.responses.put(None)

        with self._lock:
            if hello.device_id != 1:
                context.abort(grpc.StatusCode.NOT_FOUND, "no such device")
            if self.like_stratum and peer.election_id in (None, (0, 0)):
                context.abort(grpc.StatusCode.INVALID_ARGUMENT, "an election id is required")
            if self.like_stratum and len(self.peers) >= 5:
                context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, "too many controllers")
            if peer.election_id and peer.election_id in (x.election_id for x in colleagues()):
                context.abort(grpc.StatusCode.INVALID_ARGUMENT, "that id is in use")
            self.peers.append(peer)
            if peer.election_id and peer.election_id >= (self.highest[peer.role] or (0, 0)):
                self.highest[peer.role] = peer.election_id
            self._tell(colleagues() if peer is self.primary(peer.role) else [peer])
        threading.Thread(target=wait_for_the_end, daemon=True).start()
        yield from iter(peer.responses.get, None)


@contextmanager
def spec_server():
    service, server = SpecService(), grpc.server(ThreadPoolExecutor(16))
    p4runtime_pb2_grpc.add_P4RuntimeServicer_to_server(service, server)
    service.switch = Switch("s", address=f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}")
    server.start()
    try:
        yield service
    finally:
        server.stop(0).wait()
