"""The default method's error, through the command line, beside its peers at their best settings.

python benchmarks/accuracy.py [--alone] [CASE ...]

The peers need `pip install cmfrec pydineof`; --alone leaves them out.
"""

import argparse
import tempfile
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from cases import CASES, Case
from measuring import complete, header, process_pool, result_of, row
from peers import PEERS, als_given_the_rank
from threadpoolctl import threadpool_limits


def ours(case: Case) -> tuple[float, str, str]:
    """The error, the share of hidden cells inside their 90% intervals, and the seconds taken."""
    with tempfile.TemporaryDirectory() as folder:
        source, options = case.as_command(Path(folder))
        done = complete(source, *options)
        result = xr.open_zarr(result_of(source)).load()
    inside = np.abs(result["data"].values - case.hidden) <= 1.645 * result["data_std"].values
    return (
        case.error(result["data"].values),
        f"{inside[~np.isnan(case.hidden)].mean():.0%}",
        f"{done.seconds:.0f}",
    )


def theirs(name: str) -> list[float | str]:
    case = CASES[name]()
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        return [min(map(case.error, peer(case)), default="") for peer in PEERS.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alone", action="store_true")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    arguments = parser.parse_args()
    header("case", "error", "90% intervals hold", "seconds")
    errors = {}
    for name in arguments.cases:
        errors[name], *rest = ours(CASES[name]())
        row(name, errors[name], *rest)
    if arguments.alone:
        return
    header("case", "kpdask", *PEERS)
    with process_pool() as pool:
        for name, figures in zip(errors, pool.map(theirs, errors), strict=True):
            row(name, errors[name], *figures)
    case = CASES["low rank"]()
    print(f"\nLow rank, ALS given the true rank: {case.error(next(als_given_the_rank(case))):.3g}")


if __name__ == "__main__":
    main()
