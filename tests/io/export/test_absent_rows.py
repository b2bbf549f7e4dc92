"""--regular puts absent time steps in, spelled as their neighbours are."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning")

KEPT = np.delete(np.arange(48), [5, 23, 24, 25])


@pytest.fixture
def fill(fill):
    return partial(fill, regular=True)


@pytest.mark.parametrize(
    ("header", "form", "order"),
    [
        ("time", "%FT%H:%M:%S+01:00", 1),
        ("Date,Time", "%d/%m/%Y,%H.%M", -1),
        ("start,end", "%Y%m%d%H00,%Y%m%d%H59", 1),
        ("year,month,day,hour", "%Y,%m,%d,%H", -1),
    ],
)
def test_rows_of_text(fill, weather, header, form, order):
    stamps = weather.index.strftime(form)
    lines = [f"{stamps[row]},ok,{weather['temp'].iloc[row]},{weather['rh'].iloc[row]}" for row in KEPT]
    Path("in.csv").write_text("\n".join([f"{header},note,temp,rh", *lines[::order]]))
    fill("in.csv", "out.csv", block=(6, 2), result="kept.zarr")
    back = np.array([line.rsplit(",", 3) for line in Path("out.csv").read_text().split("\n")[1:][::order]])
    assert_array_equal(back[:, 0], stamps)
    assert_array_equal(np.flatnonzero(back[:, 1] == "ok"), KEPT)
    assert_allclose(back[:, 2:].astype(float), xr.open_zarr("kept.zarr")["data"], atol=0.051)


def test_a_long_table_gains_rows_within_each_series(fill, weather):
    given = pd.concat({"Ridge": weather.iloc[KEPT], "Mill": weather[10:].drop(weather.index[30])}, names=["site"])
    given.to_csv("in.csv")
    given.assign(count=3).to_parquet("in.parquet")
    fill("in.csv", "out.csv")
    fill("in.parquet", "out.parquet", var=list(weather))
    expected = pd.concat({"Ridge": weather, "Mill": weather[10:]}).index
    for back in (pd.read_csv("out.csv", index_col=[0, 1], parse_dates=[1]), pd.read_parquet("out.parquet")):
        assert back.index.equals(expected)
        assert back[list(weather)].notna().all().all()
    assert back["count"].count() == len(given)


def test_objects_and_netcdf(fill, weather):
    zoned = weather.tz_localize("UTC").tz_convert("Europe/Berlin").assign(note="ok")
    back = fill(zoned.iloc[KEPT], block=(6, 3))
    assert back.index.equals(zoned.index)
    assert (back.dtypes.equals(zoned.dtypes), back.count().tolist()) == (True, [48, 48, 48, len(KEPT)])
    packed = {"temp": {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1}}
    weather.iloc[KEPT].to_xarray().assign(height=3).assign_attrs(title="mast").to_netcdf("in.nc", encoding=packed)
    fill("in.nc", "out.nc", block=(6, 3))
    dataset = xr.load_dataset("out.nc")
    assert (dataset.title, dataset["height"], dataset["temp"].encoding["dtype"]) == ("mast", 3, "i2")
    assert_array_equal(dataset["time"], weather.index)
    assert_allclose(dataset["temp"], back["temp"], atol=0.051)
