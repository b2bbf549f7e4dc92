"""A model whose description has an impossible field is refused. It neither crashes nor reads out of bounds."""

import copy
import shutil
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import kpdask
from kpdask.io.store import open_result
from kpdask.io.store.result import StoredResult
from kpdask.job.stored_model import read_model

ARCHIVES = sorted((Path(__file__).parents[1] / "fixtures").glob("*.zarr.zip"))
# These describe the fit, and nothing is computed from them.
INERT = {"changes", "stopped", "repeats", "mean", "deviation", "low", "high", "separate"}


def fields(node, path=()):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ():
        if key not in INERT:
            yield (*path, key), value
            yield from fields(value, (*path, key))


def changed(description, path, value):
    node = description = copy.deepcopy(description)
    for key in path[:-1]:
        node = node[key]
    node[path[-1]] = value
    return description


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.name)
def store(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path / "result.zarr")
    return open_result(tmp_path / "result.zarr")


def test_no_count_or_axis_may_be_negative_fractional_or_text(store, monkeypatch):
    description, arrays = store.model()
    counts = [path for path, value in fields(description) if type(value) is int]
    assert len(counts) > 10
    for path in counts:
        for value in (-8, 1.5, "x", [[]]):
            monkeypatch.setattr(StoredResult, "model", Mock(return_value=(changed(description, path, value), arrays)))
            with pytest.raises(kpdask.InputError, match="is damaged"):
                read_model(store)
                pytest.fail(f"{path} may be {value}")


@pytest.mark.slow
@pytest.mark.parametrize(
    "store",
    [pytest.param(path, marks=[pytest.mark.exhaustive] if "kinds" in path.name else []) for path in ARCHIVES],
    ids=lambda path: path.name,
    indirect=True,
)
def test_other_counts_are_refused_or_give_numbers(store, monkeypatch):
    (description, arrays), labels = store.model(), store.labels.fields[0]
    points, loaded = np.array([[0] * len(labels.shape), np.subtract(labels.shape, 1)]), kpdask.load_model(store.path)
    known = np.isfinite(loaded.predict(points).to_array())
    for path in (path for path, value in fields(description) if type(value) is int):
        for value in (0, 3, 10**9):
            monkeypatch.setattr(StoredResult, "model", Mock(return_value=(changed(description, path, value), arrays)))
            try:
                prepared, ensemble = read_model(store)
                model = kpdask.Model(replace(loaded._fitted, prepared=prepared, ensemble=ensemble))
                assert np.isfinite(model.predict(points).to_array()).where(known, True).all(), (path, value)
            except kpdask.InputError as error:
                assert "damaged" in str(error), (path, value)


def test_a_factor_must_be_finite(store, monkeypatch):
    description, arrays = store.model()
    name = next(name for name in arrays if name.startswith("term") and name.endswith("_mean"))
    monkeypatch.setattr(StoredResult, "model", lambda _: (description, arrays | {name: arrays[name] * np.nan}))
    with pytest.raises(kpdask.InputError, match="is damaged"):
        kpdask.load_model(store.path)
