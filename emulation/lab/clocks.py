"""Clocks of their own for the lab's switches, which otherwise share the machine's."""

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
"""Or a timed wait on the monotonic clock ends at once, or never. Python awaits its GIL so, and a
real-time thread that spins there starves the one that holds it. BMv2 would only be woken in vain.
"""


def find_library() -> Path:
    """Where libfaketime is."""
    for folder in _FOLDERS:
        for path in Path("/").glob(f"{folder}/{_LIBRARY}"):
            return path
    raise EldmError(f"--clock-ppm needs libfaketime; run: {machine.install_hint(['libfaketime'])}")


def command_prefix(file: Path, *, is_python: bool) -> list[str]:
    """Runs a command on the clock that this file describes."""
    return [
        "env",
        f"LD_PRELOAD={find_library()}",
        f"FAKETIME_TIMESTAMP_FILE={file}",
        "FAKETIME_CACHE_DURATION=1",
        "FAKETIME_DONT_FAKE_MONOTONIC=1",
        *(_SHORT_WAITS if is_python else ()),
    ]


class Clocks:
    """Each switch reads its offset and its rate from a file, once a second. Use it inside a lab.

    No clock falls behind the machine's. gRPC would then find each deadline past, and spin.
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
        """For the command that starts it."""
        return command_prefix(self._files[switch], is_python=kind == "embedded")

    def step(self, switch: str, seconds: float) -> None:
        """Step its clock. Stamps wrap every second, so a step back is made as one forward."""
        self._offset_s[switch] = (self._offset_s[switch] + seconds) % 1
        rate = 1 + self._ppm[switch] * 1e-6
        write_atomically(self._files[switch], f"{self._offset_s[switch]:+.6f} x{rate:.9f}\n")
