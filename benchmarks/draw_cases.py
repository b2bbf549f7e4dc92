"""Inputs whose gaps hide a known truth, each with the sums that a user would want error bars for."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from cases import alboran, hangzhou, public
from inputs import Sea
from scipy.ndimage import gaussian_filter
from tables import tower_and_gaps


@dataclass(frozen=True)
class Hidden:
    given: Any
    truth: np.ndarray
    """NaN wherever it is observed or unknown."""
    sums: dict[str, np.ndarray]
    """Each numbers the cells that are added up together. It need only broadcast against the truth."""
    counts: dict[str, np.ndarray] = field(default_factory=dict)
    """Likewise, for the count of those above the 99th percentile."""
    options: dict[str, Any] = field(default_factory=dict)


def _boxes(shape: tuple[int, ...], sides: tuple[int, ...]) -> np.ndarray:
    numbers = [np.arange(length) // side for length, side in zip(shape, sides, strict=True)]
    return np.ravel_multi_index(np.ix_(*numbers), [own[-1] + 1 for own in numbers])


def _cube(truth: np.ndarray, is_hidden: np.ndarray, region: int, **options: Any) -> Hidden:
    given = xr.DataArray(np.where(is_hidden, np.nan, truth), dims=("time", "y", "x"), name="data")
    shape = truth.shape
    regions = _boxes(shape, (1, region, region))
    sums = {
        "a day's mean of a region": regions,
        "a day's mean of all": _boxes(shape, (1, *shape[1:])),
        "ten days' mean of a region": _boxes(shape, (10, region, region)),
        "a pixel's mean": _boxes(shape, (shape[0], 1, 1)),
    }
    return Hidden(given, np.where(is_hidden, truth, np.nan), sums, {"a day's count in a region": regions}, options)


def _smooth(rng: np.random.Generator, shape: tuple[int, ...], widths: tuple[float, ...]) -> np.ndarray:
    values = gaussian_filter(rng.normal(size=shape), widths, mode="wrap")
    return values / values.std()


def sea(seed: int) -> Hidden:
    truth, clouds = map(np.array, zip(*Sea((120, 128, 128), seed=seed).days(), strict=True))
    return _cube(truth, clouds, region=64, mask=np.isfinite(truth[0]))


def rain(seed: int) -> Hidden:
    """Showers of several sizes, with four fifths of the cells dry."""
    rng = np.random.default_rng(seed)
    shape = (80, 64, 64)
    wetness = 0.8 * _smooth(rng, shape, (1, 5, 5)) + 0.6 * _smooth(rng, shape, (0.6, 1.5, 1.5))
    return _cube(np.expm1(1.5 * np.maximum(wetness - 0.85, 0)), _smooth(rng, shape, (0, 4, 4)) > 0.5, region=32)


def chlorophyll(seed: int) -> Hidden:
    rng = np.random.default_rng(seed)
    shape = (60, 64, 64)
    logarithm = 0.9 * _smooth(rng, shape, (2, 7, 7)) + 0.6 * _smooth(rng, shape, (0.5, 2, 2))
    return _cube(np.exp(logarithm + 0.1 * rng.normal(size=shape)), _smooth(rng, shape, (0, 5, 5)) > 0, region=32)


def _matrix(rng: np.random.Generator, signal: np.ndarray) -> Hidden:
    """A fifth is observed."""
    truth = (signal + 0.5 * rng.standard_normal(signal.shape)).astype(np.float32)
    is_hidden = rng.random(truth.shape) > 0.2
    rows, columns = np.indices(truth.shape, sparse=True)
    sums = {"a row's mean": rows, "a column's mean": columns, "a square's mean": _boxes(truth.shape, (256, 256))}
    return Hidden(np.where(is_hidden, np.nan, truth), np.where(is_hidden, truth, np.nan), sums, {"a row's count": rows})


def kronecker(seed: int) -> Hidden:
    rng = np.random.default_rng(seed)
    return _matrix(rng, sum(np.kron(rng.normal(0.5, 1, (96, 64)), rng.normal(0.5, 1, (32, 48))) for _ in range(3)))


def low_rank(seed: int) -> Hidden:
    """Each row has a level, whose error all its gaps share."""
    rng = np.random.default_rng(seed)
    return _matrix(rng, rng.normal(0.7, 1, (3000, 6)) @ rng.normal(0.7, 1, (6, 1500)))


def tower(seed: int) -> Hidden:
    truth, is_hidden = tower_and_gaps(seed)
    weeks = _boxes(truth.shape, (336, 1))
    sums = {"a week's sum": weeks, "a day's sum": _boxes(truth.shape, (48, 1))}
    return Hidden(truth.mask(is_hidden), truth.where(is_hidden).to_numpy(), sums, {"a week's count": weeks})


def metro(_: int) -> Hidden:
    case = hangzhou(1)
    shape = case.truth.shape
    days = _boxes(shape, (1, 1, shape[2]))
    sums = {"a station's day": days, "a station's month": _boxes(shape, (1, *shape[1:]))}
    return Hidden(case.observed, case.hidden, sums)


def alboran_sea(_: int) -> Hidden:
    case = alboran()
    sums = {"a day's mean of a region": _boxes(case.truth.shape, (1, 30, 30))}
    return Hidden(case.observed, case.hidden, sums, options={"mask": case.sea})


def air_quality(_: int) -> Hidden:
    case = np.load(public("aqi36.npz"))
    shape = case["given"].shape
    given = pd.DataFrame(case["given"], pd.date_range("2014-05-01", periods=shape[0], freq="h"))
    weeks = _boxes(shape, (168, 1))
    sums = {"a station's week": weeks, "a day's mean of the city": _boxes(shape, (24, shape[1]))}
    return Hidden(given, np.where(np.isnan(case["given"]), case["truth"], np.nan), sums, {"a week's count": weeks})


def land_temperature(_: int) -> Hidden:
    case = np.load(public("heaton_lst.npz"))
    sums = {f"a mean of {side} x {side}": _boxes(case["given"].shape, (side, side)) for side in (10, 40)}
    return Hidden(case["given"], np.where(np.isnan(case["given"]), case["truth"], np.nan), sums)


CASES: dict[str, Callable[[int], Hidden]] = {
    each.__name__: each for each in (sea, rain, chlorophyll, kronecker, low_rank)
}
if os.environ.get("KPDASK_DATA"):
    CASES |= {each.__name__: each for each in (tower, metro, alboran_sea, air_quality, land_temperature)}
