"""Probe results summed over short blocks of time, from which long windows are cheap to analyse."""

from dataclasses import dataclass, replace

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Floats, Indices, sums
from eldm.inference.window import Window


@dataclass(frozen=True, eq=False)
class Blocks:
    """Weighted sums of one quantity, in a row for each flow and a column for each block of time.

    The newest block comes first. All flows share the same blocks.
    """

    weight: Floats
    """The total weight of the probes that gave a value."""
    total: Floats
    """The sum of their values, each multiplied by its weight."""
    usable: Indices
    """For each flow, how many of the newest blocks may be used."""
    block_s: float = np.nan
    """The length of a block. It is NaN for a file, whose samples have no times."""
    ends_at: float = np.nan
    """When the newest block ended."""

    def rows(self, chosen: Indices) -> "Blocks":
        """Return these rows. Position -1 gives a row with no usable block."""
        usable = np.where(chosen < 0, 0, self.usable[chosen])
        return replace(self, weight=self.weight[chosen], total=self.total[chosen], usable=usable)

    def __getitem__(self, part: slice) -> "Blocks":
        return replace(
            self, weight=self.weight[part], total=self.total[part], usable=self.usable[part]
        )


def blocks_of(window: Window, values: Floats) -> Blocks:
    """Divide each flow's samples from a file, in their order, into the same number of blocks."""
    lengths = np.bincount(window.flow, minlength=window.flows)
    count = int(
        np.clip(np.median(lengths[lengths > 0]) if lengths.any() else 1, 1, params.FILE_BLOCKS)
    )
    rank = np.arange(len(window.flow)) - (np.cumsum(lengths) - lengths)[window.flow]
    cell = window.flow * count + rank * count // lengths[window.flow]
    known, shape = ~np.isnan(values), (window.flows, count)
    weight, total = (sums(cell[known], x[known], window.flows * count) for x in (known, values))
    usable = np.where(window.total(known) >= params.MIN_BLOCKS, count, 0)
    return Blocks(weight.reshape(shape), total.reshape(shape), usable)
