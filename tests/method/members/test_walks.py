"""Series that wander: they are fitted by their steps, and tested at their ends if they start late."""

import numpy as np
import pandas as pd
import pytest

import kpdask
from kpdask.geometry.axes import Axes
from kpdask.method.auto.holdout.survey import begin_training
from kpdask.method.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning", "error::RuntimeWarning")


def panel(rng, steps=60, count=90):
    common = 0.02 + 0.04 * rng.normal(size=(steps, 1))
    truth = rng.normal(3, 1, count) + np.cumsum(common + 0.02 * rng.normal(size=(steps, count)), axis=0)
    starts = np.where(np.arange(count) % 3 == 0, rng.integers(4, 20, count), 0)
    return truth, (np.arange(steps)[:, None] < starts) | (rng.random(truth.shape) < 0.03)


def rmse(estimate, truth, gaps, axis=None):
    return np.sqrt(np.sum(np.where(gaps, estimate - truth, 0) ** 2, axis) / np.sum(gaps, axis))


def test_late_starts_follow_the_common_steps_and_the_stated_error_is_theirs(tmp_path):
    truth, gaps = panel(np.random.default_rng(0))
    given = pd.DataFrame(np.where(gaps, np.nan, truth), pd.Index(range(1960, 2020), name="year"))
    result = kpdask.complete(given, tmp_path / "out.zarr", effort="low", std=True).load()
    filled = result["data"].values
    error = rmse(filled, truth, gaps)
    common = truth.mean(axis=1, keepdims=True)
    assert error < 1.1 * rmse((given - common).interpolate(limit_direction="both").values + common, truth, gaps)
    assert 0.7 < error / result.attrs["kpdask_heldout_rmse"] < 1.3
    assert 0.82 < np.mean((np.abs(filled - truth) < 1.645 * result["data_std"].values)[gaps]) < 0.98
    model = kpdask.load_model(tmp_path / "out.zarr")
    assert model.summary["members"][0]["kind"] == "walks"
    np.testing.assert_allclose(model.predict(np.argwhere(gaps))["data"], filled[gaps], atol=1e-4)


@pytest.mark.parametrize("inside", [False, True])
def test_ends_are_held_out_as_often_as_they_are_gaps(staged, inside):
    truth, gaps = panel(np.random.default_rng(1))
    first = gaps.argmin(axis=0)
    with staged(np.where(gaps, np.nan, truth), tile_cells=1000) as (engine, cells):
        training, _ = begin_training(engine, cells, Settings(inside=inside), Axes(0, groups=(1,)), gaps.sum(axis=0))
    is_hidden = gaps.copy()
    is_hidden[training.held.indices] = True
    share = (is_hidden.argmin(axis=0) - first).sum() / len(training.held)
    assert share == pytest.approx(0 if inside else first.sum() / gaps.sum(), abs=0.2)


@pytest.mark.parametrize("seed", range(2))
def test_unrelated_random_walks_are_filled_as_well_as_by_a_line(seed):
    rng = np.random.default_rng(seed)
    truth = np.cumsum(rng.normal(size=(300, 12)), axis=0) * 10 ** rng.uniform(-1, 1, 12)
    gaps = np.repeat(rng.random((50, 12)) < 0.2, 6, axis=0)
    given = pd.DataFrame(np.where(gaps, np.nan, truth))
    line = given.interpolate(limit_direction="both").values
    filled = kpdask.fill(given, effort="low").values
    assert (rmse(filled, truth, gaps, 0) < 1.15 * rmse(line, truth, gaps, 0)).all()
