"""Five million ratings, beside cmfrec on the same threads.

python benchmarks/ratings.py FOLDER

It needs cmfrec, whose settings are chosen with the tested cells in hand. Both sides are whole commands that read the
list and write a model. Put `taskset -c 0` before the command for one thread.
"""

import os
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import complete, header, result_of, row, run

SHAPE = (200_000, 20_000)
DRAWN = 5_400_000
TESTED = 100_000
TRUE_RANK = 12
STARS = (0.5, 5)
PEER_RANKS = (6, 12, 24)
PEER_RIDGES = (5, 10, 20, 40)


def write_ratings(folder: Path) -> tuple[Path, Path]:
    """Half stars, where a few users and items have most of the cells. Gives the known and the tested ones."""
    paths = folder / "ratings.parquet", folder / "ratings-tested.parquet"
    if paths[1].exists():
        return paths
    rng = np.random.default_rng(0)
    users, items = SHAPE
    weights = rng.lognormal(0, 1.1, users), rng.lognormal(0, 1.7, items)
    drawn = [rng.choice(len(each), DRAWN, p=each / each.sum()) for each in weights]
    user, item = np.unravel_index(rng.permutation(np.unique(np.ravel_multi_index(drawn, SHAPE))), SHAPE)
    strengths = 0.42 / np.arange(1, TRUE_RANK + 1) ** 0.6
    tastes = (rng.normal(size=(users, TRUE_RANK)) * strengths).astype(np.float32)
    traits = rng.normal(size=(items, TRUE_RANK)).astype(np.float32)
    liking = 3.5 + rng.normal(0, 0.4, users)[user] + rng.normal(0, 0.45, items)[item]
    liking += np.einsum("ij,ij->i", tastes[user], traits[item])
    stars = np.clip(np.round(2 * (liking + rng.normal(0, 0.65, len(user)))) / 2, *STARS)
    cells = pd.DataFrame({"row": user, "col": item, "value": stars})
    cells[TESTED:].to_parquet(paths[0])
    cells[:TESTED].to_parquet(paths[1])
    return paths


def fit_peer(source: str, output: str, rank: str, ridge: str) -> None:
    """With offsets for users and items, and its usual ten sweeps of conjugate gradients in float32."""
    import scipy.sparse
    from cmfrec import CMF

    cells = pd.read_parquet(source)
    listed = scipy.sparse.coo_matrix((cells["value"], (cells["row"], cells["col"])), SHAPE)
    threads = len(os.sched_getaffinity(0))
    model = CMF(k=int(rank), lambda_=float(ridge), nthreads=threads, precompute_for_predictions=False).fit(listed)
    rows = np.column_stack([model.A_, model.user_bias_ + model.glob_mean_, np.ones(SHAPE[0])])
    columns = np.column_stack([model.B_, np.ones(SHAPE[1]), model.item_bias_])
    np.savez(output, rows=rows, columns=columns)


def rmse(estimates: np.ndarray, tested: pd.DataFrame) -> float:
    return float(np.sqrt(np.mean((estimates.clip(*STARS) - tested["value"].to_numpy()) ** 2)))


def compare(folder: Path) -> None:
    import kpdask

    source, tested_path = write_ratings(folder)
    tested = pd.read_parquet(tested_path)
    header("", "RMSE", "seconds")
    peers = []
    for rank, ridge in product(PEER_RANKS, PEER_RIDGES):
        output = folder / "ratings-peer.npz"
        seconds = run([sys.executable, __file__, source, output, rank, ridge]).seconds
        with np.load(output) as factors:
            estimates = np.einsum("ij,ij->i", factors["rows"][tested["row"]], factors["columns"][tested["col"]])
        peers.append((rmse(estimates, tested), seconds))
        row(f"cmfrec, rank {rank}, ridge {ridge}", f"{peers[-1][0]:.4f}", seconds)
    best_error, best_seconds = min(peers)
    options = ("--model-only", "--shape", "x".join(map(str, SHAPE)), "--index-base", 0)
    for effort in ("low", "normal"):
        seconds = complete(source, *options, "--effort", effort).seconds
        (estimates,) = kpdask.load_model(result_of(source)).predict(tested[["row", "col"]].to_numpy()).values()
        error = rmse(estimates.values, tested)
        beside_error = f"{error:.4f}, {error / best_error:.3f} of cmfrec's best"
        row(f"kpdask, --effort {effort}", beside_error, f"{seconds:.1f}, {seconds / best_seconds:.2f} of that one's")


if __name__ == "__main__":
    if len(sys.argv) == 2:
        compare(Path(sys.argv[1]))
    else:
        fit_peer(*sys.argv[1:])
