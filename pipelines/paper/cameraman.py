"""A noisy photograph, a fifth observed: Kronecker completion beside SVD completion with as many parameters.

The paper used the classic cameraman, and scikit-image ships another: give --image for a close comparison.
Errors are over the picture's variance, which is what the paper's figures match.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from experiment import Rows, make_parser, repeat, save
from matplotlib.figure import Figure
from skimage.data import camera

import kpdask

SIDE, NOISE, OBSERVED_SHARE = 512, 0.1, 0.2
MODELS: dict[str, dict[str, Any]] = {
    "Kronecker": {"block": (8, 8)},
    "SVD": {"block": (1, SIDE)},
    "Average of 5": {"min_side": 2**6, "terms": 5},
}
# By model and rank: the error, and the error once the values are trimmed to [0, 1].
PAPER = {
    ("Kronecker", 1): (0.1224, 0.1219),
    ("Kronecker", 2): (0.1084, 0.1060),
    ("Kronecker", 3): (0.1136, 0.1071),
    ("Average of 5", 2): (0.0790, np.nan),
    ("SVD", 8): (0.2167, 0.2060),
    ("SVD", 16): (0.4986, 0.3464),
    ("SVD", 24): (0.9968, 0.5988),
}
CASES = {"quick": [("Kronecker", 1), ("SVD", 8)], "full": list(PAPER)}


def repetition(truth: np.ndarray, cases: list[tuple[str, int]], seed: int) -> Rows:
    random = np.random.default_rng(seed)
    data = truth + NOISE * random.standard_normal(truth.shape)
    data[random.random(truth.shape) >= OBSERVED_SHARE] = np.nan
    rows = []
    for model, rank in cases:
        result = kpdask.complete(data, method="paper", rank=rank, folds=2, denoise=True, **MODELS[model])
        estimate = result["data"].values
        trimmed = estimate.clip(0, 1)
        rows.append(
            {
                "model": model,
                "rank": rank,
                "error": np.mean((estimate - truth) ** 2) / truth.var(),
                "paper_error": PAPER[model, rank][0],
                "trimmed_error": np.mean((trimmed - truth) ** 2) / truth.var(),
                "paper_trimmed_error": PAPER[model, rank][1],
                "picture": trimmed if seed == 0 else None,
            }
        )
    return rows


def plot(truth: np.ndarray, first: pd.DataFrame) -> Figure:
    pictures = {f"{row['model']}, rank {row['rank']}": row["picture"] for _, row in first.iterrows()}
    pictures["Original"] = truth
    rows = 1 + (len(pictures) > 4)
    figure = Figure(figsize=(3 * len(pictures) / rows, 3.2 * rows), layout="constrained")
    grid = figure.subplots(rows, len(pictures) // rows)
    for axes, (title, picture) in zip(grid.flat, pictures.items(), strict=True):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    return figure


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--image", help=f"a grey {SIDE} x {SIDE} picture of 8 bits")
    arguments = parser.parse_args()
    try:
        truth = (kpdask.open_array(arguments.image).values if arguments.image else camera()) / 255
    except kpdask.KpdaskError as error:
        parser.error(str(error))
    if truth.shape != (SIDE, SIDE):
        parser.error(f"--image must be grey and {SIDE} x {SIDE}, and its shape is {truth.shape}.")
    runs = repeat(partial(repetition, truth, CASES[arguments.setting]), arguments)
    # The median, since a fit with no regularisation now and then blows up.
    table = runs.drop(columns=["seed", "picture"]).groupby(["model", "rank"], sort=False).median()
    save(arguments.folder, runs, {"cameraman": table.reset_index()}, plot(truth, runs[runs["seed"] == 0]))


if __name__ == "__main__":
    main()
