"""A link that treats traffic classes and sizes unequally, in its first direction.

Its file of rules is read again for every frame:

    delay_ms, from_dscp, to_dscp    a standing queue for those classes
    bleach                          zeroes the DSCP
    mtu                             drops larger packets without a word
"""

import heapq
import itertools
import json
import select
import sys
import time
from pathlib import Path

from eldm.common.packets import checksum, frame_socket


def treat(frame, rules):
    """The frame as it comes out, or None, and its delay in seconds."""
    if frame[12:14] != b"\x08\x00":
        return frame, 0
    if len(frame) - 14 > rules.get("mtu", 65_535):
        return None, 0
    queued = rules.get("from_dscp", 0) <= frame[15] >> 2 <= rules.get("to_dscp", 63)
    if rules.get("bleach"):
        header = frame[14:15] + b"\0" + frame[16:24] + b"\0\0" + frame[26:34]
        header = header[:10] + checksum(header).to_bytes(2, "big") + header[12:]
        frame = frame[:14] + header + frame[34:]
    return frame, rules.get("delay_ms", 0) / 1000 * queued


def main(near, far, rules):
    near, far = frame_socket(near), frame_socket(far)
    waiting, order = [], itertools.count()
    while True:
        wait_s = max(0, waiting[0][0] - time.monotonic()) if waiting else None
        ready = select.select([near, far], [], [], wait_s)[0]
        if far in ready:
            near.send(far.recv(65_535))
        if near in ready:
            frame, delay_s = treat(near.recv(65_535), json.loads(Path(rules).read_text()))
            if frame:
                heapq.heappush(waiting, (time.monotonic() + delay_s, next(order), frame))
        while waiting and waiting[0][0] <= time.monotonic():
            far.send(heapq.heappop(waiting)[2])


if __name__ == "__main__":
    main(*sys.argv[1:])
