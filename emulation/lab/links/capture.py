"""Writes an interface's frames to standard output in the pcap format. It runs inside the lab.

Its arguments are the interface, the most seconds and the most frames. It also stops when its
standard input closes. On standard error it prints an empty line once it is listening, and at the
end how many frames it wrote and how many the kernel dropped.
"""

import os
import select
import socket
import struct
import sys
import time
from contextlib import suppress

from eldm.common.packets import MAX_FRAME_BYTES, frame_socket
from eldm.common.timestamps import ANCILLARY_BYTES, request_timestamps, timestamp_ns

_NANOSECOND_MAGIC, _VERSION, _ETHERNET = 0xA1B23C4D, (2, 4), 1
_FILE_HEADER = struct.pack(
    "=IHHiIII", _NANOSECOND_MAGIC, *_VERSION, 0, 0, MAX_FRAME_BYTES, _ETHERNET
)
_SOL_PACKET, _PACKET_STATISTICS = 263, 6
_BUFFER_BYTES = 1 << 22


def _capture(interface: str, seconds: float, most: float) -> tuple[int, int]:
    with frame_socket(interface) as sock, os.fdopen(1, "wb") as out:
        request_timestamps(sock)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        out.write(_FILE_HEADER)
        print(file=sys.stderr, flush=True)
        count, deadline = 0, time.monotonic() + seconds
        while count < most and (left_s := deadline - time.monotonic()) > 0:
            out.flush()
            if sys.stdin in select.select([sock, sys.stdin], [], [], min(left_s, 1))[0]:
                break
            with suppress(BlockingIOError):
                frame, ancillary, _, _ = sock.recvmsg(MAX_FRAME_BYTES, ANCILLARY_BYTES)
                at = divmod(timestamp_ns(ancillary) or time.time_ns(), 10**9)
                out.write(struct.pack("=IIII", *at, len(frame), len(frame)) + frame)
                count += 1
        _, dropped = struct.unpack("=II", sock.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))
    return count, dropped


if __name__ == "__main__":
    with suppress(BrokenPipeError):
        print(*_capture(sys.argv[1], *map(float, sys.argv[2:])), file=sys.stderr)
