"""Packing points into blocks, and rolling them up."""

import numpy as np
import pytest

from eldm.history import points
from eldm.history.points import COLUMNS, FIGURES, LINKS_PER_BLOCK


def random_seconds(seed, count):
    rng = np.random.default_rng(seed)
    shape = count, 2 * LINKS_PER_BLOCK
    values = rng.normal(size=(*shape, len(FIGURES))) * 10.0 ** rng.integers(-3, 5, (*shape, 1))
    values[..., 1:3] = rng.random((*shape, 2))  # the losses
    values[rng.random(values.shape) < 0.3] = np.nan
    rows = np.dstack([rng.integers(0, 5, shape), rng.integers(0, 2, shape), values])
    return rows, np.array([points.one_second(x) for x in rows])


@pytest.mark.parametrize("seed", range(3))
def test_rolling_up_in_stages_gives_the_mean_and_the_peak_of_what_was_known(seed):
    rows, seconds = random_seconds(seed, 60)
    parts = [points.roll_up(part) for part in np.split(seconds, [1, 7, 40])]
    blocks = points.pack(np.reshape(parts, (len(parts), LINKS_PER_BLOCK, 2, -1)))
    found = points.roll_up(points.unpack(blocks)).reshape(2 * LINKS_PER_BLOCK, -1)
    for at, (name, columns) in enumerate(COLUMNS.items(), 2):
        step = 1e-3 if name.endswith("_ms") else 1e-6
        assert (found[:, columns.seconds] == np.isfinite(rows[..., at]).sum(0)).all()
        assert found[:, columns.mean] == pytest.approx(np.nanmean(rows[..., at], 0), abs=step)
        assert found[:, columns.peak] == pytest.approx(np.nanmax(rows[..., at], 0), abs=step)
    least = found[:, COLUMNS["round_trip_ms"].least]
    assert least == pytest.approx(np.nanmin(rows[..., 2], 0), abs=1e-3)
    assert (found[:, :5] == (rows[..., :1] == np.arange(5)).sum(0)).all()


def test_a_damaged_block_is_a_time_that_was_not_recorded():
    (block,) = points.pack(random_seconds(0, 1)[1].reshape(1, LINKS_PER_BLOCK, 2, -1))
    whole, *damaged = points.unpack([block, block[: len(block) // 2], b"junk", None], [3])
    assert whole.any() and not np.any(damaged)
