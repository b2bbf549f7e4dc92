"""Clouds, outages and three kinds of matrix: the error, the error that was stated, and the intervals.

KPDASK_DATA=FOLDER python benchmarks/holes.py [--effort LEVEL] [--seeds N] [CASE ...]
python benchmarks/holes.py --region FOLDER

--region fills a cube of 1 GB on two workers of 1 GB, and compares a part of it with that part filled alone.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
import xarray as xr
from cases import public
from inputs import Sea
from measuring import TWO_SMALL_WORKERS, complete, header, result_of, row

import kpdask


@dataclass(frozen=True)
class Case:
    given: np.ndarray | pd.DataFrame
    hidden: np.ndarray
    """The truth at the scored cells, and NaN elsewhere."""
    mask: np.ndarray | None = None


def published(name: str) -> Case:
    arrays = np.load(public(name))
    return Case(arrays["given"], np.where(arrays["score"], arrays["truth"], np.nan))


def real_clouds() -> Case:
    """Two images go under the clouds of two others. Places that no image shows are masked."""
    truth = xr.load_dataset(public("alboranSST_small.nc"), decode_times=False)["SST"].values
    given = truth.copy()
    given[[0, 3]] += 0 * truth[[5, 4]]
    return Case(given, np.where(np.isnan(given), truth, np.nan), np.isfinite(truth).any(axis=0))


def sea() -> Case:
    truth, clouds = map(np.array, zip(*Sea((48, 256, 256)).days(), strict=True))
    return Case(np.where(clouds, np.nan, truth), np.where(clouds, truth, np.nan), np.isfinite(truth[0]))


def metro(lost: float, whole_days: bool) -> Case:
    """As a flat table of times by stations, under the masks of transdim's notebooks."""
    flow, uniform = scipy.io.loadmat(public("hangzhou_tensor.mat"))["tensor"], np.random.RandomState(1000).rand
    is_lost = (uniform(80, 25, 1) if whole_days else uniform(80, 108, 25).swapaxes(1, 2)) < lost
    return Case(*(np.where(side & (flow > 0), flow, np.nan).reshape(80, -1).T for side in (~is_lost, is_lost)))


def scattered(name: str, lost: float, in_pairs: bool = False) -> Case:
    truth = np.load(public(name))["truth"].astype(float)
    is_lost = np.random.default_rng(0).random(truth.shape) < lost
    if in_pairs:
        is_lost = np.triu(is_lost, 1)
        is_lost = is_lost | is_lost.T
    return Case(np.where(is_lost, np.nan, truth), np.where(is_lost, truth, np.nan))


def panel() -> Case:
    arrays = np.load(public("pwt_log_gdp.npz"))
    given = pd.DataFrame(arrays["given"], pd.Index(arrays["years"], name="year"))
    return Case(given, np.where(given.isna(), arrays["truth"], np.nan))


CASES: dict[str, Callable[[], Case]] = {
    "land temperature": partial(published, "heaton_lst.npz"),
    "Alboran": real_clouds,
    "sea cube": sea,
    "AQI-36": partial(published, "aqi36.npz"),
    "Hangzhou, 90% of cells": partial(metro, 0.9, False),
    "Hangzhou, 40% of days": partial(metro, 0.4, True),
    "Hangzhou, 70% of days": partial(metro, 0.7, True),
    "letters": partial(scattered, "letter.npz", 0.2),
    "latency, cells": partial(scattered, "planetlab.npz", 0.7),
    "latency, pairs": partial(scattered, "planetlab.npz", 0.7, in_pairs=True),
    "panel": panel,
}


def rmse(misses: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(misses, dtype=float))))


def measure(name: str, effort: str, seed: int) -> None:
    case, start = CASES[name](), time.perf_counter()
    result = kpdask.complete(case.given, mask=case.mask, std=True, effort=effort, seed=seed)
    seconds, misses = time.perf_counter() - start, np.abs(result["data"].values - case.hidden)
    inside = (misses < 1.645 * result["data_std"].values)[np.isfinite(misses)].mean()
    errors = rmse(misses), np.nanmean(misses), result.attrs["kpdask_heldout_rmse"]
    row(name, seed, *(f"{error:.4g}" for error in errors), f"{inside:.0%}", f"{seconds:.0f}")


def region(folder: Path, effort: str) -> None:
    source = Sea((480, 512, 1024)).write(folder)
    flags, part = ("--var", "data", "--mask", "mask", "--effort", effort, *TWO_SMALL_WORKERS), folder / "region.zarr"
    box = {"time": slice(200, 248), "y": slice(128, 384), "x": slice(384, 640)}
    cut = xr.open_zarr(source, consolidated=False).isel(box).load().drop_encoding()
    cut.to_zarr(part, mode="w", consolidated=False)
    hidden = cut["truth"].where(cut["data"].isnull()).values
    header("filled", "RMSE in the region", "stated", "seconds", "driver, MB", "worker, MB", "restarts", "members")
    for name, path, within in (("alone", part, {}), ("in the cube", source, box)):
        done = complete(path, *flags)
        error = rmse(xr.open_zarr(result_of(path))["data"].isel(within).values - hidden)
        members = "; ".join(f"{each['label']} {each['weight']:.2f}" for each in done.json["members"])
        row(name, f"{error:.4g}", done.json["heldout_rmse"], f"{done.seconds:.0f}", *done.memory, members)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--effort", default="normal")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--region", type=Path, metavar="FOLDER")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.region:
        arguments.region.mkdir(parents=True, exist_ok=True)
        region(arguments.region, arguments.effort)
    else:
        header("case", "seed", "RMSE", "MAE", "stated RMSE", "90% intervals hold", "seconds")
        for name in arguments.cases:
            for seed in range(arguments.seeds):
                measure(name, arguments.effort, seed)
