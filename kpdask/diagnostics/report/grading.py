"""How far to trust a fill, in plain sentences."""

from collections.abc import Mapping
from typing import Any

from kpdask.method.model.validation import LEAST_SKILL

_FEW_HELD_OUT_CELLS = 200
# Shares of the held-out variance that the fill explains.
_GRADES = (
    (0.8, "good", "The fill follows the data closely."),
    (0.4, "fair", "The fill has the main patterns, but single cells can be well off."),
    (LEAST_SKILL, "poor", "The fill is only a little better than the mean."),
    (float("-inf"), "poor", "Do not rely on the filled values."),
)


def grade(summary: Mapping[str, Any]) -> tuple[str, str]:
    """A class for the box, and its headline."""
    if not summary.get("heldout_mean_rmse"):
        return "fair", "The fill could not be judged."
    skill = summary.get("heldout_explained", 1 - (summary["heldout_rmse"] / summary["heldout_mean_rmse"]) ** 2)
    kind, headline = next(((kind, headline) for least, kind, headline in _GRADES if skill >= least), _GRADES[-1][1:])
    doubtful = [each for each in summary.get("columns", ()) if each["gaps"] and each["concern"] not in ("", "constant")]
    return (
        ("fair", "The fill follows the data closely, but not in every column.")
        if doubtful and kind == "good"
        else (kind, headline)
    )


def evidence(summary: Mapping[str, Any], units: str) -> str:
    if not summary.get("heldout_mean_rmse"):
        return str(summary["verdict"])
    test = f"As a test, {summary['heldout_cells']:,} observed cells were hidden and then predicted."
    if summary.get("preparation", {}).get("separate_scales"):
        return f"{test} {summary['verdict']}"
    error, baseline = (f"{summary[key]:.3g} {units}".strip() for key in ("heldout_rmse", "heldout_mean_rmse"))
    return (
        f"{test} The typical error (RMSE) was {error}, against {baseline} for filling with the mean. "
        f"{summary['verdict']}"
    )


def cautions(summary: Mapping[str, Any]) -> list[str]:
    found = list(summary.get("warnings", ()))
    if count := summary["cells"].get("irrecoverable"):
        found.append(f"{count:,} cells are irrecoverable: they hold the observed mean, and have flag 2.")
    if 0 < summary.get("heldout_cells", 0) < _FEW_HELD_OUT_CELLS:
        found.append("So few cells were hidden that the error is itself a rough figure.")
    if summary.get("heldout_cells"):
        found.append(
            "The test speaks for gaps like those hidden. Expect more error in larger holes, or if values are "
            "missing because they are unusual."
            if summary["method"] != "paper"
            else "The test hid single cells at random. Expect more error inside large holes."
        )
    return found
