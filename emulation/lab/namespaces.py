"""Opens a socket in another process's network namespace."""

import ctypes
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def socket_in(pid: int, family: int, kind: int) -> socket.socket:
    """Return a new socket, which stays in the network namespace of the process `pid`."""

    def create() -> socket.socket:
        with Path(f"/proc/{pid}/ns/net").open() as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
                raise OSError(code := ctypes.get_errno(), os.strerror(code))
        return socket.socket(family, kind, 0)

    with ThreadPoolExecutor(1) as pool:  # only this short-lived thread changes its namespace
        return pool.submit(create).result()
