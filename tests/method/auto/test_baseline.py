"""A fill is never worse on held-out cells than the mean or a straight line, and long tails do not blow up."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

import kpdask
from kpdask.geometry.axes import Axes
from kpdask.method.auto.blend.held_out_errors import Misses, root_mean_square
from kpdask.method.auto.blend.plain_fills import winning_baseline
from kpdask.method.model.baseline import FITTED, LINE
from kpdask.method.model.preparation import LOGARITHM, Preparation

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning", "error::RuntimeWarning")


def misses_of(sizes, cells, rng):
    """`sizes` has a row each for the fill, the mean and the line."""
    columns = np.repeat(np.arange(len(cells)), cells)
    fill, mean, line = rng.normal(size=(3, len(columns))) * np.array(sizes)[:, columns]
    ones = np.ones(len(columns), int)
    return Misses(columns, np.array(cells, float), ones, fill, mean, line, -mean, columns >= 0, -ones, ones.cumsum())


def columns_prepared(separate):
    return replace(Preparation.plain(0, 1, 0), axes=Axes(0, groups=(1,)), separate=separate)


@pytest.mark.parametrize("separate", [False, True])
def test_no_plain_fill_is_left_with_a_smaller_error(separate):
    rng = np.random.default_rng(0)
    overruled = 0
    for _ in range(200):
        count = rng.integers(1, 6)
        misses = misses_of(rng.lognormal(size=(3, count)), rng.integers(1, 40, count), rng)
        baseline = winning_baseline(misses, columns_prepared(separate))
        least = min(root_mean_square(misses.mean), root_mean_square(misses.line))
        assert root_mean_square(misses.under(baseline).fill) <= least * 1.0001
        overruled += baseline is not None
    assert 50 < overruled < 190


def test_only_the_column_that_loses_changes_hands():
    misses = misses_of([[1000, 3, 1], [5000, 5, 5], [2000, 1, 2]], [100] * 3, np.random.default_rng(0))
    baseline = winning_baseline(misses, columns_prepared(separate=True))
    assert baseline.choice.tolist() == [FITTED, LINE, FITTED]
    assert baseline.std[1] == pytest.approx(1, rel=0.2)


def test_a_line_that_wins_is_written_stored_and_named(tmp_path):
    """A ramp is bent by logarithms, so no member can follow it as a line in the data's units does."""
    truth = np.clip(np.arange(900.0), 5, 895)
    given = np.where(np.arange(900) % 7 == 3, np.nan, truth)
    with pytest.warns(kpdask.KpdaskWarning, match="no fit did as well as linear interpolation"):
        result = kpdask.complete(given, tmp_path / "out.zarr", transform="log", effort="low")
    model = kpdask.load_model(tmp_path / "out.zarr")
    assert model.summary["members"][-1] == {"kind": "baseline", "label": "linear interpolation", "weight": 1.0}
    assert model.summary["heldout_rmse"] == pytest.approx(model.summary["heldout_linear_rmse"])
    gaps = np.flatnonzero(np.isnan(given))
    line = np.interp(gaps, np.flatnonzero(~np.isnan(given)), given[~np.isnan(given)])
    np.testing.assert_allclose(result["data"][gaps], line, rtol=1e-4)
    np.testing.assert_allclose(model.predict(gaps)["data"], line, rtol=1e-4)


def test_only_a_sure_estimate_goes_far_into_a_long_tail():
    logs = replace(Preparation.plain(0, 1, 0), form=np.array([LOGARITHM]), shift=np.zeros(1), tail=np.array([100.0]))
    values, _ = logs.back(np.zeros(4, int), np.log([5000, 5000, 10, 1e30]), np.array([1e-5, 4, 1, 0.16]))
    np.testing.assert_allclose(values[:3], [5000, 100, 10 * np.exp(0.5)], rtol=1e-3)
    assert values[3] < 1000


@pytest.mark.parametrize("seed", [1, 5])
def test_play_counts_beat_their_mean(seed):
    rng = np.random.default_rng(seed)
    liking = (
        rng.normal(size=(600, 1)) + rng.normal(size=150) + 0.6 * rng.normal(size=(600, 2)) @ rng.normal(size=(2, 150))
    )
    plays = np.ceil(np.exp(liking + rng.normal(-1, 0.6, liking.shape)))
    is_seen = rng.random(plays.shape) < 0.1
    filled = kpdask.complete(scipy.sparse.coo_array(np.where(is_seen, plays, 0)), effort="low")["data"].values
    assert filled.max() < 2 * plays.max()
    assert np.mean((filled - plays)[~is_seen] ** 2) < 0.9 * np.mean((plays[is_seen].mean() - plays)[~is_seen] ** 2)
