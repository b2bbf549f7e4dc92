"""The quick ways to rule cells out must never rule out a spike."""

import numpy as np
import pytest

from kpdask.kernels.spikes import lies_level, stand_out


@pytest.mark.parametrize("shape", [(4000,), (60, 70), (14, 16, 18)])
def test_no_cell_that_lies_level_stands_out(shape):
    rng = np.random.default_rng(0)
    dense = np.where(rng.random(shape) < 0.2, np.nan, rng.standard_t(2, shape)).astype(np.float32)
    axes = range(len(shape))
    jump = np.float32(2)
    away, _ = stand_out(dense, axes, 4, np.arange(dense.size))
    is_level = lies_level(dense, axes, jump)
    assert np.abs(away[is_level]).max() < jump < np.nanmax(np.abs(away))
    assert is_level.mean() > 0.2
