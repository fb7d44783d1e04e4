"""Points of a time series: how they are taken from a report, rolled up, and packed into bytes.

A *point* sums up one direction over one step of time. Its columns are the seconds spent in each
status and, for each figure, the seconds for which it was known, with its mean, peak and minimum.
"""

import zlib
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from eldm.inference.arrays import Floats
from eldm.inference.link_table import LinkTable
from eldm.inference.report import LinkReport

STATUSES = ("ok", "congested", "lossy", "down", "unidentified")
AMBIGUOUS = len(STATUSES)
"""The column of the seconds for which the status was ambiguous. The statuses come before it."""
FIGURES = (
    "round_trip_ms",
    "loss",
    "loss_high",
    "excess_ms",
    "excess_high_ms",
    "excess_p95_ms",
    "round_trip_excess_ms",
    "delay_ms",
    "jitter_ms",
)
"""The recorded fields of `LinkReport`. Their order is stored, so a new one must come last."""
LINKS_PER_BLOCK = 32
"""A block holds one step of this many links. A query unpacks only the blocks of its links."""


class Columns(NamedTuple):
    """The columns of one figure."""

    seconds: int
    mean: int
    peak: int
    least: int


_FIRST, _EACH = AMBIGUOUS + 1, len(Columns._fields)
COLUMNS = {
    name: Columns(*range(_FIRST + _EACH * n, _FIRST + _EACH * (n + 1)))
    for n, name in enumerate(FIGURES)
}
WIDTH = _FIRST + _EACH * len(FIGURES)
_SECONDS, _MEAN, _PEAK, _LEAST = (slice(_FIRST + n, None, _EACH) for n in range(_EACH))
_SCALE = np.ones(WIDTH)
"""Delays are stored in whole microseconds, and ratios in millionths."""
for _name, _columns in COLUMNS.items():
    _SCALE[list(_columns[1:])] = 1e3 if _name.endswith("_ms") else 1e6
_KEEPS_LEAST = np.array([name == "round_trip_ms" for name in FIGURES])
"""Other figures' minima are near 0, and are not worth their space."""


def sample(reports: Sequence[LinkReport]) -> Floats:
    """Return a row for each direction: its status as a number, its ambiguity, and its figures."""
    links = LinkTable.of(reports)
    status = sum(n * links.has_status(name) for n, name in enumerate(STATUSES) if n)
    columns = [status, *(links.column(x).astype(float) for x in ("ambiguous", *FIGURES))]
    return np.column_stack(columns).astype(np.float32)  # which is exact to 1 us up to 8 s


def one_second(rows: Floats) -> Floats:
    """Return the points of one second, given its sample."""
    points, values = np.zeros((len(rows), WIDTH)), rows[:, 2:]
    points[np.arange(len(rows)), rows[:, 0].astype(int)] = 1
    points[:, AMBIGUOUS], points[:, _SECONDS] = rows[:, 1], np.isfinite(values)
    points[:, _MEAN] = points[:, _PEAK] = points[:, _LEAST] = np.where(
        np.isfinite(values), values, 0
    )
    return points


def roll_up(points: Floats) -> Floats:
    """Combine the points along the first axis into one, which keeps their peaks."""
    found: Floats = points.sum(axis=0)
    seconds, is_known = points[..., _SECONDS], points[..., _SECONDS] > 0
    total = np.maximum(found[..., _SECONDS], 1)
    found[..., _MEAN] = (points[..., _MEAN] * seconds).sum(axis=0) / total
    peak = points[..., _PEAK].max(axis=0, where=is_known, initial=-np.inf)
    least = points[..., _LEAST].min(axis=0, where=is_known, initial=np.inf)
    found[..., _PEAK], found[..., _LEAST] = (np.where(np.isinf(x), 0, x) for x in (peak, least))
    return found


def pack(blocks: Floats) -> list[bytes]:
    """Compress the points of each block. Their shape is (blocks, LINKS_PER_BLOCK, 2, WIDTH).

    Peaks and minima are stored as their distance from the mean, and a link's second direction as
    its distance from the first. Zigzag coding and byte shuffling then leave zlib mostly zeros.
    """
    whole = np.rint(np.clip(blocks * _SCALE, -(2**31), 2**31 - 1)).astype("<i4")
    whole[..., _PEAK] -= whole[..., _MEAN]
    whole[..., _LEAST] = (whole[..., _LEAST] - whole[..., _MEAN]) * _KEEPS_LEAST
    whole[:, :, 1] -= whole[:, :, 0]
    zigzag = np.ascontiguousarray((whole << 1) ^ (whole >> 31), "<i4")
    planes = zigzag.view(np.uint8).reshape(*whole.shape, 4).transpose(0, 3, 4, 2, 1)
    return [zlib.compress(own, 6) for own in np.ascontiguousarray(planes)]


def unpack(blocks: Sequence[bytes], links: Sequence[int] | slice = slice(None)) -> Floats:
    """Return the points of some links of each block, by block, link, direction and column.

    A damaged block reads as a time that was not recorded.
    """
    size = WIDTH * 4 * 2 * LINKS_PER_BLOCK
    raw = b"".join(_inflated(block, size) for block in blocks)
    planes = np.frombuffer(raw, np.uint8).reshape(len(blocks), WIDTH, 4, 2, LINKS_PER_BLOCK)
    zigzag = np.ascontiguousarray(planes[..., links].transpose(0, 4, 3, 1, 2)).view("<u4")[..., 0]
    whole = ((zigzag >> 1) ^ -(zigzag & 1)).view("<i4")
    whole[:, :, 1] += whole[:, :, 0]
    whole[..., _PEAK] += whole[..., _MEAN]
    whole[..., _LEAST] = (whole[..., _LEAST] + whole[..., _MEAN]) * _KEEPS_LEAST
    return np.asarray(whole / _SCALE)


def _inflated(block: bytes, size: int) -> bytes:
    inflater = zlib.decompressobj()
    with suppress(zlib.error, TypeError):
        raw = inflater.decompress(block, size + 1)
        if inflater.eof:  # an older block may lack the last figures, which then read as unknown
            return raw[:size].ljust(size, b"\0")
    return bytes(size)
