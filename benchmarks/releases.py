"""This code beside the first release, command by command in turn.

python benchmarks/releases.py FOLDER [table] [small] [tiny]

It needs the repository's history, and `small` needs the public data of accuracy.py.
"""

import os
import sys
import tempfile
from pathlib import Path

import xarray as xr
from cases import CASES
from inputs import Sensors
from measuring import complete, complete_with_first_release, header, kpdask, result_of, row, run

TABLE = Sensors(500_000, 50)
TINY_REPEATS = 5


def warm_up(folder: Path) -> None:
    """Write the tiny input, and compile the kernels of both."""
    kpdask("simulate", source := folder / "tiny.zarr", "--shape", "64x64", "--rate", "0.8", "--overwrite")
    complete_with_first_release(folder, source)
    complete(source)


def table(folder: Path) -> None:
    source = TABLE.write(folder)
    header("500,000 x 50, CSV", "seconds", "times as fast", "error")
    old = complete_with_first_release(folder, source)
    row("first release", old.seconds, "", TABLE.error(result_of(source)))
    for effort in ("normal", "low"):
        new = complete(source, "--effort", effort)
        row(f"now, --effort {effort}", new.seconds, old.seconds / new.seconds, TABLE.error(result_of(source)))


def small(folder: Path) -> None:
    header("case", "first release, s", "now, s", "first release, error", "now, error")
    totals = [0.0, 0.0]
    for name, make in CASES.items():
        case, errors, seconds = make(), [], []
        source, options = case.as_command(folder)
        for release in (lambda *words: complete_with_first_release(folder, *words), complete):
            seconds.append(release(source, *options).seconds)
            errors.append(case.error(xr.open_zarr(result_of(source))["data"].values))
        totals = [total + each for total, each in zip(totals, seconds, strict=True)]
        row(name, *seconds, *errors)
    row("all", *totals, "", "")


def tiny(folder: Path) -> None:
    source, block = folder / "tiny.zarr", ("--block", "8x8")
    commands = {
        "first release": lambda: complete_with_first_release(folder, source, *block),
        "now": lambda: complete(source, *block),
        "importing xarray, zarr and numba": lambda: run(
            [sys.executable, "-c", "import dask.array, numba, xarray, zarr"]
        ),
        "kpdask --help": lambda: kpdask("--help"),
    }
    turns = [[command().seconds for command in commands.values()] for _ in range(TINY_REPEATS)]
    header("64 x 64, block given", "seconds")
    for name, seconds in zip(commands, zip(*turns, strict=True), strict=True):
        row(name, min(seconds))
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        row("now, compiling the kernels", complete(source, *block).seconds)
        del os.environ["NUMBA_CACHE_DIR"]


PARTS = {"table": table, "small": small, "tiny": tiny}

if __name__ == "__main__":
    warm_up(Path(sys.argv[1]))
    for part in sys.argv[2:] or PARTS:
        PARTS[part](Path(sys.argv[1]))
