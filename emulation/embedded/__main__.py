"""Runs the embedded switch as a process. It takes a subset of simple_switch_grpc's options."""

import argparse
import json
import select
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
from p4.v1 import p4runtime_pb2_grpc

from eldm.common.packets import MAX_FRAME_BYTES, frame_socket
from eldm.common.rpc import SERVER_OPTIONS, Tls
from eldm.emulation.embedded.arbitration import MAX_STREAMS
from eldm.emulation.embedded.compiler import Program, compile_program
from eldm.emulation.embedded.service import Service


class _Switch:
    def __init__(
        self,
        interfaces: dict[int, str],
        device_id: int,
        cpu_port: int | None,
        first: Program | None,
    ) -> None:
        self._sockets = {port: frame_socket(name) for port, name in interfaces.items()}
        self._cpu_port, self._first = cpu_port, first
        self.service = Service(device_id, self._from_controller)

    def _from_controller(self, frame: bytes) -> None:
        if self._cpu_port:
            self._process(frame, self._cpu_port)

    def _process(self, frame: bytes, port: int) -> None:
        # As on BMv2, the command line's program runs until one is pushed, and P4Runtime cannot see
        # it.
        program = self.service.entities.program if self.service.entities else self._first
        if program and (result := program.process(frame, port)):
            frame, port = result
            if port == self._cpu_port:
                self.service.to_controller(frame)
            elif port in self._sockets:
                try:
                    self._sockets[port].send(frame)
                except OSError:
                    return  # the port is down or its queue is full: a drop, as on any switch

    def run(self) -> None:
        ports = {sock.fileno(): (sock, port) for port, sock in self._sockets.items()}
        ready = select.epoll()
        for descriptor in ports:
            ready.register(descriptor, select.EPOLLIN)
        while True:
            for descriptor, _ in ready.poll():
                sock, port = ports[descriptor]
                try:
                    frame = sock.recv(MAX_FRAME_BYTES)
                except OSError:
                    continue
                self._process(frame, port)


def main() -> None:
    """Start the switch and its P4Runtime server, and forward frames until killed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-i", dest="interfaces", action="append", default=[], metavar="PORT@NAME")
    parser.add_argument("program", nargs="?", type=Path, help="BMv2 JSON to run from the start")
    parser.add_argument("--no-p4", action="store_true")
    parser.add_argument("--device-id", type=int, default=0)
    parser.add_argument("--cpu-port", type=int)
    parser.add_argument("--grpc-server-addr", required=True)
    for name in ("cacert", "cert", "key"):
        parser.add_argument(f"--grpc-server-{name}", dest=name, type=Path)
    arguments = parser.parse_args([word for word in sys.argv[1:] if word != "--"])
    if not (arguments.no_p4 or arguments.program):
        parser.error("give a JSON file, or --no-p4")
    first = None if arguments.no_p4 else compile_program(json.loads(arguments.program.read_bytes()))

    interfaces = {int(port): name for port, name in (x.split("@") for x in arguments.interfaces)}
    switch = _Switch(interfaces, arguments.device_id, arguments.cpu_port, first)
    server = grpc.server(ThreadPoolExecutor(2 * MAX_STREAMS + 8), options=SERVER_OPTIONS)
    p4runtime_pb2_grpc.add_P4RuntimeServicer_to_server(switch.service, server)
    if arguments.cert:
        tls = Tls(arguments.cacert, arguments.cert, arguments.key)
        server.add_secure_port(arguments.grpc_server_addr, tls.server_credentials())
    else:
        server.add_insecure_port(arguments.grpc_server_addr)
    server.start()
    sys.setswitchinterval(0.0002)  # a packet must not wait 5 ms for a gRPC thread to yield
    switch.run()


if __name__ == "__main__":
    main()
