"""Gaps at times that are never observed cannot be validated, so they must be named."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import observe, smooth, weather, with_outages

import kpdask

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning")

HOURS = np.arange(900)
TIMES = pd.date_range("2024", periods=len(HOURS), freq="h", name="time")


def blind_spots(data, **options):
    result = kpdask.complete(data, effort="low", rank=1, terms=1, **options)
    return [each.split(" that ")[0] for each in json.loads(result.attrs["kpdask_warnings"]) if "recur" in each]


@pytest.mark.parametrize("rows", [HOURS, HOURS[::-1], HOURS[HOURS % 101 > 4]], ids=["plain", "reversed", "absent"])
def test_slow_sensors_and_lost_nights_are_named_and_outages_are_not(rows):
    table = pd.DataFrame(with_outages(weather(len(HOURS))), TIMES, list("abcde"))
    table.loc[HOURS % 24 < 9, "b"] = np.nan
    table.loc[(HOURS % 7 != 3) & (HOURS != 200), "d"] = np.nan
    table.loc[np.random.default_rng(0).random(len(HOURS)) < 0.9, "e"] = np.nan
    assert blind_spots(table.iloc[rows]) == ["The gaps in b, d recur at steps along time"]


def test_a_cube_with_no_nights_is_named_unless_they_are_masked():
    cube = xr.DataArray(observe(smooth((len(HOURS), 6, 7), 2), 0.8), {"time": TIMES}, ("time", "y", "x"))
    by_day = cube["time"].dt.hour >= 9
    assert blind_spots(cube.where(by_day)) == ["The gaps recur at steps along time"]
    assert blind_spots(cube.where(by_day), mask=by_day.broadcast_like(cube)) == []
    assert blind_spots(cube) == []
