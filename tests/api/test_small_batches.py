"""A model fills a batch that is too small to show its own roles, and a name does not change a fill."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.csv
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import kpdask
from kpdask.io.fitted_names import FittedNames
from kpdask.io.opening import open_input
from kpdask.io.options import ReadOptions
from kpdask.job.filling import FillJob
from kpdask.job.named_columns import find_columns_named, named_axis
from kpdask.job.options import FillOptions

TRUTH = pd.DataFrame(np.outer(np.random.default_rng(0).uniform(1, 9, 40), [1, 20, 0.001]), columns=["a", "b", "m/s"])
ONE_ROW = TRUTH[:1].round(2).assign(**{"m/s": np.nan})
QUICK = {"method": "paper", "block": (1, 3), "rank": 1, "folds": 2}


@pytest.fixture(scope="module")
def model():
    return kpdask.fit(TRUTH, **QUICK)


def as_csv(table):
    return table.to_csv(index=False).encode()


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table.assign(**{"m/s": None}),
        lambda table: pyarrow.csv.read_csv(io.BytesIO(as_csv(table))),
        lambda table: pl.read_csv(as_csv(table)),
        lambda table: dd.from_pandas(table.astype({"m/s": "string"}), 1),
    ],
    ids=["objects", "Arrow's nulls", "polars' text", "dask's text"],
)
def test_an_empty_column_of_any_type_comes_back_as_floats(model, convert):
    filled = np.asarray(kpdask.fill(convert(ONE_ROW), model=model)["m/s"])
    assert filled.dtype == float
    assert_allclose(filled, TRUTH["m/s"][:1], rtol=0.01)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_file_of_one_row_is_filled_with_enough_digits(model, suffix, tmp_path):
    given = tmp_path / f"in.{suffix}"
    getattr(ONE_ROW.assign(**{"m/s": None}), f"to_{suffix}")(given, index=False)
    kpdask.fill(given, tmp_path / f"out.{suffix}", model=model)
    assert_allclose(getattr(pd, f"read_{suffix}")(tmp_path / f"out.{suffix}"), TRUTH[:1], rtol=0.01)


def test_a_dataset_has_the_models_variables_filled_in_any_order_and_no_others():
    model = kpdask.fit(TRUTH.to_xarray(), var=list(TRUTH), **QUICK)
    batch = TRUTH[:5].assign(other=[1, 2, np.nan, 4, 5], **{"m/s": np.nan}).iloc[:, ::-1].to_xarray()
    with pytest.warns(kpdask.KpdaskWarning, match="left as they are: other"):
        filled = kpdask.fill(batch, model=model)
    assert_allclose(filled["m/s"], TRUTH["m/s"][:5], rtol=0.01)
    assert filled["other"].isnull().sum() == 1


def test_one_row_of_a_long_table_keeps_its_axes():
    row = pd.DataFrame({"time": pd.to_datetime(["2024-01-01"]), "site": "u", "a": 1.5, "b": np.nan})
    fitted = FittedNames(("a", "b"), ("time", "site"))
    assert open_input(row, ReadOptions(), filling=True, fitted=fitted).content.labels.shape == (1, 1, 2)


@pytest.mark.parametrize("kind", [pd.DataFrame, lambda columns: xr.Dataset(pd.DataFrame(columns))])
@pytest.mark.parametrize("name", ["m3/s", "/a", "a b", 7, "flag", "b_flag", "air_quality", "id", "sst_masked", "温度"])
def test_measurements_are_filled_together_under_any_name(kind, name):
    gappy = TRUTH["a"].mask(TRUTH.index == 3)
    (grid,) = FillJob.of(kind({name: gappy, "b": 2 * gappy}), FillOptions()).grids
    assert grid.source.labels.shape == (40, 2)
    assert find_columns_named("--clip", [str(name)], grid.source.labels) == (1, [0])


@pytest.mark.parametrize("flags", [np.arange(40) % 3, np.arange(40) / 40], ids=["codes", "shares"])
def test_flags_are_still_left(flags):
    (grid,) = FillJob.of(TRUTH.assign(a_qc=flags).mask(np.eye(40, 4, dtype=bool)), FillOptions()).grids
    assert grid.source.labels.shape == (40, 3)


def test_a_coordinate_with_a_blank_in_its_name_is_no_variable():
    dataset = xr.Dataset({"a": ("t", [1.0, np.nan, 3.0])}, {"sea level": ("t", [4.0, np.nan, 6.0])})
    assert [grid.keys for grid in FillJob.of(dataset, FillOptions()).grids] == [("a",)]


@pytest.mark.parametrize(("header", "axis"), [([101, 205, 377], 1), ([10, 20, 30], None)])
def test_uneven_numbers_in_a_header_are_names(header, axis):
    assert named_axis(open_input(TRUTH.set_axis(header, axis=1), ReadOptions()).content.labels, None) == axis
