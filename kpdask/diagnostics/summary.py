"""What a result says of itself: its attributes, its tables, and their plain reading."""

import json
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from kpdask.basics import format_shape
from kpdask.diagnostics.report.grading import COLUMN_HEADINGS, column_row, worst_columns
from kpdask.diagnostics.verdict import in_words
from kpdask.engine.cells import Staged
from kpdask.geometry.candidates import Scored
from kpdask.io.store.layout import ATTR_PREFIX
from kpdask.method.members.kronecker.sums import KroneckerSum, terms_of
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.preparation import ANGLE, PLAIN
from kpdask.method.outcome import Outcome
from kpdask.method.settings import TRANSFORMS

# Stored as JSON text, since netCDF cannot hold nested attributes.
_NESTED = ("options", "cells", "terms", "notes", "warnings", "members", "preparation", "columns")
_MOST_COLUMNS, _MOST_PRINTED = 200, 20


def to_attrs(summary: Mapping[str, Any]) -> dict[str, Any]:
    return {ATTR_PREFIX + k: json.dumps(v) if k in _NESTED else v for k, v in summary.items() if v is not None}


def summarise(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    summary = {key.removeprefix(ATTR_PREFIX): value for key, value in attrs.items() if key.startswith(ATTR_PREFIX)}
    summary.pop("labels", None)
    return {key: json.loads(value) if key in _NESTED else value for key, value in summary.items()}


def summarise_fit(outcome: Outcome, staged: Staged, columns: xr.Dataset | None) -> dict[str, Any]:
    verdict, preparation = outcome.verdict, outcome.preparation
    errors = {"rmse": verdict.rmse, "mean_rmse": verdict.mean_rmse, "linear_rmse": verdict.linear_rmse}
    errors["explained"] = verdict.explained
    forms = {TRANSFORMS[form] for form in np.unique(preparation.form) if form not in (PLAIN, ANGLE)}
    return {
        "method": outcome.ensemble.method,
        "cells": count_cells(staged),
        "heldout_cells": verdict.cells,
        **{f"heldout_{name}": error for name, error in errors.items() if verdict.cells},
        "verdict": in_words(outcome, staged),
        **describe_model(outcome.ensemble),
        "preparation": {
            "separate_scales": preparation.separate,
            "transforms": sorted(forms),
            "outliers": outcome.outliers,
        },
        "columns": None if columns is None else _column_records(columns),
    }


def _column_records(table: xr.Dataset) -> list[Mapping[str, Any]]:
    """Of many columns, those that are filled worst."""
    frame = table.to_dataframe().rename_axis("index").reset_index().astype(object)
    records: Any = frame.where(frame.notna(), None).to_dict("records")
    return worst_columns(records, _MOST_COLUMNS)


def count_cells(staged: Staged) -> dict[str, int]:
    gaps = prod(staged.shape) - staged.observed - staged.masked
    return {"observed": staged.observed, "gaps": gaps, "masked": staged.masked}


def describe_model(ensemble: Ensemble) -> dict[str, list[dict[str, Any]]]:
    """Its members, and the terms of those that are Kronecker sums. A weight is the mean over the columns."""
    shares = ensemble.weights.copy()
    shares[ensemble.leading or len(shares) :] = 0
    weights = (shares / shares.sum(axis=0)).mean(axis=1).tolist()
    members = [{"kind": m.kind, "label": m.label, "weight": w} for m, w in zip(ensemble.members, weights, strict=True)]
    terms = [
        {
            "member": number,
            "block": list(term.configuration.block),
            "grid": list(term.configuration.grid),
            "rank": term.factors.rank,
            "shifts": len(term.configuration.shifted(term.shifts)),
            "weight": weights[number],
            "sweeps": len(term.changes),
            "stopped": term.stopped,
        }
        for number, member in enumerate(ensemble.members)
        for term in terms_of([member])
    ]
    return {"members": members, "terms": terms}


def selection_table(selection: Sequence[Scored], ndim: int, criterion: str) -> xr.Dataset:
    def shapes(side: str) -> tuple[tuple[str, str], np.ndarray]:
        rows = [getattr(scored.configuration, side) for scored in selection]
        return ("candidate", "axis"), np.array(rows, np.int64).reshape(-1, ndim)

    scores = np.array([scored.score for scored in selection], np.float64)
    table = {"grid": shapes("grid"), "block": shapes("block"), "score": ("candidate", scores)}
    return xr.Dataset(table, attrs={"criterion": criterion})


def validation_table(outcome: Outcome) -> xr.Dataset:
    trials, terms, preparation = outcome.trials, terms_of(outcome.ensemble.members), outcome.preparation
    changes = np.full((len(terms), max((len(term.changes) for term in terms), default=0)), np.nan)
    for row, term in zip(changes, terms, strict=True):
        row[: len(term.changes)] = term.changes
    kinds = {"stage": object, "label": object, "rank": np.int64, "terms": np.int64}
    table = {name: ("trial", np.array([getattr(t, name) for t in trials], kind)) for name, kind in kinds.items()}
    # Trials are judged in the prepared units, which one number takes back only if all cells share it.
    rmse = (1 if preparation.separate or preparation.form.any() else preparation.scale.max()) * np.sqrt(
        [trial.error for trial in trials]
    )
    return xr.Dataset({**table, "rmse": ("trial", rmse), "change": (("term", "sweep"), changes)})


def format_summary(summary: Mapping[str, Any]) -> str:
    lines = ["Cells: " + ", ".join(f"{count:,} {kind}" for kind, count in summary["cells"].items() if count)]
    preparation = summary.get("preparation", {})
    steps = ["a scale for each column"] * preparation.get("separate_scales", False)
    steps += [f"the {name} transform" for name in preparation.get("transforms", ())]
    steps += [f"{count:,} suspected outliers left out" for count in [preparation.get("outliers")] if count]
    lines.append(f"Method: {summary['method']}" + f", with {', '.join(steps)}" * bool(steps))
    lines += [f"  {format_term(term, summary['terms'])}" for term in summary["terms"]]
    others = (member for member in summary.get("members", ()) if member["kind"] != KroneckerSum.kind)
    lines += [f"  {member['label']}, weight {member['weight']:.2f}" for member in others]
    if "heldout_rmse" in summary and not preparation.get("separate_scales"):
        line = (
            f" and {summary['heldout_linear_rmse']:.4g} for linear interpolation"
            if "heldout_linear_rmse" in summary
            else ""
        )
        lines.append(
            f"Held-out RMSE: {summary['heldout_rmse']:.4g}, against {summary['heldout_mean_rmse']:.4g} for "
            f"filling with the mean{line} ({summary['heldout_cells']:,} cells)"
        )
    if columns := summary.get("columns"):
        lines += _format_columns(columns)
    return "\n".join([*lines, summary["verdict"]])


def _format_columns(columns: Sequence[Mapping[str, Any]]) -> list[str]:
    shown = worst_columns(columns, _MOST_PRINTED)
    rows = [COLUMN_HEADINGS, *map(column_row, shown)]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    title = "Held-out RMSE by column" + f", for the {len(shown)} that are filled worst" * (len(shown) < len(columns))
    return [f"{title}:", *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]


def format_term(term: Mapping[str, Any], terms: Sequence[Mapping[str, Any]]) -> str:
    first = next(other for other in terms if other["member"] == term["member"])
    shifts = f", {term['shifts']} shifts" * (term["shifts"] > 1)
    role = f"weight {term['weight']:.2f}" if term["weight"] else "only where the others cannot recover a cell"
    if term is not first:
        role = "added to the term above"
    fit = f"{term['stopped']} after {term['sweeps']} sweeps"
    return f"block {format_shape(term['block'])}, rank {term['rank']}{shifts}, {role} ({fit})"
