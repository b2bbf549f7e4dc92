"""Stores of every format version. They must keep opening: add fixtures for new versions, never replace these."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kpdask


@pytest.fixture(params=["paper", "auto"])
def store(request, tmp_path):
    archive = Path(__file__).parents[1] / "fixtures" / f"version1-{request.param}.zarr.zip"
    shutil.unpack_archive(archive, tmp_path / "result.zarr")
    return tmp_path / "result.zarr"


def test_the_model_predicts_what_was_written(store):
    result, model = xr.open_zarr(store).load(), kpdask.load_model(store)
    assert result.attrs["kpdask_format_version"] == 1
    predicted = model.predict(np.argwhere(np.ones(result["sst"].shape)), std=True)
    for name in ("sst", "sst_std"):
        np.testing.assert_allclose(predicted[name], result[name].values.ravel(), rtol=1e-4, atol=1e-4)


def test_labels_tables_and_factors_are_whole(store):
    result, model = xr.open_zarr(store), kpdask.load_model(store)
    assert result["sst"].attrs["units"] == "K"
    assert result["lat"].values[-1] == 45
    assert set(np.unique(result["sst_flag"])) == {0, 1, 3}
    assert model.summary["heldout_rmse"] < model.summary["heldout_mean_rmse"]
    assert model.selection.sizes["candidate"] > 0
    assert np.isfinite(model.validation["rmse"]).all()
    assert [list(term["B"].shape[1:]) for term in model.factors()] == [t["block"] for t in model.summary["terms"]]


def test_version_2_predicts_what_was_written(tmp_path):
    """It has several variables, an angle, a constant, a transform, spikes, and reversed times with absent steps."""
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures" / "version2-table.zarr.zip", tmp_path / "result.zarr")
    result, model = xr.open_zarr(tmp_path / "result.zarr").load(), kpdask.load_model(tmp_path / "result.zarr")
    assert result.attrs["kpdask_format_version"] == 2
    assert {member["kind"] for member in model.summary["members"]} == {"kronecker", "interpolation", "regression"}
    assert model.summary["preparation"] == {"separate_scales": True, "transforms": ["log"], "outliers": 2}
    predicted = model.predict({"time": result["time"].values}, std=True)
    assert len(predicted) == 10
    for name in predicted:
        np.testing.assert_allclose(predicted[name], result[name], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("neighbours", "neighbours"), ("patches", "neighbours"), ("cokriging", "cokriging"), ("folded", "folded")],
)
def test_version_2_models_that_read_the_results_own_cells(name, kind, tmp_path):
    archive = Path(__file__).parents[1] / "fixtures" / f"version2-{name}.zarr.zip"
    shutil.unpack_archive(archive, tmp_path / "result.zarr")
    result, model = xr.open_zarr(tmp_path / "result.zarr").load(), kpdask.load_model(tmp_path / "result.zarr")
    assert kind in {member["kind"] for member in model.summary["members"] if member["weight"] > 0.3}
    gaps = result["data_flag"].values == 1
    predicted = model.predict(np.argwhere(gaps), std=True)
    for field in ("data", "data_std"):
        np.testing.assert_allclose(predicted[field], result[field].values[gaps], rtol=1e-3, atol=1e-3)


def test_version_3_sums_of_the_linear_solver(tmp_path):
    archive = Path(__file__).parents[1] / "fixtures" / "version3-pursued.zarr.zip"
    shutil.unpack_archive(archive, tmp_path / "result.zarr")
    result = xr.open_zarr(tmp_path / "result.zarr").load()
    model = kpdask.load_model(tmp_path / "result.zarr")
    assert result.attrs["kpdask_format_version"] == 3
    assert model.summary["residual_score"] < 1.25
    gaps = result["data_flag"].values == 1
    predicted = model.predict(np.argwhere(gaps), std=True)
    solved_afresh = model.complete(np.where(gaps, np.nan, result["data"]))
    for field in ("data", "data_std"):
        np.testing.assert_allclose(predicted[field], result[field].values[gaps], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(solved_afresh["data"], result["data"], atol=0.02)


def test_version_3_ids_with_holes_and_a_pattern(tmp_path):
    """It is a model alone, of logarithms. The third point's column is an unused id."""
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures" / "version3-listed.zarr.zip", tmp_path / "result.zarr")
    model = kpdask.load_model(tmp_path / "result.zarr")
    assert model.summary["terms"][0]["evidence"] == "pattern"
    assert model.factors()[0].sizes["column_index"] == 120
    predicted = model.predict([[0, 15], [311, 2163], [5, 1], [151, 1453]], std=True)
    np.testing.assert_allclose(predicted["data"], [5.10019, 2.92194, 2.80984, 168.700], rtol=1e-4)
    np.testing.assert_allclose(predicted["data_std"], [4.28156, 2.94390, 7.92143, 546.706], rtol=1e-4)


def test_version_3_baseline(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures" / "version3-line.zarr.zip", tmp_path / "result.zarr")
    result = xr.open_zarr(tmp_path / "result.zarr").load()
    model = kpdask.load_model(tmp_path / "result.zarr")
    assert model.summary["members"][-1]["kind"] == "baseline"
    gaps = result["data_flag"].values == 1
    np.testing.assert_allclose(model.predict(np.argwhere(gaps))["data"], result["data"].values[gaps], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "kind", "rule"),
    [
        ("kinds", "interpolation", "cars + vans = total"),
        ("walks", "walks", "data >= 0"),
        ("symmetric", "remainder", "data is symmetric in row and column, with 0 on the diagonal"),
        ("mixture", "mixture", None),
        ("spiked", "neighbours", None),
    ],
)
def test_version_3_rules_and_members(name, kind, rule, tmp_path):
    """The first has uneven times, a stuck sensor, a named class, an angle that was found, a sum and a counter.

    The last has spikes that stay in their tiles, several windows, and a coarse level.
    """
    archive = Path(__file__).parents[1] / "fixtures" / f"version3-{name}.zarr.zip"
    shutil.unpack_archive(archive, tmp_path / "result.zarr")
    result = xr.open_zarr(tmp_path / "result.zarr").load()
    model = kpdask.load_model(tmp_path / "result.zarr")
    assert kind in {member["kind"] for member in model.summary["members"] if member["weight"] > 0.05}
    assert rule is None or rule in model.summary["rules"]
    gaps = result["data_flag"].values == 1
    predicted = model.predict(np.argwhere(gaps), std=True)
    for field in ("data", "data_std"):
        np.testing.assert_allclose(predicted[field], result[field].values[gaps], rtol=1e-3, atol=1e-3)


def test_version_3_predictors(tmp_path):
    """A noisy one with gaps, and classes. Both have curves and are columns too, and two steps are absent."""
    archive = Path(__file__).parents[1] / "fixtures" / "version3-predictors.zarr.zip"
    shutil.unpack_archive(archive, tmp_path / "result.zarr")
    result = xr.open_zarr(tmp_path / "result.zarr").load()
    model = kpdask.load_model(tmp_path / "result.zarr")
    assert [(each["name"], each["used"]) for each in model.summary["predictors"]] == [
        ("sun (W)", True),
        ("state", True),
    ]
    # The terms describe what the predictors leave, and most of the flux is theirs.
    assert model.factors()[0]["scale"][0] < 0.7 * result["data"][:, 0].std()
    gaps = result["data_flag"].values == 1
    predicted = model.predict(np.argwhere(gaps), std=True)
    for field in ("data", "data_std"):
        np.testing.assert_allclose(predicted[field], result[field].values[gaps], rtol=1e-3, atol=1e-3)


def test_version_3_draws_go_on_in_an_update(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures" / "version3-drawn.zarr.zip", tmp_path / "result.zarr")
    before = xr.open_zarr(tmp_path / "result.zarr")["data_draws"].values
    hours = pd.date_range("2024-01-09 08:00", periods=2, freq="h", name="time")
    new = pd.DataFrame({"air": [0.1, np.nan], "flow": [np.nan, 2.0], "rain": [np.nan, 0.0]}, hours)
    drawn = kpdask.update(tmp_path / "result.zarr", new)["data_draws"].values
    np.testing.assert_array_equal(drawn[:, :200], before)
    expected = [[-10.8501, 0.0044, -0.0799], [-9.3849, 0.0041, 0.0517], [-10.7269, 0.0, -0.0273]]
    np.testing.assert_allclose(drawn[:, 200:][:, new.isna()], expected, atol=2e-3)
