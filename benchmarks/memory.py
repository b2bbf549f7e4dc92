"""Measured peak memory beside the plan that --dry-run prints, over shapes, ranks and limits.

python benchmarks/memory.py FOLDER
"""

import shutil
import sys
from pathlib import Path

from inputs import Landscape, Product
from measuring import complete, header, result_of, row

from kpdask.basics import format_shape


def cluster(limit: str) -> str:
    return f"--workers 2 --memory-limit {limit}"


CASES = [
    (Product((4096, 4096), (64, 64)), cluster("600MB")),
    (Product((4096, 4096), (64, 64), rate=0.95), "--block 64x64 --rank 32 --std " + cluster("1GB")),
    (
        Product((400_000, 48), (100, 6), (50_000, 48), rate=0.9),
        "--method paper --block 100x6 --rank 8 " + cluster("700MB"),
    ),
    (Product((64, 500_000), (16, 20_000), (64, 40_000)), "--block 16x20000 --rank 4 " + cluster("1GB")),
    (Landscape((3072, 3072), (1, 1)), "--block 8x8 --block 16x16 --terms 2 --std " + cluster("1GB")),
    (Product((4096, 4096), (64, 64)), "--memory-limit 500MB"),
]


def main(folder: Path) -> int:
    header("shape", "options", "worker, MB", "planned", "driver, MB", "planned")
    over = 0
    for matrix, options in CASES:
        source = matrix.write(folder)
        plan, done = complete(source, "--dry-run", *options.split()).json, complete(source, *options.split())
        figures = (
            max(done.worker_bytes, default=done.driver_bytes),
            plan["worker_bytes"],
            done.driver_bytes,
            plan["driver_bytes"],
        )
        over += figures[0] > figures[1] or figures[2] > figures[3]
        row(format_shape(matrix.shape), f"`{options}`", *(f"{size / 1e6:.0f}" for size in figures))
        for path in (source, result_of(source)):
            shutil.rmtree(path)
    print(f"\n{over} of {len(CASES)} jobs went over their plan")
    return int(over > 0)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
