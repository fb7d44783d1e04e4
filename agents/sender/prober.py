"""Sends rounds of paced, interleaved probes."""

import time
from collections.abc import Callable, Sequence

from eldm.agents.sender.encapsulation import echo
from eldm.agents.sender.encapsulation.echo import Target
from eldm.agents.sender.interface import Interface
from eldm.agents.sender.ledger import Ledger
from eldm.agents.sender.sockets import READS_AT_ONCE, READS_TO_EMPTY, ProbeSocket, RateLimit

_CHECK_EVERY_S = 0.1
_ROUNDS_REMEMBERED = 100
"""A minute or so of rounds, whose replies may still come."""


class Prober:
    """One round at a time. The socket carries over from each to the next."""

    def __init__(self, rate_limit: RateLimit) -> None:
        self._rate_limit = rate_limit
        self._socket: ProbeSocket | None = None
        self._earlier: dict[bytes, Ledger] = {}

    def round(
        self,
        interface: Interface,
        ledger: Ledger,
        targets: Sequence[Target],
        count: int,
        gap_ms: float,
        timeout_ms: float,
        still_wanted: Callable[[], bool],
    ) -> list[list[float]]:
        """Probe the targets in turn, `count` times each, and never bunch up to make up for delay.

        An OSError ends the round: replies that we failed to read must not pass for lost probes.
        """
        total, number, due = count * len(targets), 0, 0.0
        try:
            sock = self._socket_on(interface)
            self._drain(sock, ledger, READS_TO_EMPTY)
            while (number < total or ledger.outstanding) and still_wanted():
                wait_s = due - time.monotonic()
                if wait_s <= 0 and number < total and not (wait_s := self._rate_limit.wait_s()):
                    due = time.monotonic() + (gap_ms if number + 1 < total else timeout_ms) / 1000
                    _send(sock, ledger, number, targets[number % len(targets)])
                    number += 1
                sock.wait(min(wait_s, _CHECK_EVERY_S))
                over = number == total and time.monotonic() >= due
                self._drain(sock, ledger, READS_TO_EMPTY if over else READS_AT_ONCE)
                if over:
                    break
        except OSError:
            self._close()  # so the next round opens a new socket
            raise
        self._earlier[ledger.nonce] = ledger
        if len(self._earlier) > _ROUNDS_REMEMBERED:
            del self._earlier[next(iter(self._earlier))]
        return ledger.close()

    def _socket_on(self, interface: Interface) -> ProbeSocket:
        if self._socket is None or interface != self._socket.interface:
            self._close()
            self._socket = ProbeSocket(interface)
        return self._socket

    def _close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None

    def _drain(self, sock: ProbeSocket, ledger: Ledger, most: int) -> None:
        for datagram, when in sock.replies(most):
            nonce = echo.nonce_of(datagram)
            if earlier := self._earlier.get(nonce):
                ledger.received_for(earlier, datagram, when)
            elif nonce == ledger.nonce or not echo.is_ours(nonce):
                ledger.received(datagram, when)


def _send(sock: ProbeSocket, ledger: Ledger, number: int, target: Target) -> None:
    try:
        ledger.sent(number, sock.send(ledger.request(number), target))
    except OSError:
        ledger.events["send_error"] += 1  # it never met the network, so it is not a loss
