"""A relay in front of a Unix socket, for a switch that seems remote and a network that fails."""

import socket
import threading
from contextlib import contextmanager, suppress


class Relay:
    """Listens on loopback. Neither side is told when it stops relaying."""

    def __init__(self, target):
        self._target = target.removeprefix("unix:")
        self._server = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._server.getsockname()[1]}"
        self._sockets, self._era, self._cut = [], 0, False
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        """The connections so far go silent for good, and new ones hang until `mend`."""
        self._era, self._cut = self._era + 1, True

    def mend(self):
        self._era, self._cut = self._era + 1, False

    def _accept(self):
        with suppress(OSError):
            while True:
                near, far = self._server.accept()[0], socket.socket(socket.AF_UNIX)
                self._sockets += near, far
                if self._cut:
                    continue
                if far.connect_ex(self._target):
                    near.close()
                    continue
                near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for pair in ((near, far), (far, near)):
                    threading.Thread(
                        target=self._pass, args=(*pair, self._era), daemon=True
                    ).start()

    def _pass(self, source, target, era):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if era == self._era:
                    target.sendall(data)
        with suppress(OSError):
            if era == self._era:
                target.shutdown(socket.SHUT_RDWR)

    def close(self):
        for sock in (self._server, *self._sockets):
            with suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
            sock.close()


@contextmanager
def relays(*targets):
    made = [Relay(target) for target in targets]
    try:
        yield made
    finally:
        for relay in made:
            relay.close()
