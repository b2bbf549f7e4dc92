"""How often the criterion finds the true configuration as the signal grows, and the table of gamma*."""

from functools import partial
from itertools import product
from math import prod

import numpy as np
import pandas as pd
from experiment import Rows, make_parser, repeat, save
from matplotlib.figure import Figure

import kpdask

Case = tuple[int, float, float]

SNRS = [step / 10 for step in range(1, 21)]
SETS = (5, 6, 7)
CASE = ["size", "rate", "gap"]
CASES = {"quick": [(512, 0.2, 0.5)], "full": list(product((512, 1024), (0.1, 0.2), (0.3, 0.4, 0.5)))}
# By size and candidate set: the three gaps at rate 0.1, and then at rate 0.2.
PAPER = {
    (512, 5): (1.6, 1.1, 1.0, 0.6, 0.5, 0.5),
    (1024, 5): (1.3, 1.0, 0.9, 0.6, 0.5, 0.5),
    **{(size, 6): (0.6, 0.6, 0.5, 0.4, 0.4, 0.4) for size in (512, 1024)},
    **{(size, 7): (0.4, 0.4, 0.4, 0.3, 0.3, 0.3) for size in (512, 1024)},
}


def run_case(case: Case, seed: int) -> Rows:
    """One draw, with less and less noise.

    A configuration that has fallen behind the true one stays behind as the noise falls, so only those ahead
    of it are scored again. C_6 and C_7 lie within C_5, so one ranking serves all three.
    """
    size, rate, gap = case
    rivals: list[list[int]] | None = None
    rows = []
    for snr in SNRS:
        if rivals != []:
            drawn = kpdask.simulate(scenario="selection", shape=(size, size), rate=rate, gap=gap, snr=snr, seed=seed)
            (truth,) = drawn.attrs["kpdask_blocks"]
            candidates = {"min_side": 2 ** min(SETS)} if rivals is None else {"block": [truth, *rivals]}
            ranked = kpdask.select(drawn["data"].values, method="paper", top=size, **candidates)
            blocks = ranked["block"].values.tolist()
            rivals = blocks[: blocks.index(truth)]
        short_sides = [min(prod(block), size**2 // prod(block)) for block in rivals or ()]
        for s in SETS:
            is_right = all(side < 2**s for side in short_sides)
            rows.append({**dict(zip(CASE, case, strict=True)), "set": s, "snr": snr, "right": is_right})
    return rows


def repetition(cases: list[Case], seed: int) -> Rows:
    return [row for case in cases for row in run_case(case, seed)]


def gamma_table(curves: pd.DataFrame) -> pd.DataFrame:
    """gamma* is the least signal-to-noise ratio at which the choice is right more often than not."""
    rows = []
    for (size, rate, gap, s), curve in curves.groupby([*CASE, "set"]):
        paper = PAPER[size, s][CASES["full"].index((512, rate, gap))]
        rows.append((size, rate, gap, s, curve["snr"][curve["right"] > 0.5].min(), paper))
    return pd.DataFrame(rows, columns=[*CASE, "set", "gamma", "paper_gamma"])


def plot(curves: pd.DataFrame) -> Figure:
    panels = curves.groupby(["size", "rate"])
    figure = Figure(figsize=(1.5 + 3.5 * len(panels), 3.6), layout="constrained")
    row = np.atleast_1d(figure.subplots(1, len(panels), sharey=True))
    for axes, ((size, rate), panel) in zip(row, panels, strict=True):
        for (s, gap), curve in panel.groupby(["set", "gap"]):
            style = {"color": f"C{SETS.index(s)}", "ls": {0.3: ":", 0.4: "--", 0.5: "-"}[gap]}
            axes.plot(curve["snr"], 100 * curve["right"], label=f"C_{s}, gap {gap}", **style)
        axes.set(title=f"{size} x {size}, rate {rate}", xlabel="signal-to-noise ratio")
    row[0].set_ylabel("right choices (%)")
    row[-1].legend(loc="lower right")
    return figure


def main() -> None:
    arguments = make_parser(__doc__).parse_args()
    runs = repeat(partial(repetition, CASES[arguments.setting]), arguments)
    curves = runs.groupby([*CASE, "set", "snr"], as_index=False)["right"].mean()
    save(arguments.folder, runs, {"selection": gamma_table(curves), "selection-curves": curves}, plot(curves))


if __name__ == "__main__":
    main()
