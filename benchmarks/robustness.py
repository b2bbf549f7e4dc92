"""A seeded sweep of awkward inputs: the default fill must be finite, and never materially worse than the mean.

python benchmarks/robustness.py [--cases 200] [--first 0]
"""

import argparse
import sys
import warnings

import dask
import numpy as np
from measuring import process_pool
from scipy.ndimage import gaussian_filter

import kpdask

SHAPES = [
    (3000,),
    (211,),
    (9, 11),
    (40, 50),
    (131, 97),
    (256, 256),
    (2000, 6),
    (5, 1500),
    (12, 30, 31),
    (5, 6, 14, 15),
]
RATES = [0.01, 0.03, 0.1, 0.3, 0.6, 0.9, 0.99]
SIGNALS = ["kronecker", "low rank", "smooth", "none", "constant", "columns", "heavy tails"]
LOSSES = ["none", "rows", "columns", "block", "half"]
MATERIALLY_WORSE = 1.2


def make_signal(kind: str, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    if kind in ("none", "constant"):
        return np.full(shape, 3.0)
    if kind == "columns":
        return rng.normal(size=shape[-1]) * np.ones(shape)
    if kind == "smooth":
        field = gaussian_filter(rng.normal(size=shape), 3)
        return field / field.std()
    block = [max(1, round(n**0.5)) for n in shape]
    if kind == "low rank" and len(shape) > 1:
        block = [1, *shape[1:]]
    grid = [-(-n // b) for n, b in zip(shape, block, strict=True)]
    draw = (lambda size: rng.standard_t(3, size)) if kind == "heavy tails" else rng.standard_normal
    product = sum(np.kron(draw(grid), draw(block)) for _ in range(2))[tuple(slice(n) for n in shape)]
    return product / product.std()


def run_case(seed: int) -> tuple[str, bool, float]:
    """The case, whether all is finite, and the squared error on the gaps over that of the mean."""
    rng = np.random.default_rng(seed)
    shape, rate, signal, loss = (pool[rng.integers(len(pool))] for pool in (SHAPES, RATES, SIGNALS, LOSSES))
    noise = 0.0 if signal == "constant" else 1.0 if signal == "none" else rng.choice([0.0, 0.1, 1.0, 3.0])
    truth = make_signal(signal, shape, rng)
    full = truth + noise * rng.normal(size=shape)
    gaps = rng.random(shape) > rate
    if loss == "rows":
        gaps[rng.random(shape[0]) < 0.2] = True
    elif loss == "columns":
        gaps[..., rng.random(shape[-1]) < 0.2] = True
    elif loss == "block":
        gaps[tuple(slice(n // 4, n // 4 + n // 3) for n in shape)] = True
    elif loss == "half":
        gaps[shape[0] // 2 :] = True
    gaps.flat[:2] = False, True
    array = np.where(gaps, np.nan, full)
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("ignore", kpdask.KpdaskWarning)
        result = kpdask.complete(array, std=True)
    # The expectation over the hidden cells' own noise, which would swamp a case with few gaps.
    fills = result["data"].values, np.nanmean(array)
    error, baseline = (np.mean((fill - truth)[gaps] ** 2) + noise**2 for fill in fills)
    finite = bool(np.isfinite(result["data"]).all() and np.isfinite(result["data_std"]).all())
    name = f"seed {seed}: {shape}, {signal}, noise {noise}, rate {rate}, lost {loss}, {gaps.sum()} gaps"
    return name, finite, float((error + 1e-20) / (baseline + 1e-20))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    with process_pool() as pool:
        results = list(pool.map(run_case, range(arguments.first, arguments.first + arguments.cases)))
    for name, finite, ratio in sorted(results, key=lambda result: (result[1], -result[2]))[:8]:
        print(f"{ratio:7.3f} x the mean's error{'' if finite else ', NOT FINITE'}  {name}")
    failures = sum(not finite or ratio > MATERIALLY_WORSE for _, finite, ratio in results)
    median = np.median([ratio for _, _, ratio in results])
    print(f"{len(results)} cases, median ratio {median:.2f}, {failures} not finite or above {MATERIALLY_WORSE}")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
