"""What a result store holds, and how it reads back."""

import json
import os
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from kpdask import InputError, OutputError
from kpdask.io.source import Labels
from kpdask.io.store import claim_output, is_result, open_result
from kpdask.io.store.labels import field_arrays

VALUES = np.arange(20, dtype=np.float32).reshape(4, 5)
FLAGS = (VALUES % 4).astype(np.uint8)
BOXES = [np.s_[0:3, 0:5], np.s_[3:4, 0:5]]


def labelled(name="sst", dims=("time", "station"), coords=None, attrs=None):
    coords = xr.Dataset() if coords is None else coords
    return Labels(name, dims, VALUES.shape, VALUES.dtype, coords, attrs or {})


def claim(path, resume=False):
    return claim_output(path, inputs=[], overwrite=False, resume=resume)


def write_result(path, labels, std=False):
    with claim(path) as draft:
        draft.write_labels(labels)
        draft.write_model({"rank": 1}, {"a": np.ones(2)})
        writer = pickle.loads(pickle.dumps(draft.create_fields(labels, (3, 5), std=std)))
        for box in BOXES:
            writer.write(box, VALUES[box], FLAGS[box], VALUES[box] / 2 if std else None)
        draft.write_table("selection", xr.Dataset({"score": ("candidate", [2.0, 1.0])}))
        draft.commit({"kpdask_seed": np.int64(3)})
    return open_result(path)


def test_plain_xarray_opens_a_richly_labelled_result_without_warnings(tmp_path):
    times = pd.date_range("2020-01-01", periods=4)
    coords = xr.Dataset(
        coords={
            "time": ("time", times, {"bounds": "time_bounds"}),
            "time_bounds": (("time", "side"), np.stack([times, times + pd.Timedelta("1D")], axis=1)),
            "station": ["a", "bb", "ü", "d", "e"],
            "height": ("station", np.arange(5.0), {"range": np.array([0, 4], np.float32)}),
            "crs": ((), 0, {"semi_major_axis": np.float64(6378137)}),
        },
        attrs={"title": b"Sea", "odd": np.float32("nan"), "kpdask_stale": 1},
    )
    coords.time.encoding = {"units": "days since 2000-01-01"}
    coords.height.encoding = {"chunks": (2,), "scale_factor": 7, "dtype": "int8", "compressor": object()}
    labels = labelled(coords=coords, attrs={"units": "K", "grid_mapping": "crs", "count": np.int16(2)})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = write_result(tmp_path / "out.zarr", labels, std=True)
        opened = xr.open_zarr(tmp_path / "out.zarr").load()
    np.testing.assert_array_equal(opened.sst, VALUES)
    np.testing.assert_array_equal(opened.sst_flag, FLAGS, strict=True)
    np.testing.assert_array_equal(opened.sst_std, VALUES / 2)
    assert list(field_arrays(labels, std=True)) == ["sst", "sst_flag", "sst_std"]
    assert opened.sst_flag.flag_meanings == "observed filled irrecoverable masked unfilled"
    assert (opened.title, opened.kpdask_format_version, opened.kpdask_seed) == ("Sea", 3, 3)
    assert opened.odd == "NaN"  # JSON has no such number
    assert "kpdask_stale" not in opened.attrs
    xr.testing.assert_equal(result.labels.coords, coords)
    assert set(result.labels.coords.attrs) == {"title", "odd"}
    assert result.labels.attrs == labels.attrs
    assert os.listdir(tmp_path) == ["out.zarr"]


@pytest.mark.parametrize(
    "index",
    [
        xr.date_range("2001-02-28", periods=4, calendar="360_day", use_cftime=True),
        pd.to_timedelta([1, 2, 3, 4], unit="h"),
        pd.CategoricalIndex(list("abcd")),
        pd.Index(list("abcd"), dtype="string"),
        pd.Index([2**60 + step for step in range(4)]),
    ],
)
def test_indexes_come_back(tmp_path, index):
    result = write_result(tmp_path / "out.zarr", labelled(coords=xr.Dataset(coords={"time": index})))
    assert list(result.labels.coords.indexes["time"]) == list(index)


def test_a_stacked_index_becomes_plain_coordinates(tmp_path):
    coords = xr.Dataset(coords={"a": [1, 2], "b": ["x", "y"]}).stack(time=("a", "b"))
    assert list(write_result(tmp_path / "out.zarr", labelled(coords=coords)).dataset().b.values) == list("xyxy")


@pytest.mark.parametrize(
    ("name", "dim", "stored"),
    [
        ("model", "x", "model"),
        ("selection", "x", "selection"),
        ("sst", "model", "sst"),
        ("x", "x", "x_filled"),
        ("/ocean/sst [K]", "m/s", "ocean_sst [K]"),
        ("..", "x", "data.."),
    ],
)
def test_awkward_names(tmp_path, name, dim, stored):
    labels = labelled(name, ("time", dim), xr.Dataset(coords={dim: np.arange(5)}))
    result = write_result(tmp_path / "out.zarr", labels)
    assert result.labels.name == next(iter(field_arrays(labels, std=True))) == stored
    np.testing.assert_array_equal(result.dataset()[stored], VALUES)
    np.testing.assert_array_equal(result.dataset()[result.labels.dims[1]], np.arange(5))
    assert result.model()[0] == {"rank": 1}
    assert list(result.table("selection").score) == [2, 1]


def test_a_model_alone_round_trips_and_notices_lost_chunks(tmp_path):
    arrays = {"scalar": np.array(2.5), "empty": np.empty((0, 3)), "term/0": np.zeros((2, 3, 4), np.int32)}
    pieces = [np.zeros(3, np.float32), np.empty(0, np.float32), np.arange(2**20 + 5, dtype=np.float32)]
    path = tmp_path / "out.zarr"
    with claim(path) as draft:
        draft.write_labels(labelled(coords=xr.Dataset(coords={"station": list("abcde")})))
        writer = pickle.loads(pickle.dumps(draft.create_pieces("long", [p.size for p in pieces], np.float32)))
        draft.create_pieces("none", [], np.float32)
        for number, piece in enumerate(pieces):
            writer.put(number, piece)
        draft.write_model({"blocks": [(2, 3)]}, arrays)
        draft.commit({})
    result = open_result(path)
    assert not result.dataset().data_vars
    assert result.labels.shape == (4, 5)
    description, stored = result.model()
    assert description == {"blocks": [[2, 3]]}
    for name, values in arrays.items():
        np.testing.assert_array_equal(stored[name], values, strict=True)
    shelf = pickle.loads(pickle.dumps(result.shelf))
    for number, piece in enumerate(pieces):
        np.testing.assert_array_equal(shelf.get("long", number), piece, strict=True)

    (path / "model/pieces/long/values/c/2/1").unlink()
    (path / "model/arrays/term_0/c/0/0/0").unlink()
    with pytest.raises(InputError, match="damaged"):
        shelf.get("long", 2)
    with pytest.raises(InputError, match="damaged"):
        result.model()


def test_a_draft_with_a_chunk_missing_is_not_committed_and_resumes(tmp_path):
    path, labels = tmp_path / "out.zarr", labelled(coords=xr.Dataset(coords={"time": np.arange(4)}))
    gaps = np.full_like(VALUES, np.nan)

    def write(draft, box):
        draft.write_labels(labels)
        draft.create_fields(labels, (3, 5), std=False).write(box, gaps[box], 0 * FLAGS[box], None)
        draft.commit({})

    with pytest.raises(OutputError, match="2 of the chunks"), claim(path) as stopped:
        write(stopped, BOXES[0])
    for unfinished in (path, f"{path}.kpdask-draft"):
        assert not is_result(unfinished)
        with pytest.raises(InputError, match="unfinished"):
            open_result(unfinished)
        with pytest.raises(FileNotFoundError):
            xr.open_zarr(unfinished)
    with claim(path, resume=True) as draft:
        write(replace(draft, earlier=(stopped.claim.attempt,)), BOXES[1])
    assert is_result(path)


@pytest.mark.parametrize("tear", [lambda chunk: b"", lambda chunk: chunk[:-1], lambda chunk: bytes(len(chunk))])
def test_a_torn_chunk_stops_the_commit_until_it_is_written_again(tear, tmp_path):
    with claim(tmp_path / "out.zarr") as draft:
        writer = draft.create_pieces("long", [9, 2], np.float64)
        writer.put(0, np.ones(9))
        writer.put(1, np.ones(2))
        (chunk,) = tmp_path.rglob("values/c/1/0")
        chunk.write_bytes(tear(chunk.read_bytes()))
        with pytest.raises(OutputError, match=r"1 of the chunks .* torn"):
            draft.commit({})
        writer.put(1, np.full(2, 2.0))
        draft.commit({})
    assert list(open_result(tmp_path / "out.zarr").shelf.get("long", 1)) == [2, 2]


def test_a_chunk_that_has_gone_from_a_result_is_not_read_as_gaps(tmp_path):
    result = write_result(tmp_path / "out.zarr", labelled())
    (tmp_path / "out.zarr/sst/c/1/0").unlink()
    with pytest.raises(OutputError, match="sst/c/1/0"):
        result.dataset_without_dask().load()


def test_a_piece_that_was_never_put_stops_the_commit(tmp_path):
    with claim(tmp_path / "out.zarr") as draft:
        draft.create_pieces("long", [2, 2], np.float64).put(0, np.ones(2))
        with pytest.raises(OutputError, match="1 of the chunks"):
            draft.commit({})


def test_a_box_that_cuts_a_chunk_is_refused(tmp_path):
    with claim(tmp_path / "out.zarr") as draft, pytest.raises(ValueError, match="not made of whole chunks"):
        draft.create_fields(labelled(), (3, 5), std=False).write(np.s_[0:2, 0:5], VALUES[:2], FLAGS[:2], None)


def test_what_is_not_a_readable_result_says_why(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        open_result(tmp_path / "absent.zarr")
    with pytest.raises(InputError, match="not a kpdask result"):
        open_result(tmp_path)
    write_result(tmp_path / "out.zarr", labelled())
    root = tmp_path / "out.zarr/zarr.json"
    metadata = json.loads(root.read_text())
    metadata["attributes"]["kpdask_format_version"] = 4
    root.write_text(json.dumps(metadata))
    with pytest.raises(InputError, match=r"format version 4.*Upgrade"):
        open_result(tmp_path / "out.zarr")
