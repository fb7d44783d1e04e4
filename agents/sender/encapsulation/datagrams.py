"""The innermost part of a probe that a monitor addresses to itself: UDP, or else GRE. No I/O."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field

from eldm.agents.sender.encapsulation.base import NONCE_BYTES
from eldm.common.packets import checksum

UDP, GRE = 17, 47
HEADER_BYTES = 8
"""The size of a UDP header, and of a GRE header with a checksum."""

_DISCARD_PORT = 9
_GRE_START = struct.pack("!HH", 0x8000, 0x88B5)
"""The flag for a checksum (RFC 2784), and the EtherType for local experiments."""
_SILENT_PROBES, _SILENT_S = 3, 0.3
"""A session tries the other protocol too, once this many probes over this long have no reply."""
_REPLIES_TO_SWITCH = 2
_MAX_REMEMBERED = 256


def datagram(protocol: int, addresses: bytes, payload: bytes) -> bytes:
    """Put a header before a payload. `addresses` is the source, and then the final destination."""
    if protocol == GRE:
        return _GRE_START + struct.pack("!HH", checksum(_GRE_START + payload), 0) + payload
    start = struct.pack("!HHH", _DISCARD_PORT, _DISCARD_PORT, HEADER_BYTES + len(payload))
    total = checksum(_pseudo_header(addresses, HEADER_BYTES + len(payload)) + start + payload)
    return start + (total or 0xFFFF).to_bytes(2, "big") + payload


def identify(protocol: int, addresses: bytes, data: bytes) -> tuple[bytes, int] | None:
    """Return the nonce and the number in a probe's datagram, or None unless it is intact."""
    if protocol not in (UDP, GRE) or len(data) < HEADER_BYTES + NONCE_BYTES + 4:
        return None
    if checksum(data if protocol == GRE else _pseudo_header(addresses, len(data)) + data):
        return None
    return struct.unpack_from(f"!{NONCE_BYTES}sI", data, HEADER_BYTES)


def _pseudo_header(addresses: bytes, length: int) -> bytes:
    """Return what UDP's checksum covers of the IP header. IPv4's adds up as IPv6's does."""
    return addresses + struct.pack("!HH", length, UDP)


@dataclass(slots=True)
class _Session:
    protocol: int
    unanswered: int = 0
    silent_since: float = 0.0
    other_replies: int = 0
    """The replies in the other protocol since the last one in the session's own."""
    first_probes: list[int] | None = field(default_factory=list)
    """The numbers of the probes in its own protocol, until one of them is answered."""
    trials: list[int] = field(default_factory=list)
    """The numbers of the probes in the other protocol, during the present silence."""


class ProtocolChooser:
    """Chooses between UDP and GRE for each session of SRv6 probes.

    Linux's connection tracking checks a UDP checksum against the current segment, and not the last
    one. So `ct state invalid drop` drops a correct UDP probe. GRE's checksum covers no address. A
    session that gets no reply alternates between the two, and keeps the one that passes.
    """

    def __init__(self) -> None:
        self._sessions: dict[int, _Session] = {}
        self._usual = UDP

    def follow(self, keys: Sequence[int]) -> None:
        """Track only these sessions. A new one starts with the protocol that last proved itself."""
        self._sessions = {key: self._sessions.get(key) or _Session(self._usual) for key in keys}

    def choose(self, key: int, number: int, now: float) -> int:
        """Return the protocol for a session's next probe, which has this number."""
        session = self._sessions[key]
        if not session.unanswered:
            session.silent_since = now
        session.unanswered += 1
        is_silent = session.unanswered > _SILENT_PROBES and now - session.silent_since > _SILENT_S
        if is_silent and session.unanswered % 2:
            session.trials = [*session.trials[-_MAX_REMEMBERED:], number]
            return UDP + GRE - session.protocol
        if session.first_probes is not None and len(session.first_probes) < _MAX_REMEMBERED:
            session.first_probes.append(number)
        return session.protocol

    def note_reply(self, key: int, protocol: int) -> Sequence[int]:
        """Record a reply. Return the numbers of any probes that a firewall may have dropped."""
        if (session := self._sessions.get(key)) is None:
            return ()
        if protocol == session.protocol:
            dropped, session.first_probes = session.trials, None
        elif session.other_replies + 1 < _REPLIES_TO_SWITCH:  # the path may just have been mended
            session.other_replies += 1
            return list(session.first_probes or ())
        else:
            # The sessions that have had no reply yet are likely behind the same firewall.
            unheard = [
                x for x in self._sessions.values() if x.first_probes and x.protocol != protocol
            ]
            dropped = [number for x in unheard for number in x.first_probes or ()]
            for other in unheard:
                other.protocol, other.first_probes, other.unanswered = protocol, [], 0
            self._usual, session.protocol, session.first_probes = protocol, protocol, None
        session.unanswered, session.other_replies, session.trials = 0, 0, []
        return dropped
