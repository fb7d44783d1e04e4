"""The Internet checksum, and sockets for raw Ethernet frames."""

import socket

ALL_PROTOCOLS = 0x0003
ETHERTYPE_IPV4 = 0x0800
ETHERTYPE_IPV6 = 0x86DD
ETHERTYPE_LLDP = 0x88CC
MAX_FRAME_BYTES = 65_535


def checksum(data: bytes) -> int:
    """Compute the Internet checksum (RFC 1071), using that its end-around sum is modulo 0xFFFF."""
    number = int.from_bytes(data, "big") << 8 * (len(data) % 2)
    return -number % 0xFFFF if number else 0xFFFF


def frame_socket(interface: str, ethertype: int = ALL_PROTOCOLS) -> socket.socket:
    """Open a non-blocking packet socket for one interface's frames."""
    # Protocol 0 receives nothing, so no other interface's frames slip in before the bind.
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    try:
        sock.bind((interface, ethertype))
    except OSError:
        sock.close()
        raise
    return sock
