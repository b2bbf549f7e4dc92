"""What most users do, with no extras and no pytest: a cube on threads and on a cluster, and a CSV file."""

import platform
import warnings
from importlib.metadata import version

import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client, LocalCluster

import kpdask

# A library that only warns at these versions would still do so in every user's log.
warnings.simplefilter("error", UserWarning)
warnings.simplefilter("ignore", kpdask.KpdaskWarning)

rng = np.random.default_rng(0)
t, y, x = np.ogrid[:12, :40, :48]
truth = np.sin(x / 6 + t / 3) * np.cos(y / 5) + 0.01 * rng.normal(size=(12, 40, 48))
given = np.where(rng.random(truth.shape) < 0.4, np.nan, truth)
times = pd.date_range("2020-01-01", periods=12)
xr.Dataset({"sst": (("time", "y", "x"), given)}, {"time": times}).chunk(time=4).to_zarr("in.zarr", consolidated=False)

filled = kpdask.complete("in.zarr", "out.zarr", effort="low", std=True)["sst"].values
assert np.sqrt(np.mean((filled - truth) ** 2)) < 0.05
gaps = np.argwhere(np.isnan(given))[:50]
np.testing.assert_allclose(kpdask.load_model("out.zarr").predict(gaps)["sst"], filled[tuple(gaps.T)], atol=1e-4)

quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
with LocalCluster(n_workers=2, processes=False, protocol="tcp", host="127.0.0.1", **quiet) as cluster, Client(cluster):
    again = kpdask.complete("in.zarr", "memory://out.zarr", effort="low", std=True, work_dir="memory://work")
    np.testing.assert_allclose(again["sst"], filled, atol=1e-4)

pd.DataFrame(given[0].T[:, :5], pd.date_range("2020-01-01", periods=48, name="day"), list("abcde")).to_csv("in.csv")
kpdask.fill("in.csv", "out.csv", effort="low")
assert np.abs(pd.read_csv("out.csv", index_col=0).to_numpy() - truth[0].T[:, :5]).mean() < 0.05

libraries = ", ".join(f"{name} {version(name)}" for name in ("dask", "fsspec", "numba", "numpy", "xarray", "zarr"))
print(f"The main job runs on Python {platform.python_version()} with {libraries}")
