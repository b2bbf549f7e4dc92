"""What a result says of itself: its attributes and its tables."""

import json
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from kpdask.basics import PathLike, Shape
from kpdask.diagnostics.summary_text import worst_columns
from kpdask.diagnostics.verdict import in_words
from kpdask.engine.cells import Staged
from kpdask.geometry.candidates import Scored
from kpdask.io.store import open_result
from kpdask.io.store.layout import ATTR_PREFIX
from kpdask.method.members.kronecker.pattern import PatternFactors
from kpdask.method.members.kronecker.sums import terms_of
from kpdask.method.members.kronecker.term import Term
from kpdask.method.model.baseline import FITTED, LABELS, Baseline
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.preparation import ANGLE, PLAIN
from kpdask.method.outcome import Outcome, Verdict
from kpdask.method.settings import TRANSFORMS

# Stored as JSON text, since netCDF cannot hold nested attributes.
_NESTED = (
    "options",
    "cells",
    "terms",
    "notes",
    "warnings",
    "members",
    "preparation",
    "columns",
    "rules",
    "updates",
    "predictors",
)
# So that the attributes of a wide table stay small. The table of columns has them all.
_MOST_COLUMNS = 200


def to_attrs(summary: Mapping[str, Any]) -> dict[str, Any]:
    attrs = {}
    for key, value in summary.items():
        if value is not None:
            attrs[ATTR_PREFIX + key] = json.dumps(value) if key in _NESTED else value
    return attrs


def summarise(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The inverse of `to_attrs`."""
    summary = {key.removeprefix(ATTR_PREFIX): value for key, value in attrs.items() if key.startswith(ATTR_PREFIX)}
    summary.pop("labels", None)
    for key in summary.keys() & _NESTED:
        summary[key] = json.loads(summary[key])
    return summary


def describe_result(path: PathLike, storage_options: Mapping[str, Any] | None) -> dict[str, Any]:
    """A store's summary, with a list of its contents."""
    result = open_result(path, storage_options)
    labels = result.labels
    contents = {
        "dims": dict(zip(labels.dims, labels.shape, strict=True)),
        "variables": sorted(str(name) for name in result.dataset() if name not in labels.coords),
        "coordinates": list(labels.coords.variables),
        "subgroups": result.subgroups(),
    }
    return {**summarise(result.attrs), "contents": contents}


def summarise_fit(outcome: Outcome, staged: Staged, shape: Shape, columns: xr.Dataset | None) -> dict[str, Any]:
    """`shape` is the result's."""
    preparation = outcome.preparation
    transforms = {TRANSFORMS[form] for form in np.unique(preparation.form) if form not in (PLAIN, ANGLE)}
    return {
        "method": outcome.ensemble.method,
        "cells": count_cells(staged, shape),
        **state_errors(outcome.verdict, columns),
        "residual_score": None if outcome.residual is None else round(outcome.residual.over_noise, 2),
        "verdict": in_words(outcome, staged),
        **describe_model(outcome.ensemble),
        "preparation": {
            "separate_scales": preparation.separate,
            "transforms": sorted(transforms),
            "outliers": outcome.outliers,
        },
    }


def state_errors(verdict: Verdict, columns: xr.Dataset | None) -> dict[str, Any]:
    errors: dict[str, Any] = {"heldout_cells": verdict.cells}
    if verdict.cells:
        errors["heldout_rmse"] = verdict.rmse
        errors["heldout_mean_rmse"] = verdict.mean_rmse
        errors["heldout_linear_rmse"] = verdict.linear_rmse
        errors["heldout_explained"] = verdict.explained
    errors["columns"] = None if columns is None else _column_records(columns)
    return errors


def _column_records(table: xr.Dataset) -> list[Mapping[str, Any]]:
    """Of many columns, those that are filled worst."""
    frame = table.to_dataframe().rename_axis("index").reset_index().astype(object)
    records: Any = frame.where(frame.notna(), None).to_dict("records")
    return worst_columns(records, _MOST_COLUMNS)


def count_cells(staged: Staged, shape: Shape) -> dict[str, int]:
    gaps = prod(shape) - staged.observed - staged.masked
    return {"observed": staged.observed, "gaps": gaps, "masked": staged.masked}


def describe_model(ensemble: Ensemble) -> dict[str, list[dict[str, Any]]]:
    """Its members, and the terms of those that are Kronecker sums. A weight is the mean over the columns."""
    shares = ensemble.weights.copy()
    if ensemble.leading:
        # The others only stand in where these cannot recover a cell.
        shares[ensemble.leading :] = 0
    shares /= np.maximum(shares.sum(axis=0), np.finfo(float).tiny)
    choice = np.array([FITTED]) if ensemble.baseline is None else ensemble.baseline.choice
    weights = np.where(choice == FITTED, shares, 0).mean(axis=1).tolist()
    members = []
    terms = []
    for number, (member, weight) in enumerate(zip(ensemble.members, weights, strict=True)):
        members.append({"kind": member.kind, "label": member.label, "weight": weight})
        terms += [_describe_term(term, number, weight) for term in terms_of([member])]
    for kind, label in LABELS.items():
        if kind in choice:
            members.append({"kind": Baseline.kind, "label": label, "weight": float(np.mean(choice == kind))})
    return {"members": members, "terms": terms}


def _describe_term(term: Term, member: int, weight: float) -> dict[str, Any]:
    evidence = {"evidence": "pattern"} if isinstance(term.factors, PatternFactors) else {}
    return {
        "member": member,
        "block": list(term.configuration.block),
        "grid": list(term.configuration.grid),
        "rank": term.factors.rank,
        "shifts": len(term.configuration.shifted(term.shifts)),
        "weight": weight,
        "sweeps": len(term.changes),
        "stopped": term.stopped,
        **evidence,
    }


def selection_table(selection: Sequence[Scored], ndim: int, criterion: str) -> xr.Dataset:
    grids = np.array([scored.configuration.grid for scored in selection], np.int64).reshape(-1, ndim)
    blocks = np.array([scored.configuration.block for scored in selection], np.int64).reshape(-1, ndim)
    scores = np.array([scored.score for scored in selection], np.float64)
    dims = ("candidate", "axis")
    table = {"grid": (dims, grids), "block": (dims, blocks), "score": ("candidate", scores)}
    return xr.Dataset(table, attrs={"criterion": criterion})


def validation_table(outcome: Outcome) -> xr.Dataset:
    table: dict[str, Any] = {}
    for name, dtype in (("stage", object), ("label", object), ("rank", np.int64), ("terms", np.int64)):
        table[name] = ("trial", np.array([getattr(trial, name) for trial in outcome.trials], dtype))
    rmse = np.sqrt([trial.error for trial in outcome.trials])
    # Trials are judged in the prepared units, which one number takes back only if all cells share it.
    preparation = outcome.preparation
    if not preparation.separate and not preparation.form.any():
        rmse = preparation.scale.max() * rmse
        if preparation.trend is not None:
            rmse = preparation.trend.spread.mean() * rmse
    table["rmse"] = ("trial", rmse)
    table["change"] = (("term", "sweep"), _changes_by_sweep(terms_of(outcome.ensemble.members)))
    return xr.Dataset(table)


def _changes_by_sweep(terms: Sequence[Term]) -> np.ndarray:
    """A row for each term, with NaN after its last sweep."""
    most_sweeps = max((len(term.changes) for term in terms), default=0)
    changes = np.full((len(terms), most_sweeps), np.nan)
    for row, term in zip(changes, terms, strict=True):
        row[: len(term.changes)] = term.changes
    return changes
