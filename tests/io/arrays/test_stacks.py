import numpy as np
import pytest
import xarray as xr

import kpdask

QUICK = {"method": "paper", "rank": 1, "terms": 1, "folds": 2}


@pytest.fixture
def pair(matrix):
    variables = {"a": (("y", "x"), matrix, {"units": "K"}), "b": (("x", "y"), 2 * matrix[::-1].T.astype("f4"))}
    return xr.Dataset({**variables, "line": ("x", matrix[0])}, {"y": np.arange(12.0)})


def test_variables_line_up_by_their_dimensions_names(pair, matrix):
    pair.to_netcdf("pair.nc")
    for source in (pair, "pair.nc"):
        array = kpdask.open_array(source, var=["a", "b"])
        np.testing.assert_array_equal(array.sel(variable="b"), 2 * matrix[::-1])


@pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning")
@pytest.mark.parametrize("output", [None, "out.zarr"])
def test_each_variable_keeps_its_type_attributes_and_gaps(pair, matrix, output):
    allowed = np.arange(10) > 0
    result = kpdask.complete(pair, output, var=["a", "b"], mask=allowed, std=True, **QUICK)
    assert set(result) == {name + suffix for name in "ab" for suffix in ("", "_flag", "_std")}
    assert (result["a"].attrs["units"], result["a"].dtype, result["b"].dtype) == ("K", "f8", "f4")
    np.testing.assert_array_equal(result["b_flag"], np.where(allowed, np.isnan(matrix[::-1]), 3))
    np.testing.assert_array_equal(result["a"].where(result["a_flag"] == 0), np.where(allowed, matrix, np.nan))


def test_other_grids_and_repeated_names_are_refused(pair):
    with pytest.raises(kpdask.InputError, match="only on one grid"):
        kpdask.open_array(pair, var=["a", "line"])
    with pytest.raises(kpdask.OptionError, match="each of them once"):
        kpdask.open_array(pair, var=["a", "a"])
