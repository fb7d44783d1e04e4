"""The command lines that start BMv2 and the embedded switch."""

import subprocess
import sys
from collections.abc import Mapping
from functools import cache

from eldm.controller.p4info import CPU_PORT
from eldm.emulation.lab.machine import BMV2

_FIRST_THRIFT_PORT = 9090


def switch_command(
    kind: str, interfaces: Mapping[int, str], device_id: int, address: str, scratch: str
) -> list[str]:
    """Return the command for a 'bmv2' or 'embedded' switch with no program.

    `scratch` is a path that the switch may use for files of its own.
    """
    options = ["--no-p4", "--device-id", str(device_id)]
    for port, interface in interfaces.items():
        options += ["-i", f"{port}@{interface}"]
    runtime = ["--grpc-server-addr", address, "--cpu-port", str(CPU_PORT)]
    if kind == "embedded":
        return [sys.executable, "-m", "eldm.emulation.embedded", *options, "--", *runtime]
    # Builds with Thrift or nanomsg would otherwise share one port, and files under /tmp.
    if "--thrift-port" in _bmv2_help():
        options += ["--thrift-port", str(_FIRST_THRIFT_PORT + device_id)]
    if "--notifications-addr" in _bmv2_help():
        options += ["--notifications-addr", f"ipc://{scratch}.ipc"]
    return [BMV2, "--log-level", "warn", *options, "--", *runtime]


@cache
def _bmv2_help() -> str:
    return subprocess.run([BMV2, "--help"], capture_output=True, text=True, check=False).stdout
