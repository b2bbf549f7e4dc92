"""Small seeded arrays for the tests of the method."""

import numpy as np
from reference import grid_of
from scipy.ndimage import gaussian_filter


def kronecker(shape, block, rank=1, seed=0):
    rng = np.random.default_rng(seed)
    products = (np.kron(rng.normal(size=grid_of(shape, block)), rng.normal(size=block)) for _ in range(rank))
    return sum(products)[tuple(slice(n) for n in shape)] / rank**0.5


def smooth(shape, width, seed=0):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return field / field.std()


def observe(truth, rate, noise=0.0, seed=0):
    rng = np.random.default_rng([seed, 1])
    return np.where(rng.random(truth.shape) < rate, truth + noise * rng.normal(size=truth.shape), np.nan)


def relative_error(estimate, truth):
    return float(np.sum((np.asarray(estimate) - truth) ** 2) / np.sum(truth**2))


def weather(steps=600, seed=0):
    """Five related series with a daily cycle of 24 steps, each of unit size."""
    day, slow = np.sin(np.arange(steps) * np.pi / 12), [smooth((steps,), 12, seed + n) for n in range(3)]
    return np.column_stack([day + slow[0], slow[0] - day, slow[1] + 0.3 * day, slow[1] + slow[0], slow[2]])


def with_outages(truth, seed=0, noise=0.03, share=0.08, length=8):
    """Scattered gaps, and as many again in runs."""
    rng = np.random.default_rng([seed, 2])
    gaps = np.repeat(rng.random((-(-len(truth) // length), *truth.shape[1:])) < share, length, axis=0)[: len(truth)]
    return np.where(gaps, np.nan, observe(truth, 1 - share, noise, seed))


def column_errors(estimate, truth, given):
    """Each column's RMSE at the gaps."""
    return np.sqrt(np.nanmean(np.where(np.isnan(given), np.asarray(estimate) - truth, np.nan) ** 2, axis=0))


def rough(shape, seed=0, slope=3.5):
    """A field on a torus with detail at every scale, as in nature."""
    waves = np.sqrt(sum(np.meshgrid(*(np.fft.fftfreq(n) ** 2 for n in shape), indexing="ij")) + max(shape) ** -2.0)
    field = np.fft.ifftn(np.fft.fftn(np.random.default_rng(seed).normal(size=shape)) * waves ** (-slope / 2)).real
    return (field - field.mean()) / field.std()


def under_clouds(truth, seed=0, width=4, level=0.4):
    """Each image has clouds of its own."""
    return np.where(smooth(truth.shape, (*[0] * (truth.ndim - 2), width, width), seed + 100) > level, np.nan, truth)


def rmse(estimate, truth, where):
    return float(np.sqrt(np.mean((np.asarray(estimate) - truth)[where] ** 2)))
