"""How often the 90% intervals from draws hold true sums, and what a draw costs.

Usage: draws.py coverage [CASE[:SEED] ...], or draws.py cost FOLDER.
"""

import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from timeit import timeit

import numpy as np
import xarray as xr
from draw_cases import CASES, Hidden
from inputs import CLOUDY
from measuring import TWO_SMALL_WORKERS, complete, header, result_of, row

import kpdask

DRAWS = 39
"""The second lowest and the second highest of so many enclose nine in ten further ones."""


def judged(truth: np.ndarray, drawn: np.ndarray) -> list[object]:
    """Of the sums that are in doubt: their number, the shares that two intervals hold, and their misses over the bars.

    A count often equals an end of its interval. It is held if the ends are included, or else by its share of the ties.
    """
    in_doubt = (drawn != truth).any(axis=0)
    truth = truth[in_doubt]
    drawn = drawn[:, in_doubt]
    lowest_rank = np.count_nonzero(drawn < truth, axis=0)
    highest_rank = np.count_nonzero(drawn <= truth, axis=0)
    outside = (len(drawn) + 1) // 20
    inner_ranks = np.minimum(highest_rank, len(drawn) - outside) - np.maximum(lowest_rank, outside) + 1
    held = inner_ranks.clip(min=0) / (highest_rank - lowest_rank + 1)
    ratio = np.sqrt(np.sum((truth - drawn.mean(axis=0)) ** 2) / drawn.var(axis=0, ddof=1).sum())
    return [len(truth), f"{held.mean():.0%}", f"{np.mean(held > 0):.0%}", f"{ratio:.2f}"]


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
        sums = np.array([np.bincount(own, of_cells(values)) for values in (truth, *drawn)])
        row(name, title, *judged(sums[0], sums[1:]))

    for title, groups in case.sums.items():
        show(title, groups, lambda values: values)
    for title, groups in case.counts.items():
        show(title, groups, lambda values: values > extreme)
    spread = drawn.std(axis=0, ddof=1)
    pooled = np.linalg.norm(spread) / np.linalg.norm(std)
    notes = [f"spread over --std {np.median(spread / std):.2f} at the median cell, and {pooled:.2f} pooled"]
    notes.append(f"extremes {np.mean(drawn > extreme) / np.mean(truth > extreme):.2f} of the truth's")
    if truth.min() >= 0:
        notes.append(f"total {drawn.mean() / truth.mean():.2f}, and the fill's {fill.mean() / truth.mean():.2f}")
    if truth.min() == 0:
        notes.append(f"zeros {np.mean(drawn == 0) / np.mean(truth == 0):.2f}")
    row(name, "; ".join(notes), "", "", "", "")


def coverage(names: list[str]) -> None:
    header("case", "statistic", "how many", "90% intervals hold", "with their ends", "error over error bar")
    for name in names or CASES:
        kind, _, seed = name.partition(":")
        case = CASES[kind](int(seed or 0))
        with tempfile.TemporaryDirectory() as folder:
            report(name, case, kpdask.complete(case.given, f"{folder}/out.zarr", std=True, draws=DRAWS, **case.options))


def cost(folder: Path) -> None:
    """The last pass solves the windows and writes the result. A stored model does that and no more."""
    source = CLOUDY.write(folder)
    flags = ("--var", "data", "--mask", "mask")
    complete(source, *flags)
    model = kpdask.load_model(result_of(source))
    output = folder / "drawn.zarr"
    header("draws", "seconds", "a draw over the last pass, with the learning", "and without it")
    seconds = {}
    for count in (None, 1, 8):
        seconds[count] = timeit(partial(model.complete, output=output, draws=count), number=1)
        shutil.rmtree(output)
    row(0, seconds[None], "", "")
    row(1, seconds[1], seconds[1] / seconds[None] - 1, "")
    row(8, seconds[8], (seconds[8] / seconds[None] - 1) / 8, (seconds[8] - seconds[1]) / 7 / seconds[None])

    header("draws of 96 days, on two workers of 1 GB", "driver, MB", "worker, MB", "restarts")
    source = replace(CLOUDY, shape=(96, *CLOUDY.shape[1:])).write(folder)
    for count in (2, 20):
        row(count, *complete(source, *flags, *TWO_SMALL_WORKERS, "--draws", count).memory)
    shutil.rmtree(result_of(source))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "cost":
        cost(Path(sys.argv[2]))
    else:
        coverage(sys.argv[2:])
