"""The model as docs/store.md lays it out. Every name here is part of that format."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from kpdask.basics import MASKED, OBSERVED, Shape
from kpdask.engine.cells import MASK, PLACES, STARTS, VALUES, Cells, Staged
from kpdask.engine.core import Engine
from kpdask.engine.restaging import DROPPED
from kpdask.engine.scratch import Shelf
from kpdask.engine.shelves import CachedShelf, CheckedShelf, RebuiltShelf
from kpdask.errors import InputError
from kpdask.geometry.axes import Axes
from kpdask.geometry.tiling import Tiling
from kpdask.io.store.draft import Draft
from kpdask.io.store.model_files import Observed
from kpdask.io.store.pieces import PieceWriter
from kpdask.io.store.result import StoredResult
from kpdask.kernels.tiles import Tile, pack_dense
from kpdask.method.members.kinds import MEMBER_KINDS
from kpdask.method.members.kronecker.sums import KroneckerSum
from kpdask.method.model.blend import Blend
from kpdask.method.model.ensemble import BY_COLUMN, Ensemble
from kpdask.method.model.member import saved_axis, whole_numbers
from kpdask.method.model.preparation import GROUP_ARRAYS, Preparation
from kpdask.method.model.prepared import Prepared, prepared_again
from kpdask.method.model.spikes import SpikeRule
from kpdask.method.paper.aggregate import Aggregate

_CACHE_BYTES = 100_000_000

_RULES: dict[str, type[Ensemble]] = {rule.method: rule for rule in (Blend, Aggregate)}
_ENSEMBLE = ("axis", "leading", "sharpness", "fallback", "fallback_variance")
_STAGED = ("observed", "masked", "repeats", "density", "mean", "deviation", "low", "high")
_SPIKES = ("wild", "far", "rooted", "jump")


def write_model(engine: Engine, draft: Draft, prepared: Prepared, ensemble: Ensemble, chunk: Shape | None) -> None:
    """With the `chunk` of fields that hold the observed cells as they were, the model reads them there."""
    given, cells, preparation = prepared.given, prepared.cells, prepared.preparation
    in_fields = chunk is not None and ensemble.needs_cells
    shared = [] if in_fields else [STARTS, PLACES, VALUES] * ensemble.needs_cells + [MASK] * bool(given.staged.masked)
    pieces = {name: (given.shelf, name, len(given.staged.tiling)) for name in shared}
    if preparation.spikes and ensemble.needs_cells:
        pieces[DROPPED] = (cells.shelf, DROPPED, len(cells.staged.tiling))
    arrays = {name: getattr(ensemble, name) for name in BY_COLUMN} | _preparation_arrays(preparation)
    members, names = [], (f"term{number}" for number in itertools.count())
    for member in ensemble.members:
        saved = member.save(names, cells)
        members.append({"kind": member.kind, **saved.record})
        arrays |= saved.arrays
        pieces |= {target: (cells.shelf, *source) for target, source in saved.pieces.items()}
    described = _describe_cells(given.staged) | {"in_fields": in_fields}
    # A residual is listed in the order of the tiles, which must then stay as they are.
    if chunk and in_fields and (prepared.is_restaged or not any(name.endswith(VALUES) for name in pieces)):
        described["tile"] = (*chunk, *given.staged.shape[len(chunk) :])
    description = {key: getattr(ensemble, key) for key in ("method", *_ENSEMBLE)} | {
        "members": members,
        "cells": described,
        "prepared_cells": _describe_cells(cells.staged) if prepared.is_restaged else None,
        "axes": {key: getattr(preparation.axes, key) for key in ("time", "day", "groups", "angles")},
        "separate": preparation.separate,
    }
    draft.write_model(description, arrays)
    for target, (shelf, name, count) in pieces.items():
        lengths = engine.each("Saving the model", _length, None, range(count), shelf, name)
        writer = draft.create_pieces(target, lengths, shelf.get(name, 0).dtype)
        writer = replace(writer, flushes=engine.scratch.folder.is_flushing)
        engine.each("Saving the model", _copy, None, range(count), shelf, name, writer)


def _describe_cells(staged: Staged) -> dict[str, Any]:
    return {key: getattr(staged, key) for key in _STAGED} | {"tile": staged.tiling.tile}


def _preparation_arrays(preparation: Preparation) -> dict[str, np.ndarray]:
    arrays = {f"group_{name}": getattr(preparation, name) for name in GROUP_ARRAYS}
    arrays |= {f"spike_{name}": getattr(preparation.spikes, name) for name in _SPIKES if preparation.spikes}
    return arrays if preparation.axes.steps is None else arrays | {"steps": preparation.axes.steps}


def _length(shelf: Shelf, name: str, _: None, number: int) -> int:
    return len(shelf.get(name, number))


def _copy(shelf: Shelf, name: str, writer: PieceWriter, _: None, number: int) -> None:
    writer.put(number, shelf.get(name, number))


def read_model(result: StoredResult) -> tuple[Prepared, Ensemble]:
    description, arrays = result.model()
    shape = result.labels.shape

    def cells_on(shelf: Shelf, staged: Staged) -> Cells:
        return Cells(CachedShelf(CheckedShelf(shelf, staged.tiling, result.path), _CACHE_BYTES), staged)

    try:
        if result.attrs["kpdask_format_version"] == 1:
            description, arrays = _from_version_1(description, arrays)
        preparation = _read_preparation(description, arrays, shape)
        working = preparation.axes.working_shape(shape)
        kinds = {kind.member.kind: kind.member for kind in MEMBER_KINDS}
        numbers: dict[str, Any] = {key: description[key] for key in _ENSEMBLE} | {key: arrays[key] for key in BY_COLUMN}
        ensemble = _RULES[description["method"]](
            members=tuple(kinds[record["kind"]].load(record, arrays, working) for record in description["members"]),
            **numbers,
        )
        _check(ensemble, arrays, working)
        staged, shelf = _read_cells(description["cells"], shape), cast(Shelf, result.shelf)
        if description["cells"].get("in_fields"):
            shelf = RebuiltShelf(shelf, partial(_tile_from_fields, result.observed, staged.tiling))
        given = cells_on(shelf, staged)
        if description["prepared_cells"] is None:
            return Prepared.of(given, preparation, None), ensemble
        staged, axes = _read_cells(description["prepared_cells"], working), preparation.axes
        if axes.angles and staged.tiling.tile[axes.groups[0]] < working[axes.groups[0]]:
            raise ValueError("its tiles part the angles from their cosines")
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"The model in {result.path!r} is damaged: {_fault(error)}. Fit it again.") from error
    shelf = RebuiltShelf(result.shelf, partial(prepared_again, result.shelf, given, preparation, staged.tiling))
    return Prepared(given, preparation, cells_on(shelf, staged)), ensemble


def _tile_from_fields(fields: Observed, tiling: Tiling, number: int) -> tuple[Tile, np.ndarray]:
    values, flags = fields.read(tiling.box(number))
    return pack_dense(values, flags == OBSERVED), flags != MASKED


def _fault(error: Exception) -> str:
    return f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")


def _check(ensemble: Ensemble, arrays: Mapping[str, np.ndarray], shape: Shape) -> None:
    numbers, count = vars(ensemble), len(ensemble.members)
    columns = 1 if saved_axis(numbers, "axis", shape) is None else shape[numbers["axis"]]
    whole_numbers(numbers, "leading", 0, count)
    if [numbers[key].shape for key in BY_COLUMN] != [(count, columns), *[(columns,)] * 3]:
        raise ValueError("the weights do not have the shape of their members and columns")
    if not (0 < ensemble.sharpness <= 1 and math.isfinite(ensemble.fallback) and ensemble.fallback_variance >= 0):
        raise ValueError("the sharpness or the fallback is impossible")
    for name, array in arrays.items():
        if not name.startswith(("group_", "spike_")) and (
            np.isnan(array).any() or (name in BY_COLUMN and (array < 0).any())
        ):
            raise ValueError(f"{name} has impossible values")


def _read_cells(record: Mapping[str, Any], shape: Shape) -> Staged:
    tile, (observed, masked) = (
        whole_numbers(record, "tile", 1, 2**48),
        (whole_numbers(record, key, 0) for key in _STAGED[:2]),
    )
    if len(tile) != len(shape) or not (0 < observed <= math.prod(shape) - masked and 0 < record["density"] <= 1):
        raise ValueError("the tiles or the counts of cells do not fit the array")
    return Staged(Tiling(shape, tile), **{key: record[key] for key in _STAGED})


def _read_preparation(description: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shape: Shape) -> Preparation:
    record = description["axes"]
    time, groups_along = saved_axis(record, "time", shape), saved_axis(record, "groups", shape)
    angles = whole_numbers(record, "angles", 0, shape[groups_along[0]] - 1 if groups_along else -1)
    axes = Axes(time, arrays.get("steps"), whole_numbers(record, "day", 0), tuple(groups_along), tuple(angles))
    groups: dict[str, Any] = {name: arrays[f"group_{name}"] for name in GROUP_ARRAYS}
    if any(array.shape != (axes.groups_in(shape),) for array in groups.values()):
        raise ValueError("the levels and scales do not have the shape of their columns")
    if axes.steps is not None and (axes.steps.shape != (shape[record["time"]],) or axes.steps.min() != 0):
        raise ValueError("the steps do not have the shape of their axis")
    rule: dict[str, Any] = {name: arrays[f"spike_{name}"] for name in _SPIKES if "spike_jump" in arrays}
    spikes = SpikeRule(**rule) if rule else None
    return Preparation(axes=axes, separate=description["separate"], spikes=spikes, **groups)


def _from_version_1(old: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """It had Kronecker sums alone, and one number where there is now one for each column."""
    description: dict[str, Any] = old | {
        "members": [record | {"kind": KroneckerSum.kind} for record in old["members"]],
        "axis": None,
        "sharpness": 1.0,
        "fallback": (old["observed_mean"] - old["centre"]) / old["scale"],
        "prepared_cells": None,
        "axes": {"time": None, "day": 0, "groups": [], "angles": []},
        "separate": False,
    }
    arrays = arrays | _preparation_arrays(Preparation.plain(old["centre"], old["scale"], old["observed_mean"]))
    arrays |= {key: np.array([old[key]]) for key in ("gain", "calibration", "calibrated_up_to")}
    return description, arrays | {"weights": np.array([record["weight"] for record in old["members"]]).reshape(-1, 1)}
