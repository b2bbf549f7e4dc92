"""How often selection is right on the paper's section 6.1, and how often racing agrees with the exact criterion.

python benchmarks/selection.py [REPETITIONS]

Matrices this small are normally scored whole, so here racing is made to start on a sixth of the cells.
"""

import sys
from dataclasses import replace
from itertools import product

import dask
import numpy as np
from measuring import header, process_pool, row

import kpdask
from kpdask.geometry.plan import Budget
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.job.intake import stage
from kpdask.job.workspace import temporary_engine
from kpdask.method.criterion import candidates_for, rank_candidates
from kpdask.method.effort import Effort
from kpdask.method.settings import Settings

SNRS = (0.1, 0.2, 0.3, 0.4, 0.6, 1.0, 2.0)


def draw(snr: float, seed: int, rate: float = 0.1, gap: float = 0.3) -> np.ndarray:
    return kpdask.simulate(scenario="selection", snr=snr, rate=rate, gap=gap, seed=seed)["data"].values


def is_right(seed: int) -> bool:
    with dask.config.set(scheduler="synchronous"):
        return kpdask.select(draw(0.4, seed), min_side=32, top=1)["block"].values.tolist() == [[32, 32]]


def agrees(case: tuple[str, float, int]) -> bool:
    criterion, snr, seed = case
    settings, budget = Settings(criterion=criterion, min_side=32), Budget(*[10**8] * 4)
    with dask.config.set(scheduler="synchronous"), temporary_engine((), budget, None) as engine:
        array = draw(snr, seed, (0.1, 0.2)[seed % 2], (0.3, 0.4, 0.5)[seed % 3])
        cells, _ = stage(engine, open_source(array, ReadOptions()))
        candidates, observed = candidates_for(array.shape, settings), cells.staged.observed
        both = (replace(settings, work=Effort(criterion_cells=n)) for n in (observed // 6, observed))
        raced, exact = (rank_candidates(engine, cells, each, candidates, 1) for each in both)
    return raced[0].configuration == exact[0].configuration


if __name__ == "__main__":
    repetitions = int(sys.argv[1]) if sys.argv[1:] else 50
    with process_pool() as pool:
        right = sum(pool.map(is_right, range(repetitions)))
        print(f"True block at SNR 0.4, rate 0.1, gap 0.3, --min-side 32: {right} of {repetitions}")
        header("criterion", "racing picks the exact winner")
        for criterion in ("debiased", "spectral"):
            cases = list(product([criterion], SNRS, range(repetitions // 3)))
            row(criterion, f"{sum(pool.map(agrees, cases))} of {len(cases)}")
