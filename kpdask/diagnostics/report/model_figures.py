"""Figures of the model, and of how it was chosen."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from kpdask.basics import format_shape
from kpdask.diagnostics.report import figures, thumbnails
from kpdask.diagnostics.report.figures import BLUE, GREY, short_text

# More would crowd a figure.
_MOST_COMPONENTS = 3
_MOST_BARS = 12
_MOST_CURVES = 10
# Stages whose trials add one term after another. The rest try terms alone.
_CUMULATIVE_STAGES = ("blend", "cross-validation")


def factors(term: xr.Dataset) -> Figure:
    count = min(_MOST_COMPONENTS, term.sizes["component"])
    figure, grid = figures.panels(count + 1, 5.2, rows=2)
    for row, name in zip(grid, ("A", "B"), strict=True):
        for number, component in enumerate(_leading(term[name], count)):
            row[number].set_title(f"{name}, component {number + 1}")
            _draw_component(row[number], component)
    # The last column of both rows becomes one panel.
    strengths = figure.add_subplot(grid[0, -1].get_gridspec()[:, -1])
    for axes in grid[:, -1]:
        axes.remove()
    numbers = np.arange(term.sizes["component"]) + 1
    strengths.bar(numbers, term["lambda"].values, color=np.where(numbers <= count, BLUE, GREY))
    strengths.set(title="Strength of each component", xlabel="component", ylabel="lambda")
    strengths.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    return figure


def _draw_component(axes: Axes, component: xr.DataArray) -> None:
    if component.ndim == 1:
        places = figures.place(axes.xaxis, component[component.dims[0]])
        axes.plot(places, component.values, ".-", ms=2, lw=0.8)
    else:
        low, high = figures.value_range(component.values)
        reach = max(abs(low), abs(high))
        figures.show_plane(axes, component, cmap="RdBu_r", vmin=-reach, vmax=reach)


def _leading(factor: xr.DataArray, count: int) -> xr.DataArray:
    """The first components, at the middle of any axis that cannot be drawn."""
    sizes = {dim: size for dim, size in factor.sizes.items() if dim != "component"}
    dims = thumbnails.picture_dims(sizes)
    middles = {dim: size // 2 for dim, size in sizes.items() if dim not in dims}
    factor = factor[:count].isel(middles)
    return thumbnails.take(factor, thumbnails.overview_picks(factor, dims)).transpose("component", ...)


def selection(table: xr.Dataset, trials: xr.Dataset, terms: Sequence[Mapping[str, Any]]) -> Figure:
    """The criterion, and beside it the error of the blocks that were fitted on trial."""
    used = {format_shape(term["block"]) for term in terms if term["weight"]}
    alone = trials.isel(trial=~np.isin(trials["stage"].values, _CUMULATIVE_STAGES)).sortby("rmse")
    errors: dict[str, float] = {}
    for label, error in zip(alone["label"].values, alone["rmse"].values, strict=True):
        errors.setdefault(str(label), float(error))
    scores = dict(zip(map(format_shape, table["block"].values.tolist()), table["score"].values, strict=True))
    charts = []
    if scores:
        charts.append((scores, "Criterion: higher is better", f"{table.attrs['criterion']} criterion"))
    if errors:
        charts.append((errors, "Trial fits: lower is better", "held-out RMSE"))
    bars = min(_MOST_BARS, max(len(scores), len(errors)))
    figure, (row,) = figures.panels(len(charts), 1 + 0.22 * bars)
    for axes, (values, title, measure) in zip(row, charts, strict=True):
        labels = list(values)[:_MOST_BARS]
        colours = [BLUE if _blocks_in(label) <= used else GREY for label in labels]
        drawn = axes.barh(range(len(labels)), [values[label] for label in labels], color=colours)
        axes.bar_label(drawn, fmt="%.4g", padding=3, fontsize=8)
        axes.set_yticks(range(len(labels)), map(short_text, labels))
        axes.set(title=title, xlabel=measure, ylabel="block", ylim=(bars - 0.4, -0.6), xmargin=0.12)
    return figure


def _blocks_in(label: str) -> set[str]:
    return set(label.split()) - {"+", "shifted"}


def fitting(validation: xr.Dataset, terms: Sequence[Mapping[str, Any]]) -> Figure:
    figure, ((errors, changes),) = figures.panels(2, 3.2)
    _validation_curves(errors, validation, terms)
    changes_by_term = validation["change"].values[:_MOST_CURVES]
    for term, change in zip(terms, changes_by_term, strict=False):
        sweeps = np.flatnonzero(change > 0)
        changes.plot(sweeps + 1, change[sweeps], ".-", label=format_shape(term["block"]))
    if (changes_by_term > 0).any():
        changes.set_yscale("log")
        # The usual labels of a log axis are mathtext, which is switched off.
        changes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        changes.yaxis.set_minor_formatter(NullFormatter())
        low, high = np.floor(np.log10(changes.get_ylim()))
        changes.set_ylim(10**low, 10 ** (high + 1))
    changes.set(title="Convergence of the final fit", xlabel="sweep", ylabel="relative change")
    changes.legend(title="block", loc="upper left", bbox_to_anchor=(1, 1))
    for axes in (errors, changes):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def _validation_curves(axes: Axes, validation: xr.Dataset, terms: Sequence[Mapping[str, Any]]) -> None:
    trials = validation.drop_dims(["term", "sweep"]).to_dataframe()
    trials = trials[trials["stage"].isin(_CUMULATIVE_STAGES)]
    trials["curve"] = np.where(trials["stage"] == "blend", "blend", "rank " + trials["rank"].astype(str))
    for name, curve in trials.groupby("curve", sort=False):
        axes.plot(curve["terms"], curve["rmse"], ".-", label=name)
    count = len({term["member"] for term in terms if term["weight"]})
    axes.axvline(count, color=GREY, ls=":", label="chosen")
    axes.set(title="Validation: lower is better", xlabel="number of fits averaged", ylabel="held-out RMSE")
    axes.legend()
