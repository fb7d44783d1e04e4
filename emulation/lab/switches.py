"""The command lines that start BMv2 and the embedded switch."""

import shlex
import subprocess
import sys
from collections.abc import Mapping, Sequence
from functools import cache

from eldm.common.errors import InputError
from eldm.controller.p4info import CPU_PORT
from eldm.emulation.lab.machine import BMV2

_FIRST_THRIFT_PORT = 9090
_SET_BY_THE_LAB = (
    *("--no-p4", "--device-id", "-i", "--interface", "--thrift-port", "--notifications-addr"),
    *("--grpc-server-addr", "--cpu-port"),
)


def check_bmv2_flags(flags: str | Sequence[str]) -> tuple[str, ...]:
    """Split a user's flags for BMv2 into words, and refuse those that the lab sets itself."""
    try:
        words = tuple(shlex.split(flags) if isinstance(flags, str) else map(str, flags))
    except ValueError as error:
        raise InputError(f"--bmv2-flags: {str(error).lower()}") from None
    for word in words:
        if word.partition("=")[0] in _SET_BY_THE_LAB:
            raise InputError(f"--bmv2-flags: the lab sets {word.partition('=')[0]} itself")
    return words


def switch_command(
    kind: str,
    interfaces: Mapping[int, str],
    device_id: int,
    address: str,
    scratch: str,
    bmv2_flags: Sequence[str] = (),
) -> list[str]:
    """Return the command for a 'bmv2' or 'embedded' switch with no program.

    `scratch` is a path that the switch may use for files of its own. In `bmv2_flags`, as on BMv2's
    command line, those after "--" are the target's. "{id}" stands for the device id.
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
    more = [flag.replace("{id}", str(device_id)) for flag in bmv2_flags]
    if not any(flag.startswith(("--log-", "-L")) for flag in more):
        options += ["--log-level", "warn"]
    at = more.index("--") if "--" in more else len(more)
    return [BMV2, *options, *more[:at], "--", *runtime, *more[at + 1 :]]


@cache
def _bmv2_help() -> str:
    return subprocess.run([BMV2, "--help"], capture_output=True, text=True, check=False).stdout
