"""Receives the LLDP frames from which the service learns where an agent is attached."""

import socket
import struct
import threading
from collections import deque

from eldm.agents.sender.interface import Interface
from eldm.common.packets import ETHERTYPE_LLDP, frame_socket

_SOL_PACKET, _ADD_MEMBERSHIP = 263, 1
_LLDP_GROUP = bytes.fromhex("0180c200000e")
_READS_AT_ONCE = 1000


class LldpListener:
    """Keeps the latest few LLDP frames of an interface. It is safe to use from any thread."""

    def __init__(self, interface: Interface) -> None:
        self._index, self._socket = interface.index, _lldp_socket(interface)
        self._frames: deque[bytes] = deque(maxlen=8)
        self._lock = threading.Lock()

    def frames(self, interface: Interface) -> list[bytes]:
        """Return the latest LLDP frames received on the interface, oldest first."""
        with self._lock:
            if interface.index != self._index:
                self._socket.close()
                self._socket, self._index = _lldp_socket(interface), interface.index
                self._frames.clear()
            for _ in range(_READS_AT_ONCE):
                try:
                    self._frames.append(self._socket.recv(256))
                except BlockingIOError:
                    break
                except OSError:  # The interface may have gone down.
                    # No interface has this index, so the next call binds a new socket.
                    self._index = 0
                    raise
            return list(self._frames)


def _lldp_socket(interface: Interface) -> socket.socket:
    sock = frame_socket(interface.name, ETHERTYPE_LLDP)
    membership = struct.pack("@iHH8s", interface.index, 0, len(_LLDP_GROUP), _LLDP_GROUP)
    sock.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, membership)
    return sock
