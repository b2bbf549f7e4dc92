"""Write the chunks that an update changes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from kpdask.basics import FLAG_MEANINGS, Box
from kpdask.engine.core import Engine
from kpdask.geometry.numbering import ABSENT
from kpdask.geometry.step_change import StepChange
from kpdask.io.location import reading
from kpdask.io.store.fields import ChunkSink, box_keys
from kpdask.io.store.growing import GrowingArray
from kpdask.io.store.labels import draw_arrays, field_arrays, field_names, storable
from kpdask.io.store.patch_draft import PatchDraft
from kpdask.job.chunks import FilledBox, ResultChunks, chunks_of
from kpdask.job.results import Fitted
from kpdask.method.fill_model import FillModel
from kpdask.method.model.fill import OutputRules


@dataclass(frozen=True)
class _Targets:
    """It is small, so each task has a copy."""

    sink: ChunkSink
    chunks: ResultChunks
    fields: Mapping[str, GrowingArray]
    """In the order of `FilledBox.fields`."""
    draws: Mapping[str, GrowingArray]
    flag_names: tuple[str, ...]


def write_steps(
    engine: Engine, draft: PatchDraft, change: StepChange, moved: Fitted, rules: OutputRules
) -> tuple[list[str], np.ndarray]:
    """Gives the names of the arrays that it wrote, and for each flag the cells that it gains."""
    labels = moved.labels
    fields = {name: draft.arrays[name] for name in field_arrays(labels, rules.std)}
    draws = {name: draft.arrays[name] for name in draw_arrays(labels)} if rules.draws else {}
    flag_names = tuple(field_names(field.name)[1] for field in storable(labels).fields)
    targets = _Targets(draft.sink, chunks_of(labels, moved.prepared, prod(labels.shape)), fields, draws, flag_names)
    boxes = fields[flag_names[0]].changed_boxes(change)
    flag_changes = engine.each("Writing", _write_box, (change, moved.for_tasks(rules)), boxes, targets)
    return [*fields, *draws], np.sum(flag_changes, axis=0)


def _write_box(targets: _Targets, shared: tuple[StepChange, FillModel], box: Box) -> np.ndarray:
    """`box` is one chunk of each field."""
    change, model = shared
    axis = targets.fields[targets.flag_names[0]].dims.index(change.dim)
    fresh_steps = change.fresh_within(box[axis])
    has_fresh = fresh_steps.stop > fresh_steps.start
    filled = FilledBox(targets.chunks, model, (*box[:axis], fresh_steps, *box[axis + 1 :]))
    fresh = dict(zip(targets.fields, filled.fields(), strict=True)) if has_fresh else {}
    flag_changes = np.zeros(len(FLAG_MEANINGS), np.int64)
    for name, array in targets.fields.items():
        cells = _as_before(targets.sink, array, change, box)
        if name in targets.flag_names:
            flag_changes -= _count_flags(cells.compress(change.stored_at(box[axis]) != ABSENT, axis))
        _write(targets.sink, array, change, box, cells, fresh.get(name))
        if name in targets.flag_names:
            flag_changes += _count_flags(cells)
    for number in range(model.rules.draws):
        own_box = (slice(number, number + 1), *box)
        if has_fresh:
            fresh = {name: own[None] for name, own in zip(targets.draws, filled.draw(number), strict=True)}
        for name, array in targets.draws.items():
            _write(
                targets.sink, array, change, own_box, _as_before(targets.sink, array, change, own_box), fresh.get(name)
            )
    return flag_changes


def _as_before(sink: ChunkSink, array: GrowingArray, change: StepChange, box: Box) -> np.ndarray:
    return reading(partial(array.as_before, change, box), str(sink.output))


def _write(
    sink: ChunkSink, array: GrowingArray, change: StepChange, box: Box, cells: np.ndarray, fresh: np.ndarray | None
) -> None:
    """Any `fresh` steps go into `cells` first."""
    if fresh is not None:
        array.put_fresh(change, box, cells, fresh)
    sink.write(box_keys(array.new, box), partial(array.new.__setitem__, box, cells))


def _count_flags(flags: np.ndarray) -> np.ndarray:
    return np.bincount(flags.ravel(), minlength=len(FLAG_MEANINGS))
