"""A ring buffer of sums over blocks of time. It reaches further back than single results do."""

import math

import numpy as np

from eldm.inference.arrays import Floats, Indices

_MAX_CELLS = 1 << 20
"""The most blocks that are kept over all flows, at 8 bytes for each term."""
_MIN_BLOCKS = 48
"""The fewest blocks that are kept of each flow, however many flows there are."""
_ALL = slice(None)


class BlockStore:
    """Sums some terms for each flow, in blocks of `block_s` seconds, for about `length_s`."""

    def __init__(self, flows: int, block_s: float, length_s: float, terms: int) -> None:
        count = max(min(math.ceil(length_s / block_s), _MAX_CELLS // max(flows, 1)), _MIN_BLOCKS)
        self.block_s, self._count = block_s, count
        self._sums = np.zeros((terms, flows, count))
        """The sums of each term. Block number n is in column n modulo the count."""
        self._newest: int | None = None
        self._first = np.full(flows, np.inf)
        """For each flow, when it sent the first probe that was stored."""

    def adopt(self, flows: Indices, other: "BlockStore", theirs: Indices) -> None:
        """Copy the rows `theirs` of a store with equal blocks to the rows `flows` of this one."""
        if other.block_s == self.block_s and other._newest is not None and len(flows):
            self._advance(other._newest)
            assert self._newest is not None
            oldest = max(self._newest - self._count, other._newest - other._count) + 1
            kept = np.arange(oldest, other._newest + 1)
            sums = other._sums[:, theirs[:, None], kept % other._count]
            self._sums[:, flows[:, None], kept % self._count] = sums
            self._first[flows] = np.maximum(other._first[theirs], oldest * self.block_s)

    def add(self, flow: Indices, sent_at: Floats, *terms: Floats) -> None:
        """Add each probe's terms to the block in which it was sent, unless one of them is NaN."""
        if not len(flow):
            return
        number = (sent_at // self.block_s).astype(np.intp)
        self._advance(int(number.max()))
        assert self._newest is not None
        np.minimum.at(self._first, flow, sent_at)
        kept = ~np.isnan(sum(terms)) & (number > self._newest - self._count)
        cells = flow[kept], number[kept] % self._count
        for total, term in zip(self._sums, terms):
            np.add.at(total, cells, term[kept])

    def _advance(self, number: int) -> None:
        """Make room for the blocks up to this one, by emptying the oldest."""
        if self._newest is None or number > self._newest:
            start = max(number if self._newest is None else self._newest, number - self._count)
            self._sums[:, :, np.arange(start + 1, number + 1) % self._count] = 0
            self._newest = number

    def sums(
        self, since: Floats, until: float, flows: Indices | slice = _ALL
    ) -> tuple[Floats, Indices]:
        """Return the sums by term, flow and block, from the newest that is complete at `until`.

        The second result says how many of each flow's blocks lie after its `since`.
        """
        end = int(until // self.block_s)
        self._advance(end)
        assert self._newest is not None
        starts = np.ceil(np.maximum(since, self._first)[flows] / self.block_s)
        kept = max(end - 1 - self._newest + self._count, 0)
        usable = np.clip(end - starts, 0, kept).astype(np.intp)
        columns = (end - 1 - np.arange(usable.max(initial=1))) % self._count
        return self._sums[:, flows][:, :, columns], usable
