"""Scratch data on disks and in buckets, on their bad days too."""

import errno
import os
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import dask
import numpy as np
import pytest

import kpdask
import kpdask.job.intake
from kpdask import retry
from kpdask.engine import buckets, file_cache, journal, scratch
from kpdask.engine.buckets import Bucket
from kpdask.engine.scratch import Disk, Scratch
from kpdask.job import resuming

QUICK = {"method": "paper", "block": (4, 4), "rank": 1, "folds": 2}
ARRAY = np.where(np.eye(16), np.nan, np.kron(np.arange(16).reshape(4, 4), np.arange(16).reshape(4, 4)))


def record(number):
    return {"long": np.arange(number * 9000.0), "short": np.full(number % 3, number, np.uint8)}, number


@pytest.fixture
def small_cache(tmp_path, monkeypatch):
    with dask.config.set({file_cache.CACHE_LIMIT_KEY: "800kB"}):
        cache = file_cache.FileCache(str(tmp_path))
    monkeypatch.setattr(buckets, "local_cache", lambda: cache)
    return cache


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_small_parts_do_not_keep_their_records_mapped(tmp_path):
    shelf = Scratch(Disk(tmp_path))
    shelf.put("tiles", 0, {"large": np.ones(200_000), "small": np.ones(9000), "empty": np.ones(0)})
    kept = [shelf.get(f"tiles:{part}", 0) for part in ("small", "empty")]
    assert str(tmp_path) not in Path("/proc/self/maps").read_text()
    kept.append(shelf.get("tiles:large", 0))
    assert str(tmp_path) in Path("/proc/self/maps").read_text()
    assert [(each.sum(), each.flags.writeable) for each in kept] == [(9000, False), (0, False), (200_000, False)]


@pytest.mark.parametrize("kind", ["disk", "bucket", "file server"])
def test_bundled_records_read_back(kind, tmp_path, request):
    if kind == "bucket":
        s3 = request.getfixturevalue("s3")
        folder = Bucket(f"{s3.url}/work", s3.storage_options)
    else:
        folder = Disk(tmp_path) if kind == "disk" else Bucket(f"local://{tmp_path}/work", {})
    (written := Scratch(folder)).bundle("a", 3)
    assert [written.put_each("a", part, record) for part in (range(3), range(3, 5))] == [[0, 1, 2], [3, 4]]
    elsewhere = Scratch(folder if kind == "disk" else Bucket(folder.url, folder.storage_options))
    for shelf in (written, elsewhere):
        for number in range(5):
            for part, array in record(number)[0].items():
                np.testing.assert_array_equal(shelf.get(f"a:{part}", number), array, strict=True)
    with pytest.raises(kpdask.ResourceError, match="missing or damaged"):
        written.get("a:long", 6)
    folder.remove()
    assert not folder.names()


def test_a_record_is_fetched_once_while_the_bounded_cache_holds_it(s3, small_cache, monkeypatch):
    writer, reader = (Scratch(Bucket(f"{s3.url}/work", s3.storage_options)) for _ in range(2))
    for number in (4, 5, 6):
        writer.put("a", number, record(number)[0])
    fetch, fetched = Bucket._fetch, []
    monkeypatch.setattr(Bucket, "_fetch", lambda *arguments: fetched.append(arguments[1]) or fetch(*arguments))
    for number in (4, 5, 4, 5, 6, 4):
        assert len(reader.get("a:long", number)) == 9000 * number
        assert sum(file.stat().st_size for file in small_cache.fresh_path().parent.iterdir()) <= 800_000
    assert fetched == ["a/records-per-file", "a/4", "a/5", "a/6", "a/4"]


def test_the_cache_gives_way_to_others_on_its_disk(small_cache, tmp_path, monkeypatch):
    shelf = Scratch(Bucket(f"memory://{tmp_path}", {}))
    shelf.put("a", 1, record(1)[0])
    assert len(list(tmp_path.glob("kpdask-*/*"))) == 1
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=0))
    shelf.put("a", 2, record(2)[0])
    assert [len(shelf.get("a:long", number)) for number in (1, 2)] == [9000, 18000]
    assert not list(tmp_path.glob("kpdask-*/*"))


def test_a_full_local_disk_does_not_fail_a_write_to_the_bucket(small_cache, tmp_path, monkeypatch):
    def no_room(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.makedirs", no_room)
    shelf = Scratch(Bucket(f"memory://{tmp_path}", {}))
    shelf.bundle("a", 2)
    assert shelf.put_each("a", range(2), record) == [0, 1]
    np.testing.assert_array_equal(shelf.get("a:long", 1), np.arange(9000))


@pytest.mark.parametrize("mode", ["rb", "wb"])
def test_a_stale_handle_is_tried_again(mode, tmp_path, monkeypatch):
    failures = [OSError(errno.ESTALE, "Stale file handle")] * 2

    def flaky(path, how, **options):
        if how == mode and "tiles" in str(path) and failures:
            raise failures.pop()
        return open(path, how, **options)

    monkeypatch.setattr(scratch, "open", flaky, raising=False)
    monkeypatch.setattr(retry, "PAUSES", (0, 0))
    filled = kpdask.complete(ARRAY, tmp_path / "out.zarr", **QUICK)
    assert not failures
    np.testing.assert_allclose(np.diag(filled["data"]), np.kron([0, 5, 10, 15], [0, 5, 10, 15]), atol=0.01)


@pytest.fixture
def flushed(monkeypatch):
    """The inodes that have been flushed."""
    found, fsync = set(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda descriptor: found.add(os.fstat(descriptor).st_ino) or fsync(descriptor))
    return found


def unflushed(folder, flushed):
    return [path for path in (folder, *folder.rglob("*")) if path.stat().st_ino not in flushed]


def test_a_finished_result_is_flushed(tmp_path, flushed):
    np.save(tmp_path / "in.npy", ARRAY)
    kpdask.fill(tmp_path / "in.npy", tmp_path / "out.npy", result=tmp_path / "out.zarr", **QUICK)
    assert unflushed(tmp_path, flushed) == [tmp_path / "in.npy"]


@pytest.mark.parametrize("is_long", [False, True])
def test_checkpoints_are_trusted_after_a_power_cut_only_if_flushed(is_long, tmp_path, flushed, monkeypatch, caplog):
    def cut_the_power(*_, **__):
        raise KeyboardInterrupt

    work, stage = tmp_path / "out.zarr.kpdask-work", kpdask.job.intake._stage

    def stage_slowly(*arguments):
        staged = stage(*arguments)
        if is_long:
            later = time.time() + resuming._UNFLUSHED_SECONDS
            patch.setattr(time, "time", lambda: later)
        return staged

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("kpdask.job.intake._stage", stage_slowly)
        patch.setattr("kpdask.job.completion.write_result", cut_the_power)
        kpdask.complete(ARRAY, tmp_path / "out.zarr", **QUICK)
    lost = unflushed(work, flushed)
    assert bool(lost) != is_long
    for path in (path for path in lost if path.is_file()):
        path.write_bytes(b"")
    monkeypatch.setattr(journal, "this_boot", lambda: "the next")
    with caplog.at_level("INFO", "kpdask"):
        filled = kpdask.complete(ARRAY, tmp_path / "out.zarr", resume=True, **QUICK)
    assert ("Resuming" in caplog.text, "Staging" in caplog.text) == (is_long, not is_long)
    np.testing.assert_allclose(filled["data"], kpdask.complete(ARRAY, **QUICK)["data"], atol=1e-4)
