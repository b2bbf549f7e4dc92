"""Mixed units, spikes, skew, absent rows and several variables, beside three common ways to fill a table.

python benchmarks/tables.py [--alone] [--coverage MASKS] [CASE ...]

The peers need `pip install scikit-learn`; --alone leaves them out. Cases on public data need KPDASK_DATA.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from cases import hangzhou, public
from measuring import header, row
from scipy.ndimage import gaussian_filter

import kpdask


@dataclass(frozen=True)
class Table:
    given: np.ndarray
    """The last axis holds the columns. Peers see all other axes as rows, with the first varying fastest."""
    error: Callable[[np.ndarray], float]
    labelled: Callable[[np.ndarray], tuple[object, dict]] = lambda given: (given, {})
    """The source and the keywords that kpdask gets."""


def runs(rng: np.random.Generator, shape: tuple[int, ...], counts: dict[int, int]) -> np.ndarray:
    """In each column, so many runs of each length."""
    hidden = np.zeros(shape, bool)
    for column in hidden.T:
        for length, count in counts.items():
            column[rng.integers(0, len(column) - length, count)[:, None] + np.arange(length)] = True
    return hidden


def rmse_at(truth: np.ndarray, where: np.ndarray) -> Callable[[np.ndarray], float]:
    return lambda filled: float(np.mean((filled - truth)[where] ** 2) ** 0.5)


def field(rng: np.random.Generator, shape: tuple[int, ...], width: object) -> np.ndarray:
    blurred = gaussian_filter(rng.normal(size=shape), width)
    return blurred / blurred.std()


def tower_and_gaps(seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Single half hours, four hours, days and weeks are hidden in each column."""
    truth = pd.read_csv(public("tharandt_1998.csv"), index_col=0)
    return truth, runs(np.random.default_rng(seed), truth.shape, {1: 300, 8: 60, 48: 12, 336: 2})


def tower() -> Table:
    truth, hidden = tower_and_gaps(1)
    given = truth.mask(hidden)
    return Table(
        given.to_numpy(),
        lambda filled: float((((filled - truth) / given.std()).where(hidden) ** 2).mean().mean() ** 0.5),
    )


def metro() -> tuple[np.ndarray, Callable[[np.ndarray], float], np.ndarray]:
    case = hangzhou(108)
    given, hidden = (cube.reshape(80, -1).T for cube in (case.observed, case.hidden))
    return given, rmse_at(hidden, ~np.isnan(hidden)), hidden


def units() -> Table:
    given, error, _ = metro()
    rng = np.random.default_rng(2)
    factor = 10 ** rng.uniform(-3, 3, 80)
    zero = factor * rng.uniform(-1000, 1000, 80)
    return Table(zero + factor * given, lambda filled: error((filled - zero) / factor))


def spikes() -> Table:
    given, error, _ = metro()
    rng = np.random.default_rng(3)
    return Table(given + (rng.random(given.shape) < 0.002) * rng.uniform(5000, 30000, given.shape), error)


def absent_rows() -> Table:
    given, _, hidden = metro()
    kept = ~runs(np.random.default_rng(6), (len(given), 1), {1: 40, 5: 20})[:, 0]
    times = pd.date_range("2019-01-01", periods=len(given), freq="10min")[kept]
    return Table(given[kept], rmse_at(hidden[kept], ~np.isnan(hidden[kept])), lambda x: (pd.DataFrame(x, times), {}))


def log_normal() -> Table:
    rng, shape = np.random.default_rng(4), (40, 40, 40)
    decades = 0.35 * field(rng, shape, (2, 2.5, 2.5)) + np.linspace(-1.3, 0.5, 40)
    clouds = field(rng, shape, (0, 2, 2)) > 0.25
    given = np.where(clouds, np.nan, 10 ** rng.normal(decades, 0.05))
    return Table(given, lambda filled: rmse_at(decades, clouds)(np.log10(filled.clip(1e-3))))


def rain() -> Table:
    rng = np.random.default_rng(5)
    gauges = rng.random((14, 2))
    kinship = np.exp(-np.linalg.norm(gauges[:, None] - gauges, axis=2) / 2)
    wetness = rng.normal(size=(1500, 14)) @ np.linalg.cholesky(kinship).T
    truth = (12 * (wetness - 0.55).clip(0) ** 1.5).round(1)
    hidden = runs(rng, truth.shape, {3: 8, 20: 8})
    return Table(np.where(hidden, np.nan, truth), rmse_at(truth, hidden))


def two_variables() -> Table:
    rng, shape = np.random.default_rng(7), (30, 24, 24)
    shared = field(rng, shape, (0.7, 1.5, 1.5))
    green = 0.5 - 0.1 * shared + 0.015 * field(rng, shape, 2)
    clouds = field(rng, shape, (0, 3, 3)) > 0.1
    given = np.stack([rng.normal(290 + 3 * shared, 0.1), np.where(clouds, np.nan, rng.normal(green, 0.005))], -1)

    def labelled(both: np.ndarray) -> tuple[object, dict]:
        array = xr.DataArray(both, {"name": ["sst", "chl"]}, ("time", "y", "x", "name"))
        return array.to_dataset("name"), {"var": ["sst", "chl"]}

    return Table(given, lambda filled: rmse_at(green, clouds)(filled[..., 1]), labelled)


CASES = {"log-normal": log_normal, "rain": rain, "two variables": two_variables}
if os.environ.get("KPDASK_DATA"):
    CASES = {"tower": tower, "units": units, "spikes": spikes, "absent rows": absent_rows, **CASES}


def ours(table: Table) -> np.ndarray:
    source, keywords = table.labelled(table.given)
    result = kpdask.complete(source, **keywords)
    return np.stack([result[name] for name in keywords["var"]], -1) if keywords else result["data"].values


def linear(rows: np.ndarray) -> np.ndarray:
    return pd.DataFrame(rows).interpolate(limit_direction="both").to_numpy()


def iterative(rows: np.ndarray) -> np.ndarray:
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    level, scale = np.nanmean(rows, 0), np.nanstd(rows, 0)
    return IterativeImputer(random_state=0).fit_transform((rows - level) / scale) * scale + level


def boosted(rows: np.ndarray) -> np.ndarray:
    """Each column from the others, as they are and interpolated, and from the row's number."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    filled, lines = rows.copy(), linear(rows)
    for column, gaps in enumerate(np.isnan(rows).T):
        if gaps.any():
            others = np.column_stack([np.delete(rows, column, 1), np.delete(lines, column, 1), np.arange(len(rows))])
            model = HistGradientBoostingRegressor(random_state=0).fit(others[~gaps], rows[~gaps, column])
            filled[gaps, column] = model.predict(others[gaps])
    return filled


def coverage(masks: int) -> None:
    """The share of the tower's hidden cells inside their 90% intervals, for each mask and over all."""
    inside = []
    for seed in range(1, masks + 1):
        truth, hidden = tower_and_gaps(seed)
        result = kpdask.complete(truth.mask(hidden).to_numpy(), std=True)
        within = (truth - result["data"].values).abs() < 1.645 * result["data_std"].values
        inside.append(within.astype(float).where(hidden & truth.notna()))
    header("mask", *truth)
    for name, cells in [*enumerate(inside, 1), ("all", pd.concat(inside))]:
        row(name, *(f"{share:.1%}" for share in cells.mean()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alone", action="store_true")
    parser.add_argument("--coverage", type=int, metavar="MASKS", help="only check the tower's intervals")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.coverage:
        coverage(arguments.coverage)
        return
    peers = [] if arguments.alone else [linear, iterative, boosted]
    header("case", "kpdask", "seconds", *(peer.__name__ for peer in peers))
    for name in arguments.cases:
        table, start = CASES[name](), time.perf_counter()
        error, seconds = table.error(ours(table)), time.perf_counter() - start
        rows = table.given.reshape(-1, table.given.shape[-1], order="F")
        row(
            name,
            error,
            f"{seconds:.0f}",
            *(table.error(peer(rows).reshape(table.given.shape, order="F")) for peer in peers),
        )


if __name__ == "__main__":
    main()
