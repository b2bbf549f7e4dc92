"""Jobs that read and write an object store, on its good days and its bad ones."""

import gc
import io
import json
import socket
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from job_harness import QUICK, as_flags, names_in, refusal, succeed
from numpy.testing import assert_allclose

import kpdask
from kpdask import retry
from kpdask.engine import core
from kpdask.engine.cluster import cluster_for
from kpdask.job import intake

pytestmark = pytest.mark.slow

s3fs = pytest.importorskip("s3fs")
stand_in = pytest.importorskip("stand_in")


@pytest.fixture
def files(s3, small, tmp_path, monkeypatch):
    """The bucket's file system, with the small array at in.zarr."""
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "temp"))
    Path("temp").mkdir()
    data = kpdask.open_array(small).chunk(32).to_dataset()
    data.to_zarr(f"{s3.url}/in.zarr", storage_options=s3.storage_options, consolidated=False)
    return s3fs.S3FileSystem(**s3.storage_options, use_listings_cache=False)


class FaultyDoor:
    """A second way to the same buckets, at which requests for chunks can fail."""

    def __init__(self):
        self.fails, self.failed = lambda request: False, []
        self.denies = False
        self._app = stand_in.s3_application()

    def __call__(self, environ, start_response):
        request = environ["REQUEST_METHOD"], environ["PATH_INFO"]
        if "/data/c/" not in request[1] or not self.fails(request):
            return self._app(environ, start_response)
        self.failed.append(request)
        if self.denies:
            start_response("403 Forbidden", [])
            return [b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"]
        environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        raise ConnectionAbortedError


@pytest.fixture
def door(s3):
    door = FaultyDoor()
    no_retries = json.dumps({"retries": {"total_max_attempts": 1}})
    with stand_in.served(door) as address:
        door.flags = as_flags(s3.storage_options | {"endpoint_url": address, "config_kwargs": no_retries})
        yield door


def assert_filled_as_from_disk(s3, files, expected):
    files.get(f"{s3.url}/out.zarr", "fetched.zarr", recursive=True)
    xr.testing.assert_allclose(xr.open_zarr("fetched.zarr"), xr.open_zarr(expected), atol=1e-5)
    assert sorted(Path(name).name for name in files.ls(s3.url)) == ["in.zarr", "out.zarr"]
    assert not list(Path("temp").glob("*kpdask*"))


@pytest.mark.parametrize(
    "workers", [pytest.param((), marks=pytest.mark.exhaustive), ("--workers", 2)], ids=["threads", "workers"]
)
def test_from_bucket_to_bucket(workers, s3, files, small, uninterrupted):
    flags, output = as_flags(s3.storage_options), f"{s3.url}/out.zarr"
    done = succeed("complete", f"{s3.url}/in.zarr", output, *QUICK, "--denoise", *flags, *workers)
    assert_filled_as_from_disk(s3, files, uninterrupted(small, *QUICK, "--denoise"))
    assert succeed("info", output, *flags).stdout.startswith(done.stdout)
    Path("points.csv").write_text("0,0\n63,95\n")
    predicted = pd.read_csv(io.StringIO(succeed("predict", output, "points.csv", *flags).stdout))
    assert_allclose(predicted["data"], xr.open_zarr("fetched.zarr")["data"].values[[0, 63], [0, 95]], 1e-5)


def test_a_store_that_fails_on_and_off(s3, files, door, small, uninterrupted):
    # More often in a row than s3fs tries by itself.
    door.fails = lambda request: door.failed.count(request) <= files.retries and "/c/0/0" in request[1]
    succeed("complete", f"{s3.url}/in.zarr", f"{s3.url}/out.zarr", *QUICK, *door.flags)
    assert {method for method, _ in door.failed} >= {"GET", "PUT"}
    assert_filled_as_from_disk(s3, files, uninterrupted(small, *QUICK))


@pytest.mark.parametrize(
    "on_workers", [False, pytest.param(True, marks=pytest.mark.exhaustive)], ids=["threads", "workers"]
)
def test_an_input_out_of_reach_keeps_its_checkpoints(
    on_workers, s3, files, door, small, uninterrupted, request, monkeypatch
):
    # Workers would sit out their retries, so they meet a denial, which is not tried again.
    monkeypatch.setattr(retry, "PAUSES", ())
    door.denies = on_workers
    where = ("--scheduler", request.getfixturevalue("cluster").address) if on_workers else ()
    command = ("complete", f"{s3.url}/in.zarr", "out.zarr", *QUICK, *door.flags, *where, "--resume")
    door.fails = lambda request: request[1].endswith("/c/1/1")
    message = refusal(*command)
    assert ("credentials" if door.denies else "can be reached") in message
    assert "--resume" in message
    assert names_in(".") == ["out.zarr.kpdask-work", "temp"]
    door.fails = lambda request: False
    assert "Resuming" in succeed(*command).stderr
    xr.testing.assert_allclose(xr.open_zarr("out.zarr"), xr.open_zarr(uninterrupted(small, *QUICK)), atol=1e-5)


def test_a_work_directory_in_a_bucket_holds_few_objects_and_is_cleared(s3, files, small, uninterrupted, monkeypatch):
    monkeypatch.setattr(core, "_MOST_TASKS", 2)
    monkeypatch.setattr(intake, "dense_tile", lambda *_: (8, 32))
    work = {"work_dir": f"{s3.url}/work", "storage_options": s3.storage_options}
    model = kpdask.fit(small, method="paper", block=(8, 8), rank=1, folds=2, **work)
    assert len([name for name in files.find(s3.url) if "/tiles/" in name]) == 3
    xr.testing.assert_allclose(model.complete(), xr.open_zarr(uninterrupted(small, *QUICK)), atol=1e-5)
    del model
    gc.collect()
    succeed("complete", small, "out.zarr", *QUICK, "--work-dir", f"{s3.url}/work", *as_flags(s3.storage_options))
    assert {name.split("/")[1] for name in files.find(s3.url)} == {"in.zarr"}
    assert names_in(".") == ["out.zarr", "temp"]


def test_a_second_read_sees_what_another_writer_added(s3):
    def publish(coords):
        xr.Dataset({"v": (("y", "x"), np.ones((4, 4)))}, coords).to_zarr("in.zarr", mode="w", consolidated=False)
        other = s3fs.S3FileSystem(**s3.storage_options, skip_instance_cache=True)
        other.put("in.zarr/", f"{s3.url}/in.zarr/", recursive=True)
        return list(kpdask.open_array(f"{s3.url}/in.zarr", storage_options=s3.storage_options).coords)

    assert [publish({}), publish({"x": np.arange(4.0)})] == [[], ["x"]]


@pytest.mark.parametrize(
    ("denied", "cause"),
    [("in.zarr", "cannot read the input"), ("out.zarr", "the draft of"), ("work", "the work directory")],
)
def test_workers_without_access_are_refused_before_any_work(denied, cause, s3, files, faulty, said, monkeypatch):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "worker")
    faulty.denies = lambda request: (
        "=worker/" in request["HTTP_AUTHORIZATION"] and (denied in request["PATH_INFO"] + request["QUERY_STRING"])
    )
    where = {"work_dir": f"{s3.url}/work", "storage_options": {"endpoint_url": faulty.options["endpoint_url"]}}
    with cluster_for(1, None, None), pytest.raises(kpdask.ResourceError, match=f"Worker .*{cause}"):
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "driver")
        kpdask.complete(f"{s3.url}/in.zarr", f"{s3.url}/out.zarr", **where)
    assert "Staging" not in str(said)
    assert {name.split("/")[1] for name in files.find(s3.url)} == {"in.zarr"}
