"""Large jobs on two workers of 1 GB each.

python benchmarks/scale.py FOLDER [CASE ...]

The dense cases need about 20 GB of free disk in FOLDER. Their inputs are deleted afterwards.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
from inputs import Product
from measuring import TWO_SMALL_WORKERS, Run, complete, header, result_of, row

import kpdask
from kpdask.basics import format_shape
from kpdask.geometry.configuration import Configuration

DENSE = {
    "tenth": (Product((20480, 20480), (128, 160)), "auto"),
    "square": (Product((64768, 64768), (256, 253)), "auto"),
    "tall": (Product((1048576, 4096), (256, 64), chunks=(2048, 1024)), "paper"),
    "wide": (Product((2048, 524288), (64, 2048), chunks=(1024, 2048)), "auto"),
}
TRIPLETS = Product((500_000, 100_000), (500, 250), rate=0.001)


def report(matrix: Product, size: str, method: str, done: Run, error: float) -> None:
    long_side = "grid" if Configuration.of(matrix.shape, matrix.block).rows_are_blocks else "block"
    found = format_shape(done.json["terms"][0]["block"])
    row(format_shape(matrix.shape), size, long_side, method, f"{done.seconds:.0f}", *done.memory, found, error)


def dense(folder: Path, matrix: Product, method: str) -> None:
    source = matrix.write(folder)
    done = complete(source, "--method", method, *TWO_SMALL_WORKERS)
    report(matrix, f"{matrix.gigabytes:.1f} GB", method, done, matrix.error(result_of(source)))
    for path in (source, result_of(source)):
        shutil.rmtree(path)


def triplets(folder: Path) -> None:
    source = TRIPLETS.write_triplets(folder)
    done = complete(
        source, "--model-only", "--shape", format_shape(TRIPLETS.shape), "--index-base", "0", *TWO_SMALL_WORKERS
    )
    points = np.random.default_rng(2).integers(0, TRIPLETS.shape, (20_000, 2))
    (predicted,) = kpdask.load_model(result_of(source)).predict(points).values()
    truth = TRIPLETS.truth(*points.T)
    report(TRIPLETS, "50 M cells", "auto", done, float(np.sum((predicted - truth) ** 2) / np.sum(truth**2)))


if __name__ == "__main__":
    memory = "driver, MB", "worker, MB", "restarts"
    header("shape", "size", "long side", "method", "seconds", *memory, "block found", "error")
    for case in sys.argv[2:] or [*DENSE, "triplets"]:
        if case == "triplets":
            triplets(Path(sys.argv[1]))
        else:
            dense(Path(sys.argv[1]), *DENSE[case])
