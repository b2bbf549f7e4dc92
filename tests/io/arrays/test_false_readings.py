"""Gridded inputs whose gaps, times or places are easily misread."""

import json
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import kpdask
from kpdask import InputError, open_array
from kpdask.io.description import describe_source
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.io.tables.text import blocks

QUICK = {"method": "paper", "rank": 1, "terms": 1, "folds": 2}


def save_raster(name, values, **profile):
    place = {"transform": rasterio.Affine(10, 0, 100, 0, -10, 500), "crs": "EPSG:32632", "count": 1} | profile
    with rasterio.open(name, "w", height=32, width=32, dtype=values.dtype, **place) as file:
        file.write(values, 1, window=((0, len(values)), (0, 32)))


@pytest.mark.parametrize(
    ("profile", "rows"), [({"compress": "lerc"}, 32), ({"sparse_ok": True, "nodata": np.finfo("f4").min}, 16)]
)
def test_gaps_that_a_geotiff_does_not_store(profile, rows):
    values = np.where(np.arange(32)[:, None] < 16, np.ones(32, "f4"), np.nan)
    save_raster("a.tif", values[:rows], tiled=True, blockxsize=16, blockysize=16, **profile)
    assert_array_equal(open_array("a.tif"), values)


def test_rotated_grids_and_other_reference_systems():
    turned = rasterio.Affine(8, 6, 100, 6, -8, 500)
    save_raster("a.tif", np.ones((32, 32), "u1"), transform=turned)
    array = open_array("a.tif")
    assert (float(array["xc"][2, 3]), float(array["yc"][2, 3])) == (100 + 8 * 3.5 + 6 * 2.5, 500 + 6 * 3.5 - 8 * 2.5)
    for other in ({"crs": "EPSG:32633", "transform": turned}, {"crs": None, "transform": turned}, {}):
        save_raster("b.tif", np.ones((32, 32), "u1"), **other)
        with pytest.raises(InputError, match="differ in"):
            open_array("*.tif")


@pytest.mark.parametrize(
    ("shape", "how"),
    [
        ((5, 6, 7), {}),
        ((2, 3, 6, 7), {"imagej": True}),
        ((6, 7, 3), {"photometric": "rgb"}),
        ((3, 6, 7), {"photometric": "rgb", "planarconfig": "separate"}),
        ((6, 7, 4), {"photometric": "separated"}),
    ],
)
def test_plain_tiffs_keep_their_axes(shape, how):
    values = np.random.default_rng(0).integers(0, 255, shape, "u1")
    tifffile.imwrite("a.tif", values, **how)
    assert_array_equal(open_array("a.tif"), values)


def test_our_limits_are_the_ones_that_apply(monkeypatch):
    Image.new("L", (40, 40)).save("a.png")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    assert (open_array("a.png").shape, Image.MAX_IMAGE_PIXELS) == ((40, 40), 100)
    monkeypatch.setattr(blocks, "MAX_LINE_BYTES", 2**20)
    Path("a.csv").write_text("1,2\n" + "1.5," * (2**18 + 9) + "2\n1,2\n")
    with pytest.raises(InputError, match="line 2 is longer than the limit of 1 MiB"):
        open_array("a.csv")


def test_an_empty_shard_and_an_undefined_chunk_are_not_zeros():
    zarr.create_array("a.zarr", shape=(16,), chunks=(4,), shards=(8,), dtype="f4")[:] = 5
    Path("a.zarr/c/0").write_bytes(b"")
    with pytest.raises(InputError, match="shard c/0 is empty"):
        open_array("a.zarr").compute()
    layout = {"zarr_format": 2, "fill_value": None, "config": {"write_empty_chunks": True}}
    zarr.create_array("b.zarr", shape=(6,), chunks=(2,), dtype="i2", **layout)[:4] = [0, 0, 0, 5]
    assert_array_equal(open_array("b.zarr"), [0, 0, 0, 5, np.nan, np.nan])


@pytest.mark.parametrize(("fill", "observed"), [(np.nan, 1), (0, 10**12)])
def test_info_reads_only_the_chunks_of_a_huge_store_that_are_there(fill, observed):
    zarr.create_array("a.zarr", shape=(10**6, 10**6), chunks=(300, 300), dtype="f4", fill_value=fill)[5, 7] = 3
    description = describe_source(open_source("a.zarr", ReadOptions()))
    assert (description["observed"], description["range"][1]) == (observed, 3)


def save_netcdf(name, stored, units="days since 2000-01-01", times=(1, 2), kind="i4", lat=0, **attrs):
    with netCDF4.Dataset(name, "w") as file:
        for dim, size in zip(("time", "y", "x"), (len(times), 4, 4), strict=True):
            file.createDimension(dim, size)
        file.createVariable("time", kind, ("time",))[:] = times
        file["time"].units = units
        file.createVariable("lat", "f8", ("y", "x"))[:] = lat
        variable = file.createVariable("v", stored.dtype, ("time", "y", "x"), fill_value=attrs.pop("_FillValue", None))
        variable.set_auto_maskandscale(False)
        variable.setncatts({"coordinates": "lat", **attrs})
        variable[:] = np.resize(stored, variable.shape)


@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        ([-25536, -25530, -1], {"_Unsigned": "true", "_FillValue": -1, "valid_range": np.array([0, -6], "i2")}),
        ([7501, 15003, 0], {"_FillValue": 0, "valid_min": np.int16(7500)}),
        ([-250, 4401, -32768], {"_FillValue": -32768, "valid_range": np.array([-300, 4500], "i2")}),
    ],
)
@pytest.mark.filterwarnings("ignore:The valid range")
def test_xarray_objects_read_as_their_file(stored, attrs):
    save_netcdf("a.nc", np.array(stored, "i2"), scale_factor=0.02, add_offset=-400.0, **attrs)
    expected, opened = open_array("a.nc"), xr.load_dataset("a.nc")["v"]
    assert expected.count() > 20
    for array in (opened, opened.where(opened.lat == 0), xr.load_dataset("a.nc", mask_and_scale=False)["v"]):
        assert_allclose(open_array(array), expected)


@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        (np.array([9.969209968386869e36, 1.5], "f4"), {}),
        (np.array([250, 1], "u1"), {"_FillValue": 255, "valid_range": np.array([0, 100], "u1")}),
    ],
)
def test_marks_outlast_the_encoding(stored, attrs):
    save_netcdf("a.nc", np.append(stored, stored[1]), **attrs)
    assert_array_equal(open_array(xr.load_dataset("a.nc")["v"].drop_encoding()), open_array("a.nc"))


@pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning")
@pytest.mark.parametrize(
    ("unit", "kind", "last"),
    [("seconds", "f4", "2003-06-01T00:00:02"), ("minutes", "i2", "2003-06-01T00:02"), ("months", "i4", "2003-08-01")],
)
def test_each_joined_file_may_count_time_from_its_own_day(unit, kind, last):
    for name, day in (("b.nc", "2000-01-01"), ("a.nc", "2003-06-01")):
        save_netcdf(name, np.array([1, np.nan, 3, 4, 5]), f"{unit} since {day}", kind=kind)
    assert kpdask.complete("*.nc", "out.zarr", **QUICK)["time"][-1] == np.datetime64(last)


@pytest.mark.parametrize(("other", "cause"), [({"lat": 60}, "differ in lat"), ({"units": "steps"}, "type of time")])
def test_files_on_other_grids_or_scales_are_not_joined(other, cause):
    save_netcdf("a.nc", np.ones(1))
    save_netcdf("b.nc", np.ones(1), times=(3, 4), **other)
    with pytest.raises(InputError, match=cause):
        open_array("*.nc")


@pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning")
def test_a_results_metadata_is_strict_json_and_true(matrix):
    attrs = {"cell_measures": "area: area", "actual_range": [0, 1], "limit": np.inf}
    y = ("y", 40 + np.arange(12) / 100, {"valid_range": np.array([1000, 9000], "i2")})
    dataset = xr.Dataset({"v": (("y", "x"), matrix, attrs)}, {"y": y}, {"ends": [np.nan, 1]})
    dataset.to_netcdf("a.nc", encoding={"y": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}})
    result = kpdask.complete("a.nc", "out.zarr", **QUICK)
    for path in Path("out.zarr").rglob("zarr.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)
    assert (set(result["v"].attrs), result["y"].attrs) == ({"limit", "ancillary_variables"}, {})
