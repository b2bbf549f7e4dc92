"""Speed on the standard input, each figure beside its baseline from the same run.

python benchmarks/speed.py FOLDER [select] [sweep] [complete] [image]

The sweep needs cmfrec. Inputs are kept in FOLDER for the next run.
"""

import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import scipy.sparse
import zarr
from inputs import STANDARD, Landscape, Product
from measuring import BASELINES, complete, header, kpdask, quickest_copy, result_of, row, run
from scipy.sparse.linalg import LinearOperator, eigsh

from kpdask import rearrange
from kpdask.basics import format_shape
from kpdask.engine.solvers import SolverGroup, iterate
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import RowSet
from kpdask.geometry.plan import Budget
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.job.intake import stage
from kpdask.job.workspace import temporary_engine
from kpdask.method.criterion import candidates_for
from kpdask.method.members.kronecker.factors import Factors
from kpdask.method.paper.algorithm1 import LeastSquares
from kpdask.method.settings import Settings

CORES = len(os.sched_getaffinity(0))
STOCK_SAMPLE = 8
GIVEN = ("--method", "paper", "--block", "96x128", "--rank", "1")


def exact_score(array: np.ndarray, block: list[int], debiased: bool) -> float:
    matrix = np.nan_to_num(rearrange(array - np.float32(np.nanmean(array, dtype=float) * debiased), block), copy=False)
    matrix = matrix if len(matrix) >= matrix.shape[1] else matrix.T
    diagonal = np.einsum("ij,ij->j", matrix, matrix) * debiased
    gram = LinearOperator((len(diagonal),) * 2, lambda v: matrix.T @ (matrix @ v) - diagonal * v, dtype="float32")
    return float(eigsh(gram, 1, which="LA", tol=1e-4)[0][0]) ** 0.5


def select(folder: Path) -> None:
    source = STANDARD.write(folder)
    # Stock dask takes only the blocks that divide the array. kpdask also ranks those that overhang it.
    candidates = candidates_for(STANDARD.shape, Settings(method="paper"))
    sample = [format_shape(candidates[at].block) for at in np.random.default_rng(0).permutation(len(candidates))]
    each = np.array(run([*BASELINES, "select", source, *sample[:STOCK_SAMPLE]]).stdout.split(), float)
    stock = each.mean() * len(candidates)
    print(f"\nStock dask: {each.min():.1f} to {each.max():.1f} s for each of {STOCK_SAMPLE} random configurations")
    header("criterion", "seconds", f"stock dask, scaled to all {len(candidates)}", "ratio", "worst score error")
    array = zarr.open_array(source)[:]
    for criterion in ("debiased", "spectral"):
        ours = kpdask("select", source, "--json", "--criterion", criterion)
        listed = ours.json["candidates"]
        assert tuple(listed[0]["block"]) == STANDARD.block
        worst = max(abs(c["score"] / exact_score(array, c["block"], criterion == "debiased") - 1) for c in listed)
        row(criterion, ours.seconds, f"{stock:.0f}", stock / ours.seconds, f"{worst:.3%}")


def _seconds(action: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - start


def sweep(folder: Path) -> None:
    """A sweep's cost is the difference between runs of more and fewer sweeps, which leaves set-up out."""
    from cmfrec import CMF

    source = STANDARD.write(folder)
    matrix = rearrange(zarr.open_array(source)[:], STANDARD.block)
    seen = np.nonzero(~np.isnan(matrix))
    listed = scipy.sparse.coo_matrix((matrix[seen], seen), matrix.shape)
    configuration = Configuration.of(STANDARD.shape, STANDARD.block)
    plain = {
        "user_bias": False,
        "item_bias": False,
        "center": False,
        "finalize_chol": False,
        "verbose": False,
    }

    def theirs(rank: int, use_cg: bool, sweeps: int) -> None:
        options = {
            "use_cg": use_cg,
            "use_float": True,
            "nthreads": CORES,
            "precompute_for_predictions": False,
        }
        CMF(k=rank, niter=sweeps, **options, **plain).fit(listed)

    def per_sweep(action: Callable[..., None], *arguments: object) -> float:
        few, many = (min(_seconds(action, *arguments, sweeps) for _ in range(2)) for sweeps in (1, 5))
        return (many - few) / 4

    buffers = [np.ones(50_000_000) for _ in range(CORES)]
    with ThreadPoolExecutor(CORES) as pool:
        bandwidth = CORES * 4e8 / min(_seconds(lambda: list(pool.map(np.max, buffers))) for _ in range(5))
    print(f"\nMemory bandwidth, reading on {CORES} threads: {bandwidth / 1e9:.1f} GB/s")
    header("rank", "kpdask, s", "cmfrec CG, s", "cmfrec Cholesky, s", "ratio to the best", "share of bandwidth")
    with temporary_engine((), Budget(2_500_000, 4_000_000, 256_000_000, 400_000_000), folder) as engine:
        cells, _ = stage(engine, open_source(source, ReadOptions()))

        def ours(rank: int, sweeps: int) -> None:
            start = np.linalg.qr(np.random.default_rng(0).normal(size=(configuration.columns, rank)))[0]
            solver = LeastSquares(None, 0, 0.0, sweeps, Factors(start, np.ones(len(start), bool)))
            (done,) = iterate(engine, "", [SolverGroup(cells, [RowSet(configuration)], [solver])])[0]
            assert len(done.changes) == sweeps

        for rank in (4, 16):
            own, cg, cholesky = (
                per_sweep(ours, rank),
                per_sweep(theirs, rank, True),
                per_sweep(theirs, rank, False),
            )
            # A sweep must read each staged cell, a position and a value, at least once.
            row(rank, own, cg, cholesky, min(cg, cholesky) / own, f"{8 * listed.nnz / own / bandwidth:.0%}")


def _against_a_copy(folder: Path, matrix: Product, cases: dict[str, tuple[str, ...]]) -> None:
    source = matrix.write(folder)
    copy = quickest_copy(source).seconds
    header("command", "seconds", f"copies ({copy:.1f} s each)", "error", "terms")
    for name, options in cases.items():
        done = complete(source, *options)
        terms = [f"{format_shape(t['block'])} rank {t['rank']} x{t['shifts']}" for t in done.json["terms"]]
        row(name, done.seconds, done.seconds / copy, matrix.error(result_of(source)), "; ".join(terms))


def completing(folder: Path) -> None:
    _against_a_copy(folder, STANDARD, {"paper, block and rank given": GIVEN, "default": ()})


def image(folder: Path) -> None:
    _against_a_copy(folder, Landscape(STANDARD.shape, (1, 1)), {"default, image-like field": ()})


PARTS = {
    "select": select,
    "sweep": sweep,
    "complete": completing,
    "image": image,
}

if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        PARTS[part](Path(sys.argv[1]))
