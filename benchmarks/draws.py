"""How often the 90% intervals from draws hold true sums, and what a draw costs.

Usage: draws.py coverage [CASE[:SEED] ...], or draws.py cost FOLDER.
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr
from draw_cases import CASES, Hidden
from measuring import header, row

import kpdask

DRAWS = 39
"""The second lowest and the second highest of so many enclose nine in ten further ones."""


def held_and_ratio(truth: np.ndarray, drawn: np.ndarray) -> tuple[int, float, float]:
    """The sums that are in doubt, the share of those that the intervals hold, and their misses over their error bars."""
    low, high = np.quantile(drawn, [0.05, 0.95], axis=0, method="weibull")
    in_doubt = (low < high) | (truth != low)
    is_held = (low <= truth) & (truth <= high)
    misses = np.abs(truth - drawn.mean(axis=0)) / np.maximum(drawn.std(axis=0, ddof=1), 1e-12)
    return int(in_doubt.sum()), float(is_held[in_doubt].mean()), float(np.median(misses[in_doubt]) / 0.6745)


def report(name: str, case: Hidden, result: xr.Dataset) -> None:
    variable = next(iter(result))
    is_scored = ~np.isnan(case.truth)
    truth = case.truth[is_scored]
    fill, std = (result[f"{variable}{suffix}"].values[is_scored] for suffix in ("", "_std"))
    drawn = np.array([draw.values[is_scored] for draw in result[f"{variable}_draws"]])
    by_column = 0 if hasattr(case.given, "columns") else None
    extreme = np.broadcast_to(np.nanquantile(np.asarray(case.given), 0.99, axis=by_column), is_scored.shape)[is_scored]

    def show(title: str, groups: np.ndarray, of_cells: Callable[[np.ndarray], np.ndarray]) -> None:
        own = np.broadcast_to(groups, is_scored.shape)[is_scored]
        count, held, ratio = held_and_ratio(
            np.bincount(own, of_cells(truth)), np.array([np.bincount(own, of_cells(draw)) for draw in drawn])
        )
        row(name, title, count, f"{held:.0%}", f"{ratio:.2f}")

    for title, groups in case.sums.items():
        show(title, groups, lambda values: values)
    for title, groups in case.counts.items():
        show(title, groups, lambda values: values > extreme)
    spread = drawn.std(axis=0, ddof=1) / std
    notes = [f"spread over --std {np.median(spread):.2f}, or {np.mean(spread**2) ** 0.5:.2f} by squares"]
    notes.append(f"extremes {np.mean(drawn > extreme) / np.mean(truth > extreme):.2f} of the truth's")
    if truth.min() >= 0:
        notes.append(f"total {drawn.mean() / truth.mean():.2f}, and the fill's {fill.mean() / truth.mean():.2f}")
    if truth.min() == 0:
        notes.append(f"zeros {np.mean(drawn == 0) / np.mean(truth == 0):.2f}")
    row(name, "; ".join(notes), "", "", "")


def coverage(names: list[str]) -> None:
    header("case", "statistic", "how many", "90% intervals hold", "median miss over that of the error bar")
    for name in names or CASES:
        kind, _, seed = name.partition(":")
        case = CASES[kind](int(seed or 0))
        report(name, case, kpdask.complete(case.given, std=True, draws=DRAWS, **case.options))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    coverage(sys.argv[2:])
