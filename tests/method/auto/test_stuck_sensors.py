"""A sensor that repeats its last reading is kept out of the fit. A value that rests for a reason is not."""

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d

import kpdask
from kpdask.basics import whole
from kpdask.geometry.axes import Axes
from kpdask.method.auto.prepare.profile import profile
from kpdask.method.auto.prepare.stuck_sensors import with_stuck_sensors
from kpdask.method.model.frozen import FrozenRule
from kpdask.method.model.preparation import Preparation
from kpdask.method.settings import Settings

TABLE = Axes(0, groups=(1,))


def smooth(rng, rows, width):
    series = gaussian_filter1d(rng.normal(size=rows), width)
    return series / series.std()


def test_the_gaps_of_a_stuck_sensor_follow_the_others(tmp_path):
    rng = np.random.default_rng(0)
    truth = (12 + 4 * smooth(rng, 700, 8)[:, None] + 0.2 * rng.normal(size=(700, 3))).round(2)
    given = pd.DataFrame(truth, pd.date_range("2024", periods=700, freq="h", name="time"), ["north", "south", "roof"])
    given.iloc[300:500, 0] = 12.5
    given.iloc[np.r_[400:420, 500:540], 0] = np.nan
    message = "north repeats 12.5 for 180 readings from time 2024-01-13.*180 in all"
    with pytest.warns(kpdask.KpdaskWarning) as said:
        filled = kpdask.fill(given, effort="low", result=tmp_path / "out.zarr")
    assert any(pd.Series([str(each.message)]).str.contains(message).item() for each in said)
    gaps = given["north"].isna()
    assert np.abs(filled["north"] - truth[:, 0])[gaps].max() < 1
    assert (filled["north"][300:400] == 12.5).all()
    again = kpdask.load_model(tmp_path / "out.zarr").complete(given)
    np.testing.assert_allclose(again["data"].values[gaps, 0], filled["north"][gaps], atol=0.05)


@pytest.mark.parametrize("seed", range(10))
def test_values_that_rest_for_a_reason_are_not_stuck(staged, seed):
    rng = np.random.default_rng(seed)
    rows = 3000
    rain = np.maximum(3 * smooth(rng, rows, 8) - 2, 0).round(1)
    humidity = np.minimum(85 + 15 * smooth(rng, rows, 20) + rng.normal(size=rows), 100).round()
    daily = np.repeat(rng.normal(size=rows // 24), 24)
    idling = np.where(np.arange(rows) % 500 < 100, 40, 40 + 9 * rng.normal(size=rows))
    meter = np.cumsum(np.where(np.arange(rows) // 300 == 4, 0, rng.random(rows)))
    table = np.column_stack([rain, humidity, daily, idling, meter, (3 * smooth(rng, rows, 5)).round()])
    with staged(np.where(rng.random(table.shape) < 0.05, np.nan, table)) as (engine, cells):
        preparation = Preparation(**vars(Preparation.plain(0, 1, 0)) | {"axes": TABLE})
        found = profile(engine, cells, Settings(), TABLE)
        assert with_stuck_sensors(engine, cells, Settings(), preparation, found) == (preparation, [])


def test_the_stuck_cells_do_not_depend_on_the_boxes(staged):
    rng = np.random.default_rng(0)
    table = rng.normal(size=(600, 2))
    table[100:125, 0] = table[280:299, 0] = table[290:500, 1] = 0.5
    table[rng.random(table.shape) < 0.1] = np.nan
    rule = FrozenRule(np.array([20, 20]), np.array([[-9.0, 9.0]] * 2))
    with staged(table) as (_, cells):
        at_once = set(zip(*rule.find(cells, TABLE, whole(table.shape)), strict=True))
        boxes = [(slice(first, first + 15), slice(0, 2)) for first in range(0, 600, 15)]
        assert at_once == {cell for box in boxes for cell in zip(*rule.find(cells, TABLE, box), strict=True)}
    table[280:299, 0] = 0
    assert at_once == set(zip(*np.nonzero(table == 0.5), strict=True))
