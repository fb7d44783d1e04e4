"""What Linux says of the agent's interface, which may be made anew or renumbered at any time."""

import fcntl
import ipaddress
import socket
import struct
import sys
from dataclasses import dataclass
from pathlib import Path

from eldm.common.errors import InputError

_SIOCGIFADDR, _SIOCGIFMTU, _SIOCGIFHWADDR = 0x8915, 0x8921, 0x8927
_ARP_COMPLETE = 0x2


@dataclass(frozen=True)
class Interface:
    """An interface as it was at one moment. Sockets are bound to its index and its address."""

    name: str
    index: int
    address: str
    mac: str
    mtu: int


def read_interface(name: str) -> Interface:
    """The interface of that name, as it is now."""
    try:
        index = socket.if_nametoindex(name)
    except (OSError, ValueError):
        names = ", ".join(other for _, other in socket.if_nameindex())
        raise InputError(f"there is no interface {name!r}; there are {names}") from None
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        try:
            address, mac, mtu = (
                fcntl.ioctl(sock, request, struct.pack("256s", name.encode()))[16:]
                for request in (_SIOCGIFADDR, _SIOCGIFHWADDR, _SIOCGIFMTU)
            )
        except OSError:
            raise InputError(f"the interface {name} has no IPv4 address") from None
    size = int.from_bytes(mtu[:4], sys.byteorder)
    return Interface(name, index, socket.inet_ntoa(address[4:8]), mac[2:8].hex(":"), size)


def missing_next_hop(name: str, destination: ipaddress.IPv4Address) -> str | None:
    """What the main routing table or the neighbour table lacks, to send there by this interface."""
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


def _rows(table: str) -> list[list[str]]:
    return [line.split() for line in Path("/proc/net", table).read_text().splitlines()[1:]]


def _address(word: str) -> ipaddress.IPv4Address:
    return ipaddress.IPv4Address(int(word, 16).to_bytes(4, sys.byteorder))
