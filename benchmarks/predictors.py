"""What --using gains: its RMSE over that without it, and over that of a regression with smoothed residuals.

    python benchmarks/predictors.py [--effort low] [CASE ...]

The real cases need KPDASK_DATA.
"""

import argparse
import json
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import kpdask
from kpdask.basics import Z90

CUBE = (24, 48, 48)
DIMS = ("time", "y", "x")
ROWS = 4000
# The rival gets whichever of these widths, along the smoothed axes, is best on the gaps themselves.
WIDTHS = (1, 2, 4, 8)


@dataclass(frozen=True)
class Case:
    truth: xr.DataArray
    is_hidden: np.ndarray
    predictors: dict[str, xr.DataArray]
    others: dict[str, xr.DataArray] | None = None
    """Variables that are filled with it, and not scored."""


def field(rng: np.random.Generator, shape: tuple[int, ...], width: float | tuple[float, ...]) -> np.ndarray:
    values = gaussian_filter(rng.normal(size=shape), width, mode="wrap")
    return values / values.std()


def cube(rng: np.random.Generator, effect: np.ndarray, **predictors: xr.DataArray) -> Case:
    """Weather and noise on top of the effect, under clouds."""
    truth = effect + field(rng, CUBE, (1, 6, 6)) + 0.05 * rng.normal(size=CUBE)
    return Case(xr.DataArray(truth, dims=DIMS), field(rng, CUBE, (0, 4, 4)) > 0.5, predictors)


def with_blind_spot(case: Case) -> Case:
    is_hidden = case.is_hidden.copy()
    is_hidden[..., 10:22, 10:22] = True
    return replace(case, is_hidden=is_hidden)


def elevation(rng: np.random.Generator) -> Case:
    height = 1000 + 400 * field(rng, CUBE[1:], 1.2)
    return with_blind_spot(cube(rng, -0.0065 * height, height=xr.DataArray(height, dims=DIMS[1:])))


def land_cover(rng: np.random.Generator) -> Case:
    patches = np.argmax([field(rng, CUBE[1:], 2) for _ in range(8)], axis=0)
    cover = xr.DataArray(10 * patches + 10, dims=DIMS[1:])
    return with_blind_spot(cube(rng, rng.normal(size=8)[patches], cover=cover))


def bending(rng: np.random.Generator) -> Case:
    driver = field(rng, CUBE, (0.5, 1.5, 1.5))
    return cube(rng, np.sin(2 * driver) + driver**2 / 3, driver=xr.DataArray(1e-9 * driver, dims=DIMS))


def useless_cube(rng: np.random.Generator) -> Case:
    other = xr.DataArray(field(rng, CUBE, (1, 6, 6)), dims=DIMS)
    return with_blind_spot(
        cube(rng, np.zeros(()), other=other, map=xr.DataArray(field(rng, CUBE[1:], 6), dims=DIMS[1:]))
    )


def other_satellite(rng: np.random.Generator) -> Case:
    """It is noisy, and has clouds of its own."""
    case = cube(rng, 0.3 * field(rng, CUBE, (0.5, 2, 2)))
    seen = (case.truth + 0.3 * rng.normal(size=CUBE)).where(field(rng, CUBE, (0, 4, 4)) < 0.5)
    return replace(case, predictors={"other": seen})


def same_clouds(rng: np.random.Generator) -> Case:
    """Another band of the same instrument, which is never there when it is needed."""
    case = cube(rng, np.zeros(()))
    return replace(case, predictors={"band": (2 * case.truth + 0.1 * rng.normal(size=CUBE)).where(~case.is_hidden)})


def lost_frames(rng: np.random.Generator) -> Case:
    shape = (150, 16, 16)
    index = rng.normal(size=shape[0])
    truth = 2 * index[:, None, None] + field(rng, shape, (3, 4, 4)) + 0.05 * rng.normal(size=shape)
    is_hidden = np.broadcast_to(rng.random(shape[0])[:, None, None] < 0.2, shape)
    return Case(xr.DataArray(truth, dims=DIMS), is_hidden, {"index": xr.DataArray(index, dims="time")})


def stations(rng: np.random.Generator) -> Case:
    """Some were never set up."""
    height = rng.uniform(0, 2000, 60)
    truth = 5 * field(rng, (400, 1), (5, 0)) - 0.0065 * height + 0.3 * field(rng, (400, 60), (3, 0))
    is_hidden = (field(rng, truth.shape, (4, 0)) > 1) | (np.arange(60) % 10 == 3)
    return Case(xr.DataArray(truth, dims=("time", "site")), is_hidden, {"height": xr.DataArray(height, dims="site")})


def series(rng: np.random.Generator, effect: np.ndarray, **predictors: np.ndarray) -> Case:
    truth = effect + field(rng, (ROWS,), 30) + 0.1 * rng.normal(size=ROWS)
    named = {name: xr.DataArray(values, dims="time") for name, values in predictors.items()}
    return Case(xr.DataArray(truth, dims="time"), field(rng, (ROWS,), 8) > 0.8, named)


def bending_series(rng: np.random.Generator) -> Case:
    light = np.maximum(field(rng, (ROWS,), 3), 0)
    return series(rng, 4 * light / (light + 0.5), light=light)


def gappy_series(rng: np.random.Generator) -> Case:
    flow = field(rng, (ROWS,), 3)
    return series(rng, 2 * flow, flow=np.where(field(rng, (ROWS,), 8) > 0.8, np.nan, flow))


def floods(rng: np.random.Generator) -> Case:
    """Without the rain they look like spikes."""
    rain = np.where(rng.random(ROWS) < 0.02, rng.exponential(5, ROWS), 0)
    return series(rng, 3 * rain, rain=rain)


def useless_series(rng: np.random.Generator) -> Case:
    return series(rng, np.zeros(()), walk=rng.normal(size=ROWS).cumsum())


def data_file(name: str) -> Path:
    return Path(os.environ["KPDASK_DATA"], name)


def tower(rng: np.random.Generator, flux: str = "NEE", others: tuple[str, ...] = ()) -> Case:
    summer = pd.read_csv(data_file("tharandt_1998.csv"))[5000:12000]
    columns = {name: xr.DataArray(summer[name].to_numpy(), dims="time") for name in summer}
    is_hidden = field(rng, (len(summer),), 12) > 1
    beside = {name: columns[name].where(~is_hidden) for name in others}
    return Case(columns[flux], is_hidden, {name: columns[name] for name in ("Rg", "Tair")}, beside)


def tower_fluxes(rng: np.random.Generator) -> Case:
    """One instrument measures all three."""
    return tower(rng, "LE", ("H", "NEE"))


def air_quality(rng: np.random.Generator) -> Case:
    """One station from two others, which have real gaps."""
    first, second, third = (
        xr.DataArray(each, dims="time") for each in np.load(data_file("aqi36.npz"))["truth"][:3000, :3].T
    )
    return Case(first, field(rng, first.shape, 8) > 0.8, {"second": second, "third": third})


def era_wind(rng: np.random.Generator) -> Case:
    warnings.simplefilter("ignore", xr.SerializationWarning)
    era = xr.open_dataset(data_file("eraint_uvz.nc")).isel(
        month=0, latitude=slice(0, 100, 2), longitude=slice(0, None, 4)
    )
    height = era["z"].load()
    geostrophic = -height.differentiate("latitude") / np.sin(np.radians(era["latitude"]))
    return Case(era["u"].load(), field(rng, era["u"].shape, (0, 5, 5)) > 0.5, {"z": height, "geostrophic": geostrophic})


def photograph(rng: np.random.Generator) -> Case:
    """Its red band from its green."""
    bands = kpdask.open_array(data_file("astronaut_v2.zarr"), missing="none").values[::3, ::3]
    red, green, _ = (xr.DataArray(band, dims=("y", "x")) for band in np.moveaxis(bands, -1, 0))
    return Case(red, field(rng, red.shape, 4) > 0.7, {"green": green})


CASES: list[Callable[[np.random.Generator], Case]] = [
    *(elevation, land_cover, bending, useless_cube, other_satellite, same_clouds, lost_frames, stations),
    *(bending_series, gappy_series, floods, useless_series, tower, tower_fluxes, air_quality, era_wind, photograph),
]


def regression_and_smoother(case: Case) -> list[np.ndarray]:
    """One for each width. A predictor's gaps get its mean."""
    truth = case.truth.values
    is_seen = ~case.is_hidden & ~np.isnan(truth)
    spread = [each.fillna(each.mean()).broadcast_like(case.truth).values for each in case.predictors.values()]
    design = np.stack([np.ones(truth.shape), *((each - each.mean()) / each.std() for each in spread)], axis=-1)
    line = design @ np.linalg.lstsq(design[is_seen], truth[is_seen])[0]
    fills = []
    for width in WIDTHS:
        widths = (0.5, width, width)[-truth.ndim :]
        sums = gaussian_filter(np.where(is_seen, truth - line, 0), widths)
        fills.append(line + sums / np.maximum(gaussian_filter(1.0 * is_seen, widths), 1e-9))
    return fills


def score(case: Case, effort: str) -> str:
    filled = {"value": case.truth.where(~case.is_hidden), **(case.others or {})}
    is_scored = case.is_hidden & case.truth.notnull().values

    def misses(fill: np.ndarray) -> np.ndarray:
        return (fill - case.truth.values)[is_scored]

    def rmse(fill: np.ndarray) -> float:
        return float(np.sqrt(np.mean(misses(fill) ** 2)))

    data = xr.Dataset(filled | case.predictors)
    without = kpdask.complete(data, var=list(filled), effort=effort)["value"].values
    result = kpdask.complete(data, var=list(filled), using=list(case.predictors), effort=effort, std=True)
    ours = rmse(result["value"].values)
    held = np.mean(np.abs(misses(result["value"].values)) <= Z90 * result["value_std"].values[is_scored])
    gains = ", ".join(f"{each['name']} {each['gain']:.0%}" for each in json.loads(result.attrs["kpdask_predictors"]))
    return (
        f"{ours / rmse(without):9.2f}{ours / min(map(rmse, regression_and_smoother(case))):12.2f}{held:10.0%}  {gains}"
    )


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--effort", default="normal")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", kpdask.KpdaskWarning)
    print(f"{'case':16}  / without  / regression  90% hold  stated gains")
    for make in CASES:
        if make.__name__ in arguments.cases or not arguments.cases:
            case = make(np.random.default_rng(arguments.seed))
            print(f"{make.__name__:16}{score(case, arguments.effort)}", flush=True)


if __name__ == "__main__":
    main()
