"""One switch in a namespace of its own, with a socket on the far end of each port."""

import json
import os
import queue
import select
import socket
import struct
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from eldm.common.rpc import open_channel
from eldm.controller.client import Client
from eldm.emulation.lab import machine
from eldm.emulation.lab.switches import switch_command
from eldm.topologies.model import Switch
from tests.support.helpers import ROOT, eventually

PORTS = (1, 2, 3)
MONITOR_MAC, GATEWAY_MAC = bytes.fromhex("020000000001"), bytes.fromhex("0200000000fe")


def internet_checksum(data):
    """Compute the checksum word by word, as RFC 1071 has it, independently of ELDM's own."""
    total = sum(struct.unpack(f"!{(len(data) + 1) // 2}H", data + b"\0" * (len(data) % 2)))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return total ^ 0xFFFF


def icmp(kind, payload):
    checksum = internet_checksum(struct.pack("!BBH", kind, 0, 0) + payload)
    return struct.pack("!BBH", kind, 0, checksum) + payload


def ipv4(source, destination, payload, tos=0, ttl=64, protocol=1, fragment=0, options=b""):
    length = 20 + len(options)
    start = struct.pack(
        "!BBHHHBB", 0x40 + length // 4, tos, length + len(payload), 7, fragment, ttl, protocol
    )
    rest = socket.inet_aton(source) + socket.inet_aton(destination) + options
    return start + struct.pack("!H", internet_checksum(start + rest)) + rest + payload


def ethernet(payload, kind=0x0800, to=GATEWAY_MAC, sender=MONITOR_MAC):
    return to + sender + struct.pack("!H", kind) + payload


class Rig:
    def __init__(self, address, sockets):
        self.switch = Switch("s", address=address)
        self.sockets = dict(zip(PORTS, sockets))
        self.packet_ins = queue.Queue()

    @contextmanager
    def primary(self):
        client = Client(self.switch)
        client.arbitrator.on_packet = self.packet_ins.put
        try:
            client.open()
            eventually(lambda: client.arbitrator.primary_stream)
            yield client
        finally:
            client.close()

    def receive(self, expected=True):
        """The next (port, frame) out of the switch, or None if there is none."""
        ready, _, _ = select.select(self.sockets.values(), [], [], 20 if expected else 0.15)
        return next(((p, s.recv(65535)) for p, s in self.sockets.items() if s in ready), None)

    def exchange(self, port, frame, expected=True):
        self.sockets[port].send(frame)
        return self.receive(expected)

    def channel(self):
        return open_channel(self.switch.address)


@contextmanager
def start_rig(kind, *more_options, program=None, device_id=1, cpu_port=True):
    with tempfile.TemporaryDirectory(prefix="eldm-rig-") as folder:
        path = f"{folder}/s.sock"
        command = switch_command(
            kind, {p: f"port{p}" for p in PORTS}, device_id, f"unix:{path}", folder
        )
        command = command if cpu_port else command[:-2]
        if program:
            command[command.index("--no-p4")] = str(program)
        ours, theirs = socket.socketpair()
        inside = [
            sys.executable,
            "-m",
            "tests.support.wiring.far_ends",
            json.dumps([PORTS, [*command, *map(str, more_options)]]),
        ]
        environment = {**os.environ, "PATH": machine.search_path()}
        process = subprocess.Popen(
            [*machine.isolation(), *inside], stdin=theirs, cwd=ROOT, env=environment
        )
        theirs.close()
        sockets = [socket.socket(fileno=fd) for fd in socket.recv_fds(ours, 1, len(PORTS))[1]]
        try:
            eventually(Path(path).exists)
            yield Rig(f"unix:{path}", sockets)
        finally:
            for sock in (ours, *sockets):
                sock.close()
            process.wait()
