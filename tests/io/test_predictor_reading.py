"""What --using makes of an input, before anything is fitted."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kpdask
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.job.dry_run import plan_fill
from kpdask.job.filling import FillJob
from kpdask.job.options import FillOptions


@pytest.fixture
def cube():
    rng = np.random.default_rng(0)
    air = rng.normal(size=(4, 3, 5))
    air[0, 0, 0] = np.nan
    variables = {
        "air": (("time", "y", "x"), air),
        "height": (("x", "level", "y"), rng.normal(size=(5, 1, 3)), {"units": "m"}),
        "index": ("time", [1, 2, -99, 4], {"missing_value": -99}),
        "name": ("y", ["a", "b", "c"]),
        "profile": ("depth", [1.0, 2.0]),
    }
    return xr.Dataset(variables, {"time": pd.date_range("2020", periods=4), "y": [10, 20, 30]})


@pytest.fixture
def table():
    columns = {"a": [1.5, np.nan, 2.5, 4.1], "sun": [0.5, 7.25, np.nan, 3.0], "b": [9.1, 8.2, 7.7, 1.3], "note": "ok"}
    return pd.DataFrame({"time": pd.date_range("2020", periods=4), **columns})


@pytest.mark.parametrize("form", ["object", "nc", "zarr"])
def test_variables_are_decoded_and_become_coordinates(cube, form, tmp_path):
    source = cube.drop_vars("name")
    if form != "object":
        source = tmp_path / f"cube.{form}"
        write = cube.drop_vars("name").to_netcdf if form == "nc" else cube.drop_vars("name").to_zarr
        write(source, **({"consolidated": False} if form == "zarr" else {}))
    opened = open_source(source, ReadOptions(using=["height", "index", "y"]))
    assert (opened.labels.name, list(opened.predictors)) == ("air", ["height", "index", "y"])
    xr.testing.assert_identical(opened.labels.coords["height"].variable, cube["height"].variable.squeeze())
    np.testing.assert_array_equal(opened.labels.coords["index"], [1, 2, np.nan, 4])
    assert opened.labels.coords.indexes["y"].tolist() == [10, 20, 30]


def test_a_coordinate_of_a_data_array_serves_and_is_in_the_fingerprint(cube):
    air = cube["air"].assign_coords(height=cube["height"].squeeze())
    first, same, other = (
        open_source(each, ReadOptions(using="height")).fingerprint()
        for each in (air, air.copy(), air.assign_coords(height=air["height"] + 1))
    )
    assert first == same != other


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"using": "absent"}, "'absent', which the Dataset does not have. It holds: air"),
        ({"using": "name"}, "holds text or times"),
        ({"using": "time"}, "holds text or times"),
        ({"using": "profile"}, r"lies on \(depth\), and air on \(time, y, x\)"),
        ({"using": "air", "var": "air"}, "never filled"),
        ({"using": np.ones((3, 5))}, "names of variables or columns, not a ndarray"),
        ({"using": "height", "method": "paper"}, "goes with the default method"),
    ],
)
def test_refusals(cube, keywords, message):
    with pytest.raises(kpdask.KpdaskError, match=message):
        kpdask.fill(cube, **keywords)


def test_something_must_be_left_to_fill(cube, table):
    for source, name in ((cube[["air"]], "air"), (cube["air"], "air"), (table[["time", "a"]], "a")):
        with pytest.raises(kpdask.OptionError, match="nothing to fill beside"):
            kpdask.fill(source, using=name)


def test_each_grid_gets_the_predictors_that_lie_on_it(cube):
    cube["river"] = ("time", [1.5, np.nan, 2.5, 3.1])
    job = FillJob.of(cube, FillOptions(using=["height", "index"]))
    found = {grid.keys: tuple(grid.source.predictors) for grid in job.grids if grid.needs_fit}
    assert found == {("air",): ("height", "index"), ("river",): ("index",)}


@pytest.mark.parametrize("is_file", [False, True])
def test_a_column_is_no_value(table, is_file, tmp_path):
    table.to_csv(tmp_path / "table.csv", index=False)
    source = tmp_path / "table.csv" if is_file else table
    labels = open_source(source, ReadOptions(using="sun")).labels
    assert labels.coords["column"].values.tolist() == ["a", "b"]
    np.testing.assert_array_equal(labels.coords["sun"], table["sun"])
    run = plan_fill(source, tmp_path / "filled.csv", FillOptions(using="sun"))
    assert [column["role"] for column in run["columns"]] == ["time", "value", "predictor", "value", "not data"]
    with pytest.raises(kpdask.InputError, match="holds text"):
        open_source(source, ReadOptions(using="note"))


def test_a_coordinate_gets_a_name_that_a_store_can_hold(table):
    opened = open_source(table.rename(columns={"sun": "sun (W/m2)"}), ReadOptions(using="sun (W/m2)"))
    assert opened.predictors == {"sun_(W_m2)": "sun (W/m2)"}
    np.testing.assert_array_equal(opened.labels.coords["sun_(W_m2)"], table["sun"])


def test_a_long_table_has_gaps_where_it_has_no_row(cube):
    cube["rain"] = cube["air"].fillna(0) ** 2
    rows = cube[["air", "rain"]].isel(x=0).to_dataframe().reset_index().drop(index=5)
    opened = open_source(rows, ReadOptions(using="rain", index=["time", "y"]))
    expected = cube["rain"].values[..., 0].copy()
    expected[1, 2] = np.nan
    assert opened.labels.name == "air"
    np.testing.assert_array_equal(opened.labels.coords["rain"], expected)
