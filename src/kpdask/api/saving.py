"""The model in format version 1, as docs/store.md lays it out. Every name here is part of that format."""

from dataclasses import replace
from typing import Any

import numpy as np

from kpdask.engine.caching import CachedShelf
from kpdask.engine.cells import MASK, PLACES, STARTS, VALUES, Cells, Staged
from kpdask.engine.checked_shelf import CheckedShelf
from kpdask.engine.core import Engine
from kpdask.engine.scratch import Shelf
from kpdask.errors import InputError
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.tiling import Tiling
from kpdask.io.store import Draft, PieceWriter, StoredResult
from kpdask.method.ensemble import Ensemble, Member
from kpdask.method.factors import Factors, Mixture
from kpdask.method.terms import Stored, Term

_CACHE_BYTES = 100_000_000

_ENSEMBLE = (
    "method",
    "centre",
    "scale",
    "observed_mean",
    "leading",
    "gain",
    "calibration",
    "calibrated_up_to",
    "fallback_variance",
)
_STAGED = ("observed", "masked", "repeats", "density", "mean", "deviation", "low", "high")
_FACTORS = ("mean", "seen", "second", "noise")
_PRIORS = ("row_prior", "column_prior")
_MIXTURE = ("share", "mean", "covariance", "noise")


def keeps_cells(ensemble: Ensemble) -> bool:
    """Shifted terms are solved from the observed cells, so those are saved with them."""
    return any(term.stored is None for term in ensemble.terms)


def write_model(engine: Engine, draft: Draft, cells: Cells, ensemble: Ensemble) -> None:
    tiles = len(cells.staged.tiling)
    shared = [STARTS, PLACES, VALUES] * keeps_cells(ensemble) + [MASK] * bool(cells.staged.masked)
    pieces = {name: (name, tiles) for name in shared}
    arrays: dict[str, np.ndarray] = {}
    members: list[dict[str, Any]] = []
    number = 0
    for member in ensemble.members:
        members.append({"weight": member.weight, "terms": []})
        for term in member.terms:
            name, number = f"term{number}", number + 1
            if term.stored:
                pieces[f"{name}_rows"] = (term.stored.name, len(term.pieces))
            elif term.column != VALUES:
                pieces[f"{name}_values"] = (term.column, tiles)
            members[-1]["terms"].append(_describe(name, term))
            arrays |= _arrays(name, term.factors)
    staged = {key: getattr(cells.staged, key) for key in _STAGED} | {"tile": cells.staged.tiling.tile}
    description = {key: getattr(ensemble, key) for key in _ENSEMBLE} | {"members": members, "cells": staged}
    draft.write_model(description, arrays)
    for target, (name, count) in pieces.items():
        lengths = engine.each("Saving the model", _length, None, range(count), cells.shelf, name)
        writer = draft.create_pieces(target, lengths, cells.shelf.get(name, 0).dtype)
        engine.each("Saving the model", _copy, None, range(count), cells.shelf, name, writer)


def _length(shelf: Shelf, name: str, _: None, number: int) -> int:
    return len(shelf.get(name, number))


def _copy(shelf: Shelf, name: str, writer: PieceWriter, _: None, number: int) -> None:
    writer.put(number, shelf.get(name, number))


def _describe(name: str, term: Term) -> dict[str, Any]:
    return {
        "name": name,
        "block": term.configuration.block,
        "rows_are_blocks": term.configuration.rows_are_blocks,
        "shifts": term.shifts,
        "piece": term.stored.piece if term.stored else None,
        "on_residual": term.column != VALUES,
        "empty_row_gain": term.factors.empty_row_gain,
        "changes": term.changes,
        "stopped": term.stopped,
    }


def _arrays(name: str, factors: Factors) -> dict[str, np.ndarray]:
    arrays = {f"{name}_{key}": getattr(factors, key) for key in _FACTORS}
    for prior in _PRIORS:
        arrays |= {f"{name}_{prior}_{key}": getattr(getattr(factors, prior), key, None) for key in _MIXTURE}
    return {key: array for key, array in arrays.items() if array is not None}


def read_model(result: StoredResult) -> tuple[Cells, Ensemble]:
    description, arrays = result.model()
    shape = result.labels.shape
    try:
        members = tuple(
            Member(tuple(_term(shape, term, arrays) for term in member["terms"]), member["weight"])
            for member in description["members"]
        )
        ensemble = Ensemble(members=members, **{key: description[key] for key in _ENSEMBLE})
        record = description["cells"]
        staged = Staged(Tiling(shape, tuple(record["tile"])), **{key: record[key] for key in _STAGED})
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The model in {result.path!r} is damaged ({error!r}). Fit it again.") from error
    return Cells(
        CachedShelf(CheckedShelf(result.shelf, staged.tiling, result.path), _CACHE_BYTES),
        staged,
        ensemble.centre,
        ensemble.scale,
    ), ensemble


def _term(shape: tuple[int, ...], record: dict[str, Any], arrays: dict[str, np.ndarray]) -> Term:
    name = record["name"]
    configuration = Configuration.of(shape, tuple(record["block"]))
    configuration = replace(configuration, rows_are_blocks=record["rows_are_blocks"])
    parts: dict[str, Any] = {key: arrays.get(f"{name}_{key}") for key in _FACTORS}
    for prior in _PRIORS:
        if f"{name}_{prior}_share" in arrays:
            parts[prior] = Mixture(*(arrays[f"{name}_{prior}_{key}"] for key in _MIXTURE))
    factors = Factors(**parts, empty_row_gain=record["empty_row_gain"])
    factors.check(configuration.columns)
    stored = Stored(f"{name}_rows", tuple(record["piece"])) if record["piece"] else None
    column = f"{name}_values" if record["on_residual"] else VALUES
    return Term(
        configuration,
        factors,
        record["shifts"],
        column,
        0,
        stored,
        tuple(record["changes"]),
        record["stopped"],
    )
