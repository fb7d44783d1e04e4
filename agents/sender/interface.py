"""Reads the agent's interface from Linux. It may be recreated or renumbered at any time."""

import fcntl
import ipaddress
import socket
import struct
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from eldm.common.errors import InputError

_SIOCGIFADDR, _SIOCGIFMTU, _SIOCGIFHWADDR = 0x8915, 0x8921, 0x8927
_ARP_COMPLETE, _GLOBAL = 0x2, 0
_WITH_ETHERNET_HEADER = (1, 772)
"""The hardware types ARPHRD_ETHER and ARPHRD_LOOPBACK."""


@dataclass(frozen=True)
class Interface:
    """A snapshot of a network interface. Sockets are bound to its index and its address."""

    name: str
    index: int
    address: str
    """The IPv4 address. It is empty if the interface has only IPv6, which is enough behind a
    router.
    """
    mac: str
    mtu: int
    ipv6_addresses: tuple[str, ...] = field(default=(), compare=False)
    """The global IPv6 addresses. They are not compared, since temporary ones come and go."""


def read_interface(name: str) -> Interface:
    """Return the current state of the named interface."""
    try:
        index = socket.if_nametoindex(name)
    except (OSError, ValueError):
        names = ", ".join(other for _, other in socket.if_nameindex())
        raise InputError(f"there is no interface {name!r}; there are {names}") from None
    address, mac, mtu = (_ask(name, x) for x in (_SIOCGIFADDR, _SIOCGIFHWADDR, _SIOCGIFMTU))
    ipv6 = tuple(
        str(ipaddress.IPv6Address(int(digits, 16)))
        for digits, _, _, scope, _, device in _rows("if_inet6", 0)
        if device == name and int(scope, 16) == _GLOBAL
    )
    if mac and int.from_bytes(mac[:2], sys.byteorder) not in _WITH_ETHERNET_HEADER:
        raise InputError(
            f"the interface {name} carries no Ethernet frames, as an IP tunnel does not; "
            "the agent needs Ethernet, or a tunnel that carries it, such as VXLAN or GRETAP"
        )
    if not (mac and mtu and (address or ipv6)):
        raise InputError(f"the interface {name} has no IPv4 address, nor a global IPv6 one")
    ipv4, size = socket.inet_ntoa(address[4:8]) if address else "", mtu[:4]
    return Interface(
        name, index, ipv4, mac[2:8].hex(":"), int.from_bytes(size, sys.byteorder), ipv6
    )


def _ask(name: str, request: int) -> bytes:
    """Return the answer to an interface ioctl, or no bytes if it fails."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock, suppress(OSError):
        return fcntl.ioctl(sock, request, struct.pack("256s", name.encode()))[16:]
    return b""


def missing_next_hop(name: str, destination: ipaddress.IPv4Address) -> str | None:
    """Say which route or neighbour entry the host lacks to send there by this interface, if any."""
    routes = [
        (_address(mask), _address(gateway))
        for device, prefix, gateway, _, _, _, _, mask, *_ in _rows("route")
        if device == name and int(destination) & int(_address(mask)) == int(_address(prefix))
    ]
    if not routes:
        return f"its host has no route to {destination} by {name}"
    gateway = max(routes)[1]
    next_hop = str(gateway if int(gateway) else destination)
    for address, _, flags, _, _, device in _rows("arp"):
        if (address, device) == (next_hop, name) and int(flags, 16) & _ARP_COMPLETE:
            return None
    return f"its host has no neighbour entry for {next_hop} on {name}"


def _rows(table: str, headings: int = 1) -> list[list[str]]:
    """Return the rows of a table in /proc/net, each split into words."""
    with suppress(FileNotFoundError):  # The file is missing where IPv6 is switched off.
        return [x.split() for x in Path("/proc/net", table).read_text().splitlines()[headings:]]
    return []


def _address(word: str) -> ipaddress.IPv4Address:
    return ipaddress.IPv4Address(int(word, 16).to_bytes(4, sys.byteorder))
