"""Other ways to fill gaps. Each yields one estimate for each of its settings, and is credited with its best."""

import contextlib
import io
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.sparse
import xarray as xr
from cases import LOW_RANK, Case
from scipy.ndimage import gaussian_filter
from skimage.restoration import inpaint_biharmonic

import kpdask


def paper(case: Case) -> Iterator[np.ndarray]:
    """With its own cross-validation, on the data as they are and centred."""
    for centre in (0.0, np.nanmean(case.observed)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", kpdask.KpdaskWarning)
            result = kpdask.complete(case.observed - centre, method="paper", folds=5, denoise=True)
        yield result["data"].values + centre


def als_given_the_rank(case: Case) -> Iterator[np.ndarray]:
    block = (1, case.observed.shape[1])
    yield kpdask.complete(case.observed, method="paper", block=block, rank=LOW_RANK, folds=2)["data"].values


def cmfrec(case: Case) -> Iterator[np.ndarray]:
    from cmfrec import CMF

    matrix = case.observed.reshape(len(case.observed), -1)
    centre, scale = np.nanmean(matrix), np.nanstd(matrix)
    seen = np.nonzero(~np.isnan(matrix))
    listed = scipy.sparse.coo_matrix(((matrix[seen] - centre) / scale, seen), matrix.shape)
    for rank in (2, 5, 12, 30):
        for ridge in (0.1, 1.0, 5.0):
            model = CMF(k=rank, lambda_=ridge, use_float=False, niter=15, verbose=False, nthreads=1).fit(listed)
            fitted = model.A_ @ model.B_.T + model.user_bias_[:, None] + model.item_bias_ + model.glob_mean_
            yield (fitted * scale + centre).reshape(case.observed.shape)


def dineof(case: Case) -> Iterator[np.ndarray]:
    """It takes (time, y, x) cubes only."""
    from pydineof import run_2D

    dims = ("time", "lat", "lon")
    for modes in (m for m in (1, 2, 3, 8) if case.observed.ndim == 3 and m + 6 < len(case.observed)):
        coords = {dim: np.arange(n) for dim, n in zip(dims, case.observed.shape, strict=True)}
        coords["time"] = np.datetime64("2000-01-01", "ns") + coords["time"] * np.timedelta64(1, "D")
        cube = xr.DataArray(case.observed.copy(), coords, dims, name="data")
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            filled = run_2D(cube, nev=modes, ncv=modes + 6, seed=0).transpose(*dims).reindex(coords).values
        yield np.nan_to_num(filled, nan=np.nanmean(case.observed))


def biharmonic(case: Case) -> Iterator[np.ndarray]:
    """Image by image."""
    mean = np.nanmean(case.observed)
    images = case.observed.reshape(-1, *case.observed.shape[-2:]) - mean
    filled = [inpaint_biharmonic(np.nan_to_num(image), np.isnan(image)) for image in images]
    yield np.reshape(filled, case.observed.shape) + mean


def smoother(case: Case) -> Iterator[np.ndarray]:
    """A Gaussian-weighted mean of the observed cells. In a cube, the first axis has a width of its own."""
    seen, mean = ~np.isnan(case.observed), np.nanmean(case.observed)
    for width in (0.6, 0.8, 1, 1.5, 2, 3, 5, 8, 12):
        for widths in [width] if seen.ndim == 2 else [(first, width, width) for first in (0, 0.5, 1)]:
            total, weight = (gaussian_filter(x, widths) for x in (np.nan_to_num(case.observed - mean), seen * 1.0))
            yield mean + total / (weight + 1e-12)


PEERS = {"paper": paper, "cmfrec": cmfrec, "pyDINEOF": dineof, "biharmonic": biharmonic, "Gaussian": smoother}
