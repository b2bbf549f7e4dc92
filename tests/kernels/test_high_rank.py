"""The kernels of the pursuit, against dense NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kpdask.kernels import padded
from kpdask.kernels.conjugate import SIZES, SQUARES, ColumnSide, improve_rows
from kpdask.kernels.hollow import LANCZOS_STEPS, ListedCells, Weighing, probe_residual, score_sample
from kpdask.kernels.lags import agreement_by_lag
from kpdask.kernels.padded import pad_rows, single_table
from kpdask.kernels.rows import cut_rows
from kpdask.kernels.tiles import pack_dense, without_places

NO_CLIP = 1e15


def rows_of(dense):
    count, columns = dense.shape
    return cut_rows(dense.astype(np.float32).ravel(), np.arange(count) * columns, np.arange(columns))


def with_gaps(rng, values, rate):
    return np.where(rng.random(values.shape) < rate, values, np.nan)


def side_of(columns, weights, doubt, prior_mean):
    rank = columns.shape[1]
    weighted = columns * weights[:, None]
    by_component = single_table(
        np.array([np.mean(weighted**2, axis=0) + doubt, [doubt] * rank, [0] * rank, prior_mean])
    )
    by_component[2] = 1
    return ColumnSide(single_table(weighted, spare_rows=1), np.append(weights, 0).astype(np.float32), *by_component)


@pytest.mark.parametrize("in_slices", [False, True])
@settings(max_examples=20)
@given(st.integers(1, 40), st.integers(1, 70), st.floats(0.05, 1), st.integers(0, 99))
def test_rows_and_the_gradient_are_those_of_a_direct_solve(in_slices, rank, count, rate, seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(150, rank)) / rank**0.5
    weights = rng.uniform(0.5, 2, 150)
    prior_mean = rng.normal(size=rank)
    dense = with_gaps(rng, rng.normal(size=(count, 150)), rate)
    dense[0] = np.nan
    factors = single_table(rng.normal(size=(count, rank)))
    with pytest.MonkeyPatch.context() as patch:
        if in_slices:
            patch.setattr(padded, "_SLICE_BYTES", 2000)
            patch.setattr(padded, "_BATCH_BYTES", 2000)
            patch.setattr(padded, "_LEAST_STRETCH_CELLS", 4)
        side = side_of(columns, weights, 0.01, prior_mean)
        improved = improve_rows(pad_rows(rows_of(dense), 150), side, factors, 40, NO_CLIP, for_columns=True)

    seen = ~np.isnan(dense)
    weighted = columns * weights[:, None]
    expected = np.empty((count, rank))
    for row, here in enumerate(seen):
        normal = weighted[here].T @ weighted[here] + (1 + 0.01 * here.sum()) * np.eye(rank)
        expected[row] = np.linalg.solve(normal, weighted[here].T @ (dense[row] * weights)[here] + prior_mean)
    residual = np.nan_to_num(dense * weights - expected @ weighted.T)
    np.testing.assert_allclose(factors[:, :rank], expected, atol=2e-4)
    np.testing.assert_allclose(improved.gradient[:, :rank], residual.T @ expected, atol=5e-3)
    np.testing.assert_allclose(improved.tallies[:, SQUARES], np.sum(residual**2, axis=0), atol=1e-2)
    np.testing.assert_allclose(improved.tallies[:, SIZES], seen.T @ np.sum(expected**2, axis=1), rtol=1e-3)


def test_a_spike_moves_its_row_only_as_far_as_a_miss_at_the_bound_would():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(60, 3))
    dense = np.tile(columns @ [3.0, -2.0, 1.0], (2, 1))
    dense[:, 7] += [4, 4000]
    factors = single_table(np.zeros((2, 3)))
    for _ in range(12):
        improve_rows(pad_rows(rows_of(dense), 60), side_of(columns, np.ones(60), 0, np.zeros(3)), factors, 4, 4, False)
    np.testing.assert_allclose(factors[1], factors[0], atol=0.01)


def test_padding_leaves_out_a_fold():
    rng = np.random.default_rng(0)
    rows = rows_of(with_gaps(rng, rng.normal(size=(9, 30)), 0.6))
    rows.folds = rng.integers(0, 3, len(rows.values)).astype(np.uint8)
    kept = pad_rows(rows, 30, fold=2)
    np.testing.assert_array_equal(kept.counts, np.diff(rows.without(2).starts))
    np.testing.assert_array_equal(kept.values[kept.columns < 30], rows.without(2).values)
    assert not (kept.starts % padded.GROUP).any()
    assert not kept.values[kept.columns == 30].any()


def test_a_probe_is_the_gram_matrix_of_the_residual_times_its_vectors():
    rng = np.random.default_rng(0)
    left, right, vectors = (rng.normal(size=shape) for shape in ((50, 5), (70, 5), (70, 20)))
    dense = with_gaps(rng, rng.normal(size=(50, 70)), 0.4)
    weights = rng.uniform(0.5, 1, 70)
    weighing = Weighing(np.append(weights, 0).astype(np.float32), 100.0, 3.0, np.uint64(0))
    tables = single_table(left), single_table(right, spare_rows=1), single_table(vectors, spare_rows=1)
    probed = probe_residual(pad_rows(rows_of(dense), 70), *tables, weighing)
    residual = np.nan_to_num(dense - left @ right.T).clip(-3, 3) * weights / 10
    np.testing.assert_allclose(probed.images[:, :20], residual.T @ (residual @ vectors), atol=1e-4)
    np.testing.assert_allclose(probed.diagonal, np.sum(residual**2, axis=0), rtol=1e-5)


def share_and_edge(dense, key=0):
    rows, columns = np.nonzero(~np.isnan(dense))
    sample = ListedCells(rows.astype(np.uint32), columns.astype(np.uint32), dense[rows, columns].astype(np.float32))
    start = np.random.default_rng(1).standard_normal(dense.shape[1], np.float32)
    tridiagonal = np.zeros((LANCZOS_STEPS, LANCZOS_STEPS))
    edge = score_sample(sample, dense.shape, np.uint64(key), start, tridiagonal)
    return np.linalg.eigvalsh(tridiagonal)[-1], edge


@pytest.mark.parametrize("shape", [(600, 600), (6000, 60)])
@pytest.mark.parametrize("is_even", [True, False])
def test_a_score_is_a_share_of_the_variance_and_flips_leave_noise(shape, is_even):
    rng = np.random.default_rng(0)
    product = np.outer(rng.choice([-1, 1], shape[0]), rng.choice([-1, 1], shape[1]))
    rate = 0.2 if is_even else 0.009 * 100 ** rng.random((shape[0], 1))
    dense = with_gaps(rng, product + 3**0.5 * rng.normal(size=shape), rate)
    share, edge = share_and_edge(dense)
    assert share == pytest.approx(0.25, rel=0.15)
    assert 0.7 * edge < share_and_edge(dense, key=5)[0] < 1.15 * edge < share / 3


@pytest.mark.parametrize("rate", [0.05, 0.9])
def test_agreement_counts_every_pair_of_products_in_a_box(rate):
    rng = np.random.default_rng(0)
    dense = with_gaps(rng, rng.normal(size=(6, 200)), rate)
    rows = rows_of(dense)
    found = np.zeros((2, 200))
    agreement_by_lag(rows.starts[:-1], rows.starts[1:], rows.columns, rows.values, 20, 200, found)
    values = np.nan_to_num(dense)
    for lag in (1, 17, 150):
        products = np.pad(values[:, :-lag] * values[:, lag:], ((0, 0), (0, lag))).reshape(6, 10, 20)
        boxes = products.sum(axis=(0, 2)) ** 2 - np.sum(products**2, axis=(0, 2))
        np.testing.assert_allclose(found[:, lag], [boxes.sum(), np.sum(boxes**2)], rtol=1e-3, atol=1e-4)


def test_dropping_places_from_a_tile_is_making_them_gaps():
    rng = np.random.default_rng(0)
    dense = with_gaps(rng, rng.normal(size=(5, 4, 9)), 0.5)
    dropped = np.sort(rng.choice(dense.size, 40, replace=False))
    without = without_places(pack_dense(dense), 9, dropped)
    dense.ravel()[dropped] = np.nan
    for found, expected in zip(without, pack_dense(dense), strict=True):
        np.testing.assert_array_equal(found, expected)
