"""Reading text as people really save it, and writing it atomically."""

import codecs
import itertools
import os
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from eldm.common.errors import InputError

MIB = 1 << 20
UNUSUAL_SPACES = "\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000"
"""Unicode's spaces other than the plain one, for use in a regular expression's character class."""
PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_LONGEST_WRITE_S = 2.0
_XML_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)")
_BINARY = re.compile("[\x00-\x08\x0e-\x1f]")


@dataclass(frozen=True)
class Text:
    """A file's content with '\\n' line ends, and what the user should know about its decoding."""

    content: str
    notes: tuple[str, ...] = ()


def read_text(path: PathLike, limit_bytes: int) -> Text:
    """Read a text file in any common encoding. The caller adds the file's name to errors."""
    try:
        with Path(path).open("rb") as file:
            oversized = os.fstat(file.fileno()).st_size > limit_bytes
            data = b"" if oversized else file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if oversized or len(data) > limit_bytes:
        raise InputError(f"the file is larger than the limit of {limit_bytes // MIB} MiB")
    return decode_text(data)


def decode_text(data: bytes) -> Text:
    """Decode the bytes of a text file, in any common encoding."""
    text = _decode(data)
    content = text.content.lstrip("\ufeff").rstrip("\x1a")
    if _BINARY.search(content):
        raise _not_text(data)
    if not content.strip():
        raise InputError("the file is empty")
    return Text(content.replace("\r\n", "\n").replace("\r", "\n"), text.notes)


def _decode(data: bytes) -> Text:
    encoding = _marked_encoding(data)
    try:
        return Text(data.decode(encoding or "utf-8"))
    except (UnicodeError, LookupError):
        if encoding:
            raise InputError(f"the file is not valid {encoding}; is it cut short?") from None
    try:
        note = "the file is not UTF-8 and was read as Windows-1252; check names with accents"
        return Text(data.decode("cp1252"), (note,))
    except UnicodeError:
        raise _not_text(data) from None


def _marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte order mark, an XML declaration or zero bytes show, if any."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark: the first characters of all our formats are ASCII.
    even, odd = data[0:8:2], data[1:8:2]
    if all(even) and odd == bytes(4):
        return "utf-16-le"
    if all(odd) and even == bytes(4):
        return "utf-16-be"
    declared = _XML_ENCODING.match(data)
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return None


def _not_text(data: bytes) -> InputError:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return InputError("this is a binary workbook or archive; save it as CSV, or unpack it")
    return InputError("the file is binary, not text")


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace a file in one step: a reader or a crash sees the old content or the new."""
    data = content.encode() if isinstance(content, str) else content
    with replacing(path) as file:
        file.write(data)


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Open a new file, which takes the place of `path` if the `with` block ends without error."""
    try:
        if Path(path).is_char_device() or Path(path).is_fifo():
            with Path(path).open("wb") as file:  # /dev/stdout and the like must not be replaced
                yield file
            return
        target = Path(path).resolve()
        scratch = target.parent / f".eldm-{secrets.token_hex(6)}.tmp"
        try:
            with scratch.open("xb") as file:
                if target.exists():
                    scratch.chmod(target.stat().st_mode & 0o777)
                yield file
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None


def unused_name(path: Path, word: str) -> Path:
    """Return the first of NAME.word-1, NAME.word-2 and so on that no file has."""
    names = (path.with_name(f"{path.name}.{word}-{n}") for n in itertools.count(1))
    return next(name for name in names if not name.exists())


def remove_abandoned(folder: Path) -> None:
    """Delete the temporary files of writers that were killed. A live writer gets time to finish."""
    deadline = time.time() + _LONGEST_WRITE_S
    for scratch in list(folder.glob(f".eldm-{'[0-9a-f]' * 12}.tmp")):
        with suppress(OSError):
            time.sleep(
                max(min(scratch.stat().st_mtime + _LONGEST_WRITE_S, deadline) - time.time(), 0)
            )
            scratch.unlink()


def make_folder(path: PathLike) -> Path:
    """Create a folder for output, if it is not there."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot make this folder: {error.strerror}") from None
    return Path(path)
