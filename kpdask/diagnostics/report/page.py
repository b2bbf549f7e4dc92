"""The sections of the report, in order."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from kpdask.basics import format_shape
from kpdask.diagnostics.predictors_text import predictors_line
from kpdask.diagnostics.report import figures, grading, model_figures
from kpdask.diagnostics.report.markup import Html, document, join, table, tag
from kpdask.diagnostics.report.pictures import FLAG_COLOURS, ResultArrays, views
from kpdask.diagnostics.report.time_series import time_series
from kpdask.diagnostics.summary_text import (
    COLUMN_HEADINGS,
    column_row,
    format_night,
    other_members,
    rules_line,
    updates_line,
    worst_columns,
)
from kpdask.method.settings import PAPER

# These keep the page short enough to read, and its file small.
_LONGEST_ATTRIBUTE = 1000
_MOST_SERIES = 12
_MOST_VARIABLES = 6


@dataclass(frozen=True)
class ReportContents:
    name: str
    sizes: Mapping[str, int]
    attrs: Mapping[str, Any]
    global_attrs: Mapping[str, Any]
    summary: Mapping[str, Any]
    variables: Mapping[str, ResultArrays]
    """For each variable. Empty if only the model was saved."""
    column_dim: str | None
    """The dimension of the columns, if it is not that of several variables."""
    selection: xr.Dataset
    validation: xr.Dataset
    leading_term: xr.Dataset | None
    """lambda, A and B of the first term, if there is one."""


def render(contents: ReportContents) -> str:
    sections = (_opening, _columns, _pictures, _model, _choice, _record)
    with figures.report_style():
        body = join(*(part for section in sections for part in section(contents)))
    return document(f"kpdask report: {contents.name}", body)


def _figure(caption: str, figure: Figure) -> Html:
    return tag("figure", tag("figcaption", caption), tag("img", src=figures.data_url(figure), alt=caption))


def _opening(contents: ReportContents) -> Iterator[Html]:
    summary = contents.summary
    yield tag("h1", f"Gap filling of {contents.name}")
    sizes = ", ".join(f"{dim}: {size:,}" for dim, size in contents.sizes.items())
    yield tag("p", f"{contents.attrs.get('long_name', '')} ({sizes})", class_="quiet")
    kind, headline = grading.grade(summary)
    yield tag(
        "div",
        tag("h3", headline),
        tag("p", grading.evidence(summary, str(contents.attrs.get("units", "")))),
        tag("ul", *(tag("li", caution) for caution in grading.cautions(summary))),
        class_=f"verdict {kind}",
    )
    if summary.get("rules"):
        yield tag("p", rules_line(summary))
    if summary.get("predictors"):
        yield tag("p", predictors_line(summary))
    if summary.get("updates"):
        yield tag("p", updates_line(summary))
        yield tag("pre", "\n".join([format_night(summary["updates"]["last"]), *summary["updates"]["last"]["warnings"]]))
    yield _bar_of_flags(contents)


def _bar_of_flags(contents: ReportContents) -> Html:
    cells = contents.summary["cells"]
    total = math.prod(contents.sizes.values())
    # Stores of release 0.2.0 count the unfilled cells among the gaps.
    others = sum(count for name, count in cells.items() if name != "gaps")
    counts = {**cells, "filled": total - others}
    segments = []
    legend = []
    for name, colour in FLAG_COLOURS.items():
        count = counts.get(name)
        if not count:
            continue
        if name == "filled" and not contents.variables:
            name = "gaps"
        segments.append(tag("div", style=f"background: {colour}; width: {count / total:.2%}"))
        key = tag("span", class_="key", style=f"background: {colour}")
        legend.append(tag("span", key, f"{count:,} {name} ({100 * count / total:.3g}%)", class_="count"))
    return join(tag("div", *segments, class_="bar"), tag("p", *legend))


def _pictures(contents: ReportContents) -> Iterator[Html]:
    yield tag("h2", "Before and after")
    if not contents.variables:
        yield tag("p", "Only the model was saved, so there is no picture. For values, use kpdask predict.")
        return
    is_denoised = contents.summary["options"].get("denoise")
    notes = ["Blank cells are gaps, or are masked."]
    if is_denoised:
        notes.append(
            "With --denoise the estimate replaced the observed values, so the first panel shows where they "
            "were, but not their noise."
        )
    if next(iter(contents.variables.values())).std is None:
        notes.append("To see the uncertainty, complete the array with --std.")
    else:
        notes.append("The standard deviation says how far from the result a measurement is likely to lie.")
        if not is_denoised:
            notes.append("It is 0 at observed cells, which are kept as they were.")
    yield tag("p", " ".join(notes))
    series = _as_series(contents)
    if series:
        yield _figure("Each column over time, and a stretch with gaps in detail.", time_series(series))
        return
    input_title = "Observed cells, denoised" if is_denoised else "Input"
    for name, arrays in list(contents.variables.items())[:_MOST_VARIABLES]:
        for caption, figure in views(arrays, input_title):
            if len(contents.variables) > 1:
                caption = f"{name}. {caption}"
            yield _figure(caption, figure)


def _as_series(contents: ReportContents) -> dict[str, ResultArrays]:
    """The columns of a table, or of many those that are filled worst. Nothing for any other array."""
    first = next(iter(contents.variables.values()))
    dim = contents.column_dim
    columns = worst_columns(contents.summary.get("columns", []), _MOST_SERIES)
    if dim is not None and first.values.ndim == 2:
        return {column["name"]: first.at({dim: column["index"]}) for column in columns}
    if len(contents.variables) > 1 and first.values.ndim == 1:
        variables = list(contents.variables.items())
        if columns:
            return dict(variables[column["index"]] for column in columns)
        return dict(variables[:_MOST_SERIES])
    return {}


def _columns(contents: ReportContents) -> Iterator[Html]:
    columns = contents.summary.get("columns")
    if columns:
        yield tag("h2", "Column by column")
        yield tag(
            "p",
            "The RMSE on hidden cells, in each column's own unit: of the fill, of the column's mean, and of a straight "
            "line through time.",
        )
        yield table(COLUMN_HEADINGS, map(column_row, columns))


def _model(contents: ReportContents) -> Iterator[Html]:
    yield tag("h2", "The model")
    if contents.leading_term is None:
        yield tag("p", "The model has no terms: every gap gets the observed mean.")
        return
    terms = contents.summary["terms"]
    yield tag(
        "p",
        "A fit cuts the array into blocks of one shape, and writes each as a mix of a few patterns (B), "
        "with amounts (A) that vary from block to block. The rank is the number of patterns. Shifts repeat "
        "the fit with the cuts moved, which hides the seams. The result is a weighted average of these fits:",
    )
    rows = [
        (
            term["member"] + 1,
            format_shape(term["block"]),
            term["rank"],
            term["shifts"],
            f"{term['weight']:.2f}" if term["weight"] else "only where those above fail",
            f"{term['stopped']}, after {term['sweeps']} sweeps",
        )
        for term in terms
    ]
    yield table(("Fit", f"Block ({', '.join(contents.sizes)})", "Rank", "Shifts", "Weight", "Stopped"), rows)
    others = other_members(contents.summary)
    if others:
        yield tag("p", f"The average also takes in: {'; '.join(others)}.")
    if len({term["member"] for term in terms}) < len(terms):
        yield tag("p", "Rows with the same number are added together, and make one fit.")
    caption = (
        f"The strongest components for the block {format_shape(terms[0]['block'])}. B is a pattern within a "
        "block, and A is its amount in each block. Red is positive and blue negative."
    )
    if len(contents.sizes) > 2:
        caption += " Further axes are cut at their middle."
    yield _figure(caption, model_figures.factors(contents.leading_term))


def _choice(contents: ReportContents) -> Iterator[Html]:
    terms = contents.summary["terms"]
    validation = contents.validation
    if not terms and not contents.selection.sizes["candidate"]:
        return
    yield tag("h2", "How the model was chosen")
    if contents.selection.sizes["candidate"]:
        caption = "The criterion measures how much of the data a single pattern explains, for each block shape."
        if contents.summary["method"] != PAPER:
            caption += " It only suggests candidates: trial fits, tested on hidden cells, decide."
        trials = validation.drop_dims(["term", "sweep"])
        figure = model_figures.selection(contents.selection, trials, terms)
        yield _figure(f"{caption} Blue shapes are in the model.", figure)
    if terms:
        caption = (
            "Left: the error on hidden cells as more fits are averaged. Right: how much each sweep over "
            "the data changed a fit. Stopping at the sweep limit is harmless if the change is small by then."
        )
        yield _figure(caption, model_figures.fitting(validation, terms))


def _record(contents: ReportContents) -> Iterator[Html]:
    summary = contents.summary
    yield tag("h2", "For the record")
    yield tag("ul", *(tag("li", note) for note in summary.get("notes", ())))
    options = {name: value for name, value in summary["options"].items() if value is not None and value is not False}
    listings = {
        "Options": options,
        f"Attributes of {contents.name}": contents.attrs,
        "Attributes of the dataset": contents.global_attrs,
    }
    for title, items in listings.items():
        rows = [(key, figures.short_text(value, _LONGEST_ATTRIBUTE)) for key, value in items.items()]
        if rows:
            yield tag("details", tag("summary", title), table(("Name", "Value"), rows))
    yield tag("p", f"Filled by kpdask {summary['version']}, method {summary['method']}.", class_="quiet")
