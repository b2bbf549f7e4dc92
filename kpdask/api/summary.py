"""What a result says of itself: its attributes, its tables, and their plain reading."""

import json
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from kpdask.basics import format_shape
from kpdask.engine.cells import Staged
from kpdask.geometry.candidates import Scored
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.kronecker.sums import terms_of
from kpdask.method.model.training import Trial
from kpdask.method.model.validation import LEAST_SKILL
from kpdask.method.outcome import Outcome

_PREFIX = "kpdask_"
# Stored as JSON text, since netCDF cannot hold nested attributes.
_NESTED = ("options", "cells", "terms", "notes", "warnings")


def to_attrs(summary: Mapping[str, Any]) -> dict[str, Any]:
    return {_PREFIX + k: json.dumps(v) if k in _NESTED else v for k, v in summary.items() if v is not None}


def summarise(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    summary = {key.removeprefix(_PREFIX): value for key, value in attrs.items() if key.startswith(_PREFIX)}
    summary.pop("labels", None)
    return {key: json.loads(value) if key in _NESTED else value for key, value in summary.items()}


def summarise_fit(outcome: Outcome, staged: Staged) -> dict[str, Any]:
    ensemble, checked = outcome.ensemble, outcome.held_out_cells > 0
    return {
        "method": ensemble.method,
        "cells": count_cells(staged),
        "heldout_cells": outcome.held_out_cells,
        "heldout_rmse": ensemble.scale * outcome.error**0.5 if checked else None,
        "heldout_mean_rmse": ensemble.scale * outcome.mean_error**0.5 if checked else None,
        "verdict": verdict(outcome, staged),
        "terms": describe_terms(ensemble),
    }


def count_cells(staged: Staged) -> dict[str, int]:
    gaps = prod(staged.shape) - staged.observed - staged.masked
    return {"observed": staged.observed, "gaps": gaps, "masked": staged.masked}


def found_nothing(outcome: Outcome, staged: Staged) -> bool:
    return (
        staged.deviation > 0 and outcome.held_out_cells > 0 and outcome.error > (1 - LEAST_SKILL) * outcome.mean_error
    )


def verdict(outcome: Outcome, staged: Staged) -> str:
    if not staged.deviation:
        return "Every observed cell has the same value."
    if not outcome.held_out_cells:
        return "Too few cells are observed to hold any out, so the error of the fill is unknown."
    if found_nothing(outcome, staged):
        return "No structure found: on held-out cells, the fill is no better than the observed mean."
    skill = 1 - outcome.error / outcome.mean_error if outcome.mean_error else 1.0
    share = "over 99.9%" if skill > 0.999 else f"{skill:.1%}"
    text = f"The fill explains {share} of the variance of held-out cells. The rest includes any noise in the data."
    if outcome.oversized_gaps > 0.2:
        text += (
            f" About {outcome.oversized_gaps:.0%} of the gaps lie in holes far larger than those held out, "
            "and deep inside them the error may be larger."
        )
    return text


def describe_terms(ensemble: Ensemble) -> list[dict[str, Any]]:
    leading = ensemble.weights[: ensemble.leading or None]
    return [
        {
            "member": number,
            "block": list(term.configuration.block),
            "grid": list(term.configuration.grid),
            "rank": term.factors.rank,
            "shifts": len(term.configuration.shifted(term.shifts)),
            "weight": leading[number] / sum(leading) if number < len(leading) else 0.0,
            "sweeps": len(term.changes),
            "stopped": term.stopped,
        }
        for number, member in enumerate(ensemble.members)
        for term in terms_of([member])
    ]


def selection_table(selection: Sequence[Scored], ndim: int, criterion: str) -> xr.Dataset:
    def shapes(side: str) -> tuple[tuple[str, str], np.ndarray]:
        rows = [getattr(scored.configuration, side) for scored in selection]
        return ("candidate", "axis"), np.array(rows, np.int64).reshape(-1, ndim)

    scores = np.array([scored.score for scored in selection], np.float64)
    table = {"grid": shapes("grid"), "block": shapes("block"), "score": ("candidate", scores)}
    return xr.Dataset(table, attrs={"criterion": criterion})


def validation_table(trials: Sequence[Trial], ensemble: Ensemble) -> xr.Dataset:
    terms = terms_of(ensemble.members)
    changes = np.full((len(terms), max((len(term.changes) for term in terms), default=0)), np.nan)
    for row, term in zip(changes, terms, strict=True):
        row[: len(term.changes)] = term.changes
    kinds = {"stage": object, "label": object, "rank": np.int64, "terms": np.int64}
    table = {name: ("trial", np.array([getattr(t, name) for t in trials], kind)) for name, kind in kinds.items()}
    rmse = ensemble.scale * np.sqrt([trial.error for trial in trials])
    return xr.Dataset({**table, "rmse": ("trial", rmse), "change": (("term", "sweep"), changes)})


def format_summary(summary: Mapping[str, Any]) -> str:
    lines = ["Cells: " + ", ".join(f"{count:,} {kind}" for kind, count in summary["cells"].items() if count)]
    lines.append(f"Method: {summary['method']}")
    lines += [f"  {format_term(term, summary['terms'])}" for term in summary["terms"]]
    if "heldout_rmse" in summary:
        lines.append(
            f"Held-out RMSE: {summary['heldout_rmse']:.4g}, against {summary['heldout_mean_rmse']:.4g} for "
            f"filling with the mean ({summary['heldout_cells']:,} cells)"
        )
    return "\n".join([*lines, summary["verdict"]])


def format_term(term: Mapping[str, Any], terms: Sequence[Mapping[str, Any]]) -> str:
    first = next(other for other in terms if other["member"] == term["member"])
    shifts = f", {term['shifts']} shifts" * (term["shifts"] > 1)
    role = f"weight {term['weight']:.2f}" if term["weight"] else "only where those above cannot recover a cell"
    if term is not first:
        role = "added to the term above"
    fit = f"{term['stopped']} after {term['sweeps']} sweeps"
    return f"block {format_shape(term['block'])}, rank {term['rank']}{shifts}, {role} ({fit})"
