"""Gridded files and objects come back with all that describes them."""

import dask.array as da
import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from hypothesis import given as for_all
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kpdask
from kpdask.io.gaps import plan_decoding
from kpdask.io.writing.packing import pack

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning", "ignore:Consolidated metadata")

TRUTH = np.outer(20 + np.arange(32) % 7, 3 + np.arange(48) % 5).astype(float)
GAPS = np.random.default_rng(0).random(TRUTH.shape) < 0.2
GAPPY = np.where(GAPS, np.nan, TRUTH)
PACKED = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 3.0, "_FillValue": -1}
PLACE = {"crs": rasterio.CRS.from_proj4("+proj=sinu +R=6371007.181"), "height": 32, "width": 48}


@pytest.fixture
def fill(fill):
    return lambda *arguments, **options: fill(*arguments, **{"block": (1, 48), "rank": 3} | options)


@pytest.fixture
def dataset():
    variables = {"a": (("y", "x"), GAPPY, {"units": "K"}), "b": (("x", "y"), GAPPY[::-1].T.astype("f4"))}
    others = {"count": ("x", np.arange(48, dtype="i4")), "name": ((), "mast")}
    return xr.Dataset(variables | others, {"y": np.arange(32.0)}, {"title": "test"})


@for_all(st.sampled_from(["u1", "i1", ">i2", "i8", "u8", "f4"]), st.floats(-1e40, 1e40), st.integers(0, 127))
def test_a_fill_never_wraps_or_lands_on_a_mark(stored, value, mark):
    decoding, _ = plan_decoding("x", np.dtype(stored), {"_FillValue": mark}, {}, (max(mark - 1, 0),))
    values = np.array([value, mark, mark - 0.6])
    packed = pack(values, np.dtype(stored), decoding)
    limits = np.finfo(stored) if stored == "f4" else np.iinfo(stored)
    assert not np.isin(packed, decoding.marks).any()
    assert_allclose(packed.astype(float), np.clip(values, float(limits.min), float(limits.max)), rtol=1e-6, atol=2.01)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4", 2, 3])
def test_a_dataset_on_disk_keeps_its_variables_attributes_and_packing(fill, dataset, form):
    suffix = ".zarr" if isinstance(form, int) else ".nc"
    if suffix == ".zarr":
        dataset = dataset.drop_vars("name")
        dataset.to_zarr("in.zarr", zarr_format=form, encoding={"a": PACKED})
    else:
        dataset.to_netcdf("in.nc", format=form, encoding={"a": PACKED | {"zlib": form == "NETCDF4"}})
    fill(f"in{suffix}", f"out{suffix}", block=(1, 48, 1), std=True, flags=True)
    back = xr.load_dataset(f"out{suffix}")
    assert back["a"].attrs.pop("ancillary_variables", "a_std a_flag") == "a_std a_flag"
    back["b"].attrs.clear()
    assert back.attrs.pop("history").endswith(f"Z: kpdask {kpdask.__version__} filled the gaps in in{suffix}")
    xr.testing.assert_identical(back[list(dataset)].where(dataset.notnull()), dataset)
    assert {key: back["a"].encoding[key] for key in PACKED} == PACKED
    assert_allclose(back["a"], TRUTH, rtol=0.05)
    assert_allclose(back["b"], TRUTH[::-1].T, rtol=0.05)
    assert_array_equal(back["b_flag"], GAPS[::-1].T)
    assert (back["a_std"].values[GAPS] > 0).all()


def test_each_grid_is_filled_and_masked_cells_stay(fill, dataset):
    dataset[["a"]].assign(mask=("x", np.arange(48) > 1)).to_netcdf("in.nc")
    xr.Dataset({"c": (("v", "u"), GAPPY[:20]), "void": (("v", "u"), GAPPY[:20] * np.nan)}).to_netcdf(
        "in.nc", "a", group="g"
    )
    fill("in.nc", "all.nc")
    fill("in.nc", "masked.nc", var="a", mask="mask")
    with netCDF4.Dataset("all.nc") as both, netCDF4.Dataset("masked.nc") as one:
        assert [np.ma.count_masked(both[key][:]) for key in ("a", "g/c", "g/void")] == [0, 0, 20 * 48]
        assert_array_equal(one["a"][:].filled(np.nan)[:, :2], GAPPY[:, :2])
        assert one["g/c"][:].mask.any()
    for output, options in (("out.csv", {}), ("out.nc", {"result": "kept.zarr"})):
        with pytest.raises(kpdask.KpdaskError, match="--var a or --var g/c"):
            fill("in.nc", output, **options)


def test_bare_arrays_keep_their_type(fill):
    stored = np.where(GAPS, -9, TRUTH).astype("i2")
    np.save("in.npy", np.asfortranarray(stored))
    zarr.create_array("in.zarr", data=stored, chunks=(10, 10), fill_value=-9)
    fill("in.npy", "out.npy", missing=-9, flags=True)
    fill("in.zarr", "out.zarr")
    lazy, masked = fill(da.from_array(stored, 20), missing=-9), fill(np.ma.masked_equal(stored, -9))
    assert (lazy.chunksize, masked.mask.any()) == ((20, 20), False)
    for back in (np.load("out.npy"), zarr.open_array("out.zarr")[:], lazy.compute(), masked, fill(stored, missing=-9)):
        assert back.dtype == "i2"
        assert_allclose(back, TRUTH, rtol=0.05)
    assert_array_equal(np.load("out_flag.npy"), GAPS)


def test_xarray_objects_keep_their_labels_and_can_be_packed_again(fill, dataset):
    xr.testing.assert_identical(fill(dataset, block=(1, 48, 1)).where(dataset.notnull()), dataset)
    array = dataset["a"].chunk(16).rename(None)
    array.encoding = {"dtype": "u1", "_FillValue": 255}
    back = fill(array, clip=(300, 400))
    assert (back.name, back.attrs, back.chunks, back.encoding) == (None, array.attrs, array.chunks, array.encoding)
    assert (back.values[GAPS] == 254).all()


@pytest.mark.parametrize(
    "transform",
    [rasterio.Affine(10, 0, 5, 0, -10, 9), rasterio.Affine(10, 0, 5, 0, 10, 9), rasterio.Affine(8, 6, 5, 6, -8, 9)],
)
def test_a_geotiff_keeps_its_type_place_and_nodata(fill, transform):
    profile = {"dtype": "uint8", "nodata": 255, "count": 1, "transform": transform, "compress": "lzw", **PLACE}
    with rasterio.open("in.tif", "w", **profile) as file:
        file.write(np.nan_to_num(GAPPY, nan=255), 1)
        file.scales, file.descriptions = [2], ["height"]
        file.build_overviews([2])
    fill("in.tif", "out.tif", clip=(600, 700), std=True)
    fill("in.tif", "out.nc")
    fill("out.nc", "again.tif")
    with rasterio.open("in.tif") as source, rasterio.open("out.tif") as back:
        assert (back.profile, back.scales, back.descriptions) == (source.profile, (2,), ("height",))
        assert back.overviews(1) == [2]
        assert_array_equal(back.read(1), np.nan_to_num(GAPPY, nan=254))
    for name in ("out_std.tif", "again.tif"):
        with rasterio.open(name) as back:
            assert back.crs == PLACE["crs"]
            assert back.transform.almost_equals(transform)


@pytest.mark.parametrize("interleave", ["band", "pixel"])
def test_a_mask_band_and_a_scale_for_each_band(fill, interleave):
    profile = {"dtype": "int16", "count": 2, "transform": rasterio.Affine.scale(2), "interleave": interleave, **PLACE}
    with rasterio.open("in.tif", "w", **profile) as file:
        file.write(np.nan_to_num([GAPPY * 10, GAPPY]))
        file.write_mask(~GAPS)
        file.scales = [0.1, 1]
    assert_allclose(kpdask.open_array("in.tif").transpose("band", ...), [GAPPY, GAPPY])
    fill("in.tif", "out.tif", block=(1, 1, 48) if interleave == "band" else (1, 48, 1))
    with rasterio.open("out.tif") as back:
        assert back.read_masks().all()
        assert_allclose(back.read(), [TRUTH * 10, TRUTH], rtol=0.05)


def test_an_esri_ascii_grid(fill):
    header = "ncols 48\nnrows 32\nxllcorner 100\nyllcorner 200\ncellsize 10\nNODATA_value -9999"
    np.savetxt("in.asc", np.nan_to_num(GAPPY + 0.1, nan=-9999), "%.1f", header=header, comments="")
    fill("in.asc", "out.asc")
    given, back = kpdask.open_array("in.asc"), kpdask.open_array("out.asc")
    assert_array_equal(given, GAPPY + 0.1)
    assert (given.x[0], given.y[-1], back.count()) == (105, 205, TRUTH.size)
    xr.testing.assert_identical(back.where(~GAPS), given)


def test_flags_of_a_netcdf_file_without_gaps(fill):
    xr.Dataset({"air": (("y", "x"), TRUTH)}).to_netcdf("in.nc")
    fill("in.nc", "out.nc", flags=True)
    assert_array_equal(xr.load_dataset("out.nc")["air_flag"], np.zeros(TRUTH.shape))
