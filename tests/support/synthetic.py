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
