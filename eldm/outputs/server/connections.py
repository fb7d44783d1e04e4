"""An HTTP server whose slow clients can use up neither its threads nor its file descriptors."""

import socket
import sys
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from typing import Any

MAX_CONNECTIONS = 128
REQUEST_S = 5.0
"""The time that a client has to send its whole request."""
RESPONSE_S = 30.0
"""The time that a client then has to read the response, which is megabytes on a large network."""


class LimitedServer(ThreadingHTTPServer):
    """Serves one request on each connection, with a deadline, and to a limited number at once.

    At the limit, a new connection replaces the oldest. Refusing the new one instead
    would let slow clients keep a health check out.
    """

    request_queue_size = socket.SOMAXCONN

    def __init__(self, host: str, port: int, handler: type["LimitedHandler"]) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._deadlines: dict[socket.socket, float] = {}
        self._lock = threading.Lock()
        self._spare_threads = threading.Semaphore(MAX_CONNECTIONS)
        super().__init__((host, port), handler)

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # HTTPServer's own waits for a reverse DNS look-up

    def process_request(self, request: Any, client_address: Any) -> None:
        with self._lock:
            if len(self._deadlines) >= MAX_CONNECTIONS:
                self._cut_off(next(iter(self._deadlines)))
        self._spare_threads.acquire()
        with self._lock:
            self._deadlines[request] = time.monotonic() + REQUEST_S
        super().process_request(request, client_address)

    def allow_response(self, request: socket.socket) -> bool:
        """Start the time for a response, and return False if the client has been cut off."""
        with self._lock:
            if is_open := request in self._deadlines:
                self._deadlines[request] = time.monotonic() + RESPONSE_S
            return is_open

    def service_actions(self) -> None:
        with self._lock:
            now = time.monotonic()
            for request in [x for x, deadline in self._deadlines.items() if deadline < now]:
                self._cut_off(request)

    def _cut_off(self, request: socket.socket) -> None:
        """Make a connection's reads and writes fail, so that its thread ends and closes it."""
        del self._deadlines[request]
        with suppress(OSError):
            request.shutdown(socket.SHUT_RDWR)

    def shutdown_request(self, request: Any) -> None:
        with self._lock:
            self._deadlines.pop(request, None)
        super().shutdown_request(request)
        self._spare_threads.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        # A client that hangs up is not worth a traceback.
        if not isinstance(sys.exc_info()[1], OSError):
            super().handle_error(request, client_address)


class LimitedHandler(BaseHTTPRequestHandler):
    """The base class for the request handlers of a `LimitedServer`."""

    server: LimitedServer

    def parse_request(self) -> bool:
        return super().parse_request() and self.server.allow_response(self.connection)

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged."""
