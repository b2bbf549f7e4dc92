"""Whole jobs on clouds and outages: the members that bridge them, the stated error, and --effort."""

import json
from dataclasses import fields
from itertools import pairwise

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import observe, rmse, rough, smooth, under_clouds

import kpdask
from kpdask.engine.folding import Folding
from kpdask.geometry.axes import Axes
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import RowSet
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.job.metadata import metadata_for
from kpdask.job.timeline import timeline_of
from kpdask.method import effort
from kpdask.method.auto.holdout.survey import survey
from kpdask.method.criterion import criterion_cells
from kpdask.method.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning")


def clouds():
    truth = np.cumsum([rough((60, 64), day) for day in range(8)], axis=0)
    return truth, under_clouds(truth)


def stations():
    """Sensors that share a few signals, with outages of one sensor and of all."""
    rng = np.random.default_rng(0)
    truth = (
        np.column_stack([rough((2400,), n, 2 - n / 4) for n in range(8)])
        / 2.0 ** np.arange(8)
        @ rng.normal(size=(8, 8))
    )
    lost = np.repeat((rng.random((240, 8)) < 0.15) | (rng.random((240, 1)) < 0.05), 10, axis=0)
    return truth, np.where(lost, np.nan, truth)


def traffic(days=21.4, period=30, rate=0.5):
    """Each place has a jagged day of its own, and the days differ in strength."""
    rng, steps = np.random.default_rng(0), np.arange(int(days * period))
    usual, strength = rng.normal(size=(period, 12)) + 3 * smooth((period, 1), 2), 1 + 0.2 * rng.normal(size=(200, 1))
    truth = usual[steps % period] * strength[steps // period]
    return truth, observe(truth, rate, 0.1)


def leader(summary):
    return max(summary["members"], key=lambda member: member["weight"])["kind"]


@pytest.mark.parametrize(("make", "kind"), [(clouds, "neighbours"), (stations, "cokriging")])
def test_a_windowed_member_leads_and_is_saved_and_serves_new_data(make, kind, tmp_path, monkeypatch):
    # Several windows, and so a coarse level to save.
    monkeypatch.setitem(effort._LEVELS["low"], "window_cells", 15_000)
    monkeypatch.setitem(effort._LEVELS["low"], "cokriging_cells", 9000)
    truth, given = make()
    model = kpdask.fit(given, effort="low")
    assert leader(model.summary) == kind
    assert len(model._fitted.ensemble.members[0].windows) > 2
    filled, gaps = model.complete(std=True), np.isnan(given)
    assert rmse(filled.data, truth, gaps) < 0.3 * truth.std()
    model.save(tmp_path / "model.zarr")
    loaded = kpdask.load_model(tmp_path / "model.zarr")
    xr.testing.assert_allclose(loaded.complete(std=True), filled, atol=1e-5)
    np.testing.assert_allclose(loaded.predict(np.argwhere(gaps)[::50]).data, filled.data.values[gaps][::50], atol=1e-5)
    shorter = np.s_[: len(given) * 3 // 4]
    assert rmse(loaded.complete(given[shorter]).data, truth[shorter], gaps[shorter]) < 0.3 * truth.std()


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_folded_view_holds_the_rows_of_the_reshaped_array(staged, axis):
    array, folding = observe(smooth((23, 17, 19), 1), 0.6), Folding(axis, 5)
    padding = [(0, -n % 5 * (a == axis)) for a, n in enumerate(array.shape)]
    reshaped = np.pad(array, padding, constant_values=np.nan).reshape(folding.shape(array.shape))
    wanted = RowSet(Configuration(reshaped.shape, (2, 3, 2, 4), (1, 0, 1, 2), True))
    with staged(da.from_array(array, (7, 6, 8)), 400) as (_, cells), staged(reshaped) as (_, plain):
        ours, theirs = (
            sorted(zip(rows.row_of_cells(), rows.columns, rows.values, strict=True))
            for rows in (folding.view(cells).rows(wanted), plain.rows(wanted))
        )
    assert ours == theirs


def test_a_folded_member_is_saved_and_predicts_as_it_fills(tmp_path):
    # The places share which days are busy. Each has smooth days of its own, too seldom seen to be learned alone.
    steps, kinds = np.arange(650), np.random.default_rng(0).normal(size=(17, 3))
    truth = np.einsum("tk,tpk->tp", kinds[steps // 40], smooth((40, 20, 3), (4, 0, 0))[steps % 40])
    truth += 3 * np.sin(steps * np.pi / 20)[:, None]
    given = observe(truth, 0.2, 0.1)
    filled, gaps = kpdask.complete(given, tmp_path / "out.zarr", effort="low"), np.isnan(given)
    assert "folded" in [member["kind"] for member in json.loads(filled.attrs["kpdask_members"])]
    assert rmse(filled.data, truth, gaps) < 0.2 * truth.std()
    predicted = kpdask.load_model(tmp_path / "out.zarr").predict(np.argwhere(gaps))
    np.testing.assert_allclose(predicted.data, filled.data.values[gaps], atol=1e-4)


@pytest.mark.parametrize("period", [24, 37, 108])
def test_the_period_is_found_with_nine_cells_in_ten_missing(staged, period):
    levels = np.random.default_rng(1).uniform(-30, 30, 12)
    with staged(traffic(60.5, period, 0.1)[1] + levels) as (engine, cells):
        assert survey(engine, criterion_cells(cells, "debiased"), Settings(), Axes(0)).cycles == (period,)


def test_the_week_is_tried_where_the_data_show_it(staged):
    days = pd.date_range("2020-01-01", periods=700)
    for values, expected in ((days.day_of_week > 4, (7,)), (np.zeros(700), ())):
        noisy = observe(values[:, None] + np.zeros(5), 0.5, 1.0)
        labels = open_source(pd.DataFrame(noisy, days), ReadOptions()).labels
        with staged(noisy) as (engine, cells):
            assert survey(engine, cells, Settings(), timeline_of(labels).axes).cycles == expected


def test_lost_days_are_held_out_as_single_days(staged):
    truth = traffic(40)[0]
    lost = np.repeat(np.random.default_rng(2).random((40, 12)) < 0.6, 30, axis=0)
    with staged(np.where(lost, np.nan, truth)) as (engine, cells):
        assert survey(engine, cells, Settings(), Axes(0)).holes[0] == (30, 1)


@pytest.mark.parametrize(
    ("name", "degrees", "wraps"),
    [
        ("lon", np.arange(-180, 180, 10), True),
        ("longitude", np.arange(360, -1, -10), True),
        ("lon", np.arange(0, 300, 10), False),
        ("depth", np.arange(0, 360, 10), False),
    ],
)
def test_only_a_longitude_that_circles_the_globe_wraps(name, degrees, wraps):
    array = xr.DataArray(np.ones((3, len(degrees))), {name: degrees}, ("lat", name))
    labels = open_source(array, ReadOptions()).labels
    assert metadata_for(labels, timeline_of(labels), Settings()).axes.wraps == (1,) * wraps


def test_the_stated_error_is_that_of_holes_too_large_to_hold_out():
    ratios = []
    for seed in range(4):
        truth, gaps = rough((200, 200), seed, slope=3), smooth((200, 200), 14, 3 + seed) > 0.3
        result = kpdask.complete(np.where(gaps, np.nan, truth), effort="low")
        ratios.append(rmse(result.data, truth, gaps) / result.attrs["kpdask_heldout_rmse"])
        assert "times the measured one" in result.attrs["kpdask_verdict"]
    assert max(ratios) < 1.25
    assert 0.9 < np.mean(ratios) < 1.1


@pytest.mark.parametrize("level", ["low", "normal", "high"])
def test_the_work_has_no_step_at_any_size(level):
    efforts = [effort.effort_for((int(cells),), level) for cells in np.geomspace(1e5, 1e10, 2000)]
    for smaller, larger in pairwise(efforts):
        for name in (each.name for each in fields(smaller) if each.type in (int, float)):
            assert abs(getattr(smaller, name) - getattr(larger, name)) <= (1 if name != "member_gain" else 0.001)
    assert efforts[0] != efforts[-1]


def test_low_effort_tries_less_and_the_paper_method_has_no_efforts():
    given = observe(smooth((60, 64), 3), 0.4, 0.05)
    low, normal = (kpdask.fit(given, effort=level) for level in ("low", "normal"))
    assert low.validation.sizes["trial"] < normal.validation.sizes["trial"]
    assert low.summary["heldout_rmse"] < 1.5 * normal.summary["heldout_rmse"]
    with pytest.raises(kpdask.OptionError, match="--effort goes with the default method"):
        kpdask.fit(given, effort="high", method="paper")


@pytest.mark.parametrize("cells", [10**6, 15_000])
def test_a_term_in_reserve_fills_what_the_leader_cannot_see(cells, monkeypatch):
    monkeypatch.setitem(effort._LEVELS["low"], "window_cells", cells)
    scene = np.cumsum([rough((60, 64), day) for day in range(6)], axis=0)
    given = under_clouds(np.array([scene, scene[:, ::-1], scene]))
    given[2] = np.nan
    model = kpdask.fit(xr.DataArray(given, dims=("run", "time", "y", "x")), effort="low")
    assert [(member["kind"], member["weight"] > 0) for member in model.summary["members"]] == [
        ("neighbours", True),
        ("kronecker", False),
    ]
    filled = model.complete()
    assert (filled["data_flag"][2] == 1).all()
    assert filled["data"][2].std() > 0
    assert len(model.factors()) == 1
