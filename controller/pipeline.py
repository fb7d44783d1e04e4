"""A compiled P4 program, as P4Runtime installs it."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from google.protobuf import text_format
from p4.config.v1 import p4info_pb2

import eldm.p4src
from eldm.common.documents import too_deep
from eldm.common.errors import InputError, located
from eldm.common.files import MIB, PathLike, read_text

SHIPPED = Path(eldm.p4src.__file__).with_name("eldm.json")
_MAX_BYTES = 32 * MIB


@dataclass(frozen=True)
class Pipeline:
    """P4Info, the device's own configuration, and a cookie that identifies the pair."""

    p4info: Any
    config: bytes
    cookie: int


def load_pipeline(path: PathLike = SHIPPED) -> Pipeline:
    """Load p4c's NAME.json, and the NAME.p4info.txtpb beside it."""
    with located(path):
        config = read_text(path, _MAX_BYTES).content.encode()
    p4info_path = Path(path).with_suffix(".p4info.txtpb")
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
