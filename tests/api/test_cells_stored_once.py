"""A result's model reads the observed cells from the result's own variables, where these hold them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from synthetic import rough, under_clouds, weather, with_outages

import kpdask

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning")

CLOUDY = under_clouds(np.cumsum([rough((60, 64), day) for day in range(6)], axis=0))
GAPS = np.isnan(CLOUDY)


@pytest.mark.parametrize("option", ["std", "denoise", "model_only"])
def test_the_model_has_a_copy_only_if_nothing_else_does(option, tmp_path):
    kpdask.complete(CLOUDY, output := tmp_path / "out.zarr", effort="low", **{option: True})
    assert ("model/pieces/values" in zarr.open_group(output, mode="r")) == (option != "std")
    expected = kpdask.complete(CLOUDY, effort="low")["data"].values[GAPS]
    np.testing.assert_allclose(kpdask.load_model(output).predict(np.argwhere(GAPS))["data"], expected, atol=1e-4)


def test_a_model_that_is_saved_again_stands_alone(tmp_path):
    sea = np.broadcast_to(np.arange(64) > 5, CLOUDY.shape)
    filled = kpdask.complete(CLOUDY, tmp_path / "out.zarr", effort="low", mask=sea, clip=(-1, 1)).load()
    kpdask.load_model(tmp_path / "out.zarr").save(tmp_path / "model.zarr")
    (tmp_path / "out.zarr").rename(tmp_path / "moved")
    xr.testing.assert_allclose(kpdask.load_model(tmp_path / "model.zarr").complete(clip=(-1, 1)), filled, atol=1e-4)


def test_several_variables_are_read_side_by_side(tmp_path):
    given, times = with_outages(weather()) * [1, 10, 100, 1, 1], pd.date_range("2020", periods=600, freq="h")
    dataset = xr.Dataset({name: ("time", given[:, at]) for at, name in enumerate("abcde")}, {"time": times})
    filled = kpdask.complete(dataset, tmp_path / "out.zarr", var=list("abcde"), effort="low")
    assert "model/pieces/values" not in zarr.open_group(tmp_path / "out.zarr", mode="r")
    xr.testing.assert_allclose(kpdask.load_model(tmp_path / "out.zarr").complete(), filled, atol=1e-3)


@pytest.mark.parametrize("name", ["data", "data_flag"])
def test_a_lost_chunk_is_not_taken_for_gaps(name, tmp_path):
    kpdask.complete(CLOUDY, output := tmp_path / "out.zarr", effort="low")
    (output / name / "c/0/0/0").unlink()
    with pytest.raises(kpdask.InputError, match=f"{name}/c/0/0/0"):
        kpdask.load_model(output).predict([[0, 0, 0]])
