"""The time of a table of sensors, of the small accuracy cases, and of starting a job.

python benchmarks/small_jobs.py FOLDER [table] [cases] [start] [--rows N]

`cases` needs the public data of accuracy.py.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from cases import CASES
from inputs import Sensors
from measuring import complete, header, kpdask, result_of, row, run

PARTS = ("table", "cases", "start")
COLUMNS = 50
TINY_BLOCK = ("--block", "8x8")
# Commands this short vary much from run to run, so the quickest of several counts.
REPEATS = 5


def warm_up(folder: Path) -> Path:
    """Write a tiny input, and compile the kernels on it."""
    tiny = folder / "tiny.zarr"
    kpdask("simulate", tiny, "--shape", "64x64", "--rate", "0.8", "--overwrite")
    complete(tiny)
    return tiny


def time_table(folder: Path, rows: int) -> None:
    table = Sensors(rows, COLUMNS)
    source = table.write(folder)
    header(f"{rows:,} x {COLUMNS}, CSV", "seconds", "error")
    for effort in ("normal", "low"):
        job = complete(source, "--effort", effort)
        row(f"--effort {effort}", job.seconds, table.error(result_of(source)))


def time_cases(folder: Path) -> None:
    header("case", "seconds")
    total = 0.0
    for name, make in CASES.items():
        source, options = make().as_command(folder)
        seconds = complete(source, *options).seconds
        row(name, seconds)
        total += seconds
    row("all", total)


def time_start(tiny: Path) -> None:
    commands = {
        "64 x 64, with the block given": lambda: complete(tiny, *TINY_BLOCK),
        "importing the libraries": lambda: run([sys.executable, "-c", "import dask.array, numba, xarray, zarr"]),
        "kpdask --help": lambda: kpdask("--help"),
    }
    header("command", "seconds")
    for name, command in commands.items():
        row(name, min(command().seconds for _ in range(REPEATS)))
    with tempfile.TemporaryDirectory() as empty_cache:
        arguments = ["complete", tiny, result_of(tiny), "--overwrite", *TINY_BLOCK]
        first_job = run([sys.executable, "-m", "kpdask", *arguments], NUMBA_CACHE_DIR=empty_cache)
    row("64 x 64, compiling the kernels", first_job.seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--rows", type=int, default=500_000, help="of the table")
    arguments = parser.parse_args()
    parts = arguments.parts or PARTS
    if not set(parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")

    tiny = warm_up(arguments.folder)
    if "table" in parts:
        time_table(arguments.folder, arguments.rows)
    if "cases" in parts:
        time_cases(arguments.folder)
    if "start" in parts:
        time_start(tiny)


if __name__ == "__main__":
    main()
