"""The accuracy cases. Those on public data find it through KPDASK_DATA, and are left out without it."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import skimage
import xarray as xr
from scipy.ndimage import gaussian_filter

import kpdask


@dataclass(frozen=True)
class Case:
    observed: np.ndarray
    truth: np.ndarray
    hidden: np.ndarray
    """The values of the hidden cells as they would have been observed, and NaN elsewhere."""
    measure: str
    """'rmse' or 'relative' on the hidden cells, or 'denoised': relative, on all cells."""
    sea: np.ndarray | None = None

    def as_command(self, folder: Path) -> tuple[Path, list[object]]:
        """Write the input, and return it with its flags."""
        np.save(source := folder / "case.npy", self.observed)
        options: list[object] = ["--std", *["--denoise"] * (self.measure == "denoised")]
        if self.sea is not None:
            np.save(mask := folder / "mask.npy", self.sea)
            options += ["--mask", mask]
        return source, options

    def error(self, estimate: np.ndarray) -> float:
        """Relative errors are squared errors over the variance of the truth."""
        where = np.ones(self.truth.shape, bool) if self.measure == "denoised" else ~np.isnan(self.hidden)
        squared = np.mean((estimate - self.truth)[where] ** 2)
        return float(squared**0.5 if self.measure == "rmse" else squared / np.var(self.truth))


def _sampled(truth: np.ndarray, rate: float, noise: float, measure: str) -> Case:
    rng = np.random.default_rng(0)
    full = truth + noise * rng.normal(size=truth.shape)
    kept = rng.random(truth.shape) < rate
    return Case(np.where(kept, full, np.nan), truth, np.where(kept, np.nan, full), measure)


def public(name: str) -> Path:
    return Path(os.environ["KPDASK_DATA"], name)


def _open(name: str) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        return xr.open_dataset(public(name), decode_times=False).load()


def scenario(name: str) -> Case:
    truth = kpdask.simulate(scenario=name).truth.values.astype(float)
    return _sampled(truth, 0.2, 2 / 512, "denoised")


def hangzhou(slots: int) -> Case:
    truth = scipy.io.loadmat(public("hangzhou_tensor.mat"))["tensor"].astype(float)
    kept = np.round(np.random.RandomState(1000).rand(80, 25, slots) + 0.1) == 1
    observed, hidden = (np.where(side & (truth > 0), truth, np.nan) for side in (kept, ~kept))
    return Case(observed, truth, hidden, "rmse")


def alboran() -> Case:
    dataset = _open("alboranSST_small.nc")
    sea = dataset["mask"].values == 1
    truth = np.where(sea, dataset["SST"].values.astype(float), np.nan)
    observed = truth.copy()
    for image, clouds in ((0, 5), (3, 4)):
        observed[image][np.isnan(truth[clouds])] = np.nan
    return Case(observed, truth, np.where(np.isnan(observed), truth, np.nan), "rmse", sea)


def low_rank() -> Case:
    rng = np.random.default_rng(1)
    return _sampled(rng.normal(size=(503, LOW_RANK)) @ rng.normal(size=(LOW_RANK, 401)), 0.2, 1.0, "relative")


def noiseless(make: Callable[[], np.ndarray]) -> Case:
    return _sampled(np.asarray(make(), float), 0.3, 0.0, "relative")


LOW_RANK = 5
CASES: dict[str, Callable[[], Case]] = {
    **{name: partial(scenario, name) for name in ("S1", "L2", "S2")},
    "low rank": low_rank,
    "camera": lambda: _sampled(skimage.data.camera() / 255, 0.2, 0.1, "denoised"),
    "camera, noiseless": partial(noiseless, skimage.data.camera),
    "astronaut, noiseless": partial(noiseless, lambda: skimage.color.rgb2gray(skimage.data.astronaut())),
    "smooth field": partial(noiseless, lambda: gaussian_filter(np.random.default_rng(1).normal(size=(512, 512)), 8)),
}
if os.environ.get("KPDASK_DATA"):
    CASES |= {
        "ERA wind": partial(noiseless, lambda: _open("eraint_uvz.nc")["u"][0, 1]),
        "ERA geopotential": partial(noiseless, lambda: _open("eraint_uvz.nc")["z"][0, 1]),
        "Hangzhou, cells": partial(hangzhou, 108),
        "Hangzhou, days": partial(hangzhou, 1),
        "Alboran": alboran,
    }
