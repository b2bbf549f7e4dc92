"""Whole jobs with --using. One fit to a cube and one to a table serve them all."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import kpdask

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning")

SHAPE = (20, 16, 18)
FITTED_STEPS = 18


def field(rng, shape, width):
    values = gaussian_filter(rng.normal(size=shape), width, mode="wrap")
    return values / values.std()


def rmse(filled, truth, is_gap):
    return np.sqrt(np.mean((np.asarray(filled) - truth)[is_gap] ** 2))


@pytest.fixture(scope="module")
def cube():
    """A rough map, a field whose effect bends, a series that says nothing, and a place that is never observed."""
    rng = np.random.default_rng(0)
    height = 1000 + 400 * rng.normal(size=SHAPE[1:])
    wind = 1e-6 * rng.normal(size=SHAPE)
    truth = 15 - 0.0065 * height + np.abs(1e6 * wind) + 0.3 * field(rng, SHAPE, (1, 5, 5))
    is_gap = field(rng, SHAPE, (0, 1, 1)) > 0.8
    is_gap[:, 4:7, 4:7] = True
    variables = {
        "air": (("time", "y", "x"), np.where(is_gap, np.nan, truth)),
        "height": (("x", "y"), height.T, {"units": "m"}),
        "wind": (("time", "y", "x"), wind),
        "noise": ("time", rng.normal(size=SHAPE[0])),
    }
    return xr.Dataset(variables, {"time": pd.date_range("2020", periods=SHAPE[0])}), truth, is_gap


@pytest.fixture(scope="module")
def store(cube, tmp_path_factory):
    path = tmp_path_factory.mktemp("predictors") / "air.zarr"
    fitted = cube[0].isel(time=slice(FITTED_STEPS))
    kpdask.complete(fitted, path, using=["height", "wind", "noise"], effort="low", std=True)
    return path


def test_predictors_explain_what_no_neighbour_could(cube, store):
    data, truth, is_gap = cube
    result = xr.open_zarr(store).load()
    truth = truth[:FITTED_STEPS]
    is_gap = is_gap[:FITTED_STEPS]
    # Without them, the wind alone would leave 0.6.
    assert rmse(result["air"], truth, is_gap) < 0.1
    assert 0.8 < np.mean((np.abs(result["air"].values - truth) < 1.645 * result["air_std"].values)[is_gap]) < 0.99
    xr.testing.assert_identical(result["height"].variable, data["height"].variable)

    model = kpdask.load_model(store)
    height, wind, noise = model.summary["predictors"]
    assert (height["used"], wind["used"], noise["used"]) == (True, True, False)
    assert wind["gain"] > 0.7
    assert f"wind took {wind['gain']:.0%} off the held-out RMSE; noise gained nothing" in repr(model)
    # These are the errors of plain fills of the data, and not of what the trend leaves.
    assert model.summary["heldout_linear_rmse"] > 0.6
    assert model.summary["heldout_mean_rmse"] > 2


def test_a_model_holds_what_it_needs_for_its_own_data(cube, store):
    is_gap = cube[2][:FITTED_STEPS]
    result = xr.open_zarr(store).load()
    model = pickle.loads(pickle.dumps(kpdask.load_model(store)))
    predicted = model.predict(np.argwhere(is_gap), std=True)
    for name in ("air", "air_std"):
        np.testing.assert_allclose(predicted[name], result[name].values[is_gap], rtol=1e-3)
    np.testing.assert_allclose(model.complete()["air"], result["air"], rtol=1e-4)


def test_a_model_asks_for_its_predictors_again(cube, store):
    new = cube[0].isel(time=slice(FITTED_STEPS, None))
    model = kpdask.load_model(store)
    for ask in (model.complete, lambda data: kpdask.fill(data, model=store), lambda data: kpdask.update(store, data)):
        with pytest.raises(kpdask.InputError, match=r"fitted with --using wind, and the Dataset lacks it. Add wind"):
            ask(new.drop_vars("wind"))
    with pytest.raises(kpdask.OptionError, match="can use no other"):
        model.complete(new, using="wind")
    with pytest.raises(kpdask.InputError, match="height is in km"):
        model.complete(new.assign(height=(new["height"] / 1000).assign_attrs(units="km")))
    with pytest.raises(kpdask.InputError, match=r"height in .* has other values than the archive's"):
        kpdask.update(store, new.assign(height=new["height"].copy(data=new["height"].values + 1)))


def test_an_archive_keeps_its_predictors_as_it_grows(cube, store, tmp_path):
    data, truth, is_gap = cube
    archive = shutil.copytree(store, tmp_path / "air.zarr")
    late = data.isel(time=slice(FITTED_STEPS, None))
    kpdask.update(archive, late.assign(wind=late["wind"].roll(x=1)))
    # The data are the same, and only the predictor is corrected.
    result = kpdask.update(archive, late)
    assert json.loads(result.attrs["kpdask_updates"])["last"]["replaced"] == 2
    np.testing.assert_array_equal(result["wind"], data["wind"])
    assert rmse(result["air"][FITTED_STEPS:], truth[FITTED_STEPS:], is_gap[FITTED_STEPS:]) < 0.15
    predicted = kpdask.load_model(archive).predict([[19, 5, 5]])
    assert predicted["air"].item() == pytest.approx(truth[19, 5, 5], abs=0.3)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    sun = field(rng, (900,), 1.5)
    truth = 2 * np.abs(sun) + field(rng, (900,), 20) + 0.05 * rng.normal(size=900)
    is_gap = field(rng, (900,), 3) > 0.9
    columns = {"flux": np.where(is_gap, np.nan, truth), "sun": np.where(field(rng, (900,), 3) > 1, np.nan, sun)}
    frame = pd.DataFrame({"time": pd.date_range("2020", periods=900, freq="h"), **columns})
    return frame.assign(walk=rng.normal(size=900).cumsum()), truth, is_gap


def test_a_gappy_column_informs_and_comes_back_as_it_was(table, monkeypatch):
    frame, truth, is_gap = table
    # As on a cluster, where all that tasks share must go through the work directory.
    monkeypatch.setattr("kpdask.engine.core.current_client", object)
    filled = kpdask.fill(frame, using=["sun", "walk"], effort="low", std=True, flags=True)
    assert list(filled) == [*frame, "flux_std", "flux_flag"]
    pd.testing.assert_frame_equal(filled[["sun", "walk"]], frame[["sun", "walk"]])
    is_told = is_gap & frame["sun"].notna().to_numpy()
    assert rmse(filled["flux"], truth, is_told) < 0.3
    # Where the predictor is absent too, the fill is worse, and says so.
    is_untold = is_gap & ~is_told
    assert filled["flux_std"][is_untold].mean() > 2 * filled["flux_std"][is_told].mean()
    assert np.mean((np.abs(filled["flux"] - truth) < 1.645 * filled["flux_std"])[is_untold]) > 0.75


def test_a_useless_predictor_changes_nothing(table):
    frame = table[0][["time", "flux", "walk"]]
    alone = kpdask.fill(frame, var="flux", effort="low")
    pd.testing.assert_frame_equal(kpdask.fill(frame, using="walk", effort="low"), alone, atol=1e-4)
