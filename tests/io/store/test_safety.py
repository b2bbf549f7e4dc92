"""An output is never lost, mixed or half written: refusals, kills during the swap, and jobs that wake late."""

import errno
import itertools
import os
import pickle
import threading
import uuid
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

import numpy as np
import pytest
import zarr

from kpdask import InputError, OutputError, retry
from kpdask.io.source import Labels
from kpdask.io.store import check_output, claim_output, is_result, locks, open_result
from kpdask.io.store.claim import Claim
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
        assert draft.finished.attrs["kpdask_format_version"] == 3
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
        draft.write_labels(replace(LABELS, name="model"))
        draft.write_model({"rank": 1}, {})
        draft.create_pieces("long", [2], np.float32).put(0, np.ones(2))
        draft.commit({})
    result = open_result(output.url, output.storage_options)
    assert result.subgroups() == ["kpdask_model"]
    assert result.model() == ({"rank": 1}, {})
    assert list(result.shelf.get("long", 0)) == [1, 1]


def test_a_second_job_is_refused(tmp_path, output):
    with claim(output):
        assert_refused(tmp_path, output, "Another job", overwrite=True, resume=True)
    write_result(output, 1)


@pytest.mark.parametrize("url", ["memory://{name}", "memory://folder/{name}", "local://{folder}/new/{name}"])
def test_storage_that_is_neither_a_disk_nor_an_object_store_is_written(url, tmp_path):
    place = Place.of(url.format(folder=tmp_path, name=f"{uuid.uuid4().hex}.zarr"), {"auto_mkdir": True})
    write_result(place, 1)
    write_result(place, 2, overwrite=True)
    assert value_at(place) == 2
    assert [name for name in place.parent.names() if place.base_name in name] == [place.base_name]


def test_a_name_with_no_room_for_a_suffix_is_written(tmp_path):
    place = Place.of(tmp_path / ("n" * 250 + ".zarr"))
    write_result(place, 1)
    assert os.listdir(tmp_path) == [place.base_name]


def test_a_late_task_of_a_stopped_job_does_not_reach_the_next_result(output):
    with pytest.raises(Killed), claim(output) as stopped:
        straggler = fill(stopped, 1)
        raise Killed
    with claim(output) as draft:
        fill(draft, 2)
        with suppress(OutputError):
            straggler.write(np.s_[0:2,], np.ones(2), np.ones(2), None)
        draft.commit({})
    assert value_at(output) == 2


@contextmanager
def at_step(number, event, monkeypatch):
    """Call `event` before the step of that number, among those that change an output. Yields whether it came."""
    steps = itertools.count()
    came = []

    def watched(action):
        def step(*args, **kwargs):
            if threading.current_thread() is threading.main_thread() and next(steps) == number:
                came.append(True)
                event()
            return action(*args, **kwargs)

        return step

    changes = [(os, "rename"), (Place, "write"), (Place, "remove"), (Place, "copy_files"), (Place, "copy_to")]
    with monkeypatch.context() as patch:
        for owner, name in changes:
            patch.setattr(owner, name, watched(getattr(owner, name)))
        yield came


@pytest.mark.slow
def test_a_kill_at_any_step_of_the_swap_leaves_a_whole_result(output, monkeypatch):
    def die():
        # A killed job neither tidies up nor puts anything back.
        for owner, name in [(os, "rename"), (Claim, "_clear_up")]:
            dead.setattr(owner, name, lambda *_: None)
        raise Killed

    write_result(output, 0)
    outcomes = []
    for number in itertools.count():
        old = value_at(output)
        new = number + 1
        with monkeypatch.context() as dead, suppress(Killed), claim(output, overwrite=True) as draft:
            fill(draft, new)
            with at_step(number, die, dead) as came:
                draft.commit({})
        if not came:
            break
        if is_result(output.url, output.storage_options):
            assert value_at(output) in (old, new)
        else:
            with pytest.raises(InputError, match="unfinished"):
                value_at(output)
            with pytest.raises(OutputError, match="--overwrite"):
                claim(output, enter=check_output)
        with claim(output, resume=True) as draft:
            assert draft.finished is not None
        outcomes.append({old: "old", new: "new"}[value_at(output)])
        assert output.parent.names() == ["out.zarr"]
    assert outcomes.count("old") >= 1
    assert outcomes.count("new") >= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("output", "successor_ends"),
    [("local", True), ("local", False), ("remote", True), pytest.param("remote", False, marks=pytest.mark.exhaustive)],
    indirect=["output"],
)
def test_a_job_that_wakes_at_any_step_of_its_swap_does_not_harm_its_successor(output, successor_ends, monkeypatch):
    monkeypatch.setattr(retry, "PAUSES", ())
    monkeypatch.setattr(locks, "wait_until_gone", lambda _: True)

    def take_over():
        successor = successors.enter_context(claim(output, overwrite=True))
        fill(successor, -number)
        successor.commit({})
        if successor_ends:
            successors.close()

    write_result(output, 2)
    for number in itertools.count():
        with ExitStack() as successors:
            with suppress(OutputError), claim(output, overwrite=True) as draft:
                fill(draft, 1)
                with at_step(number, take_over, monkeypatch) as came:
                    draft.commit({})
            if not came:
                break
            assert value_at(output) == -number
        with claim(output, resume=True):
            assert value_at(output) == -number
    assert number >= 4


def test_a_stopped_swap_does_not_replace_what_has_come_since(local, monkeypatch):
    def die(*_):
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr("kpdask.io.store.swap.RenamingSwap.finish", die)
        write_result(local, 1)
    zarr.create_group(local.url, attributes={"mine": True})
    with pytest.raises(OutputError, match="not a kpdask result"), claim(local, overwrite=True):
        pass
    assert zarr.open_group(local.url).attrs["mine"]


def test_a_bucket_that_refuses_deletes_is_written_and_never_mixed(s3, faulty):
    output = Place.of(f"{s3.url}/out.zarr", faulty.options)
    faulty.refuses_deletes = True
    write_result(output, 1)
    write_result(output, 2, overwrite=True)
    assert value_at(output) == 2
    with pytest.raises(OutputError, match="does not delete"), claim(output, overwrite=True) as draft:
        draft.create_fields(replace(LABELS, name="other"), (2,), std=False).write(np.s_[0:2,], np.ones(2), np.ones(2))
        draft.commit({})
    assert value_at(output) == 2
