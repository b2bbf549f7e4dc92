"""Classes get codes from `fill`, and the mean from `complete`. No class is found in numbers that are none."""

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import distance_transform_edt, gaussian_filter

import kpdask
from kpdask.method.auto.prepare.columns import Metadata, find_columns
from kpdask.method.auto.prepare.value_kinds import ValueKinds, find_kinds
from kpdask.method.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning", "error::RuntimeWarning")

CODES = np.array([11.0, 12, 21, 22, 23, 24, 31, 41, 42, 43, 52, 71, 81, 95, 250])


def smooth(rng, shape, width):
    field = gaussian_filter(rng.normal(size=shape), width)
    return field / field.std()


def land_cover(rng):
    truth = CODES[np.argmax([smooth(rng, (80, 80), 4) for _ in CODES], axis=0)]
    return truth, smooth(rng, truth.shape, 2) > 1


def kinds_in(staged, array, **sizes):
    with staged(array, **sizes) as (engine, cells):
        found = find_columns(cells, Settings(), Metadata(), 0)
        return find_kinds(engine, cells, Settings(), Metadata(), found)


def test_a_map_gets_its_own_classes_and_a_stored_model_learns_a_new_one(tmp_path):
    rng = np.random.default_rng(0)
    truth, gaps = land_cover(rng)
    given = np.where(gaps, np.nan, truth)
    nearest = truth[tuple(distance_transform_edt(gaps, return_distances=False, return_indices=True))]
    with pytest.warns(kpdask.KpdaskWarning, match="--kind data=class") as said:
        mean = kpdask.complete(given, tmp_path / "model.zarr", effort="low")
    assert not np.isin(mean["data"], CODES).all()
    assert not any("spikes" in str(each.message) for each in said)
    assert "data is one of 15 codes (right in" in mean.attrs["kpdask_rules"]

    filled = kpdask.fill(given, model=tmp_path / "model.zarr")
    assert np.isin(filled, CODES).all()
    assert (filled == truth)[gaps].mean() > 0.95 * (nearest == truth)[gaps].mean()
    renamed = kpdask.fill(np.where(given == 42, 44, given), model=tmp_path / "model.zarr")
    assert (renamed[gaps & (filled == 42)] == 44).mean() > 0.9


def test_indicators_stay_exclusive_and_kind_overrules_what_is_found(tmp_path):
    rng = np.random.default_rng(0)
    group = rng.integers(3, size=400)
    answers = np.clip(np.round(2 + group[:, None] + rng.normal(size=(400, 2))), 1, 5)
    truth = np.column_stack([np.eye(3)[group], answers])
    given = pd.DataFrame(np.where(rng.random(truth.shape) < 0.25, np.nan, truth), columns=[*"abc", "x=y", "z"])
    kinds = ["x=y=number", "z=class"]
    filled = kpdask.fill(given, kind=kinds, effort="low", result=tmp_path / "model.zarr")
    assert np.isin(filled[[*"abc"]], (0, 1)).all()
    assert (filled[[*"abc"]].sum(axis=1) == 1).all()
    assert np.isin(filled["z"], answers).all()
    assert not np.isin(filled["x=y"], answers).all()

    model = kpdask.load_model(tmp_path / "model.zarr")
    means = model.complete(given)["data"].values
    assert np.isin(means[:, 4], answers).all()
    assert not np.isin(means[:, :3], (0, 1)).all()
    gaps = np.argwhere(given.isna().values & (np.arange(5) == 4))
    np.testing.assert_array_equal(model.predict(gaps)["data"], filled.values[tuple(gaps.T)])


@pytest.mark.parametrize("seed", range(10))
def test_no_class_or_angle_is_found_in_plain_numbers(staged, seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(300, 3000))
    sun = np.maximum(355 * np.sin(np.arange(rows) * np.pi / 12), 0) * rng.uniform(0.8, 1, rows)
    switched = np.where(smooth(rng, rows, 3) > 0, 335 + rng.normal(size=rows), np.abs(rng.normal(size=rows)))
    rain = np.maximum(30 * smooth(rng, rows, 1) - 20, 0).round()
    rounded = (8 * smooth(rng, rows, 30)).round()
    table = np.column_stack([sun, switched, rain, rounded, rng.uniform(0, 360, rows), rng.poisson(30, rows)])
    assert kinds_in(staged, np.where(rng.random(table.shape) < 0.1, np.nan, table)) == ValueKinds()
    assert kinds_in(staged, (100 + 6 * smooth(rng, (60, 60), 6)).round()) == ValueKinds()


def test_all_cells_count_and_not_only_the_sample(staged, monkeypatch):
    monkeypatch.setattr("kpdask.method.auto.prepare.value_kinds._SAMPLE_CELLS", 900)
    rng = np.random.default_rng(0)
    table = np.column_stack([rng.integers(3, size=(5000, 2)), 20 * rng.normal(size=5000) % 360, rng.normal(size=5000)])
    assert kinds_in(staged, table, tile_cells=4000).angles == (2,)
    table[-1, :3] = 7, 0.5, 999
    kinds = kinds_in(staged, table, tile_cells=4000)
    assert [(each.column, each.codes) for each in kinds.classes] == [(0, (0, 1, 2, 7))]
    assert kinds.angles == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "a"}, "NAME=number"),
        ({"kind": {"a": "colour"}}, "'a=colour'"),
        ({"kind": {"a": "class"}, "angle": "a"}, "both class and angle"),
        ({"kind": {"c": "class"}}, "no column or variable"),
        ({"kind": {"a": "class"}}, "more than 256 different values"),
        ({"kind": {"a": "class"}, "method": "paper"}, "default method"),
    ],
)
def test_a_kind_that_cannot_be_is_refused(options, message):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), columns=["a", "b"])
    with pytest.raises(kpdask.OptionError, match=message):
        kpdask.complete(table, **options)


@pytest.mark.parametrize("start", [0, -180])
def test_a_lone_series_is_found_to_lie_on_a_circle(start, tmp_path):
    rng = np.random.default_rng(0)
    truth = (25 * smooth(rng, 600, 6) + 2 * rng.normal(size=600)) % 360 + start
    given = pd.Series(np.where(smooth(rng, 600, 1) > 1, np.nan, truth), name="heading")
    filled = kpdask.fill(given, effort="low", result=tmp_path / "model.zarr")
    again = kpdask.fill(given[300:], model=tmp_path / "model.zarr")
    assert kpdask.load_model(tmp_path / "model.zarr").summary["rules"] == ["heading on a circle"]
    for values in (filled, again):
        assert values.between(start, start + 360).all()
        assert np.abs((values - truth[values.index] + 180) % 360 - 180).max() < 30
