"""Which gaps --inside leaves, and when a warning names it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

import kpdask
from kpdask.basics import UNFILLED, whole
from kpdask.diagnostics.extrapolation import extrapolated_gaps
from kpdask.engine import outside
from kpdask.engine.outside import Enclosure, are_outside, mark_outside
from kpdask.geometry.axes import Axes
from kpdask.geometry.tiling import box_indices
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.job.enclosure import enclosure_of
from kpdask.job.timeline import timeline_of

DAYS = pd.date_range("2024-01-01", periods=40, name="time")


def joined_to_the_edge(is_gap):
    """In each raster of the last two axes."""
    rasters = is_gap.reshape(-1, *is_gap.shape[-2:])
    return np.array([~ndimage.binary_fill_holes(~each) for each in rasters]).reshape(is_gap.shape)


def beyond_the_ends(is_gap):
    return np.logical_and.accumulate(is_gap) | np.logical_and.accumulate(is_gap[::-1])[::-1]


def clouds(shape, share, size, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), size, mode="wrap")
    return field < np.quantile(field, share)


def with_gaps(is_gap):
    return np.where(is_gap, np.nan, 1.0)


def labels_and_enclosure(source):
    labels = open_source(source, ReadOptions()).labels
    return labels, enclosure_of(labels, timeline_of(labels))


@pytest.fixture
def found(staged, monkeypatch):
    def find(is_gap, enclosure, tile_cells=60, mask=None):
        monkeypatch.setattr(outside, "_TILE_CELLS", tile_cells)
        with staged(with_gaps(is_gap), tile_cells=500, mask=mask) as (engine, cells):
            mark_outside(engine, cells, enclosure)
            return are_outside(engine.scratch, cells, box_indices(whole(is_gap.shape)))

    return find


@pytest.mark.parametrize("tile_cells", [60, 10**6])
def test_winding_patches_are_followed_across_tiles(found, tile_cells):
    # Near the share at which gaps begin to span a raster, its patches are at their most tangled.
    is_gap = np.random.default_rng(0).random((41, 53)) < 0.57
    expected = joined_to_the_edge(is_gap)
    assert 0.2 < expected[is_gap].mean() < 0.9
    assert np.array_equal(found(is_gap, Enclosure(raster=(0, 1)), tile_cells), expected)


def test_a_gap_of_a_cube_is_outside_only_if_it_is_so_in_time_and_in_space(found):
    is_gap = np.random.default_rng(1).random((7, 12, 13)) < 0.6
    is_gap[:, :2] = True
    expected = joined_to_the_edge(is_gap) & beyond_the_ends(is_gap)
    assert np.array_equal(found(is_gap, Enclosure(Axes(0), (1, 2))), expected)
    time_last = found(np.moveaxis(is_gap, 0, -1), Enclosure(Axes(2), (0, 1)))
    assert np.array_equal(time_last, np.moveaxis(expected, 0, -1))


def test_the_ends_of_a_series_are_those_in_time(found):
    rng = np.random.default_rng(2)
    is_gap = rng.random((90, 5)) < 0.8
    is_gap[:, 3] = True
    steps = rng.permutation(90)
    assert np.array_equal(found(is_gap[steps], Enclosure(Axes(0, 2 * steps))), beyond_the_ends(is_gap)[steps])


@pytest.mark.parametrize("tile_cells", [60, 10**6])
def test_a_circle_has_no_edge_and_a_mask_encloses(found, tile_cells):
    is_gap = np.zeros((20, 30), bool)
    is_gap[3:5, [0, -1]] = True
    is_gap[10:, -1] = True
    is_gap[10, :4] = True
    is_gap[:6, 15] = True
    allowed = np.ones(is_gap.shape, bool)
    allowed[2, 15] = False
    expected = is_gap.copy()
    expected[2:6] = False
    assert np.array_equal(found(is_gap, Enclosure(raster=(0, 1), wraps=(1,)), tile_cells, allowed), expected)


@pytest.mark.parametrize(
    ("source", "series", "raster"),
    [
        (np.ones(30), 0, ()),
        (np.ones((30, 40)), None, (0, 1)),
        (np.ones((200, 8)), 0, ()),
        (np.ones((8, 200)), 1, ()),
        (np.ones((30, 40, 3)), None, (0, 1)),
        (np.ones((9, 30, 40)), 0, (1, 2)),
        (xr.DataArray(np.ones((8, 200)), dims=("y", "x")), None, (0, 1)),
        (xr.DataArray(np.ones((6, 7, 8, 2)), dims=("lon", "lat", "depth", "time")), 3, (1, 0)),
        (xr.DataArray(np.ones((40, 6, 7)), [DAYS, ("site", list("abcdef")), ("depth", range(7))]), 0, ()),
        (pd.DataFrame(np.ones((40, 30)), DAYS), 0, ()),
        (pd.DataFrame(np.ones((40, 30)), columns=range(100, 130)), 0, ()),
        (pd.DataFrame(np.ones((9, 12)), list("abcdefghi"), range(2000, 2012)), 1, ()),
        (pd.DataFrame(np.ones((6, 3)), list("uvwxyz"), list("abc")), None, ()),
    ],
)
def test_labels_and_shapes_tell_series_from_rasters(source, series, raster):
    _, enclosure = labels_and_enclosure(source)
    assert (enclosure.series and enclosure.series.time, enclosure.raster) == (series, raster)


def footprint():
    return np.abs(np.mgrid[:80, :80] - 40).sum(axis=0) > 45


def late_start():
    is_gap = np.random.default_rng(0).random((400, 6)) < 0.05
    is_gap[:150, 2] = True
    return is_gap


@pytest.mark.parametrize(
    ("is_gap", "is_named"),
    [
        (footprint(), True),
        (late_start(), True),
        (np.random.default_rng(0).random((400, 6)) < 0.3, False),
        (np.random.default_rng(0).random((80, 80)) < 0.8, False),
        (clouds((2000, 8), 0.3, (20, 0)), False),
        (clouds((200, 200), 0.3, 5), False),
        (clouds((12, 40, 40), 0.5, (0.7, 5, 5)), False),
    ],
    ids=["footprint", "late start", "table", "picture", "outages", "cloudy raster", "cloudy cube"],
)
def test_only_much_that_lies_outside_draws_a_warning(staged, is_gap, is_named):
    array = with_gaps(is_gap)
    with staged(array) as (engine, cells):
        warnings = extrapolated_gaps(engine, cells, *labels_and_enclosure(array))
    assert ("--inside" in "".join(warnings)) == is_named


@pytest.mark.parametrize("inside", [True, False])
def test_a_job_that_stopped_before_writing_is_resumed(inside, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    options = {"method": "paper", "block": (8, 8), "rank": 1, "folds": 2, "inside": inside, "resume": True}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("kpdask.job.results._write_fields", interrupt)
        kpdask.complete(with_gaps(footprint()), tmp_path / "out.zarr", **options)
    result = kpdask.complete(with_gaps(footprint()), tmp_path / "out.zarr", **options)
    assert np.array_equal(result["data"].isnull(), footprint() & inside)


def test_jobs_and_models_leave_the_ends_of_a_table(tmp_path):
    table = pd.DataFrame(np.outer(np.arange(40.0) + 9, [1, 2, 3, 4]), DAYS, list("abcd"))
    table.iloc[:15, 0] = table.iloc[20:23, 1] = table.iloc[-2:, 2] = np.nan
    expected = beyond_the_ends(table.isna().to_numpy())
    quick = {"method": "paper", "block": (1, 4), "rank": 1, "folds": 2}
    with pytest.warns(kpdask.KpdaskWarning, match="along time.*pass --inside"):
        model = kpdask.fit(table, **quick)
    filled = kpdask.fill(table, inside=True, result=tmp_path / "result.zarr", **quick)
    assert np.array_equal(filled.isna(), expected)
    assert kpdask.load_model(tmp_path / "result.zarr").summary["cells"]["unfilled"] == 17
    assert np.array_equal(model.complete(inside=True)["data_flag"] == UNFILLED, expected)
    assert np.array_equal(model.complete(table[list("dcab")], inside=True)["data"].isnull(), expected[:, [3, 2, 0, 1]])
    with pytest.warns(kpdask.KpdaskWarning, match="--inside leaves no gap"):
        named = kpdask.fill(table.set_axis([f"n{row}" for row in range(40)]), inside=True, **quick)
    assert named.notna().all(axis=None)
