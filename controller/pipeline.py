"""A compiled P4 program, as P4Runtime installs it."""

import hashlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from google.protobuf import text_format
from p4.config.v1 import p4info_pb2

import eldm.p4src
from eldm.common.documents import too_deep
from eldm.common.errors import InputError, located
from eldm.common.files import MIB, PathLike, read_text

SHIPPED = Path(eldm.p4src.__file__).with_name("eldm.json")
_EARLIER_COOKIES = (0x8FBC3DC7AA29B982, 0x52DD17C8D28B1116)
"""The cookies of earlier releases' programs. That of release 1.0 steers by ToS alone."""
_MAX_BYTES = 32 * MIB
_P4INFO_ENDINGS = (".p4info.txtpb", ".p4.p4info.txtpb", ".p4info.txt", ".p4.p4info.txt")
"""The names of a P4Info file: ELDM's, the p4lang tutorials', and the older .txt form of both."""


@dataclass(frozen=True)
class Pipeline:
    """P4Info, the device's own configuration, and a cookie that identifies the pair."""

    p4info: Any
    config: bytes
    cookie: int


def is_shipped(cookie: int) -> bool:
    """Say whether this cookie is that of ELDM's own program, of this release or an earlier one."""
    return cookie == _shipped_cookie() or cookie in _EARLIER_COOKIES


@cache
def _shipped_cookie() -> int:
    return load_pipeline().cookie


def load_pipeline(path: PathLike = SHIPPED) -> Pipeline:
    """Load p4c's NAME.json, and the P4Info beside it."""
    with located(path):
        config = read_text(path, _MAX_BYTES).content.encode()
    beside = [Path(path).with_suffix(ending) for ending in _P4INFO_ENDINGS]
    if (p4info_path := next(filter(Path.exists, beside), None)) is None:
        names = ", ".join(option.name for option in beside)
        raise InputError(f"{path}: its P4Info must be beside it, as one of {names}")
    with located(p4info_path):
        text = read_text(p4info_path, _MAX_BYTES).content
        try:
            # A newer p4c writes fields that the pinned stubs do not have.
            p4info = text_format.Parse(text, p4info_pb2.P4Info(), allow_unknown_field=True)
        except text_format.ParseError as error:
            raise InputError(f"not a P4Info text file ({str(error)[:100]})") from None
        except RecursionError:
            raise too_deep() from None
    digest = hashlib.sha256(config + text.encode()).digest()
    return Pipeline(p4info, config, int.from_bytes(digest[:8], "big"))
