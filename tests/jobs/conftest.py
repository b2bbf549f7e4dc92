import itertools
import os
from contextlib import closing
from functools import cache

import dask
import numpy as np
import pytest
import xarray as xr
from job_cluster import Cluster
from job_harness import Job, least_memory, succeed

import kpdask

THREADS = 2


@pytest.fixture(scope="session", autouse=True)
def same_threads_on_every_machine():
    with pytest.MonkeyPatch.context() as patch, dask.config.set(num_workers=THREADS):
        patch.setenv("DASK_NUM_WORKERS", str(THREADS))
        yield


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path):
    earlier = os.getcwd()
    os.chdir(tmp_path)
    yield
    os.chdir(earlier)


@pytest.fixture(scope="session")
def large(tmp_path_factory):
    """Many tiles under `tight`, in chunks so small that staging takes a while, with a value to warn of."""
    data = kpdask.simulate(shape=(1024, 768), block=(32, 32), rate=0.15, snr=4)["data"].values
    data = np.maximum(data * 400 / np.nanstd(data), -999).astype(data.dtype)
    path = tmp_path_factory.mktemp("inputs") / "large.zarr"
    xr.Dataset({"data": (("y", "x"), data)}).chunk(64).to_zarr(path, consolidated=False)
    return path


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    path = tmp_path_factory.mktemp("inputs") / "small.npy"
    np.save(path, kpdask.simulate(shape=(64, 96), block=(8, 8), rate=0.5, snr=4)["data"].values)
    return path


@pytest.fixture(scope="session")
def tight(large, tmp_path_factory):
    return least_memory("complete", large, tmp_path_factory.mktemp("unused") / "out.zarr", threads=THREADS)


@pytest.fixture(scope="session")
def uninterrupted(tmp_path_factory):
    """The result of a job that meets no trouble, made once for each input and flags."""

    @cache
    def result(source, *flags):
        output = tmp_path_factory.mktemp("uninterrupted") / "out.zarr"
        succeed("complete", source, output, *flags)
        return output

    return result


@pytest.fixture
def start(tmp_path, tmp_path_factory):
    """Start a job that writes out.zarr, with its log elsewhere."""
    logs, numbers = tmp_path_factory.mktemp("logs"), itertools.count()
    return lambda source, *flags: Job(logs / str(next(numbers)), source, tmp_path / "out.zarr", *flags)


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with closing(Cluster(tmp_path_factory.mktemp("cluster"))) as started:
        started.start()
        yield started
