"""Spikes, skew, signs, ranges and angles."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import column_errors, kronecker, observe, relative_error, smooth, weather, with_outages

import kpdask

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning", "error::RuntimeWarning")


def preparation_of(result):
    return json.loads(result.attrs["kpdask_preparation"])


@pytest.mark.parametrize("size", [2.5, 1e4], ids=["within the range", "wild"])
def test_spikes_are_reported_kept_and_left_out_of_the_fit(size, tmp_path):
    truth = smooth((70, 64), 5)
    given = observe(truth, 0.7, noise=0.02)
    spiked = (np.random.default_rng(1).random(truth.shape) < 0.01) & ~np.isnan(given)
    given[spiked] -= size * np.sign(truth[spiked])
    with pytest.warns(kpdask.KpdaskWarning, match=r"look like spikes.*--keep-outliers"):
        result = kpdask.complete(given, tmp_path / "out.zarr", block=(8, 8))
    gaps = np.isnan(given)
    assert relative_error(result["data"].values[gaps], truth[gaps]) < 5e-4
    np.testing.assert_array_equal(result["data"].values[spiked], given[spiked])
    listed = xr.open_zarr(tmp_path / "out.zarr", group="outliers")["index"].values
    assert spiked[tuple(listed.T)].all()
    assert preparation_of(result)["outliers"] == len(listed) >= 0.9 * spiked.sum()
    predicted = kpdask.load_model(tmp_path / "out.zarr").predict(np.argwhere(gaps))["data"]
    np.testing.assert_allclose(predicted, result["data"].values[gaps], atol=1e-5)
    assert preparation_of(kpdask.complete(given, block=(8, 8), keep_outliers=True))["outliers"] == 0


def test_a_storm_that_several_gauges_see_is_no_spike():
    truth = weather(500) * 0.2
    storms = np.arange(20, 500, 60)
    truth[storms] += np.random.default_rng(0).uniform(10, 20, (len(storms), 1))
    given = with_outages(truth, noise=0.02)
    given[storms] = truth[storms]
    given[storms[2], 1] = np.nan
    result = kpdask.complete(given, block=(1, 5))
    assert preparation_of(result)["outliers"] == 0
    assert result["data"].values[storms[2], 1] == pytest.approx(truth[storms[2], 1], rel=0.1)


def test_lone_large_values_that_the_model_foresees_are_no_spikes():
    rng = np.random.default_rng(0)
    pattern = rng.normal(size=(8, 8))
    pattern[3, 4] = 60
    truth = np.kron(rng.normal(size=(12, 12)), pattern)
    result = kpdask.complete(observe(truth, 0.7, noise=0.05), block=(8, 8))
    assert preparation_of(result)["outliers"] == 0
    assert relative_error(result["data"], truth) < 1e-3


def test_a_steep_ridge_in_a_smooth_field_is_no_spike():
    rows, columns = np.indices((90, 90))
    truth = 0.2 * smooth((90, 90), 8) + 5 * np.exp(
        -((rows - 40 - 5 * np.sin(columns / 15)) ** 2) / 4 - ((columns - 45) / 15) ** 2
    )
    assert preparation_of(kpdask.complete(observe(truth, 0.25), block=(8, 8)))["outliers"] == 0


def test_a_peak_at_the_same_hour_of_each_day_is_not_flattened():
    truth = smooth((2400,), 30) + 15 * (np.arange(2400) % 24 == 8)
    given = observe(truth, 0.8, noise=0.05)
    result = kpdask.complete(given)
    assert preparation_of(result)["outliers"] == 0
    assert np.abs(result["data"] - truth).max() < 0.5


def test_log_normal_data_are_fitted_as_logarithms_without_bias():
    rng, logs = np.random.default_rng(0), 1.5 * smooth((80, 80), 4)
    full = np.exp(logs + 0.5 * rng.normal(size=logs.shape))
    gaps = rng.random(logs.shape) < 0.5
    result = kpdask.complete(np.where(gaps, np.nan, full), block=(8, 8), std=True)
    filled = result["data"].values
    assert preparation_of(result)["transforms"] == ["log"]
    # The median would be 12% short of the mean.
    assert np.mean(full[gaps] / filled[gaps]) == pytest.approx(1, abs=0.05)
    assert 0.86 < np.mean((np.abs(filled - full) < 1.645 * result["data_std"].values)[gaps]) < 0.95


@pytest.mark.parametrize(("transform", "expected"), [("none", []), ("sqrt", ["sqrt"]), ("log", ["log"])])
def test_a_transform_may_be_named_and_amounts_stay_non_negative(transform, expected):
    truth = np.maximum(kronecker((40, 48), (4, 6), rank=2), 0) ** 2
    result = kpdask.complete(observe(truth, 0.7), block=(4, 6), transform=transform)
    assert preparation_of(result)["transforms"] == expected
    assert result["data"].min() == 0


def test_impossible_transforms_are_refused():
    with pytest.raises(kpdask.OptionError, match="not negative"):
        kpdask.complete(observe(smooth((20, 20), 2), 0.8), transform="log")
    with pytest.raises(kpdask.OptionError, match="default method"):
        kpdask.complete(np.ones((4, 4)), transform="log", method="paper")


def test_fills_keep_to_a_declared_range_unless_clip_says_otherwise():
    truth = np.minimum(95 + 10 * smooth((50, 50), 3), 100)
    array = xr.DataArray(observe(truth, 0.4), attrs={"valid_range": [0.0, 100.0]})
    model = kpdask.fit(array, block=(8, 8))
    assert model.complete()["data"].max() == 100
    assert model.complete(clip=(None, 200))["data"].max() > 100


@pytest.mark.parametrize("alone", [False, True])
def test_an_angle_crosses_north(alone):
    signals = weather(500)
    truth = (40 * signals[:, 3]) % 360
    given = pd.DataFrame(with_outages(signals), columns=[*"abc", "wind", "e"])
    given["wind"] = (40 * given["wind"]) % 360
    source = xr.DataArray(given["wind"].values, name="wind") if alone else given
    result = kpdask.complete(source, angle="wind", std=True)
    filled, std = (
        result[name].values if alone else result[name.replace("wind", "data")].values[:, 3]
        for name in ("wind", "wind_std")
    )
    assert ((filled >= 0) & (filled <= 360)).all()
    error = column_errors((filled - truth + 180) % 360 - 180, 0, given["wind"].values)
    assert error < 2.5
    assert 0.7 < std[given["wind"].isna()].mean() < 4
    stated = next(each for each in json.loads(result.attrs["kpdask_columns"]) if each["name"] == "wind")
    assert 0.8 < stated["rmse"] < 4
