"""Scenario S1 with its first 16 x 32 block lost, which only an average of configurations can recover."""

from functools import partial

import numpy as np
import pandas as pd
from averaging import aggregates, fit_leading, relative_error
from experiment import Rows, make_parser, repeat, save
from matplotlib.figure import Figure

import kpdask

RANKS = {"quick": (1,), "full": (1, 2)}
LOST = np.s_[:16, :32]
# By rank, from one repetition. The first entry, with no terms, is for filling the gaps with the mean.
PAPER_OVERALL = {
    1: (1.599, 0.0914, 0.0977, 0.0795, 0.0889, 0.1062, 0.1248, 0.1344, 0.1472, 0.1598, 0.1685),
    2: (1.599, 0.2645, 0.1868, 0.1423, 0.1372, 0.1391, 0.1420, 0.1302, 0.1239, 0.1168, 0.1115),
}
PAPER_BLOCK = {
    1: (0.9986, 0.9986, 0.9986, 0.1191, 0.0847, 0.0847, 0.0847, 0.0710, 0.1204, 0.1204, 0.4567),
    2: (0.9986, 0.9986, 0.9986, 0.1438, 0.1403, 0.1403, 0.1403, 0.1200, 0.1234, 0.1234, 0.0900),
}


def repetition(ranks: tuple[int, ...], seed: int) -> Rows:
    drawn = kpdask.simulate(scenario="S1", seed=seed).load()
    data, truth = drawn["data"].values.copy(), drawn["truth"].values
    data[LOST] = np.nan
    benchmark = np.where(np.isnan(data), np.nanmean(data), data)
    rows = []
    for rank in ranks:
        averages = [average for _, average in aggregates(fit_leading(data, rank, folds=2), data)]
        rows += [
            {
                "rank": rank,
                "terms": terms,
                "overall": relative_error(estimate, truth),
                "paper_overall": PAPER_OVERALL[rank][terms],
                "lost_block": relative_error(estimate[LOST], truth[LOST]),
                "paper_lost_block": PAPER_BLOCK[rank][terms],
            }
            for terms, estimate in enumerate([benchmark, *averages])
        ]
    return rows


def plot(table: pd.DataFrame) -> Figure:
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    for rank, curve in table[table["terms"] > 0].groupby("rank"):
        axes.plot("terms", "overall", f"C{rank - 1}.-", data=curve, label=f"all cells, rank {rank}")
        axes.plot("terms", "lost_block", f"C{rank - 1}.--", data=curve, label=f"lost block, rank {rank}")
    axes.set(xlabel="configurations averaged", ylabel="median relative squared error", yscale="log")
    axes.legend()
    return figure


def main() -> None:
    arguments = make_parser(__doc__).parse_args()
    runs = repeat(partial(repetition, RANKS[arguments.setting]), arguments)
    table = runs.drop(columns="seed").groupby(["rank", "terms"], as_index=False).median()
    save(arguments.folder, runs, {"missing-block": table}, plot(table))


if __name__ == "__main__":
    main()
