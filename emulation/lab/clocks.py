"""Gives each of the lab's switches a clock with its own offset and skew, through libfaketime."""

import random
import subprocess
from collections.abc import Sequence
from pathlib import Path

from eldm.common.errors import EldmError
from eldm.common.files import write_atomically
from eldm.emulation.lab import machine
from eldm.emulation.simulator.oscillators import spread_ppm

_LIBRARY = "faketime/libfaketimeMT.so.1"
_FOLDERS = ("usr/lib/*", "usr/lib", "usr/lib64", "usr/local/lib")
_SHORT_WAITS = ("FAKETIME_FORCE_MONOTONIC_FIX=1", "FAKETIME_WAIT_MS=1")
"""Settings without which a timed wait on the monotonic clock ends at once, or never. Python waits
for its GIL that way, and a real-time thread that spins there starves the thread that holds it. BMv2
does not need them.
"""


def find_library() -> Path:
    """Return the path of libfaketime, or raise `EldmError` if it is not installed."""
    for folder in _FOLDERS:
        for path in Path("/").glob(f"{folder}/{_LIBRARY}"):
            return path
    raise EldmError(f"--clock-ppm needs libfaketime; run: {machine.install_hint(['libfaketime'])}")


def command_prefix(file: Path, *, is_python: bool) -> list[str]:
    """Return the command prefix that runs a program on the clock that this file describes."""
    return [
        "env",
        f"LD_PRELOAD={find_library()}",
        f"FAKETIME_TIMESTAMP_FILE={file}",
        "FAKETIME_CACHE_DURATION=1",
        "FAKETIME_DONT_FAKE_MONOTONIC=1",
        *(_SHORT_WAITS if is_python else ()),
    ]


class Clocks:
    """The switches' clocks. Each switch reads its offset and rate from a file, once a second.

    Use this only inside a lab's namespaces. No clock is set behind the machine's, because gRPC
    would then find each deadline already past, and spin.
    """

    def __init__(self, switches: Sequence[str], apart_ppm: float, folder: Path) -> None:
        self._files = {name: folder / f"clock{n}" for n, name in enumerate(switches, 1)}
        rates = spread_ppm(len(switches), apart_ppm, random.Random(0))
        self._ppm = {name: ppm + apart_ppm / 2 for name, ppm in zip(switches, rates)}
        self._offset_s = dict.fromkeys(switches, 0.0)
        # The library leaves shared memory behind when it is killed, under names that labs share.
        subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/dev/shm"], check=True)
        for name in switches:
            self.step(name, 0)

    def prefix(self, switch: str, kind: str) -> list[str]:
        """Return the prefix for the command that starts a switch on its own clock."""
        return command_prefix(self._files[switch], is_python=kind == "embedded")

    def step(self, switch: str, seconds: float) -> None:
        """Step a switch's clock. Timestamps wrap every second, so a step back is made forward."""
        self._offset_s[switch] = (self._offset_s[switch] + seconds) % 1
        rate = 1 + self._ppm[switch] * 1e-6
        write_atomically(self._files[switch], f"{self._offset_s[switch]:+.6f} x{rate:.9f}\n")
