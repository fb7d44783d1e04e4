"""A growing file, such as that of --jsonl, to which lines are added whole or not at all."""

import json
import logging
import os
import stat
from contextlib import suppress
from pathlib import Path

from eldm.common.errors import InputError


class Journal:
    """Appends lines to a file, or to standard output for '-'. The file may be rotated.

    `what` says in a warning what the lines are.
    """

    def __init__(self, path: str, what: str = "reports") -> None:
        self._path, self._what = path, what
        self._failure: str | None = None
        if failure := self._append(b""):
            raise InputError(failure)

    def add(self, document: object) -> None:
        """Add a line of JSON."""
        self.append(json.dumps(document).encode() + b"\n")

    def append(self, lines: bytes) -> bool:
        """Add lines, and say whether that worked. A full disk loses them, and is reported once."""
        failure = self._append(lines)
        if failure and failure != self._failure:
            log = logging.getLogger("eldm")
            log.warning("%s; %s are left out until that ends", failure, self._what)
        self._failure = failure
        return not failure

    def _append(self, line: bytes) -> str | None:
        if self._path == "-":
            print(line.decode(), end="", flush=True)
            return None
        try:
            with Path(self._path).open("ab", buffering=0) as file:
                status = os.fstat(file.fileno())
                size = status.st_size if stat.S_ISREG(status.st_mode) else None
                rest = memoryview(b"\n" + line if line and size and self._is_torn() else line)
                try:
                    while rest:
                        rest = rest[file.write(rest) :]
                except BaseException:
                    if size is not None:
                        file.truncate(size)
                    raise
        except OSError as error:
            return f"{self._path}: cannot write it: {error.strerror}"
        return None

    def _is_torn(self) -> bool:
        """Say whether the file ends in half a line, as a power cut can leave it."""
        with suppress(OSError), Path(self._path).open("rb") as file:
            file.seek(-1, os.SEEK_END)
            return file.read() != b"\n"
        return False
