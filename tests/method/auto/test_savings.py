"""The work that a job leaves out: windows with only lone gaps, blocks that cannot catch up, and weak products."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from synthetic import kronecker, observe, rmse, rough, under_clouds

import kpdask
from kpdask.method import effort
from kpdask.method.auto.fit import fit_auto
from kpdask.method.members.kronecker import pursuit
from kpdask.method.members.neighbours.prior import NeighbourPrior
from kpdask.method.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning")

TRUTH = rough((16, 96, 128))
SPECKLED = observe(TRUTH, 0.99)


@pytest.fixture
def solved(monkeypatch):
    """The shapes of the boxes that are solved on the finest level, apart from validation."""
    monkeypatch.setitem(effort._LEVELS["low"], "window_cells", 30_000)
    shapes = []
    solve = NeighbourPrior._most_probable

    def noting(self, level, stack):
        if not level and not self.fold:
            shapes.append(stack.values.shape)
        return solve(self, level, stack)

    monkeypatch.setattr(NeighbourPrior, "_most_probable", noting)
    return shapes


def test_lone_gaps_need_no_window_and_are_filled_about_as_well(solved, monkeypatch, tmp_path):
    filled, gaps = kpdask.complete(SPECKLED, tmp_path / "out.zarr", effort="low", std=True), np.isnan(SPECKLED)
    assert not solved
    within = np.abs(filled["data"] - TRUTH).values[gaps] < 1.645 * filled["data_std"].values[gaps]
    assert 0.85 < within.mean() < 0.96
    predicted = kpdask.load_model(tmp_path / "out.zarr").predict(np.argwhere(gaps))
    np.testing.assert_allclose(predicted["data"], filled["data"].values[gaps], atol=1e-5)
    monkeypatch.setattr("kpdask.method.members.neighbours.fit._NEARLY_WHOLE", 1.0)
    by_windows = kpdask.complete(SPECKLED, effort="low")
    assert len(solved) > 8
    assert rmse(filled["data"], TRUTH, gaps) < 1.05 * rmse(by_windows["data"], TRUTH, gaps)


def test_a_hole_among_lone_gaps_gets_its_window(solved, monkeypatch):
    monkeypatch.setattr("kpdask.job.new_data.retest", lambda *_: None)
    model, given, hole = kpdask.fit(SPECKLED, effort="low"), SPECKLED.copy(), np.s_[2:4, 4:20, 4:20]
    given[hole] = np.nan
    filled = model.complete(given)["data"]
    assert 0 < len(solved) <= 4
    assert rmse(filled, TRUTH, hole) < 0.6 * rmse(0, TRUTH, hole)


def test_denoising_solves_every_window_and_fills_alike(solved):
    model, gaps = kpdask.fit(SPECKLED, effort="low"), np.isnan(SPECKLED)
    plain, denoised = (model.complete(denoise=denoise)["data"].values for denoise in (False, True))
    assert len(solved) > 8
    np.testing.assert_allclose(denoised[gaps], plain[gaps], atol=1e-5)
    assert rmse(denoised, TRUTH, ~gaps) < 0.2


def test_each_window_is_solved_once_for_a_result_and_never_for_a_model_alone(solved, tmp_path):
    cloudy = xr.DataArray(under_clouds(TRUTH), dims=("time", "y", "x"))
    kpdask.complete(cloudy, tmp_path / "model.zarr", effort="low", model_only=True)
    assert not solved
    model = kpdask.load_model(tmp_path / "model.zarr")
    plain = model.complete()["data"].values
    windows = len(solved)
    with_std = model.complete(std=True)
    assert len(solved) == 2 * windows > 16
    np.testing.assert_array_equal(with_std["data"], plain)


def test_the_search_ends_early_only_if_blocks_are_far_behind(monkeypatch):
    cloudy = xr.DataArray(under_clouds(TRUTH), dims=("time", "y", "x"))
    early = kpdask.fit(cloudy, effort="low")
    product = kpdask.fit(observe(kronecker(cloudy.shape, (2, 6, 8)), 0.5, 0.1), effort="low")
    assert product.summary["heldout_rmse"] < 0.12
    monkeypatch.setitem(effort._LEVELS["low"], "hopeless_lag", 1e9)
    whole = kpdask.fit(cloudy, effort="low")
    assert 2 * early.validation.sizes["trial"] < whole.validation.sizes["trial"]
    assert early.summary["heldout_rmse"] < 1.03 * whole.summary["heldout_rmse"]


@pytest.mark.parametrize(("second", "fitted"), [(0.0, 1), (0.2, 2)])
def test_a_further_product_is_fitted_only_if_it_stands_out_from_the_noise(staged, monkeypatch, second, fitted):
    shape = (1024, 1024)
    blocks = ((8, 16), (16, 4))
    grown = []
    grow = pursuit.grow

    def noting(training, terms, finding, *how):
        grown.append(finding.matrix.configuration.block)
        return grow(training, terms, finding, *how)

    monkeypatch.setattr(pursuit, "grow", noting)
    truth = kronecker(shape, blocks[0]) + second * kronecker(shape, blocks[1], seed=1)
    with staged(observe(truth, 0.8, noise=0.5)) as (engine, cells):
        work = replace(effort.effort_for((10**5, 10**5)), local_rounds=0)
        fit_auto(engine, cells, Settings(blocks=blocks, work=work))
    assert grown == list(blocks[:fitted])
