"""The fills keep every rule that the observed cells do, and no rule is found where there is none."""

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d

import kpdask
from kpdask.geometry.axes import Axes
from kpdask.method.auto.prepare.bounds import _is_pressed
from kpdask.method.auto.prepare.columns import Metadata
from kpdask.method.auto.prepare.rule_search import find_rules
from kpdask.method.model.keeping import keep_rules
from kpdask.method.model.member import Query
from kpdask.method.model.rules import ExactSum, NeverFalls, Order
from kpdask.method.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning", "error::RuntimeWarning")

TABLE = Axes(0, groups=(1,))
NAMES = ["low", "mid", "high", "cars", "vans", "total", "meter", "humidity"]


def lawful(rng, rows=500):
    ticks = 100 + np.cumsum(rng.normal(size=rows * 10)).reshape(rows, 10) / 3
    parts = rng.poisson([400, 150] * rng.lognormal(0, 0.3, (rows, 2)))
    meter = 5000 + np.cumsum(rng.gamma(0.3, 5, rows).round(1) * (rng.random(rows) < 0.5))
    humidity = np.minimum(90 + 25 * gaussian_filter1d(rng.normal(size=rows), 1), 100)
    return np.column_stack([ticks.min(1), ticks[:, 0], ticks.max(1), parts, parts.sum(1), meter, humidity])


def with_gaps(truth, rng):
    runs = gaussian_filter1d(rng.normal(size=truth.shape), 2, axis=0) > 0.6
    return np.where(runs | (rng.random(truth.shape) < 0.08), np.nan, truth)


def assert_lawful(values):
    low, mid, high, cars, vans, total, meter, _ = values.T
    assert (low <= mid + 1e-6).all() and (mid <= high + 1e-6).all()
    np.testing.assert_allclose(cars + vans, total, atol=1e-3)
    assert (np.diff(meter) >= 0).all()


@pytest.mark.parametrize("seed", range(10))
def test_any_estimates_are_made_to_keep_every_rule_found(staged, seed):
    rng = np.random.default_rng(seed)
    truth = lawful(rng)
    given = with_gaps(truth, rng)
    query = Query(tuple(map(np.arange, given.shape)), crossed=True, gaps_only=True)
    std = rng.lognormal(size=given.shape)
    with staged(given, tile_cells=1000) as (engine, cells):
        rules = find_rules(engine, cells, Settings(), TABLE, Metadata())
        kept, _ = keep_rules(rules, cells, TABLE, query, (truth + 5 * rng.normal(size=std.shape), std), np.asarray)
    expected = {(Order, (0, 1)), (Order, (1, 2)), (ExactSum, (3, 4, 5)), (NeverFalls, (6,))}
    assert expected <= {(type(rule), rule.columns) for rule in rules}
    assert_lawful(kept)
    np.testing.assert_array_equal(kept[~np.isnan(given)], given[~np.isnan(given)])


@pytest.mark.parametrize("seed", range(30))
def test_no_rule_is_found_in_data_that_have_none(staged, seed):
    rng = np.random.default_rng(seed)
    rows = int(10 ** rng.uniform(1, 3.3))
    noise = rng.normal(size=(rows, 9))
    air = 5 * gaussian_filter1d(rng.normal(size=rows), 5)
    sensors = air[:, None] + [0, 1, -0.5] + 0.2 * noise[:, :3]
    walks = np.cumsum(noise[:, 3:6], axis=0) + np.array([0, 10, 30])
    nearly_a_sum = walks[:, 0] + sensors[:, 0] + 0.1 * noise[:, 6]
    table = np.column_stack([sensors, walks, nearly_a_sum, np.exp(noise[:, 7]), 1000 + noise[:, 8]]).round(2)
    with staged(with_gaps(table, rng)) as (engine, cells):
        assert find_rules(engine, cells, Settings(), TABLE, Metadata()) == ()
    for values in (*table.T, (3 * noise[:, 0]).round(), rng.poisson(20, rows)):
        assert not _is_pressed(values, values.max())


def test_one_cell_outside_the_sample_voids_a_rule(staged, monkeypatch):
    monkeypatch.setattr("kpdask.method.auto.prepare.rule_search._SAMPLE_CELLS", 2000)
    given = lawful(np.random.default_rng(0), rows=5000)
    given[-1, 5] += 3
    with staged(given) as (engine, cells):
        kinds = {type(rule) for rule in find_rules(engine, cells, Settings(), TABLE, Metadata())}
    assert kinds == {Order, NeverFalls}


def test_a_job_lists_its_rules_and_its_stored_model_keeps_them(tmp_path):
    rng = np.random.default_rng(0)
    truth = lawful(rng)
    given = pd.DataFrame(with_gaps(truth, rng), pd.date_range("2024", periods=500, name="time"), NAMES)
    # Backwards, so that the rules must follow the dates.
    result = kpdask.complete(given[::-1], tmp_path / "out.zarr", effort="low", std=True).load()
    model = kpdask.load_model(tmp_path / "out.zarr")
    listed = {"low <= mid", "cars + vans = total", "meter never falls", "humidity from 0 to 100"}
    assert listed <= set(model.summary["rules"])
    filled = result["data"].values[::-1]
    assert_lawful(filled)
    assert filled[:, 7].max() == 100
    follows = (given.iloc[:, 3:6].isna().sum(axis=1) == 1) & given["total"].isna()
    np.testing.assert_allclose(filled[follows, 5], truth[follows, 5], atol=1e-3)
    assert (result["data_std"].values[::-1][follows, 5] > 0).all()
    assert (result["data_std"].values[::-1][follows, 5] < 0.01).all()

    gaps = np.argwhere(result["data_flag"].values == 1)[::7]
    np.testing.assert_allclose(model.predict(gaps)["data"], result["data"].values[tuple(gaps.T)], rtol=1e-5)
    assert_lawful(model.complete(given[100:200])["data"].values)
    unlawful = model.complete(given[100:200].assign(total=given["total"] + 50 * rng.normal(size=500)))
    assert "cars + vans" not in unlawful.attrs["kpdask_rules"]


def test_a_column_that_rests_on_zero_has_that_floor_among_others_that_do_not():
    rng = np.random.default_rng(0)
    air = 9 - 14 * np.cos(np.arange(365) / 58)[:, None] + rng.normal(size=(365, 4))
    snow = np.where(air[:, 0] < 4, np.maximum(2 - 1.5 * air[:, 1], 0), np.nan)
    model = kpdask.fit(np.column_stack([air, snow]), block=(1, 5))
    assert model.summary["rules"] == ["4 >= 0"]
    assert model.complete()["data"][:, 4].min() == 0


def test_a_named_counter_may_be_set_back():
    values = np.array([[[5.0, 9, 4, 7, 8, 3, 1, 9, -2, 4]]])
    is_gap = np.isin(np.arange(10), [1, 2, 5, 7, 8])
    kept = NeverFalls((0,), may_reset=True).kept(values, np.where(is_gap, 1.0, 0.0)[None, None])
    np.testing.assert_array_equal(kept[0, 0], [5, 6, 6, 7, 8, 3, 1, 2.5, 2.5, 4])


def test_a_spike_does_not_drag_the_fill_beside_it():
    rng = np.random.default_rng(0)
    truth = lawful(rng)[:, :3]
    given = with_gaps(truth, rng)
    given[200] = 5000, np.nan, np.nan
    result = kpdask.complete(given, effort="low")
    assert "0 <= 1" in result.attrs["kpdask_rules"]
    assert np.abs(result["data"].values[200, 1:] - truth[200, 1:]).max() < 5
