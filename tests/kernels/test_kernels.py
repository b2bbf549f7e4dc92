import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import rearranged
from scipy.special import softmax
from scipy.stats import multivariate_normal
from synthetic import observe

from kpdask.basics import whole
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import RowSet
from kpdask.kernels.folds import FoldRule
from kpdask.kernels.posterior import gaussian_prior
from kpdask.kernels.records import Layout, outer, unpack
from kpdask.kernels.rows import Rows
from kpdask.kernels.spikes import stand_out, within_reach
from kpdask.kernels.sweeps import solve_rows, sweep
from kpdask.kernels.tiles import pack_dense


def dense(rows, columns):
    matrix = np.full((len(rows), columns), np.nan)
    matrix[rows.row_of_cells(), rows.columns] = rows.values
    return matrix


@settings(max_examples=40)
@given(st.data())
def test_rows_are_those_of_the_rearranged_matrix(staged, data):
    shape = tuple(data.draw(st.lists(st.integers(2, 14), min_size=1, max_size=3)))
    block, chunks = (tuple(data.draw(st.integers(1, n)) for n in shape) for _ in range(2))
    offset = tuple(data.draw(st.integers(0, b - 1)) for b in block)
    configuration = Configuration(shape, block, offset, data.draw(st.booleans()))
    row_picks, column_picks = (
        tuple(np.array(sorted(data.draw(st.sets(st.integers(0, n - 1), min_size=1)))) for n in side)
        for side in (configuration.row_shape, configuration.column_shape)
    )
    array = observe(np.arange(np.prod(shape), dtype=float).reshape(shape), 0.7)
    array.flat[0] = 0
    expected = rearranged(array, block, offset)
    expected = expected if configuration.rows_are_blocks else expected.T
    expected = expected.reshape(configuration.row_shape + configuration.column_shape)[np.ix_(*row_picks, *column_picks)]
    wanted = RowSet(configuration, row_picks, column_picks)
    with staged(da.from_array(array, chunks), tile_cells=array.size // 6 + 1) as (_, cells):
        found = dense(cells.rows(wanted), wanted.columns)
    np.testing.assert_array_equal(found, expected.reshape(found.shape))


@pytest.mark.parametrize("rank", [1, 2, 3, 6, 7, 8, 17])
@pytest.mark.parametrize(("height", "width", "rate"), [(21, 30, 0.4), (70, 131, 0.9), (9, 700, 0.02)])
def test_a_sweep_is_exact_inference_under_a_mixture(rank, height, width, rate):
    """The rates are those at which moments are summed by squares of bits, by their complements, and by lists."""
    rng = np.random.default_rng(rank)
    matrix = observe(rng.normal(size=(height, width)), rate).astype(np.float32)
    seen = ~np.isnan(matrix)
    starts = np.r_[0, np.cumsum(seen.sum(axis=1))]
    rows = Rows(starts, np.nonzero(seen)[1].astype(np.uint32), matrix[seen], np.zeros(0, np.uint8))
    factors = rng.normal(size=(width, rank)) / rank**0.5
    share, means, noise = np.array([0.3, 0.7]), rng.normal(size=(2, rank)), np.array([0.8, 1.5])
    covariances = np.array([np.cov(rng.normal(size=(rank, 3 * rank + 2))).reshape(rank, rank) for _ in range(2)])
    prior, layout = gaussian_prior(share, means, covariances, noise), Layout(rank)
    table = layout.moments(factors, outer(factors))

    posterior, pulls, grams = np.zeros((height, rank)), np.zeros((width, rank)), np.zeros((width, rank, rank))
    for number, keep in enumerate(seen):
        w, y = factors[keep], matrix[number, keep].astype(float)
        spreads = [w @ c @ w.T + n * np.eye(len(y)) for c, n in zip(covariances, noise, strict=True)]
        odds = softmax([np.log(share[k]) + multivariate_normal(w @ means[k], spreads[k]).logpdf(y) for k in (0, 1)])
        for k in (0, 1):
            gain = covariances[k] @ w.T @ np.linalg.inv(spreads[k])
            mean = means[k] + gain @ (y - w @ means[k])
            posterior[number] += odds[k] * mean
            pulls[keep] += odds[k] / noise[k] * np.outer(y, mean)
            grams[keep] += odds[k] / noise[k] * (covariances[k] - gain @ w @ covariances[k] + np.outer(mean, mean))

    sums = sweep(rows, table, prior, True)[0]
    np.testing.assert_allclose(solve_rows(rows, table, prior, None)[:, :rank], posterior, atol=1e-5)
    np.testing.assert_allclose(sums[:, :rank], pulls, atol=1e-5)
    np.testing.assert_allclose(unpack(sums[:, layout.triangle], rank), grams, atol=1e-5)
    np.testing.assert_array_equal(sums[:, layout.count], seen.sum(axis=0))


def test_folds_are_even_and_keep_holes_whole():
    shape = (300, 400)
    everything = pack_dense(np.ones(shape)), whole(shape)
    cells = FoldRule(shape, 10, ((1, 1),), (1.0,), 0).assign(*everything)
    assert np.abs(np.bincount(cells)[1:] / cells.size - 0.1).max() < 0.005
    lines = FoldRule(shape, 10, ((1, 400),), (1.0,), 0).assign(*everything).reshape(shape)
    assert (lines == lines[:, :1]).all()
    assert (np.bincount(lines[:, 0])[1:] == 30).all()


@pytest.mark.parametrize(("shape", "axes"), [((900,), [0]), ((40, 50), [0, 1]), ((9, 20, 21), [0, 2])])
def test_every_jump_is_found_near_the_extreme_values(shape, axes):
    rng = np.random.default_rng(0)
    dense = observe(rng.normal(size=shape), 0.5)
    dense.ravel()[rng.integers(dense.size - 3, size=8)[:, None] + [0, 2, 3]] = 30
    every = stand_out(dense, axes, 4, np.arange(dense.size))
    near = np.flatnonzero(within_reach(shape, axes, 4, np.flatnonzero(np.abs(dense) > 5)))
    some = stand_out(dense, axes, 4, near)
    jumps = np.abs(every[0]) > 10
    assert np.isfinite(some[0]).sum() < np.isfinite(every[0]).sum() / 3
    assert jumps[near].sum() == jumps.sum() > 0
    for whole_array, part in zip(every, some, strict=True):
        np.testing.assert_array_equal(part, whole_array[near])
