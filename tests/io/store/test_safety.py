"""An output is never lost, mixed or half written: refusals, locks, and kills during the swap."""

import errno
import itertools
import os
import pickle
import shutil
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import zarr

from kpdask import OutputError
from kpdask.io.source import Labels
from kpdask.io.store import check_output, claim_output, is_result, locks, open_result
from kpdask.io.store.place import Place

LABELS = Labels("data", ("x",), (2,), np.dtype(np.float32))


class Killed(BaseException):
    """Passes every handler, as a signal would."""


def claim(place, *, inputs=(), overwrite=False, resume=False, enter=claim_output):
    options = place.storage_options
    return enter(place.url, inputs=inputs, overwrite=overwrite, resume=resume, storage_options=options)


def fill(draft, value):
    writer = pickle.loads(pickle.dumps(draft.create_fields(LABELS, (2,), std=False)))
    writer.write(np.s_[0:2,], np.full(2, value), np.zeros(2), None)
    return writer


def write_result(place, value, **options):
    with claim(place, **options) as draft:
        fill(draft, value)
        draft.commit({})


def value_at(place):
    return float(open_result(place.url, place.storage_options).dataset()["data"][0])


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def assert_refused(folder, place, message, **options):
    before = snapshot(folder)
    with pytest.raises(OutputError, match=message):
        claim(place, enter=check_output, **options)
    with pytest.raises(OutputError, match=message), claim(place, **options):
        pass
    assert snapshot(folder) == before


@pytest.fixture
def local(tmp_path):
    return Place.of(tmp_path / "out.zarr")


@pytest.fixture
def remote(s3):
    return Place.of(f"{s3.url}/{uuid.uuid4().hex}/out.zarr", s3.storage_options)


@pytest.fixture(params=["local", "remote"])
def output(request):
    return request.getfixturevalue(request.param)


def test_an_existing_result_is_kept_until_its_replacement_is_whole(tmp_path, output):
    write_result(output, 1)
    assert_refused(tmp_path, output, "--overwrite")
    with claim(output, resume=True) as draft:
        assert draft.finished.attrs["kpdask_format_version"] == 2
    with claim(output, overwrite=True, resume=True) as draft:
        assert draft.finished is None
        fill(draft, 2)
        assert value_at(output) == 1
        draft.commit({})
    assert value_at(output) == 2


@pytest.mark.parametrize("make", [os.mkdir, zarr.create_group, lambda path: open(path, "w").close()])
def test_only_a_result_is_ever_replaced(tmp_path, local, make):
    make(local.url)
    assert_refused(tmp_path, local, "not a kpdask result", overwrite=True)


@pytest.mark.parametrize("source", ["out.zarr", "out.zarr/data", ".", "link", "out.zarr.kpdask-draft"])
def test_an_output_that_overlaps_an_input_is_refused(tmp_path, local, source):
    write_result(local, 1)
    (tmp_path / "link").symlink_to(local.url)
    assert_refused(tmp_path, local, "overlaps", inputs=[str(tmp_path / source)], overwrite=True)


def test_urls_overlap_too(tmp_path, remote):
    assert_refused(tmp_path, remote, "overlaps", inputs=[f"{remote.url}/data"])


def test_unwritable_places_are_refused(tmp_path):
    (tmp_path / "file").touch()
    assert_refused(tmp_path, Place.of(tmp_path / "file/out.zarr"), "not a folder")
    if os.geteuid() != 0:
        (tmp_path / "closed").mkdir(0o500)
        assert_refused(tmp_path, Place.of(tmp_path / "closed/out.zarr"), "permission")


def test_a_job_that_created_nothing_leaves_no_trace(tmp_path):
    with pytest.raises(Killed), claim(Place.of(tmp_path / "new/folder/out.zarr")) as draft:
        assert draft.free_bytes > 0
        raise Killed
    assert not os.listdir(tmp_path)


def test_an_earlier_draft_is_cleared_without_resume(output):
    with claim(output) as draft:
        fill(draft, 1)
    with claim(output) as draft:
        assert draft.is_fresh
        draft.create_fields(LABELS, (2,), std=False)
        with pytest.raises(OutputError, match="missing"):
            draft.commit({})


def test_a_full_disk_is_named_and_the_old_result_survives(local, monkeypatch):
    def no_space(*args):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write_result(local, 1)
    monkeypatch.setattr(zarr.Array, "__setitem__", no_space)
    with pytest.raises(OutputError, match="Free some space"):
        write_result(local, 2, overwrite=True)
    assert value_at(local) == 1


def test_the_model_gives_way_to_a_variable_of_its_name(output):
    with claim(output) as draft:
        draft.write_model({"rank": 1}, {})
        draft.write_labels(replace(LABELS, name="model"))
        draft.create_pieces("long", [2], np.float32).put(0, np.ones(2))
        draft.commit({})
    result = open_result(output.url, output.storage_options)
    assert result.subgroups() == ["kpdask_model"]
    assert result.model() == ({"rank": 1}, {})
    assert list(result.shelf.get("long", 0)) == [1, 1]


def test_a_file_system_without_locks_falls_back_to_a_lease(tmp_path, local, monkeypatch):
    def unsupported(*args):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr("fcntl.flock", unsupported)
    with claim(local):
        assert_refused(tmp_path, local, "Another job")
    assert not os.listdir(tmp_path)


def test_a_lock_that_may_be_local_to_one_node_is_not_trusted(tmp_path, local, monkeypatch):
    monkeypatch.setattr("psutil.disk_partitions", lambda all: [SimpleNamespace(mountpoint="/", fstype="lustre")])
    monkeypatch.setattr("fcntl.flock", lambda *_: None)
    with claim(local):
        assert_refused(tmp_path, local, "Another job")


def test_a_second_job_is_refused(tmp_path, output):
    with claim(output):
        assert_refused(tmp_path, output, "Another job", overwrite=True, resume=True)
    write_result(output, 1)


def test_a_killed_job_leaves_no_lock_stuck(tmp_path, local, remote):
    script = (
        "import sys; from kpdask.io.store.locks import lock; from kpdask.io.store.place import Place\n"
        f"held = lock(Place.of({local.url!r})), lock(Place.of({remote.url!r}, {remote.storage_options!r}))\n"
        "print(flush=True); sys.stdin.read()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        for place in (local, remote):
            assert_refused(tmp_path, place, "Another job")
        job.kill()
    for place in (local, remote):
        write_result(place, 1)
    assert os.listdir(tmp_path) == ["out.zarr"]


def test_a_lease_from_another_host_holds_only_while_it_is_renewed(remote, monkeypatch):
    hosts = itertools.count()
    monkeypatch.setattr(locks, "_host", lambda: f"host-{next(hosts)}")
    monkeypatch.setattr(locks, "RENEW_SECONDS", 0.1)
    with claim(remote), pytest.raises(OutputError, match="Another job is writing"):
        claim(remote, enter=check_output)

    monkeypatch.setattr(locks, "RENEW_SECONDS", 30)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.01)
    with claim(remote) as stalled:
        writer = fill(stalled, 1)
        time.sleep(0.02)
        with claim(remote):
            with pytest.raises(OutputError, match="taken over"):
                writer.write(np.s_[0:2,], np.ones(2), np.ones(2), None)
            with pytest.raises(OutputError, match="taken over"):
                stalled.commit({})


@pytest.mark.slow
def test_a_kill_at_any_step_of_the_swap_leaves_a_whole_result(output, monkeypatch):
    def mortal(action, steps_left):
        def step(*args, **kwargs):
            if not getattr(args[0], "url", "").endswith("-lock") and next(steps_left) <= 0:
                raise Killed
            return action(*args, **kwargs)

        return step

    steps = [(os, "rename"), (shutil, "rmtree"), (Place, "write"), (Place, "remove_file")]
    write_result(output, 0)
    outcomes = []
    for kill_at in itertools.count():
        old, new = value_at(output), kill_at + 1
        with suppress(Killed), claim(output, overwrite=True) as draft, monkeypatch.context() as patch:
            fill(draft, new)
            dying = partial(mortal, steps_left=itertools.count(kill_at, -1))
            for owner, name in steps:
                patch.setattr(owner, name, dying(getattr(owner, name)))
            draft.commit({})
            break
        if is_result(output.url, output.storage_options):
            assert value_at(output) in (old, new)
        with claim(output, resume=True) as draft:
            assert draft.finished is not None
        outcomes.append({old: "old", new: "new"}[value_at(output)])
        assert not output.beside(".kpdask-old").exists()
    assert outcomes.count("old") >= 2
    assert outcomes.count("new") >= 3


def test_an_old_result_comes_back_if_its_replacement_is_gone(tmp_path, local):
    write_result(local, 1)
    os.rename(local.url, f"{local.url}.kpdask-old")
    assert_refused(tmp_path, local, "--overwrite")
    with claim(local, overwrite=True):
        assert value_at(local) == 1
