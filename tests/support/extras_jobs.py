"""A small job through each extra, for `make bounds`. The suite proper tries each of them far more closely."""

import functools
import http.server
import runpy
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from job_harness import QUICK as QUICK_FLAGS
from job_harness import succeed
from numpy.testing import assert_allclose
from synthetic import kronecker, observe

import kpdask

QUICK = {"method": "paper", "block": (8, 8), "rank": 1, "folds": 2}
TRUTH = kronecker((32, 32), (8, 8)).astype(np.float32)
GIVEN = observe(TRUTH, 0.8).astype(np.float32)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_filled(source, **options):
    assert_allclose(kpdask.open_array(source, **options), TRUTH, atol=0.05)


def save_hdf5(path):
    import h5py

    with h5py.File(path, "w") as file:
        file["data"] = GIVEN


def save_tiff(path):
    import tifffile

    tifffile.imwrite(path, GIVEN, compression="lzw")


def save_geotiff(path):
    import rasterio

    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.1, 0, 10, 0, -0.1, 50)}
    with rasterio.open(path, "w", "GTiff", 32, 32, 1, dtype="float32", nodata=np.nan, **place) as file:
        file.write(GIVEN, 1)


def table():
    return pd.DataFrame(GIVEN, columns=[f"sensor {number}" for number in range(32)])


FILES = {
    "netcdf": ("in.nc", lambda path: xr.DataArray(GIVEN, name="data").to_netcdf(path), "out.nc"),
    "hdf5": ("in.h5", save_hdf5, "out.nc"),
    "tiff": ("in.tif", save_tiff, "out.tif"),
    "geotiff": ("in.tif", save_geotiff, "out.tif"),
    "excel": ("in.xlsx", lambda path: table().to_excel(path, index=False), "out.xlsx"),
    "parquet": ("in.parquet", lambda path: table().to_parquet(path), "out.parquet"),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_file_is_filled(kind):
    source, save, output = FILES[kind]
    save(source)
    kpdask.fill(source, output, **QUICK)
    assert_filled(output)


def test_a_polars_table_is_filled():
    import polars

    assert_allclose(kpdask.fill(polars.from_pandas(table()), **QUICK).to_numpy(), TRUTH, atol=0.05)


def test_an_imputer_runs_in_a_pipeline():
    from sklearn.pipeline import make_pipeline

    truth = np.outer(np.arange(100.0), [1, 2, 3, 4, 5, 6]) / 100
    filled = make_pipeline(kpdask.Imputer(effort="low")).fit_transform(observe(truth, 0.9))
    assert_allclose(filled, truth, atol=0.05)


def test_the_demos_photograph_is_read_as_a_picture():
    from PIL import Image
    from skimage.data import camera

    Image.fromarray(camera()).save("in.png")
    assert_allclose(kpdask.open_array("in.png"), camera())


def test_a_bucket_holds_the_work_and_the_output(s3):
    options = {"storage_options": s3.storage_options}
    for overwrite in (False, True):
        kpdask.complete(GIVEN, f"{s3.url}/out.zarr", work_dir=f"{s3.url}/work", overwrite=overwrite, **QUICK, **options)
    assert_filled(f"{s3.url}/out.zarr", var="data", **options)
    kpdask.fill(GIVEN, f"{s3.url}/out.npy", **QUICK, **options)
    assert_filled(f"{s3.url}/out.npy", **options)


def test_a_file_is_read_from_the_web(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    table().to_csv("in.csv", index=False)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        read = kpdask.open_array(f"http://127.0.0.1:{server.server_port}/in.csv").values
        server.shutdown()
    assert_allclose(read, GIVEN, atol=1e-6)


def test_a_report_is_drawn():
    np.save("in.npy", GIVEN)
    succeed("complete", "in.npy", "out.zarr", *QUICK_FLAGS)
    succeed("report", "out.zarr", "report.html")
    assert "<img" in Path("report.html").read_text()


def test_a_batch_script_is_made(monkeypatch, capsys):
    monkeypatch.setattr(
        "sys.argv", ["jobqueue.py", "slurm", "in.zarr", "out.zarr", "--interface", "lo", "--show-script"]
    )
    pipelines = Path(__file__).parents[2] / "pipelines"
    monkeypatch.syspath_prepend(pipelines)
    runpy.run_path(str(pipelines / "jobqueue.py"), run_name="__main__")
    assert "#SBATCH" in capsys.readouterr().out
