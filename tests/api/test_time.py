"""Absent, unsorted and irregular times, and gaps that are to stay empty."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import observe, smooth, with_outages

import kpdask
from kpdask.io.source import Labels
from kpdask.job.timeline import on_regular_grid, timeline_of

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning")

QUICK = {"method": "paper", "rank": 1, "terms": 1, "folds": 2}


def labels_of(times):
    return Labels("x", ("time",), (len(times),), np.dtype("f8"), xr.Dataset(coords={"time": times}))


def berlin(start, periods, freq):
    return pd.date_range(start, periods=periods, freq=freq, tz="Europe/Berlin")


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-01-01", periods=60, freq="10min"),
        pd.date_range("2019-01-01", periods=60, freq="MS"),
        pd.date_range("2019-01-31", periods=60, freq="ME"),
        pd.date_range("1950-01-01", periods=60, freq="YS"),
        xr.date_range("2001-01-01", periods=60, freq="MS", calendar="noleap", use_cftime=True),
        np.arange(1960, 2020),
    ],
    ids=["minutes", "months", "month ends", "years", "no leap years", "numbers"],
)
@pytest.mark.parametrize("order", ["rising", "reversed", "shuffled"])
def test_absent_steps_are_found_and_put_back(times, order):
    kept = np.delete(np.arange(60), [1, 13, 14, 15, *range(30, 44)])
    kept = {"rising": kept, "reversed": kept[::-1], "shuffled": np.random.default_rng(0).permutation(kept)}[order]
    labels = labels_of(times[kept])
    timeline = timeline_of(labels)
    np.testing.assert_array_equal(timeline.axes.steps, kept)
    assert not timeline.warnings
    np.testing.assert_array_equal(on_regular_grid(labels, timeline).coords["time"], times)


@pytest.mark.parametrize(
    "times",
    [
        berlin("2024-03-01", 300, "D").tz_convert(None),
        berlin("2024-03-20", 12000, "30min").tz_localize(None),
        berlin("2024-10-20", 400, "h").tz_localize(None),
        berlin("2024-10-20", 400, "h").tz_localize(None)[::-1],
    ],
    ids=["local midnights", "both changes", "the repeated hour", "newest first"],
)
def test_clock_changes_are_no_irregularity(times):
    timeline = timeline_of(labels_of(times))
    steps = np.arange(len(times)) if timeline.axes.steps is None else timeline.axes.steps
    assert set(np.diff(steps)) == {1 if times[0] < times[-1] else -1}
    assert not timeline.warnings


def test_repeated_times_draw_a_warning_and_cannot_be_made_regular():
    labels = labels_of(pd.date_range("2024-01-01", periods=30)[[*range(10), 9, *range(10, 30)]])
    assert "1 values of time repeat" in timeline_of(labels).warnings[0]
    with pytest.raises(kpdask.OptionError, match="repeats 2024-01-10"):
        on_regular_grid(labels, timeline_of(labels))


def test_irregular_times_are_used_as_times_and_cannot_be_made_regular(tmp_path):
    rng = np.random.default_rng(0)
    hours = np.cumsum(rng.exponential(5, 600))
    truth = np.sin(hours / 30) + 0.005 * rng.normal(size=600)
    times = np.datetime64("2024-01-01") + (3600 * hours).astype("m8[s]")
    series = xr.DataArray(np.where(np.arange(600) % 5 == 2, np.nan, truth), {"time": times}, name="level")
    line = series.interpolate_na("time").values
    fitted = kpdask.complete(series[:400], tmp_path / "out.zarr", effort="low")["level"]
    # Backwards, so that the model must follow the dates.
    later = kpdask.fill(series[:399:-1], model=tmp_path / "out.zarr")[::-1]
    assert np.std(fitted - truth[:400]) < 1.2 * np.std((line - truth)[:400])
    assert np.std(later - truth[400:]) < 1.2 * np.std((line - truth)[400:])
    with pytest.raises(kpdask.OptionError, match="irregular"):
        kpdask.complete(series, regular=True)


@pytest.fixture(scope="module")
def series():
    times = pd.date_range("2024-01-01", periods=960, freq="h")
    truth = np.random.default_rng(0).normal(size=24)[np.arange(960) % 24] + smooth((960,), 40)
    kept = np.flatnonzero(np.random.default_rng(1).random(960) < 0.85)
    kept = np.random.default_rng(2).permutation(np.union1d(kept, [0, 959]))
    given = xr.DataArray(with_outages(truth), {"time": times}, name="level")[kept]
    return truth, kept, given, kpdask.fit(given)


def test_one_shuffled_series_with_absent_rows_keeps_its_cycle(series, tmp_path):
    truth, kept, given, model = series
    result = model.complete()
    np.testing.assert_array_equal(result["time"], given["time"])
    assert np.abs(result["level"] - truth[kept]).max() < 0.2
    model.save(tmp_path / "model.zarr")
    np.testing.assert_allclose(
        kpdask.load_model(tmp_path / "model.zarr").complete(given)["level"], result["level"], atol=1e-4
    )


@pytest.mark.parametrize("refit", [False, True])
def test_regular_puts_the_absent_rows_into_the_output(series, refit, tmp_path):
    truth, kept, given, model = series
    result = (
        kpdask.complete(given, tmp_path / "out.zarr", regular=True, block=24)
        if refit
        else model.complete(given, regular=True)
    )
    assert result.indexes["time"].equals(pd.date_range("2024-01-01", periods=960, freq="h"))
    assert np.abs(result["level"] - truth).max() < 0.2
    np.testing.assert_array_equal(result["level"].where(result["level_flag"] == 0)[kept], given)


def test_max_gap_counts_absent_steps_too():
    values = np.outer(np.arange(40.0) + 1, [1, 2, 3])
    values[[3, 4, 5], 0] = values[[10, 11, 12, 13], 1] = values[[19, 23], 2] = values[36:, 0] = np.nan
    kept = np.delete(np.arange(40), [20, 21, 22])
    table = xr.DataArray(values, {"sensor": [1, 2, 3], "time": np.arange(40)}, ("time", "sensor"))[kept].T
    result = kpdask.complete(table, max_gap=3, std=True, **QUICK)
    left = result["data_flag"] == 4
    assert [list(left["time"][each].values) for each in left] == [[36, 37, 38, 39], [10, 11, 12, 13], [19, 23]]
    np.testing.assert_array_equal(result["data"].isnull(), left)
    np.testing.assert_array_equal(result["data_std"].isnull(), left)


def test_land_draws_a_warning_whose_advice_leaves_it_empty():
    cube = observe(smooth((12, 14, 16), 2), 0.8)
    cube[:, :4, :5] = np.nan
    with pytest.warns(kpdask.KpdaskWarning, match=r"About 8\.9% of the places are never observed.*--max-gap 11"):
        kpdask.complete(cube, **QUICK)
    result = kpdask.complete(cube, max_gap=11, **QUICK)
    np.testing.assert_array_equal(result["data"].isnull(), np.broadcast_to(np.isnan(cube).all(axis=0), cube.shape))
    assert "never observed" not in result.attrs["kpdask_warnings"]


def test_the_stated_error_is_that_of_the_rows_that_are_written():
    truth = smooth((1200,), 12)
    is_written = np.arange(1200) % 200 < 140
    series = pd.Series(observe(truth, 0.9, noise=0.02), pd.date_range("2024", periods=1200, freq="h"), name="x")
    result = kpdask.complete(series[is_written], effort="low")
    assert result.attrs["kpdask_heldout_rmse"] < 0.05
