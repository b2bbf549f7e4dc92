"""How far to trust a fill, in plain sentences."""

from collections.abc import Mapping
from typing import Any

from kpdask.diagnostics.verdict import CONSTANT, GOOD
from kpdask.method.model.validation import LEAST_SKILL
from kpdask.method.settings import PAPER

# With fewer, the RMSE is itself uncertain by 5% or more.
_FEW_HELD_OUT_CELLS = 200
# Shares of the held-out variance that a fill must explain to be called so.
_GOOD_SHARE = 0.8
_FAIR_SHARE = 0.4


def grade(summary: Mapping[str, Any]) -> tuple[str, str]:
    """A class for the box, and its headline."""
    if not summary.get("heldout_mean_rmse"):
        return "fair", "The fill could not be judged."
    error_ratio = summary["heldout_rmse"] / summary["heldout_mean_rmse"]
    explained = summary.get("heldout_explained", 1 - error_ratio**2)
    if explained >= _GOOD_SHARE:
        if any(map(_is_doubtful, summary.get("columns", ()))):
            return "fair", "The fill follows the data closely, but not in every column."
        return "good", "The fill follows the data closely."
    if explained >= _FAIR_SHARE:
        return "fair", "The fill has the main patterns, but single cells can be well off."
    if explained >= LEAST_SKILL:
        return "poor", "The fill is only a little better than the mean."
    return "poor", "Do not rely on the filled values."


def _is_doubtful(column: Mapping[str, Any]) -> bool:
    return column["gaps"] > 0 and column["concern"] not in (GOOD, CONSTANT)


def evidence(summary: Mapping[str, Any], units: str) -> str:
    if not summary.get("heldout_mean_rmse"):
        return str(summary["verdict"])
    sentences = [f"As a test, {summary['heldout_cells']:,} observed cells were hidden and then predicted."]
    if not summary.get("preparation", {}).get("separate_scales"):
        error = f"{summary['heldout_rmse']:.3g} {units}".strip()
        baseline = f"{summary['heldout_mean_rmse']:.3g} {units}".strip()
        sentences.append(f"The typical error (RMSE) was {error}, against {baseline} for filling with the mean.")
    return " ".join([*sentences, summary["verdict"]])


def cautions(summary: Mapping[str, Any]) -> list[str]:
    found = list(summary.get("warnings", ()))
    irrecoverable = summary["cells"].get("irrecoverable")
    if irrecoverable:
        found.append(f"{irrecoverable:,} cells are irrecoverable: they hold the observed mean, and have flag 2.")
    if not summary.get("heldout_cells"):
        return found
    if summary["heldout_cells"] < _FEW_HELD_OUT_CELLS:
        found.append("So few cells were hidden that the error is itself a rough figure.")
    if summary["method"] == PAPER:
        found.append("The test hid single cells at random. Expect more error inside large holes.")
    else:
        found.append(
            "The test speaks for gaps like those hidden. Expect more error in larger holes, or if values are "
            "missing because they are unusual."
        )
    return found
