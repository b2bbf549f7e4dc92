"""The default method's error, through the command line, beside its peers at their best settings.

python benchmarks/accuracy.py [--alone] [--seeds N] [CASE ...]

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


def ours(case: Case, seed: int) -> tuple[float, float, str, str]:
    """The error, the true RMSE over the stated one, the share inside the 90% intervals, and the seconds taken."""
    with tempfile.TemporaryDirectory() as folder:
        source, options = case.as_command(Path(folder))
        done = complete(source, *options, "--seed", seed)
        result = xr.open_zarr(result_of(source)).load()
    misses = np.abs(result["data"].values - case.hidden)
    inside = misses <= 1.645 * result["data_std"].values
    return (
        case.error(result["data"].values),
        float(np.sqrt(np.nanmean(misses**2)) / done.json["heldout_rmse"]),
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
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    arguments = parser.parse_args()
    header("case", "seed", "error", "true RMSE over the stated", "90% intervals hold", "seconds")
    errors: dict[str, float] = {}
    for name in arguments.cases:
        for seed in range(arguments.seeds):
            error, *rest = ours(CASES[name](), seed)
            errors.setdefault(name, error)
            row(name, seed, error, *rest)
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
