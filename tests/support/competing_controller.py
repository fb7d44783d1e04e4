"""Another controller, written on the bare stubs as the p4lang tutorials' is."""

import queue
import threading
from contextlib import contextmanager, suppress

import grpc
from p4.v1 import p4runtime_pb2 as p4
from p4.v1 import p4runtime_pb2_grpc

from eldm.common.rpc import open_channel
from eldm.controller.p4info import TableSchema
from eldm.controller.pipeline import load_pipeline
from eldm.emulation.lab.session import ROUTES
from eldm.planner.steering.tos import PROBES
from eldm.planner.tables import Entry
from tests.support.helpers import eventually

SHIPPED = load_pipeline()


class CompetingController:
    """`heard` has the status code of every arbitration update, and 0 means primary."""

    def __init__(self, switch, election_id=1):
        self._channel = open_channel(switch.address)
        self.stub = p4runtime_pb2_grpc.P4RuntimeStub(self._channel)
        high, low = divmod(election_id, 1 << 64)
        self._who = {"device_id": switch.device_id, "election_id": {"high": high, "low": low}}
        self.heard, self.denied, self.written = [], 0, 0
        self._requests = queue.Queue()
        self._requests.put(p4.StreamMessageRequest(arbitration=self._who))
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()
        eventually(lambda: self.heard)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _listen(self):
        with suppress(grpc.RpcError):
            for response in self.stub.StreamChannel(iter(self._requests.get, None)):
                if response.HasField("arbitration"):
                    self.heard.append(response.arbitration.status.code)

    def close(self):
        self._requests.put(None)
        self._listener.join(5)
        self._channel.close()

    def load(self, pipeline=SHIPPED):
        """Push a P4 program with no cookie, as the p4lang tutorials do."""
        config = {"p4info": pipeline.p4info, "p4_device_config": pipeline.config}
        request = p4.SetForwardingPipelineConfigRequest(
            **self._who, action="VERIFY_AND_COMMIT", config=config
        )
        self.stub.SetForwardingPipelineConfig(request, timeout=30)

    def write(self, *updates):
        try:
            self.stub.Write(p4.WriteRequest(**self._who, updates=updates), timeout=30)
            self.written += 1
        except grpc.RpcError as error:
            assert error.code() == grpc.StatusCode.PERMISSION_DENIED, error
            self.denied += 1

    def write_a_route(self):
        updates = [p4.Update(type=kind) for kind in ("INSERT", "DELETE")]
        for update in updates:
            route = Entry(((0xC0000200, 24),), "route", (1, 1))
            TableSchema(SHIPPED.p4info, ROUTES).encode(route, update.entity.table_entry)
        self.write(*updates)

    @contextmanager
    def writing(self, every_s=0.2):
        stop = threading.Event()

        def keep_writing():
            while not stop.wait(every_s):
                self.write_a_route()

        thread = threading.Thread(target=keep_writing)
        thread.start()
        try:
            yield self
        finally:
            stop.set()
            thread.join()

    def probe_entries(self):
        wanted = {"table_entry": {"table_id": TableSchema(SHIPPED.p4info, PROBES).id}}
        request = p4.ReadRequest(device_id=self._who["device_id"], entities=[wanted])
        return [e.table_entry for reply in self.stub.Read(request) for e in reply.entities]

    def delete(self, entry):
        self.write(p4.Update(type="DELETE", entity={"table_entry": entry}))
