"""Finds the Ethernet address of the host's router, from the kernel's routes and neighbours."""

import errno
import ipaddress
import math
import socket
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from eldm.agents.sender.interface import Interface
from eldm.common.errors import EldmError

_RTM_GETROUTE, _RTM_GETNEIGH = 26, 30
_DUMP, _ERROR, _DONE = 0x301, 2, 3
_HEADER, _ATTRIBUTE = struct.Struct("@IHHII"), struct.Struct("@HH")
_ROUTE, _NEIGHBOUR = struct.Struct("@8BI"), struct.Struct("@BxxxiHBB")
_RTA_OIF, _RTA_GATEWAY, _RTA_PRIORITY, _RTA_DST = 4, 5, 6, 1
_NDA_DST, _NDA_LLADDR = 1, 2
_NUD_RESOLVED = 0x02 | 0x04 | 0x08 | 0x10 | 0x80
"""The states in which a neighbour's address is known: reachable, stale, delay, probe, permanent."""
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_REFRESH_S, _FIRST_WAIT_S = 1.0, 0.4


def _dump(
    request: int, version: int, body: struct.Struct
) -> Iterator[tuple[tuple[int, ...], dict[int, bytes]]]:
    """Yield the fixed fields and the attributes of each entry of a kernel table, by rtnetlink."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as sock:
        question = bytes([_FAMILIES[version]]).ljust(body.size, b"\0")
        sock.send(_HEADER.pack(_HEADER.size + body.size, request, _DUMP, 0, 0) + question)
        while data := sock.recv(1 << 16):
            while data:
                length, kind, *_ = _HEADER.unpack_from(data)
                if kind in (_ERROR, _DONE):
                    return
                message, data = data[_HEADER.size : length], data[-(-length // 4) * 4 :]
                rest, attributes = message[body.size :], {}
                while rest:
                    size, name = _ATTRIBUTE.unpack_from(rest)
                    attributes[name], rest = rest[_ATTRIBUTE.size : size], rest[-(-size // 4) * 4 :]
                yield body.unpack_from(message), attributes


def _neighbours(interface: Interface, version: int) -> dict[bytes, bytes]:
    """Return the Ethernet address of each neighbour on the interface, by its IP address."""
    return {
        attributes[_NDA_DST]: attributes[_NDA_LLADDR]
        for (_, index, state, _, _), attributes in _dump(_RTM_GETNEIGH, version, _NEIGHBOUR)
        if index == interface.index and state & _NUD_RESOLVED and _NDA_LLADDR in attributes
    }


def find_router(interface: Interface, version: int) -> bytes:
    """Return the IP address of the interface's router, or raise `EldmError`.

    It is the gateway of the least specific route. With no gateway, it is the other address of a
    point-to-point subnet, or else the only neighbour.
    """
    own = {
        ipaddress.ip_address(x).packed for x in (interface.address, *interface.ipv6_addresses) if x
    }
    gateways: list[tuple[int, int, bytes]] = []
    peers: list[bytes] = []
    for (_, length, *_), attributes in _dump(_RTM_GETROUTE, version, _ROUTE):
        if attributes.get(_RTA_OIF) != struct.pack("@I", interface.index):
            continue
        if gateway := attributes.get(_RTA_GATEWAY):
            (metric,) = struct.unpack("@I", attributes.get(_RTA_PRIORITY, bytes(4)))
            gateways.append((length, metric, gateway))
        elif (prefix := attributes.get(_RTA_DST)) and 0 < 8 * len(prefix) - length <= 2:
            hosts = {x.packed for x in ipaddress.ip_network((prefix, length)).hosts()}
            peers += hosts - own if len(hosts) == 2 else []
    if gateways:
        return min(gateways)[-1]
    if len(others := peers or list(_neighbours(interface, version))) == 1:
        return others[0]
    raise EldmError(
        f"its host has no IPv{version} route by way of a router on {interface.name}, so the agent "
        "does not know where to send labels; add one, to any prefix"
    )


class NextHop:
    """Keeps the router's Ethernet address current.

    The kernel checks a neighbour only while it sends to it. `greet` is called each second with the
    router's IP address, and must have the kernel send something there.
    """

    def __init__(self, interface: Interface, version: int, greet: Callable[[bytes], None]) -> None:
        self._interface, self._version, self._greet = interface, version, greet
        self._mac: bytes | None = None
        self._read_at = -math.inf

    def _refresh(self, now: float) -> None:
        self._read_at = now
        with suppress(EldmError, OSError):  # the last address stays, and probes show if it is dead
            self._greet(router := find_router(self._interface, self._version))
            self._mac = _neighbours(self._interface, self._version).get(router, self._mac)

    def wait(self) -> None:
        """Give the router a moment to answer, unless its address is known."""
        until = time.monotonic() + _FIRST_WAIT_S
        while not self._mac and (now := time.monotonic()) < until:
            self._refresh(now)
            time.sleep(0 if self._mac else _FIRST_WAIT_S / 10)

    def mac(self, now: float) -> bytes:
        """Return the router's Ethernet address, or raise `OSError` if it has never answered."""
        if now - self._read_at >= _REFRESH_S:
            self._refresh(now)
        if self._mac is None:
            raise OSError(errno.EHOSTUNREACH, "its router answers no ARP or neighbour discovery")
        return self._mac
