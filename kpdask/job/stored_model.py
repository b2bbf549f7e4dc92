"""The model as docs/store.md lays it out. Every name here is part of that format."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from kpdask.basics import MASKED, OBSERVED, Shape
from kpdask.engine.cells import MASK, PLACES, STARTS, VALUES, Cells, Staged
from kpdask.engine.core import Engine
from kpdask.engine.dropping import Dropped, RetiledShelf
from kpdask.engine.restaging import DROPPED
from kpdask.engine.scratch import Shelf
from kpdask.engine.shelves import CachedShelf, CheckedShelf, RebuiltShelf
from kpdask.errors import InputError
from kpdask.geometry.axes import Axes
from kpdask.geometry.numbering import ABSENT, Numbering
from kpdask.geometry.tiling import Tiling
from kpdask.io.store.draft import Draft
from kpdask.io.store.model_files import Observed
from kpdask.io.store.pieces import PieceWriter
from kpdask.io.store.result import StoredResult
from kpdask.job.stored_trend import load_trend, save_trend
from kpdask.kernels.tiles import Tile, pack_dense
from kpdask.method.members.kinds import MEMBER_KINDS
from kpdask.method.members.kronecker.sums import KroneckerSum
from kpdask.method.model.baseline import FITTED, LINE, MEAN, Baseline
from kpdask.method.model.blend import Blend
from kpdask.method.model.classes import Classes
from kpdask.method.model.ensemble import BY_COLUMN, Ensemble
from kpdask.method.model.fill import reads_cells
from kpdask.method.model.frozen import FrozenRule
from kpdask.method.model.member import saved_axis, whole_numbers
from kpdask.method.model.preparation import GROUP_ARRAYS, Preparation
from kpdask.method.model.prepared import Prepared, prepared_again
from kpdask.method.model.rules import load_rule
from kpdask.method.model.spikes import SpikeRule
from kpdask.method.paper.aggregate import Aggregate

# A loaded model has no memory plan to size its cache of tiles, so that is kept small.
_CACHE_BYTES = 100_000_000
# Guards the arithmetic on positions against a damaged number.
_LONGEST_TILE_SIDE = 2**48

_ENSEMBLE_CLASSES: dict[str, type[Ensemble]] = {each.method: each for each in (Blend, Aggregate)}
_ENSEMBLE_KEYS = ("axis", "leading", "sharpness", "fallback", "fallback_variance")
_STAGED_KEYS = ("observed", "masked", "repeats", "density", "mean", "deviation", "low", "high")
_SPIKE_KEYS = ("wild", "far", "rooted", "jump")


class _PieceSource(NamedTuple):
    """Where the numbered pieces of one stored array are copied from."""

    shelf: Shelf
    name: str
    piece_count: int


def write_model(
    engine: Engine, draft: Draft, prepared: Prepared, ensemble: Ensemble, chunk: Shape | None, with_cells: bool
) -> None:
    """With the `chunk` of fields that hold the observed cells as they were, the model reads them there."""
    preparation = prepared.preparation
    needs_cells = reads_cells(prepared, ensemble)
    in_fields = chunk is not None and needs_cells
    pieces = _pieces_of_cells(prepared, needs_cells or with_cells, in_fields)
    arrays = {name: getattr(ensemble, name) for name in BY_COLUMN} | _preparation_arrays(preparation)
    term_names = (f"term{number}" for number in itertools.count())
    members = []
    for member in ensemble.members:
        saved = member.save(term_names, prepared.cells)
        members.append({"kind": member.kind, **saved.record})
        arrays |= saved.arrays
        for target, (name, count) in saved.pieces.items():
            pieces[target] = _PieceSource(prepared.cells.shelf, name, count)

    given = prepared.given.staged
    given_record = _describe_cells(given) | {"in_fields": in_fields}
    if prepared.cells.dropped:
        given_record["dropped"] = {"tile": given.tiling.tile, "count": given.observed - prepared.cells.staged.observed}
    # A residual is listed in the order of the tiles, which must then stay as they are.
    has_residual = not prepared.is_restaged and any(name.endswith(VALUES) for name in pieces)
    if chunk and in_fields and not has_residual:
        given_record["tile"] = (*chunk, *given.shape[len(chunk) :])
    description: dict[str, Any] = {
        "method": ensemble.method,
        **{key: getattr(ensemble, key) for key in _ENSEMBLE_KEYS},
        "is_wary": ensemble.is_wary,
        "members": members,
        "cells": given_record,
        "prepared_cells": _describe_cells(prepared.cells.staged) if prepared.is_restaged else None,
        "axes": {key: getattr(preparation.axes, key) for key in ("time", "day", "groups", "angles", "mirror", "tick")},
        "separate": preparation.separate,
        "diagonal": preparation.diagonal,
        "rules": [rule.as_record() for rule in ensemble.rules],
        "classes": [classes.as_record() for classes in ensemble.classes],
    }
    if preparation.trend is not None:
        description["trend"], trend_arrays, trend_pieces = save_trend(preparation.trend)
        arrays |= trend_arrays
        pieces |= {target: _PieceSource(prepared.given.shelf, *source) for target, source in trend_pieces.items()}
    numbering = prepared.numbering.cropped(given.shape)
    for axis, shown in enumerate(numbering.shown):
        if shown is not None:
            arrays[f"shown_{axis}"] = shown
    if ensemble.baseline is not None:
        description["baseline"] = {"axis": ensemble.baseline.axis}
        arrays |= {"baseline_choice": ensemble.baseline.choice, "baseline_std": ensemble.baseline.std}
    draft.write_model(description, arrays)
    for target, source in pieces.items():
        _copy_pieces(engine, draft, target, source)


def _pieces_of_cells(prepared: Prepared, needs_cells: bool, in_fields: bool) -> dict[str, _PieceSource]:
    """What the model needs of the staged data, and cannot read from the result's fields."""
    given = prepared.given
    names = []
    if not in_fields:
        if needs_cells:
            names += [STARTS, PLACES, VALUES]
        if given.staged.masked:
            names.append(MASK)
    pieces = {name: _PieceSource(given.shelf, name, len(given.staged.tiling)) for name in names}
    if needs_cells and prepared.preparation.spikes:
        cells = prepared.cells
        pieces[DROPPED] = _PieceSource(cells.shelf, cells.dropped or DROPPED, len(cells.staged.tiling))
    return pieces


def _copy_pieces(engine: Engine, draft: Draft, target: str, source: _PieceSource) -> None:
    shelf, name, count = source
    lengths = engine.each("Saving the model", _length, None, range(count), shelf, name)
    writer = draft.create_pieces(target, lengths, shelf.get(name, 0).dtype)
    engine.each("Saving the model", _copy, None, range(count), shelf, name, writer)


def _describe_cells(staged: Staged) -> dict[str, Any]:
    return {key: getattr(staged, key) for key in _STAGED_KEYS} | {"tile": staged.tiling.tile}


def _preparation_arrays(preparation: Preparation) -> dict[str, np.ndarray]:
    arrays = {f"group_{name}": getattr(preparation, name) for name in GROUP_ARRAYS}
    if preparation.spikes:
        arrays |= {f"spike_{name}": getattr(preparation.spikes, name) for name in _SPIKE_KEYS}
        if preparation.spikes.frozen:
            arrays |= {f"spike_frozen_{name}": array for name, array in vars(preparation.spikes.frozen).items()}
    if preparation.axes.steps is not None:
        arrays["steps"] = preparation.axes.steps
    if preparation.least_std is not None:
        arrays["group_least_std"] = preparation.least_std
    return arrays


def _length(shelf: Shelf, name: str, _: None, number: int) -> int:
    return len(shelf.get(name, number))


def _copy(shelf: Shelf, name: str, writer: PieceWriter, _: None, number: int) -> None:
    writer.put(number, shelf.get(name, number))


def read_model(result: StoredResult) -> tuple[Prepared, Ensemble]:
    """Kernels check no bounds, so every number that a store gives them is checked here or by its member."""
    description, arrays = result.model()
    fitted_shape = result.fitted_shape
    try:
        # An update raises a store's version, and leaves its model as it is.
        if "centre" in description:
            description, arrays = _from_version_1(description, arrays)
        numbering, shape = _read_numbering(arrays, fitted_shape)
        preparation = _read_preparation(description, arrays, shape)
        ensemble = _read_ensemble(description, arrays, preparation.axes.working_shape(shape))
        column_count = preparation.axes.columns_in(shape)
        rules = tuple(load_rule(record, column_count) for record in description.get("rules", ()))
        classes = tuple(Classes.load(record, shape) for record in description.get("classes", ()))
        given = _read_given(result, description["cells"], shape)
        prepared = _read_prepared(result, description, given, preparation)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"The model in {result.path!r} is damaged: {_fault(error)}. Fit it again.") from error
    return replace(prepared, numbering=numbering), replace(ensemble, rules=rules, classes=classes)


def _read_numbering(arrays: Mapping[str, np.ndarray], result_shape: Shape) -> tuple[Numbering, Shape]:
    """With the shape of the array that the model describes."""
    by_axis = [arrays.get(f"shown_{axis}") for axis in range(len(result_shape))]
    shape = list(result_shape)
    for axis, shown in enumerate(by_axis):
        if shown is None:
            continue
        if shown.ndim != 1 or shown.dtype.kind != "i" or shown.min() < ABSENT or shown.max() >= result_shape[axis]:
            raise ValueError("its indices lie outside the array")
        shape[axis] = len(shown)
    return Numbering(tuple(by_axis)), tuple(shape)


def _read_baseline(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shape: Shape) -> Baseline:
    baseline = Baseline(arrays["baseline_choice"], arrays["baseline_std"], saved_axis(record, "axis", shape))
    count = 1 if baseline.axis is None else shape[baseline.axis]
    if baseline.std.shape != (count,) or baseline.choice.shape != (count,):
        raise ValueError("the baseline does not have the shape of its columns")
    if not np.isin(baseline.choice, (FITTED, MEAN, LINE)).all():
        raise ValueError("the baseline is of no known kind")
    return baseline


def _read_ensemble(description: Mapping[str, Any], arrays: dict[str, np.ndarray], shape: Shape) -> Ensemble:
    member_classes = {kind.member.kind: kind.member for kind in MEMBER_KINDS}
    numbers: dict[str, Any] = {key: description[key] for key in _ENSEMBLE_KEYS}
    numbers |= {key: arrays[key] for key in BY_COLUMN}
    numbers["is_wary"] = bool(description.get("is_wary"))
    ensemble_class = _ENSEMBLE_CLASSES[description["method"]]
    members = tuple(member_classes[record["kind"]].load(record, arrays, shape) for record in description["members"])
    if "baseline" in description:
        numbers["baseline"] = _read_baseline(description["baseline"], arrays, shape)
    ensemble = ensemble_class(members=members, **numbers)
    _check_ensemble(ensemble, shape)
    _check_arrays(arrays)
    return ensemble


def _read_given(result: StoredResult, record: Mapping[str, Any], shape: Shape) -> Cells:
    staged = _read_staged(record, shape)
    shelf = cast(Shelf, result.shelf)
    if record.get("in_fields"):
        shelf = RebuiltShelf(shelf, partial(_tile_from_fields, result.observed, staged.tiling))
    if "dropped" in record:
        listed_by = _read_staged({**record, "tile": record["dropped"]["tile"]}, shape).tiling
        shelf = RetiledShelf(shelf, listed_by, staged.tiling)
    return _checked_cells(result, shelf, staged)


def _read_prepared(
    result: StoredResult, description: Mapping[str, Any], given: Cells, preparation: Preparation
) -> Prepared:
    """Prepared cells are not stored. Each tile is made again from the given ones."""
    if "dropped" in description["cells"]:
        count = whole_numbers(description["cells"]["dropped"], "count", 0, given.staged.observed - 1)
        return Prepared.of(given, preparation, Dropped(DROPPED, count))
    record = description["prepared_cells"]
    if record is None:
        return Prepared.of(given, preparation, None)
    axes = preparation.axes
    shape = axes.working_shape(given.staged.shape)
    staged = _read_staged(record, shape)
    if (axes.angles or axes.predictors) and staged.tiling.tile[axes.groups[0]] < shape[axes.groups[0]]:
        raise ValueError("its tiles part the columns from the cosines or predictors that follow them")
    shelf = RebuiltShelf(result.shelf, partial(prepared_again, result.shelf, given, preparation, staged.tiling))
    return Prepared(given, preparation, _checked_cells(result, shelf, staged))


def _checked_cells(result: StoredResult, shelf: Shelf, staged: Staged) -> Cells:
    checked = CheckedShelf(shelf, staged.tiling, result.path)
    return Cells(CachedShelf(checked, _CACHE_BYTES), staged)


def _tile_from_fields(fields: Observed, tiling: Tiling, number: int) -> tuple[Tile, np.ndarray]:
    values, flags = fields.read(tiling.box(number))
    return pack_dense(values, flags == OBSERVED), flags != MASKED


def _fault(error: Exception) -> str:
    if isinstance(error, KeyError):
        return f"it lacks {error}"
    return str(error).rstrip(".")


def _check_ensemble(ensemble: Ensemble, shape: Shape) -> None:
    numbers = vars(ensemble)
    member_count = len(ensemble.members)
    axis = saved_axis(numbers, "axis", shape)
    column_count = 1 if axis is None else shape[axis]
    whole_numbers(numbers, "leading", 0, member_count)
    for key in BY_COLUMN:
        expected = (member_count, column_count) if key == "weights" else (column_count,)
        if numbers[key].shape != expected:
            raise ValueError("the weights do not have the shape of their members and columns")
    if not (0 < ensemble.sharpness <= 1 and math.isfinite(ensemble.fallback) and ensemble.fallback_variance >= 0):
        raise ValueError("the sharpness or the fallback is impossible")


def _check_arrays(arrays: Mapping[str, np.ndarray]) -> None:
    """Those of the members and of their blend."""
    for name, array in arrays.items():
        if name.startswith(("group_", "spike_")):
            continue
        if np.isnan(array).any() or (name in BY_COLUMN and (array < 0).any()):
            raise ValueError(f"{name} has impossible values")


def _read_staged(record: Mapping[str, Any], shape: Shape) -> Staged:
    tile = whole_numbers(record, "tile", 1, _LONGEST_TILE_SIDE)
    observed = whole_numbers(record, "observed", 0)
    masked = whole_numbers(record, "masked", 0)
    if len(tile) != len(shape) or not (0 < observed <= math.prod(shape) - masked and 0 < record["density"] <= 1):
        raise ValueError("the tiles or the counts of cells do not fit the array")
    return Staged(Tiling(shape, tile), **{key: record[key] for key in _STAGED_KEYS})


def _read_preparation(description: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shape: Shape) -> Preparation:
    axes = _read_axes(description["axes"], arrays.get("steps"), shape)
    # Earlier stores temper no estimate.
    arrays = {"group_tail": np.full(axes.groups_in(shape), np.inf), **arrays}
    groups: dict[str, Any] = {name: arrays[f"group_{name}"] for name in GROUP_ARRAYS}
    if "group_least_std" in arrays:
        groups["least_std"] = arrays["group_least_std"]
    if any(array.shape != (axes.groups_in(shape),) for array in groups.values()):
        raise ValueError("the levels and scales do not have the shape of their columns")
    spikes = None
    if "spike_jump" in arrays:
        thresholds: dict[str, Any] = {name: arrays[f"spike_{name}"] for name in _SPIKE_KEYS}
        spikes = SpikeRule(**thresholds, frozen=_read_frozen(arrays, axes.columns_in(shape)))
    diagonal = float(description["diagonal"]) if axes.mirror and description["diagonal"] is not None else None
    preparation = Preparation(axes=axes, separate=description["separate"], spikes=spikes, diagonal=diagonal, **groups)
    if "trend" not in description:
        return preparation
    axes = replace(axes, predictors=len(description["trend"]["joined"]))
    return replace(preparation, axes=axes, trend=load_trend(description["trend"], arrays, axes, shape))


def _read_frozen(arrays: Mapping[str, np.ndarray], columns: int) -> FrozenRule | None:
    if "spike_frozen_shortest" not in arrays:
        return None
    frozen = FrozenRule(arrays["spike_frozen_shortest"], arrays["spike_frozen_ends"])
    if (frozen.shortest.shape, frozen.ends.shape) != ((columns,), (columns, 2)):
        raise ValueError("the rule for stuck sensors does not have the shape of its columns")
    return frozen


def _read_axes(record: Mapping[str, Any], steps: np.ndarray | None, shape: Shape) -> Axes:
    time = saved_axis(record, "time", shape)
    groups = saved_axis(record, "groups", shape)
    column_count = shape[groups[0]] if groups else 0
    angles = whole_numbers(record, "angles", 0, column_count - 1)
    day = whole_numbers(record, "day", 0)
    if steps is not None and (steps.shape != (shape[time],) or steps.min() != 0):
        raise ValueError("the steps do not have the shape of their axis")
    mirror = saved_axis({"mirror": [], **record}, "mirror", shape)
    tick = float(record.get("tick", 0))
    is_square = len(mirror) == 2 and shape[mirror[0]] == shape[mirror[1]] and mirror[0] != mirror[1]
    if (mirror and not is_square) or not 0 <= tick < math.inf:
        raise ValueError("its mirror or its tick is impossible")
    return Axes(time, steps, day, tuple(groups), tuple(angles), mirror=mirror, tick=tick)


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
    arrays["weights"] = np.array([record["weight"] for record in old["members"]]).reshape(-1, 1)
    return description, arrays
