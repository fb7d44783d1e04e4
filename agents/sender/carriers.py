"""The two kinds of probe that a stream can send: echoes, and those that carry their path."""

import socket
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from eldm.agents.sender.encapsulation import echo, srv6
from eldm.agents.sender.encapsulation.echo import Target, Timestamp
from eldm.agents.sender.interface import Interface
from eldm.agents.sender.sockets import READS_TO_EMPTY, FrameSocket, ProbeSocket, RawSocket


class Sent(NamedTuple):
    """What is kept of a probe until its reply."""

    key: int
    at: float
    stamp: Timestamp
    proof: object
    """A reply must show this, or it came some other way."""
    reader: srv6.TraceDecoder | None = None
    is_routed: bool = False
    """Routers go round a link that has failed, so there a detour counts as a loss."""


class Reply(NamedTuple):
    """What has come in. It has no number if it seems to be somebody else's."""

    number: int | None
    stamp: Timestamp
    proof: object = None
    returned: srv6.Returned | None = None


class Carrier(Protocol):
    """One kind of probe, and its socket."""

    wrong_way: str
    """The event for a reply that lacks its proof."""

    @property
    def socket(self) -> RawSocket:
        """Which the caller closes."""

    def send(self, number: int, key: int, target: Target, size_bytes: int, now: float) -> Sent:
        """Send a probe."""

    def replies(self) -> Iterator[Reply]:
        """All that are waiting, but for those of this agent's other streams."""


class Echoes:
    """A `Carrier` of echo requests. A reply proves itself by its sender."""

    wrong_way = "foreign"

    def __init__(self, sock: ProbeSocket) -> None:
        self.socket, self._nonce = sock, echo.new_nonce()

    def send(self, number: int, key: int, target: Target, size_bytes: int, now: float) -> Sent:
        stamp = self.socket.send(echo.request(self._nonce, number, size_bytes), target)
        return Sent(key, now, stamp, socket.inet_aton(target.destination))

    def replies(self) -> Iterator[Reply]:
        for datagram, stamp in self.socket.replies(READS_TO_EMPTY):
            number = echo.number_of(datagram, self._nonce)
            if number is not None or not _is_a_siblings(echo.nonce_of(datagram), self._nonce):
                yield Reply(number, stamp, echo.sender_of(datagram))


class SegmentRouted:
    """A `Carrier` of SRv6 probes. A reply proves its path by the hop limit that it has left."""

    wrong_way = "detour"

    def __init__(self, interface: Interface) -> None:
        self.socket, self._nonce = FrameSocket(interface), echo.new_nonce()
        self._mac = bytes.fromhex(interface.mac.replace(":", ""))
        self._readers: dict[int, srv6.TraceDecoder] = {}

    def keep(self, targets: dict[int, Target]) -> None:
        """Remember which switches stamp, for these keys alone."""
        stamped = ((key, target) for key, target in targets.items() if target.stamps)
        self._readers = {key: self._readers.get(key) or srv6.TraceDecoder(x) for key, x in stamped}

    def send(self, number: int, key: int, target: Target, size_bytes: int, now: float) -> Sent:
        reader, payload = self._readers.get(key), self._nonce + number.to_bytes(4, "big")
        trace_type = reader.next_type() if reader else 0
        probe = target, trace_type, payload, size_bytes
        if target.via:
            stamp = self.socket.send_routed(srv6.packet(*probe), target.via)
        else:
            stamp = self.socket.send(srv6.frame(self._mac, *probe))
        hops_left = srv6.hop_limit(target) - srv6.visits(target)
        return Sent(key, now, stamp, hops_left, reader, bool(target.via))

    def replies(self) -> Iterator[Reply]:
        for frame, stamp in self.socket.replies(READS_TO_EMPTY):
            if (probe := srv6.parse(frame)) is None:
                continue  # the host's own, such as MLD
            if probe.nonce == self._nonce:
                yield Reply(probe.number, stamp, probe.hop_limit, probe)
            elif not _is_a_siblings(probe.nonce, self._nonce):
                yield Reply(None, stamp)


def _is_a_siblings(nonce: bytes, own: bytes) -> bool:
    return nonce != own and echo.is_ours(nonce)
