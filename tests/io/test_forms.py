"""One matrix, saved or held in every form, decodes to the same values."""

import pickle
import shutil
from pathlib import Path

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import s3fs
import scipy.io
import scipy.sparse
import tifffile
import xarray as xr
import zarr
from distributed import Client
from numpy.testing import assert_array_equal

from kpdask.api.arrays import open_array
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def labelled(matrix):
    return xr.DataArray(matrix, {"y": np.arange(12) / 2, "x": np.arange(10) + 7}, name="v", attrs={"units": "K"})


def cells(matrix, base=0):
    rows, columns = np.nonzero(~np.isnan(matrix))
    return pd.DataFrame({"row": rows + base, "col": columns + base, "value": matrix[rows, columns]})


def named_cells(matrix):
    listed = cells(matrix).sample(frac=1, random_state=0)
    days = pd.Timestamp("2024-02-25") + pd.to_timedelta(listed.col, "D")
    return pd.DataFrame({"site": "s" + listed.row.astype(str), "day": days, "flow": listed.value})


def sparse(matrix):
    listed = cells(matrix)
    return scipy.sparse.coo_array((listed.value, (listed.row, listed.col)), matrix.shape)


def table(matrix):
    return pd.DataFrame(matrix, [f"r{row}" for row in range(12)], [f"c{column}" for column in range(10)])


def save_zip(matrix, path):
    labelled(matrix).to_zarr("unzipped.zarr")
    shutil.make_archive(path.removesuffix(".zip"), "zip", ".", "unzipped.zarr")


def save_hdf5(matrix, path):
    with h5py.File(path, "w") as file:
        file.create_dataset(
            "deep/v", data=np.nan_to_num(matrix, nan=-999), chunks=(5, 4), compression="lzf", fillvalue=-999
        )


def save_matlab_73(matrix, path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("v", data=matrix.T).attrs["MATLAB_class"] = np.bytes_("double")


PACKED = {"v": {"dtype": "int16", "scale_factor": 0.25, "add_offset": 3.0, "_FillValue": -32000}}
NODATA = [(42113, "s", 0, "-9999", True)]
WRITERS = {
    "v2.zarr": lambda m, p: zarr.create_array(p, data=m, chunks=(5, 4), zarr_format=2),
    "v3.zarr": lambda m, p: zarr.create_array(p, data=m, chunks=(5, 4)),
    "shards.zarr": lambda m, p: zarr.create_array(p, data=m, chunks=(3, 2), shards=(6, 4)),
    "group2.zarr": lambda m, p: labelled(m).to_zarr(p, zarr_format=2, encoding=PACKED),
    "group3.zarr": lambda m, p: labelled(m).to_zarr(p, encoding={"v": {"_FillValue": -9999.0}}),
    "nested.zarr": lambda m, p: labelled(m).to_zarr(p, group="a/b"),
    "store.zip": save_zip,
    "classic.nc": lambda m, p: labelled(m).to_netcdf(p, format="NETCDF3_CLASSIC", encoding=PACKED),
    "modern.nc": lambda m, p: labelled(m).to_netcdf(p, encoding=PACKED),
    "zstd.nc": lambda m, p: labelled(m).to_netcdf(p, encoding={"v": {"compression": "zstd"}}),
    "plain.h5": save_hdf5,
    "old.mat": lambda m, p: scipy.io.savemat(p, {"v": m}),
    "new.mat": save_matlab_73,
    "c.npy": lambda m, p: np.save(p, m),
    "fortran.npy": lambda m, p: np.save(p, np.asfortranarray(m.astype(">f4"))),
    "stored.npz": lambda m, p: np.savez(p, v=m),
    "deflated.npz": lambda m, p: np.savez_compressed(p, v=np.asfortranarray(m)),
    "sparse.npz": lambda m, p: scipy.sparse.save_npz(p, sparse(m).tocsr()),
    "plain.tif": lambda m, p: tifffile.imwrite(p, np.nan_to_num(m, nan=-9999), extratags=NODATA, byteorder=">"),
    "strips.tif": lambda m, p: tifffile.imwrite(p, m, compression="zlib", rowsperstrip=5),
    "zero.csv": lambda m, p: cells(m).to_csv(p, index=False),
    "one.tsv": lambda m, p: cells(m, 1).to_csv(p, sep="\t", index=False, header=False),
    "numbered.csv.gz": lambda m, p: cells(m).to_csv(p),
    "labels.csv": lambda m, p: named_cells(m).to_csv(p, index=False),
    "cells.parquet": lambda m, p: cells(m).to_parquet(p, row_group_size=20),
    "labels.parquet": lambda m, p: named_cells(m).set_index(["site", "day"]).to_parquet(p),
    "wide.parquet": lambda m, p: table(m).to_parquet(p, row_group_size=5),
    "cells.mtx": lambda m, p: scipy.io.mmwrite(p, sparse(m)),
    "array.mtx": lambda m, p: scipy.io.mmwrite(p, m),
    "bare.csv": lambda m, p: table(m).to_csv(p, header=False, index=False),
    "pandas.csv": lambda m, p: pd.DataFrame(m).to_csv(p),
    "wide.csv": lambda m, p: table(m).to_csv(p, sep=";", decimal=",", na_rep="NA", encoding="utf-16"),
    "numpy.txt": lambda m, p: np.savetxt(p, m, header="made by NumPy"),
}
HOLDERS = {
    "numpy": lambda m: m,
    "masked": lambda m: np.ma.masked_equal(np.nan_to_num(m, nan=77), 77),
    "dask": lambda m: da.from_array(m, chunks=((5, 7), (3, 3, 4))),
    "masked dask": lambda m: da.ma.masked_equal(da.from_array(np.nan_to_num(m, nan=77), 5), 77),
    "zarr": lambda m: zarr.array(m, chunks=(5, 4)),
    "DataArray": labelled,
    "Dataset": lambda m: labelled(m).to_dataset().chunk(5),
    "coo": sparse,
    "csc": lambda m: scipy.sparse.csc_matrix(sparse(m)),
    "table": table,
    "nullable table": lambda m: table(m).convert_dtypes().reset_index(),
    "cells": cells,
    "named cells": named_cells,
}


@pytest.mark.parametrize("name", WRITERS)
def test_files(matrix, name):
    WRITERS[name](matrix, name)
    assert_array_equal(open_array(name), matrix)
    data = open_source(name, ReadOptions()).data
    if hasattr(data, "piece"):
        box = (slice(5, 11), slice(4, 9))
        assert len(data.piece(box).dask) == 1
        assert_array_equal(data.piece(box).compute(), matrix[box])


@pytest.mark.parametrize("name", HOLDERS)
def test_objects(matrix, name):
    assert_array_equal(open_array(HOLDERS[name](matrix.copy())), matrix)


def test_worker_processes_read_files_and_buckets(matrix, s3, monkeypatch):
    remote = ["v2.zarr", "group3.zarr", "shards.zarr", "store.zip", "classic.nc", "modern.nc", "c.npy"]
    remote += ["stored.npz", "strips.tif", "labels.csv", "cells.parquet", "wide.csv"]
    for name, write in WRITERS.items():
        write(matrix, name)
    arrays = [open_array(name) for name in WRITERS]
    for name in remote:
        s3fs.S3FileSystem(**s3.storage_options).put(name, f"{s3.url}/{name}", recursive=True)
        arrays.append(open_array(f"{s3.url}/{name}", storage_options=s3.storage_options))
    assert_array_equal(arrays[len(WRITERS) + remote.index("modern.nc")].x, labelled(matrix).x)
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        for values in da.compute(*(array.data for array in arrays)):
            assert_array_equal(values, matrix)


def test_a_bucket_has_a_fingerprint_and_names_what_is_absent(matrix, s3):
    url, options = f"{s3.url}/a.zarr", ReadOptions(storage_options=s3.storage_options)
    array = zarr.create_array(url, data=matrix, chunks=(6, 5), storage_options=s3.storage_options)
    source = open_source(url, options)
    before = source.fingerprint()
    assert source.absent_chunks() == 0
    assert open_source(url, options).fingerprint() == before
    assert_array_equal(open_array(array), matrix)
    array[0, 0] = 9
    assert source.fingerprint() != before
    with pytest.raises(ValueError, match=r"b\.zarr does not exist"):
        open_source(f"{s3.url}/b.zarr", options)


@pytest.mark.parametrize(
    "name", ["group2.zarr", "group3.zarr/v", "nested.zarr", "store.zip", "classic.nc", "modern.nc"]
)
def test_labels_carry_over(matrix, name):
    WRITERS[name.split("/")[0]](matrix, name.split("/")[0])
    xr.testing.assert_identical(open_array(name).compute(), labelled(matrix))


def test_listed_labels_become_sorted_coordinates(matrix):
    named_cells(matrix).to_csv("a.csv", index=False)
    array = open_array("a.csv")
    assert array.name == "flow"
    assert list(array.site.values) == [f"s{row}" for row in range(12)]
    assert_array_equal(array.day, pd.date_range("2024-02-25", periods=10))


def test_a_piece_carries_only_its_slice_and_leaves_the_array_alone():
    array = np.full((1000, 1000), -1.0)
    piece = open_source(array, ReadOptions(missing=-1)).data.piece((slice(0, 10), slice(0, 10)))
    assert len(pickle.dumps(dict(piece.dask))) < 4000
    assert np.isnan(piece.compute()).all()
    assert (array == -1).all()


def test_a_lazy_xarray_object_names_its_file(matrix):
    labelled(matrix).to_netcdf("a.nc")
    with xr.open_dataset("a.nc") as dataset:
        assert open_source(dataset.v, ReadOptions()).paths == (str(Path("a.nc").resolve()),)
        assert_array_equal(open_array(dataset), matrix)


def test_unwritten_records_are_gaps():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("time", None)
        file.createVariable("time", "i4", ("time",))[:] = [1, 2, 3]
        file.createVariable("v", "f4", ("time",))[:2] = [5, 6]
    assert_array_equal(open_array("a.nc"), [5, 6, np.nan])


def test_a_file_with_strings_that_the_caller_holds_open(matrix):
    array = labelled(matrix).assign_coords(x=list("abcdefghij"))
    array.to_netcdf("a.nc")
    with xr.open_dataset("a.nc"):
        for _ in range(3):
            xr.testing.assert_equal(open_array("a.nc"), array)


@pytest.mark.parametrize("shape", [(7,), (2, 3, 4, 5)])
def test_any_number_of_dimensions(shape):
    values = np.random.default_rng(0).random(shape, np.float32)
    np.savez_compressed("a.npz", values)
    array = open_array("a.npz")
    assert array.dtype == np.float32
    assert_array_equal(array, values)


def test_a_huge_list_is_never_dense():
    Path("a.csv").write_text("row,col,value\n0,0,1\n499999,99999,0\n0,0,2\n")
    array = open_array("a.csv")
    assert array.shape == (500_000, 100_000)
    assert_array_equal(array[-1, -2:], [np.nan, 0])
    assert array[0, 0] == 1.5
