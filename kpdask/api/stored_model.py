"""The model in format version 1, as docs/store.md lays it out. Every name here is part of that format."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from kpdask.engine.cells import MASK, PLACES, STARTS, VALUES, Cells, Staged
from kpdask.engine.core import Engine
from kpdask.engine.scratch import Shelf
from kpdask.engine.shelves import CachedShelf, CheckedShelf
from kpdask.errors import InputError
from kpdask.geometry.tiling import Tiling
from kpdask.io.store import Draft, PieceWriter, StoredResult
from kpdask.method.auto.kinds import KINDS
from kpdask.method.model.blend import Blend
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.kronecker.sums import KroneckerSum
from kpdask.method.paper.aggregate import Aggregate

_CACHE_BYTES = 100_000_000

_ENSEMBLE = (
    "centre",
    "scale",
    "observed_mean",
    "leading",
    "gain",
    "calibration",
    "calibrated_up_to",
    "fallback_variance",
)
_RULES: dict[str, Callable[..., Ensemble]] = {rule.method: rule for rule in (Blend, Aggregate)}
_STAGED = ("observed", "masked", "repeats", "density", "mean", "deviation", "low", "high")


def write_model(engine: Engine, draft: Draft, cells: Cells, ensemble: Ensemble) -> None:
    tiles = len(cells.staged.tiling)
    shared = [STARTS, PLACES, VALUES] * ensemble.needs_cells + [MASK] * bool(cells.staged.masked)
    pieces = {name: (name, tiles) for name in shared}
    arrays: dict[str, np.ndarray] = {}
    members: list[dict[str, Any]] = []
    names = (f"term{number}" for number in itertools.count())
    for member, weight in zip(ensemble.members, ensemble.weights, strict=True):
        saved = member.save(names, cells)
        members.append({"kind": member.kind, "weight": weight, **saved.record})
        arrays |= saved.arrays
        pieces |= saved.pieces
    staged = {key: getattr(cells.staged, key) for key in _STAGED} | {"tile": cells.staged.tiling.tile}
    description = {key: getattr(ensemble, key) for key in ("method", *_ENSEMBLE)} | {
        "members": members,
        "cells": staged,
    }
    draft.write_model(description, arrays)
    for target, (name, count) in pieces.items():
        lengths = engine.each("Saving the model", _length, None, range(count), cells.shelf, name)
        writer = draft.create_pieces(target, lengths, cells.shelf.get(name, 0).dtype)
        engine.each("Saving the model", _copy, None, range(count), cells.shelf, name, writer)


def _length(shelf: Shelf, name: str, _: None, number: int) -> int:
    return len(shelf.get(name, number))


def _copy(shelf: Shelf, name: str, writer: PieceWriter, _: None, number: int) -> None:
    writer.put(number, shelf.get(name, number))


def read_model(result: StoredResult) -> tuple[Cells, Ensemble]:
    description, arrays = result.model()
    shape = result.labels.shape
    try:
        records, kinds = description["members"], {kind.member.kind: kind.member for kind in KINDS}
        members = tuple(kinds[record.get("kind", KroneckerSum.kind)].load(record, arrays, shape) for record in records)
        weights = tuple(record["weight"] for record in records)
        ensemble = _RULES[description["method"]](members, weights, **{key: description[key] for key in _ENSEMBLE})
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
