"""An update that is stopped at each step of its publishing, on a disk and in a bucket."""

import os
from contextlib import suppress
from itertools import count

import numpy as np
import pytest
import xarray as xr

import kpdask
from kpdask.geometry.step_change import StepChange
from kpdask.io.source import Labels
from kpdask.io.store import claim_output, open_result
from kpdask.io.store import place as places
from kpdask.io.store.claim import claimed
from kpdask.io.store.patch_draft import PatchDraft
from kpdask.io.store.place import Place

OLD = [0.0, 1, 2]


class Killed(BaseException):
    pass


@pytest.fixture
def place(storage, tmp_path):
    if storage == "disk":
        return Place.of(tmp_path / "archive.zarr")
    return Place.of(f"memory://{tmp_path.name}/archive.zarr")


def write_archive(place):
    labels = Labels("data", ("time",), (3,), np.dtype(float), xr.Dataset(coords={"time": [0, 1, 2]}))
    with claim_output(place.url, inputs=(), overwrite=True, resume=False) as draft:
        draft.write_labels(labels)
        draft.create_fields(labels, (2,), std=False).write((slice(0, 3),), np.array(OLD), np.zeros(3, np.uint8))
        draft.commit({})


def patch(place, fresh):
    """Two more steps. Each fresh one gets the value 9 and the flag 1."""
    with claimed(place, in_place=True) as claim:
        change = StepChange("time", 0, np.array([0, 1, 2, -1, -1]), np.array(fresh))
        draft = PatchDraft(claim, open_result(place.url), change)
        draft.write_coords(xr.Dataset(coords={"time": fresh}))
        draft.write_steps("data", np.full(len(fresh), 9.0))
        draft.write_steps("data_flag", np.ones(len(fresh), np.uint8))
        draft.commit({}, ["data", "data_flag"])


def seen(place, **how):
    """None if it does not open."""
    with suppress(ValueError):
        found = xr.load_dataset(place.url, engine="zarr", **how)
        assert ((found["data"] == 9) == found["data_flag"]).all()
        return found["data"].values.tolist()
    return None


def kill_at(moment, monkeypatch):
    """Before that one of the renames and copies into the archive."""
    calls = count()

    def counted(function):
        def call(source, target):
            if "kpdask-" not in str(target) and next(calls) == moment:
                raise Killed
            return function(source, target)

        return call

    copy_one = counted(lambda source, target, copy=places._copy: copy([source], [target]))
    monkeypatch.setattr(os, "replace", counted(os.replace))
    monkeypatch.setattr(os, "rename", counted(os.rename))
    monkeypatch.setattr(places, "_copy", lambda sources, targets: list(map(copy_one, sources, targets)))


@pytest.mark.parametrize(("storage", "fresh"), [("disk", [3, 4]), ("disk", [2, 3, 4]), ("bucket", [2, 3, 4])])
def test_a_kill_at_any_step_shows_no_half_night_and_the_next_job_finishes(place, fresh, monkeypatch):
    new = OLD[: fresh[0]] + [9] * len(fresh)
    only_appends = fresh[0] == len(OLD)
    for moment in count():
        write_archive(place)
        with monkeypatch.context() as patching, suppress(Killed):
            kill_at(moment, patching)
            patch(place, fresh)
            break
        assert seen(place, consolidated=False) in (OLD, new, None)
        if only_appends or not moment:
            assert seen(place) == OLD
        else:
            assert seen(place) is None
            with pytest.raises(kpdask.InputError, match="unfinished"):
                open_result(place.url)
        with claimed(place):
            assert seen(place) == new
    assert moment >= 9
    assert seen(place) == seen(place, consolidated=False) == new
    assert place.parent.names() == ["archive.zarr"]


@pytest.mark.parametrize("storage", ["disk"])
def test_a_stopped_patch_is_not_put_into_another_store(place, monkeypatch):
    write_archive(place)
    with monkeypatch.context() as patching, pytest.raises(Killed):
        kill_at(0, patching)
        patch(place, [3, 4])
    root = place / "zarr.json"
    root.write(root.read().replace(b"kpdask_version", b"kpdask_other"))
    with claimed(place):
        assert seen(place) == OLD
