"""What a result says of itself: its attributes, its tables, and their plain reading."""

import json
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from kpdask.diagnostics.summary_text import worst_columns
from kpdask.diagnostics.verdict import in_words
from kpdask.engine.cells import Staged
from kpdask.geometry.candidates import Scored
from kpdask.io.store.layout import ATTR_PREFIX
from kpdask.method.members.kronecker.sums import terms_of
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
