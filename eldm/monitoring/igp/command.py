"""Runs the command of --igp-command, and reads the database that it prints."""

import os
import selectors
import signal
import subprocess
import time
from contextlib import suppress

from eldm.common.documents import parse_json
from eldm.common.errors import InputError, located, quoted
from eldm.common.files import MIB, decode_text
from eldm.topologies.loading import MAX_BYTES
from eldm.topologies.model import Topology
from eldm.topologies.readers.frr.database import Database, read_database

TIMEOUT_S = 20.0


class IgpCommand:
    """A shell command that prints FRR's database. One thread may `read`, and any may `cancel`."""

    def __init__(self, command: str) -> None:
        self._command = command
        self._process: subprocess.Popen[bytes] | None = None

    def read(self, listed: Topology) -> Database:
        """Run the command for a network file's monitors. Raise `InputError` if it fails."""
        with located("--igp-command"):
            if not (text := decode_text(self._run()).content).lstrip().startswith("{"):
                printed = quoted(" ".join(text[:200].split()))
                raise InputError(f"it printed {printed}, and not FRR's database as JSON")
            return read_database(parse_json(text), listed.name, listed.ip_version)

    def cancel(self) -> None:
        """Kill the command and all that it has started, if it is running."""
        if (process := self._process) and process.returncode is None:
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)

    def _run(self) -> bytes:
        """Return what the command prints."""
        pipe = subprocess.PIPE
        try:
            self._process = process = subprocess.Popen(
                self._command,
                shell=True,
                stdin=subprocess.DEVNULL,
                stdout=pipe,
                stderr=pipe,
                start_new_session=True,
            )
        except OSError as error:
            raise InputError(f"it cannot be started: {error.strerror}") from None
        with process:
            try:
                output, errors = _outputs(process)
            finally:
                self.cancel()
        if process.returncode or not output.strip():  # vtysh ends with 0 if it is refused access
            said = (errors or output)[-1000:].decode(errors="replace").strip().splitlines()
            what = (
                f"failed with status {process.returncode}"
                if process.returncode
                else "printed nothing"
            )
            raise InputError(f"it {what}{f': {quoted(said[-1])}' if said else ''}")
        return output


def _outputs(process: "subprocess.Popen[bytes]") -> tuple[bytes, bytes]:
    """Wait for a process to end, and return its two outputs, within limits of time and size.

    The pipes may stay open after that, as they do when ssh leaves a shared connection running.
    """
    assert process.stdout and process.stderr
    deadline = time.monotonic() + TIMEOUT_S
    outputs = {pipe.fileno(): bytearray() for pipe in (process.stdout, process.stderr)}
    with selectors.DefaultSelector() as selector:
        for descriptor in outputs:
            selector.register(descriptor, selectors.EVENT_READ)
        while True:
            has_ended = process.poll() is not None
            ready = selector.select(0 if has_ended else 0.02)
            for key, _ in ready:
                outputs[key.fd] += (data := os.read(key.fd, MIB))
                if not data:
                    selector.unregister(key.fd)
            if sum(map(len, outputs.values())) > MAX_BYTES:
                raise InputError(f"it printed more than the limit of {MAX_BYTES // MIB} MiB")
            if has_ended and not ready:
                output, errors = map(bytes, outputs.values())
                return output, errors
            if time.monotonic() > deadline:
                raise InputError(f"it did not end within {TIMEOUT_S:g} s")
