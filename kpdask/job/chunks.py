"""How a result is cut into chunks, and what a task makes of one."""

from dataclasses import dataclass, replace
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from kpdask.basics import Box, Shape, box_shape, cached, whole
from kpdask.engine.cells import Cells
from kpdask.geometry.tiling import Tiling, compact_tile
from kpdask.io.source import Labels
from kpdask.job.timeline import timeline_of
from kpdask.method.draws.drawing import BoxDraws, DrawnModel
from kpdask.method.fill_model import FillModel
from kpdask.method.model.fill import Filled, OutputRules, fill_box
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.renumbered import fill_renumbered_box

# Staged cells are read by lines, which a cube of three or more equal sides would cut very short.
_LINE_CELLS = 512
# A result of up to this many cells is not cut merely to share its work, since each task has a fixed cost.
_UNCUT_CELLS = 100_000
# Along time a chunk has a multiple of so many steps: enough to make a file worth its overhead, up to so many days.
_CHUNK_STEPS = 24
_SMALLEST_CHUNK_CELLS = 2**16
_MOST_CHUNK_DAYS = 120


class ResultChunks(NamedTuple):
    """The result's chunks, and the cells that they are filled from. It is small, so each task has a copy."""

    tiling: Tiling
    """That of one variable. A task fills the same chunk of all."""
    given: Cells
    prepared: Cells
    with_unknown: Cells | None
    stored: Shape
    """The store's chunks. A task may write several along time."""


def growing_axis(labels: Labels) -> tuple[int, int] | None:
    """That of time, and the steps in a chunk. An update writes the last chunk again, so they ignore the length."""
    axes = timeline_of(labels).axes
    if axes.time is None:
        return None
    shape = labels.fields[0].shape
    steps = _SMALLEST_CHUNK_CELLS * shape[axes.time] / prod(shape)
    if axes.day:
        steps = min(steps, _MOST_CHUNK_DAYS * axes.day)
    return axes.time, ceil(steps / _CHUNK_STEPS) * _CHUNK_STEPS


def chunks_of(
    labels: Labels, prepared: Prepared, most_cells: int, growing: tuple[int, int] | None = None
) -> ResultChunks:
    variables = labels.fields
    shape = variables[0].shape
    # A small result is cut too, so that more than one core fills it.
    shared_cells = max(_UNCUT_CELLS, prod(labels.shape) * 2 // 3)
    cells = max(1, min(most_cells, shared_cells) // len(variables))
    unit = [1] * len(shape)
    if len(shape) > 2:
        (unit[-1],) = compact_tile(shape[-1:], min(_LINE_CELLS, cells**0.5))
    tile = stored = compact_tile(shape, cells, tuple(unit))
    if growing is not None and tile[growing[0]] > growing[1]:
        axis, steps = growing
        unit[axis] = steps
        tile = compact_tile(shape, cells, tuple(unit))
        stored = (*tile[:axis], steps, *tile[axis + 1 :])
    return ResultChunks(Tiling(shape, tile), prepared.given, prepared.cells, prepared.with_unknown, stored)


@dataclass(frozen=True)
class FilledBox:
    """A box of each array that a result has for its cells."""

    chunks: ResultChunks
    model: FillModel
    box: Box

    def fields(self) -> list[np.ndarray]:
        """For each variable: its values, its flags and any standard deviation."""
        rules = self.model.rules
        filled = self._for_draws if rules.draws and not rules.denoise else self._fill(rules)
        parts = [filled.values, filled.flags]
        if rules.std:
            assert filled.std is not None
            parts.append(filled.std)
        return [part for own in zip(*map(self._by_variable, parts), strict=True) for part in own]

    def draw(self, number: int) -> list[np.ndarray]:
        """For each variable."""
        return self._by_variable(self._draws.draw(number))

    @cached
    def _prepared(self) -> Prepared:
        chunks = self.chunks
        return Prepared(
            chunks.given, self.model.preparation, chunks.prepared, self.model.numbering, chunks.with_unknown
        )

    @property
    def _all_variables(self) -> Box:
        return whole(self.chunks.given.staged.shape[len(self.box) :])

    @property
    def _rules_of_draws(self) -> OutputRules:
        return replace(self.model.rules, std=True, denoise=False)

    @cached
    def _for_draws(self) -> Filled:
        return self._fill(self._rules_of_draws)

    @cached
    def _draws(self) -> BoxDraws:
        assert self.model.draws is not None
        model = DrawnModel(self._prepared, self.model.ensemble, self._rules_of_draws, self.model.draws)
        return BoxDraws(model, self.box + self._all_variables, self._for_draws)

    def _fill(self, rules: OutputRules) -> Filled:
        box = self.box + self._all_variables
        if not self.model.numbering:
            return fill_box(self._prepared, self.model.ensemble, rules, box)
        shape = self.chunks.tiling.shape + box_shape(self._all_variables)
        return fill_renumbered_box(self._prepared, self.model.ensemble, rules, box, shape)

    def _by_variable(self, cells: np.ndarray) -> list[np.ndarray]:
        return list(np.moveaxis(cells.reshape(*box_shape(self.box), -1), -1, 0))
