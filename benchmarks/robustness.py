"""Seeded sweeps of awkward inputs.

An array's fill must be finite, and never materially worse than the mean. In a table, no column may be materially worse
than the better of its mean and linear interpolation unless a warning names it.

python benchmarks/robustness.py [--cases 200] [--tables 100] [--first 0]
"""

import argparse
import re
import sys
import warnings

import dask
import numpy as np
import pandas as pd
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
"""In squared error."""

TABLE_SHAPES = [(60, 4), (300, 2), (300, 12), (1000, 6), (3000, 5), (150, 30)]
COLUMNS = ["related", "related", "smooth", "walk", "cycle", "skewed", "showers", "noise", "counter", "constant", "rare"]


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


def make_column(kind: str, shared: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    steps = np.arange(len(shared))
    related = shared @ rng.normal(size=shared.shape[1]) / shared.shape[1] ** 0.5
    if kind in ("counter", "constant"):
        return steps * (kind == "counter") + 1.0
    signals = {
        "smooth": make_signal("smooth", steps.shape, rng),
        "walk": np.cumsum(rng.normal(size=len(steps))) / len(steps) ** 0.5 * 3,
        "cycle": np.sin(steps * np.pi / 12 + rng.uniform(0, 7)) + 0.3 * related,
        "noise": rng.normal(size=len(steps)),
    }
    column = signals.get(kind, related) + rng.choice([0.01, 0.1, 0.5]) * rng.normal(size=len(steps))
    if kind in ("skewed", "showers"):
        return np.exp(column) if kind == "skewed" else np.maximum(column - 0.5, 0) ** 2
    return column + rng.choice([0, 3, 1000])


def run_table(seed: int) -> list[tuple[str, float, bool, bool]]:
    """For each column with gaps: its squared error over the better baseline's, if that is material, if it is named."""
    rng = np.random.default_rng([seed, 1])
    rows, count = TABLE_SHAPES[rng.integers(len(TABLE_SHAPES))]
    shared = np.column_stack([gaussian_filter(rng.normal(size=rows), w) * (3.5 * w) ** 0.5 for w in (0.3, 2, 10)])
    kinds = rng.choice(COLUMNS, count)
    truth = np.column_stack([make_column(kind, shared, rng) for kind in kinds]) * 10 ** rng.uniform(-6, 6, count)
    scattered, run, spiked = rng.choice([0.02, 0.2, 0.6]), rng.choice([1, 5, rows // 20]), rng.choice([0, 0.002, 0.01])
    gaps = np.repeat(rng.random((rows // run + 1, count)) < 0.15, run, axis=0)[:rows] | (
        rng.random(truth.shape) < scattered
    )
    for column in np.flatnonzero(kinds == "rare"):
        gaps[:, column] = rng.permutation(rows) >= 3
    jumps = (rng.random(truth.shape) < spiked) * rng.choice([-1, 1], truth.shape) * 10 ** rng.uniform(1, 3, truth.shape)
    given = pd.DataFrame(np.where(gaps, np.nan, truth + jumps * truth.std(axis=0)))
    with warnings.catch_warnings(record=True) as caught, dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("always")
        filled = kpdask.complete(given.to_numpy())["data"].values
    lists = (re.fullmatch(r"These columns .*: (.*)\.", str(warning.message)) for warning in caught)
    named = {name for found in lists if found for name in found[1].split(", ")}
    baselines = given.fillna(given.mean()).to_numpy(), given.interpolate(limit_direction="both").to_numpy()
    found = []
    for column in np.flatnonzero(gaps.any(axis=0)):
        ours, *others = ((fill - truth)[gaps[:, column], column] ** 2 for fill in (filled, *baselines))
        # Errors below a hundredth of the column's deviation matter to nobody, though a line is exact on a counter.
        best = min(others, key=np.mean) + (0.01 * truth[:, column].std() + 1e-9 * abs(truth[0, column])) ** 2
        # Chance can favour a baseline in a few runs of gaps, so the loss must show across them.
        by_run = np.bincount(np.cumsum(np.diff(np.flatnonzero(gaps[:, column]), prepend=-2) > 1), ours - best)[1:]
        ratio = float(ours.mean() / max(best.mean(), 1e-300))
        is_chance = len(by_run) < 3 or by_run.sum() <= 2 * by_run.std(ddof=1) * len(by_run) ** 0.5
        is_material = not np.isfinite(ratio) or (ratio > MATERIALLY_WORSE and not is_chance)
        name = f"table {seed}: {rows} x {count}, column {column} ({kinds[column]}), {len(by_run)} runs, spikes {spiked}"
        found.append((name, ratio, is_material, str(column) in named))
    return found


def report_arrays(results: list[tuple[str, bool, float]]) -> int:
    for name, finite, ratio in sorted(results, key=lambda result: (result[1], -result[2]))[:8]:
        print(f"{ratio:7.3f} x the mean's error{'' if finite else ', NOT FINITE'}  {name}")
    failures = sum(not finite or ratio > MATERIALLY_WORSE for _, finite, ratio in results)
    median = np.median([ratio for _, _, ratio in results])
    print(f"{len(results)} arrays, median ratio {median:.2f}, {failures} not finite or above {MATERIALLY_WORSE}")
    return failures


def report_tables(tables: list[list[tuple[str, float, bool, bool]]]) -> int:
    columns = [column for table in tables for column in table]
    unnamed = sorted((column for column in columns if not column[3]), key=lambda column: (not column[2], -column[1]))
    for name, ratio, is_material, _ in unnamed[:12]:
        print(f"{ratio:7.3f} x the better baseline's error, {'MATERIAL' if is_material else 'within chance'}  {name}")
    failures = sum(column[2] for column in unnamed)
    print(
        f"{len(tables)} tables, {len(columns)} columns, median ratio {np.median([c[1] for c in columns]):.2f}. "
        f"{len(columns) - len(unnamed)} are named. Of the rest, {sum(c[1] > MATERIALLY_WORSE for c in unnamed)} are "
        f"above {MATERIALLY_WORSE}, {failures} of them beyond chance"
    )
    return failures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--tables", type=int, default=100)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    sweeps = (arguments.tables, run_table, report_tables), (arguments.cases, run_case, report_arrays)
    with process_pool() as pool:
        seeds = range(arguments.first, sys.maxsize)
        return int(sum(report(list(pool.map(run, seeds[:count]))) for count, run, report in sweeps if count) > 0)


if __name__ == "__main__":
    sys.exit(main())
