"""The quick ways to rule cells out must never rule out a spike."""

import numpy as np
import pytest

from kpdask.kernels.spikes import lacking_company, stand_out


@pytest.mark.parametrize("shape", [(4000,), (60, 70), (14, 16, 18), (60, 70, 1)])
def test_no_cell_that_is_ruled_out_stands_alone(shape):
    rng = np.random.default_rng(0)
    dense = np.where(rng.random(shape) < 0.2, np.nan, rng.standard_t(2, shape)).astype(np.float32)
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    jump = np.float32(3)
    core = tuple(slice(length // 10, length) for length in shape)
    in_core = np.arange(dense.size).reshape(shape)[core].ravel()
    away, company = stand_out(dense, axes, 4, in_core)
    alone = in_core[(np.abs(away) > jump) & (company < 2)]
    left = lacking_company(dense, core, axes, jump)
    assert len(alone) > 20
    assert set(alone) <= set(left) <= set(in_core)
    assert len(left) < 0.7 * np.count_nonzero(~np.isnan(dense[core]))
