"""Sends bursts of real frames into one direction of a link, to fill its queue now and then."""

import random
import socket
import threading
from contextlib import suppress

from eldm.emulation.lab.namespaces import socket_in
from eldm.emulation.lab.priority import hurry_thread
from eldm.emulation.simulator.queueing import BURST_EVERY_S

BURST_MBPS = 10.0
"""A link is slowed to this while it has bursts, since Python could hardly fill a faster one."""

_FRAME_BYTES = 1200
_EXPERIMENTAL_ETHERTYPE = b"\x88\xb5"
"""No switch forwards it, so a burst crosses one link and no other."""
_FRAME = (b"\x02\0\0\0\0\0" * 2 + _EXPERIMENTAL_ETHERTYPE).ljust(_FRAME_BYTES, b"\0")


class Bursts:
    """Sends bursts out of an interface until stopped. Each burst takes `peak_ms` to drain.

    The interface is in the network namespace of the process `pid`.
    """

    def __init__(self, pid: int, interface: str, peak_ms: float, rate_mbps: float) -> None:
        self._frames = max(round(peak_ms * rate_mbps * 125 / _FRAME_BYTES), 1)
        self._stopped = threading.Event()
        threading.Thread(target=self._run, args=(pid, interface), daemon=True).start()

    def stop(self) -> None:
        """Stop sending bursts."""
        self._stopped.set()

    def _run(self, pid: int, interface: str) -> None:
        hurry_thread(0, carries_frames=False)  # a burst that trickles out fills no queue
        with socket_in(pid, socket.AF_PACKET, socket.SOCK_RAW) as sock:
            sock.bind((interface, 0))
            while not self._stopped.wait(random.uniform(*BURST_EVERY_S)):
                with suppress(OSError):  # a full queue refuses the rest
                    for _ in range(self._frames):
                        sock.send(_FRAME)
