"""What a night's update costs beside the length of the archive, and how good its fills are beside a new fit.

python benchmarks/nights.py FOLDER [cost] [accuracy] [--days 360] [--side 64]

It exits with 1 if the longer archive costs over 1.2 times as much, or the revised days have 5% more error.
"""

import argparse
import os
import shutil
import sys
import time
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import xarray as xr
from inputs import Sea
from measuring import header, peak_bytes, process_pool, row
from scipy.signal import lfilter

import kpdask

# As many as a chunk of the cube has days, so that the last chunk is met at every length.
NIGHTS = 24
MOST_COST_RATIO = 1.2
MOST_ERROR_RATIO = 1.05
REVISED_DAYS = 4


def sea(days: int, side: int) -> tuple[xr.DataArray, np.ndarray]:
    """The cloudy cube, and its truth."""
    # A smaller sea could be all land.
    drawn = max(side, 96)
    corner = (slice(side), slice(side))
    truth, clouds = np.array(
        [(day[corner], cloud[corner]) for day, cloud in Sea((days, drawn, drawn)).days()]
    ).swapaxes(0, 1)
    values = np.where(clouds, np.nan, truth).astype(np.float32)
    return xr.DataArray(values, {"time": pd.date_range("2000", periods=days)}, ("time", "y", "x"), "sst"), truth


def station(days: int) -> pd.DataFrame:
    """Six hourly series that share a day's cycle and two fronts. A tenth of the readings are lost."""
    rng = np.random.default_rng(0)
    hours = pd.date_range("2000", periods=24 * days, freq="h", name="time")
    fronts = lfilter([0.2], [1, -0.98], rng.normal(size=(2, len(hours))))
    causes = np.vstack([np.sin(hours.hour.to_numpy() * np.pi / 12), fronts])
    values = causes.T @ rng.normal(size=(3, 6)) + rng.normal(0, 0.1, (len(hours), 6))
    return pd.DataFrame(values, hours, list("abcdef")).mask(rng.random(values.shape) < 0.1)


def _cube_archive(folder: Path, days: int, side: int) -> list[Path]:
    cube, truth = sea(days + NIGHTS + 1, side)
    kpdask.complete(cube[:days], folder / "archive.zarr", mask=np.isfinite(truth[0]), std=True, effort="low")
    nights = [folder / f"{night}.nc" for night in range(NIGHTS + 1)]
    for night, path in enumerate(nights):
        cube[days + night : days + night + 1].to_netcdf(path)
    return nights


def _table_archive(folder: Path, days: int, _: int) -> list[Path]:
    table = station(days + NIGHTS + 1)
    kpdask.complete(table[: 24 * days], folder / "archive.zarr", std=True, effort="low")
    nights = [folder / f"{night}.csv" for night in range(NIGHTS + 1)]
    for night, path in enumerate(nights):
        table[24 * (days + night) : 24 * (days + night + 1)].to_csv(path)
    return nights


def _one_night(archive: Path, night: Path) -> tuple[float, float, float]:
    """Its processor seconds, the process's peak in MB, and the MB that it reads and writes."""
    warnings.simplefilter("ignore", kpdask.KpdaskWarning)
    before = psutil.Process().io_counters()
    start = time.process_time()
    kpdask.update(archive, night)
    seconds = time.process_time() - start
    after = psutil.Process().io_counters()
    moved = after.read_chars + after.write_chars - before.read_chars - before.write_chars
    return seconds, peak_bytes(os.getpid()) / 1e6, moved / 1e6


def _measure(nights: dict[Path, list[Path]]) -> np.ndarray:
    """A row for each archive. Each has a process of its own, and they take turns, since a machine's speed drifts."""
    with ExitStack() as stack:
        pools = {archive: stack.enter_context(process_pool(workers=1)) for archive in nights}
        by_night = [
            [pool.submit(_one_night, archive, nights[archive][number]).result() for archive, pool in pools.items()]
            for number in range(NIGHTS + 1)
        ]
    # The first loads the libraries and the kernels.
    seconds, peaks, moved = np.array(by_night[1:]).T
    return np.column_stack([seconds.mean(axis=1), peaks.max(axis=1), moved.mean(axis=1)])


def cost(folder: Path, days: int, side: int) -> bool:
    header("archive", "days", "a night, processor s", "peak memory, MB", "read and written in a night, MB")
    is_flat = True
    for name, make in ((f"cube of {side} x {side}", _cube_archive), ("hourly table", _table_archive)):
        lengths = (days, 10 * days)
        nights = {}
        for length in lengths:
            own = folder / f"nights-{length}"
            shutil.rmtree(own, ignore_errors=True)
            own.mkdir(parents=True)
            nights[own / "archive.zarr"] = make(own, length, side)
        figures = _measure(nights)
        for length, own_figures in zip(lengths, figures.tolist(), strict=True):
            row(name, f"{length:,}", *own_figures)
        ratios = np.divide(figures[1], figures[0])
        row(name, "ratio", *ratios.tolist())
        is_flat &= bool(ratios.max() <= MOST_COST_RATIO)
    return is_flat


def accuracy(folder: Path, *_: int) -> bool:
    """Thirty nights on a fit to 60 days, beside a fit to all 90, which knows the days after each."""
    cube, truth = sea(90, 96)
    mask = np.isfinite(truth[0])
    is_scored = (cube.isnull().values & mask)[60:]

    def scores(result: xr.Dataset) -> tuple[float, str]:
        misses = (result["sst"].values - truth)[60:][is_scored]
        is_covered = np.abs(misses) < 1.645 * result["sst_std"].values[60:][is_scored]
        return float(np.sqrt(np.mean(misses**2))), f"{is_covered.mean():.0%}"

    header("the 30 new days", "RMSE", "90% intervals hold", "RMSE beside the new fit's")
    refit_rmse, refit_covered = scores(kpdask.complete(cube, mask=mask, std=True))
    row("a new fit to all", refit_rmse, refit_covered, 1.0)
    kpdask.complete(cube[:60], folder / "first.zarr", mask=mask, std=True, overwrite=True)
    for revise in (0, REVISED_DAYS):
        archive = folder / "grown.zarr"
        shutil.rmtree(archive, ignore_errors=True)
        shutil.copytree(folder / "first.zarr", archive)
        for day in range(60, 90):
            result = kpdask.update(archive, cube[day : day + 1], revise=revise)
        rmse, covered = scores(result)
        row(f"--revise {revise}", rmse, covered, rmse / refit_rmse)
    return rmse <= MOST_ERROR_RATIO * refit_rmse


PARTS = {"cost": cost, "accuracy": accuracy}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help="cost or accuracy (default: both)")
    parser.add_argument("--days", type=int, default=360, help="in the shorter archive (default: 360)")
    parser.add_argument("--side", type=int, default=64, help="of the cube whose cost is measured (default: 64)")
    arguments = parser.parse_args()
    passes = [PARTS[part](arguments.folder, arguments.days, arguments.side) for part in arguments.parts or PARTS]
    if not all(passes):
        sys.exit("A ratio is over its limit.")
