"""Builds and verifies LLDP frames (IEEE 802.1AB) that are signed with an HMAC."""

import hmac
import secrets
import struct
from collections.abc import Iterator
from dataclasses import dataclass

from eldm.common.packets import ETHERTYPE_LLDP

_ETHERNET = bytes.fromhex("0180c200000e 0200454c444d") + ETHERTYPE_LLDP.to_bytes(2, "big")
_END, _CHASSIS_ID, _PORT_ID, _TIME_TO_LIVE, _PORT_DESCRIPTION = range(5)
_LOCALLY_ASSIGNED = b"\x07"
_CLAIM = struct.Struct("!IId")
_TIME_TO_LIVE_S = 10


@dataclass(frozen=True)
class Beacon:
    """The switch, port and time from which a frame was sent. The sender numbers the switches."""

    switch: int
    port: int
    sent_at: float


class Signer:
    """Signs beacons, so that a host can neither invent a link nor keep a dead one alive."""

    def __init__(self) -> None:
        self._key = secrets.token_bytes(32)

    def frame(self, beacon: Beacon, name: str) -> bytes:
        """Build a beacon's frame. It also shows the switch's name and port in a packet capture."""
        fields = (
            (_CHASSIS_ID, _LOCALLY_ASSIGNED + name.encode()[:64]),
            (_PORT_ID, _LOCALLY_ASSIGNED + str(beacon.port).encode()),
            (_TIME_TO_LIVE, _TIME_TO_LIVE_S.to_bytes(2, "big")),
            (_PORT_DESCRIPTION, self._signed(_CLAIM.pack(*vars(beacon).values())).hex().encode()),
            (_END, b""),
        )
        tlvs = (struct.pack("!H", kind << 9 | len(value)) + value for kind, value in fields)
        return _ETHERNET + b"".join(tlvs)

    def beacon(self, frame: bytes) -> Beacon | None:
        """Return the beacon in a frame, or None unless this signer made it."""
        for kind, value in _fields(frame):
            if kind == _PORT_DESCRIPTION:
                try:
                    signed = bytes.fromhex(value.decode())
                except ValueError:
                    return None
                claim = signed[: _CLAIM.size]
                if hmac.compare_digest(signed, self._signed(claim)):
                    return Beacon(*_CLAIM.unpack(claim))
        return None

    def _signed(self, claim: bytes) -> bytes:
        return claim + hmac.digest(self._key, claim, "sha256")[:12]


def _fields(frame: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the value of each TLV in an LLDP frame."""
    position = len(_ETHERNET)
    while position + 2 <= len(frame):
        kind, length = divmod(int.from_bytes(frame[position : position + 2], "big"), 1 << 9)
        yield kind, frame[position + 2 : position + 2 + length]
        position += 2 + length
