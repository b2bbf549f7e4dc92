"""A result's summary as people read it: on the terminal, and in a notebook."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

from kpdask.basics import format_shape
from kpdask.diagnostics.predictors_text import predictors_line
from kpdask.io.source import Labels
from kpdask.kernels.hollow import ABOVE_NOISE
from kpdask.method.members.kronecker.sums import KroneckerSum

COLUMN_HEADINGS = ("column", "gaps", "fill", "its mean", "a line", "notes")
# So that the summary of a wide table fits on a screen.
_MOST_PRINTED_COLUMNS = 20


def format_summary(summary: Mapping[str, Any]) -> str:
    counts = [f"{count:,} {kind}" for kind, count in summary["cells"].items() if count]
    lines = ["Cells: " + ", ".join(counts), _format_method(summary)]
    for term in summary["terms"]:
        lines.append(f"  {_format_term(term, summary['terms'])}")
    for member in other_members(summary):
        lines.append(f"  {member}")
    if summary.get("rules"):
        lines.append(printable(rules_line(summary)))
    if summary.get("predictors"):
        lines.append(printable(predictors_line(summary)))
    lines += _format_validation(summary)
    if summary.get("updates"):
        lines += [updates_line(summary), format_night(summary["updates"]["last"])]
    return "\n".join(lines)


def updates_line(summary: Mapping[str, Any]) -> str:
    return f"Those errors are the fit's. It has had {summary['updates']['count']:,} update(s) since. The last:"


def format_night(night: Mapping[str, Any]) -> str:
    """The account of one update."""
    counts = [f"{night[kind]:,} {kind}" for kind in ("added", "skipped", "replaced", "revised") if night[kind]]
    if not counts:
        return f"Nothing has changed. The archive has {night['steps']:,} steps."
    lines = [f"Steps: {', '.join(counts)}. The archive has {night['steps']:,}."]
    if "heldout_rmse" not in night:
        return f"{lines[0]}\nToo few new cells are observed to hold any out, so their error is unknown."
    if night["has_one_unit"]:
        fit = f", against {night['fit_rmse']:.4g} in the fit" if "fit_rmse" in night else ""
        lines.append(
            f"Held-out RMSE on the new steps: {night['heldout_rmse']:.4g}{fit} ({night['heldout_cells']:,} cells)"
        )
    if night.get("columns"):
        lines += _format_columns(night["columns"])
    return "\n".join(lines)


def rules_line(summary: Mapping[str, Any]) -> str:
    return f"Rules that the fills keep: {'; '.join(summary['rules'])}"


def other_members(summary: Mapping[str, Any]) -> list[str]:
    """Those that are no Kronecker sums, each with its weight."""
    members = [member for member in summary.get("members", ()) if member["kind"] != KroneckerSum.kind]
    return [f"{member['label']}, weight {member['weight']:.2f}" for member in members]


def _format_method(summary: Mapping[str, Any]) -> str:
    preparation = summary.get("preparation", {})
    steps = []
    if preparation.get("separate_scales"):
        steps.append("a scale for each column")
    for name in preparation.get("transforms", ()):
        steps.append(f"the {name} transform")
    if preparation.get("outliers"):
        steps.append(f"{preparation['outliers']:,} suspected outliers left out")
    line = f"Method: {summary['method']}"
    if steps:
        line += f", with {', '.join(steps)}"
    return line


def _format_term(term: Mapping[str, Any], terms: Sequence[Mapping[str, Any]]) -> str:
    parts = [f"block {format_shape(term['block'])}", f"rank {term['rank']}"]
    if term["shifts"] > 1:
        parts.append(f"{term['shifts']} shifts")
    if "evidence" in term:
        parts.append("informed by which cells are observed")
    first_of_member = next(other for other in terms if other["member"] == term["member"])
    if term is not first_of_member:
        parts.append("added to the term above")
    elif term["weight"]:
        parts.append(f"weight {term['weight']:.2f}")
    else:
        parts.append("only where the others cannot recover a cell")
    return f"{', '.join(parts)} ({term['stopped']} after {term['sweeps']} sweeps)"


def _format_validation(summary: Mapping[str, Any]) -> list[str]:
    lines = []
    has_one_unit = not summary.get("preparation", {}).get("separate_scales")
    if "heldout_rmse" in summary and has_one_unit:
        rivals = f"{summary['heldout_mean_rmse']:.4g} for filling with the mean"
        if "heldout_linear_rmse" in summary:
            rivals += f" and {summary['heldout_linear_rmse']:.4g} for linear interpolation"
        lines.append(
            f"Held-out RMSE: {summary['heldout_rmse']:.4g}, against {rivals} ({summary['heldout_cells']:,} cells)"
        )
    if summary.get("residual_score") is not None:
        lines.append(
            f"Residual: its best block scores {summary['residual_score']:.2f} times the level of noise "
            f"(structure shows from {ABOVE_NOISE})"
        )
    if summary.get("columns"):
        lines += _format_columns(summary["columns"])
    return [*lines, summary["verdict"]]


def _format_columns(columns: Sequence[Mapping[str, Any]]) -> list[str]:
    shown = worst_columns(columns, _MOST_PRINTED_COLUMNS)
    title = "Held-out RMSE by column"
    if len(shown) < len(columns):
        title += f", for the {len(shown)} that are filled worst"
    rows = [COLUMN_HEADINGS, *map(column_row, shown)]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return [f"{title}:", *lines]


def worst_columns(columns: Sequence[Mapping[str, Any]], most: int) -> list[Mapping[str, Any]]:
    """Those with gaps whose error is nearest that of their mean, or unknown, in their own order."""
    worst = sorted(columns, key=_badness, reverse=True)[:most]
    return sorted(worst, key=lambda column: column["index"])


def _badness(column: Mapping[str, Any]) -> tuple[bool, float]:
    has_gaps = column["gaps"] > 0
    if column["rmse"] is None:
        return has_gaps, 1.0
    return has_gaps, column["rmse"] / (column["mean_rmse"] or math.inf)


def column_row(column: Mapping[str, Any]) -> tuple[str, ...]:
    """One of the summary's columns as text, under COLUMN_HEADINGS."""
    name = column["name"]
    if column["units"]:
        name += f" ({column['units']})"
    errors = ["-" if column[key] is None else f"{column[key]:.3g}" for key in ("rmse", "mean_rmse", "linear_rmse")]
    notes = []
    if column["concern"]:
        notes.append(column["concern"])
    if column["transform"] != "none":
        notes.append(column["transform"])
    if column["outliers"]:
        notes.append(f"{column['outliers']:,} outliers")
    return printable(name), f"{column['gaps']:,}", *errors, ", ".join(notes)


def printable(text: str) -> str:
    """On one line, and with no control characters."""
    return "".join(character if character.isprintable() else " " for character in text)


def model_as_text(labels: Labels, summary: Mapping[str, Any]) -> str:
    sizes = ", ".join(f"{dim}: {length}" for dim, length in zip(labels.dims, labels.shape, strict=True))
    return f"<kpdask.Model of {labels.name!r} ({sizes})>\n{format_summary(summary)}"


def model_as_html(labels: Labels, summary: Mapping[str, Any]) -> str:
    title = f"kpdask.Model of {labels.name} ({format_shape(labels.shape)}), method {summary['method']}"
    rows = [_html_row("member", "block", "grid", "rank", "shifts", "weight", "stopped")]
    for term in summary["terms"]:
        block = format_shape(term["block"])
        grid = format_shape(term["grid"])
        weight = f"{term['weight']:.2f}"
        rows.append(_html_row(term["member"], block, grid, term["rank"], term["shifts"], weight, term["stopped"]))
    closing = "<br>".join(map(html.escape, _format_validation(summary)))
    return f"<div><b>{html.escape(title)}</b><table>{''.join(rows)}</table><p>{closing}</p></div>"


def _html_row(*cells: object) -> str:
    return "<tr>" + "".join(f"<td>{html.escape(str(cell))}</td>" for cell in cells) + "</tr>"
