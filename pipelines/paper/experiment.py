"""What the paper's experiments share: their options, their repetitions and their output."""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import dask
import pandas as pd
from dask.system import CPU_COUNT
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import kpdask

Rows = list[dict[str, Any]]

DEFAULT_REPETITIONS = {"quick": 2, "full": 100}


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, metavar="OUTDIR", help="where the tables and the plot go")
    parser.add_argument("--setting", choices=DEFAULT_REPETITIONS, default="quick", help="some cases, or all")
    parser.add_argument("--repetitions", type=_positive, help="default: 2 if quick, and 100 if full")
    parser.add_argument("--processes", type=_positive, default=CPU_COUNT, help="default: one for each core")
    return parser


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def repeat(repetition: Callable[[int], Rows], arguments: argparse.Namespace) -> pd.DataFrame:
    """The rows of every repetition. Each has its number as its seed, so the processes change nothing."""
    arguments.folder.mkdir(parents=True, exist_ok=True)
    seeds = range(arguments.repetitions or DEFAULT_REPETITIONS[arguments.setting])
    run, processes = partial(_run_serially, repetition), min(arguments.processes, len(seeds))
    if processes == 1:
        return pd.concat(map(run, seeds), ignore_index=True)
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        return pd.concat(pool.map(run, seeds), ignore_index=True)


def _run_serially(repetition: Callable[[int], Rows], seed: int) -> pd.DataFrame:
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1), warnings.catch_warnings():
        # Wrong blocks and ranks that are too high are fitted on purpose.
        warnings.simplefilter("ignore", kpdask.KpdaskWarning)
        return pd.DataFrame(repetition(seed)).assign(seed=seed)


def save(folder: Path, runs: pd.DataFrame, tables: dict[str, pd.DataFrame], figure: Figure) -> None:
    """Write NAME.csv for each table. The first is also printed, and names the plot."""
    for name, table in tables.items():
        counted = table.assign(repetitions=runs["seed"].nunique())
        counted.to_csv(folder / f"{name}.csv", index=False, float_format="%.4g")
    name, table = next(iter(tables.items()))
    figure.savefig(folder / f"{name}.png", dpi=130)
    print(table.to_string(index=False, na_rep="", float_format="{:.4g}".format))
