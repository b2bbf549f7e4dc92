"""The error and the CV-MSE of averaging 1 to 10 configurations, in scenarios L1, S1, L2 and S2."""

from functools import partial

import numpy as np
import pandas as pd
from averaging import TERMS, aggregates, fit_leading, relative_error
from experiment import Rows, make_parser, repeat, save
from matplotlib.figure import Figure

import kpdask

# Scenarios, ranks and folds.
SETTINGS = {"quick": (("S1", "L2"), (1,), 2), "full": (("L1", "S1", "L2", "S2"), (1, 2), 10)}
PAPER_CRITERION = {
    "L2": (0.2208, 0.2124, 0.1773, 0.1737, 0.1720, 0.1703, 0.1698, 0.1693, 0.1645, 0.1606),
    "S1": (0.2177, 0.2163, 0.2143, 0.2077, 0.1799, 0.1799, 0.1777, 0.1731, 0.1712, 0.1711),
}
PAPER_ALONE = {
    ("L2", 1): (0.5527, 0.5547, 0.7811, 0.8017, 0.8294, 0.8020, 0.8133, 0.8303, 0.9752, 0.9575),
    ("L2", 2): (0.4939, 0.4698, 0.6017, 0.6226, 0.6407, 0.6470, 0.6491, 0.6366, 0.9893, 0.9429),
    ("S1", 1): (0.0868, 0.1662, 0.1597, 0.1926, 0.7134, 0.6758, 0.6736, 0.7377, 0.5806, 0.5623),
    ("S1", 2): (0.2599, 0.3374, 0.2958, 0.3200, 0.4740, 0.4577, 0.4636, 0.4502, 0.2337, 0.2405),
}
PAPER_ERROR = {
    ("L2", 1): (0.5527, 0.2770, 0.3792, 0.4342, 0.4670, 0.4686, 0.4767, 0.4876, 0.5140, 0.5327),
    ("L2", 2): (0.4939, 0.2520, 0.2804, 0.2897, 0.2934, 0.2732, 0.2742, 0.2693, 0.2952, 0.3172),
    ("S1", 1): (0.0868, 0.0931, 0.0792, 0.0888, 0.1088, 0.1247, 0.1342, 0.1466, 0.1593, 0.1666),
    ("S1", 2): (0.2599, 0.1818, 0.1418, 0.1364, 0.1391, 0.1414, 0.1296, 0.1234, 0.1164, 0.1113),
}
PAPER_AGREEMENT = {"L1": 1.0, "S1": 1.0, "L2": 1.0, "S2": 0.92}
UNPUBLISHED = (np.nan,) * TERMS


def repetition(setting: str, seed: int) -> Rows:
    scenarios, ranks, folds = SETTINGS[setting]
    rows = []
    for scenario in scenarios:
        drawn = kpdask.simulate(scenario=scenario, seed=seed).load()
        data, truth = drawn["data"].values, drawn["truth"].values
        for rank in ranks:
            model = fit_leading(data, rank, folds)
            scores, cv_mse = model.selection["score"].values, model.validation["rmse"].values ** 2
            for at, (alone, average) in enumerate(aggregates(model, data)):
                rows.append(
                    {
                        "scenario": scenario,
                        "rank": rank,
                        "terms": at + 1,
                        "criterion": scores[at],
                        "paper_criterion": PAPER_CRITERION.get(scenario, UNPUBLISHED)[at],
                        "error_alone": relative_error(alone, truth),
                        "paper_error_alone": PAPER_ALONE.get((scenario, rank), UNPUBLISHED)[at],
                        "error": relative_error(average, truth),
                        "paper_error": PAPER_ERROR.get((scenario, rank), UNPUBLISHED)[at],
                        "cv_mse": cv_mse[at] / np.mean(truth**2),
                    }
                )
    return rows


def agreement(runs: pd.DataFrame) -> pd.DataFrame:
    """How often the number of terms with the least CV-MSE also has the least error."""
    best = runs.groupby(["scenario", "rank", "seed"], sort=False)[["cv_mse", "error"]].idxmin()
    shares = (best["cv_mse"] == best["error"]).groupby(["scenario", "rank"], sort=False).mean()
    table = shares.reset_index(name="agreement")
    return table.assign(paper_agreement=table["scenario"].map(PAPER_AGREEMENT))


def plot(table: pd.DataFrame) -> Figure:
    panels = table.groupby("scenario", sort=False)
    figure = Figure(figsize=(3.5 * len(panels), 6), layout="constrained")
    grid = figure.subplots(2, len(panels), sharex=True)
    for (errors, validation), (scenario, panel) in zip(grid.T, panels, strict=True):
        for rank, curve in panel.groupby("rank"):
            errors.plot("terms", "error", f"C{rank - 1}.-", data=curve, label=f"rank {rank}")
            if curve["paper_error"].notna().any():
                errors.plot("terms", "paper_error", f"C{rank - 1}x", data=curve, label=f"paper, rank {rank}")
            validation.plot("terms", "cv_mse", f"C{rank - 1}.-", data=curve)
        errors.set(title=scenario, ylabel="relative squared error")
        errors.legend()
        validation.set(xlabel="configurations averaged", ylabel="CV-MSE, on the same scale")
    return figure


def main() -> None:
    arguments = make_parser(__doc__).parse_args()
    runs = repeat(partial(repetition, arguments.setting), arguments)
    table = runs.drop(columns="seed").groupby(["scenario", "rank", "terms"], sort=False).mean().reset_index()
    save(arguments.folder, runs, {"aggregation": table, "aggregation-agreement": agreement(runs)}, plot(table))


if __name__ == "__main__":
    main()
