"""Held-out cells must not be told by cells that the real gaps lack, or the stated error is far too low."""

import json

import numpy as np
import pytest
from synthetic import column_errors, weather, with_outages

import kpdask
from kpdask.basics import whole
from kpdask.geometry.axes import Axes
from kpdask.geometry.tiling import Tiling
from kpdask.kernels.folds import FoldRule
from kpdask.kernels.tiles import pack_dense
from kpdask.method.auto.holdout.companions import find_companions
from kpdask.method.auto.holdout.survey import survey
from kpdask.method.model.validation import Portions
from kpdask.method.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning", "error::RuntimeWarning")

SIGNALS = weather(1500) + 0.03 * np.random.default_rng(0).normal(size=(1500, 5))
GAPS = np.isnan(with_outages(SIGNALS))


def assert_honest(truth, gaps, columns):
    given = np.where(gaps, np.nan, truth)
    result = kpdask.complete(given, std=True, effort="low")
    stated = np.array([each["rmse"] for each in json.loads(result.attrs["kpdask_columns"])])
    assert 0.7 < np.mean((column_errors(result["data"], truth, given) / stated)[columns]) < 1.3
    inside = np.abs(result["data"].values - truth) < 1.645 * result["data_std"].values
    assert inside[:, columns][gaps[:, columns]].mean() > 0.8


def test_one_reading_in_two_units_is_lost_in_both():
    noise = np.random.default_rng(1).normal(size=1500)
    assert_honest(np.column_stack([noise, SIGNALS[:, 1:], 32 + 1.8 * noise]), GAPS[:, [0, 1, 2, 3, 4, 0]], [0, 5])


def test_a_table_of_one_reading_in_two_units():
    assert_honest(SIGNALS[:, :1] * [1, 2], GAPS[:, [0, 0]], [0, 1])


def test_repeated_readings_are_lost_from_their_first():
    rng, reading = np.random.default_rng(2), (np.arange(3000) + 3) // 6
    assert_honest(rng.normal(size=(501, 5))[reading], (rng.random((501, 5)) < 0.15)[reading], slice(None))


def test_companions_are_those_with_gaps_in_common_beyond_lost_rows(staged):
    gaps = np.column_stack([GAPS, GAPS[:, 1], np.where(np.arange(1500) < 750, GAPS[:, 3], GAPS[::-1, 3])])
    gaps[np.arange(1500) % 100 < 30] = True
    with staged(np.where(gaps, np.nan, 1.0)) as (_, cells):
        leaders, shares = zip(*find_companions(cells, Settings(), Axes(0, groups=(1,)), 7), strict=True)
    assert leaders == (0, 1, 2, 3, 4, 1, 3)
    np.testing.assert_allclose(shares, [0, 0, 0, 0, 0, 1, 0.5], atol=0.1)


@pytest.mark.parametrize("hour", [0, 14])
def test_lost_days_are_held_out_from_midnight(staged, hour):
    rng, day = np.random.default_rng(3), (np.arange(6000) + hour) // 24
    given = np.sin((np.arange(6000) + hour) * np.pi / 12)[:, None] + 0.1 * rng.normal(size=(6000, 5))
    with staged(np.where((rng.random((251, 5)) < 0.2)[day], np.nan, given)) as (engine, cells):
        found = survey(engine, cells, Settings(), Axes(0))
    assert (found.holes[-1], found.offsets) == ((24, 1), (hour, 0))


def test_folds_follow_offsets_and_companions_in_any_tiles():
    shape, companions = (6000, 4), ((0, 0.0), (0, 1.0), (0, 0.5), (3, 0.0))
    rule = FoldRule(shape, 6, ((6, 1),), (1.0,), 0, axis=1, companions=companions, offsets=(2, 0))
    folds = rule.assign(pack_dense(np.ones(shape)), whole(shape)).reshape(shape)
    for box in Tiling(shape, (700, 3)):
        np.testing.assert_array_equal(rule.assign(pack_dense(np.ones(shape)[box]), box), folds[box].ravel())
    assert not np.ptp(folds[4:-2].reshape(-1, 6, 4), axis=1).any()
    np.testing.assert_allclose((folds == folds[:, :1]).mean(axis=0), [1, 1, 0.5 + 0.5 / 6, 1 / 6], atol=0.05)


@pytest.mark.parametrize(("along", "count"), [((), 1), ((1,), 1), ((2, 0), 12), ((0, 1, 2, 3), 12)])
def test_results_by_portion_come_back_in_the_order_of_the_cells(along, count):
    windows = (np.r_[0:4, 9:12, 20:22], np.arange(5), np.r_[1:3, 5:7, 8:9, 30:33], np.r_[0:2, 7:9])
    indices = tuple(np.random.default_rng(axis).choice(picks, 500) for axis, picks in enumerate(windows))
    portions = Portions.of(windows, indices, along)
    assert portions.count == len(set(portions.numbers)) == count
    parts = [np.array(portions.query(indices, portion).indices) for portion in range(count)]
    np.testing.assert_array_equal(portions.gathered(parts), indices)


@pytest.mark.parametrize(("cells", "count"), [([], 1), ([21, 20], 1), ([20, 1], 2)])
def test_a_window_without_cells_gets_no_task(cells, count):
    portions = Portions.of((np.r_[0:4, 9:12, 20:22],), (np.array(cells, int),), along=(0,))
    assert portions.count == count
    assert set(portions.numbers) <= set(range(count))
