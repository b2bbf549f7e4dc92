"""The steps that a model has behind it, and how many of them a new one needs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from math import lcm, prod

import numpy as np
import xarray as xr

from kpdask.basics import FILLED, MASKED, Box, Shape, box_shape
from kpdask.engine.cells import Cells
from kpdask.geometry.tiling import box_indices
from kpdask.io.source import Labels
from kpdask.io.store import StoredResult, storable
from kpdask.io.store.labels import labels_from_record
from kpdask.job.results import Fitted
from kpdask.job.timeline import timeline_of
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.settings import PAPER

# A cube's next day gains next to nothing from more steps than these.
_FEWEST_STEPS = 16
# Small steps are cheap, and series look further back. They get up to so many, within so many cells.
_MOST_STEPS = 256
_CHEAP_CELLS = 2**15
# Steps of less than a day get a week and a day, within so many cells.
_DAYS = 8
_MOST_CELLS_FOR_DAYS = 2**20
# The cycles of lighter members are kept only while they add no more than so many times the history.
_LONGEST_CYCLE_RATIO = 2


@dataclass(frozen=True)
class Past:
    labels: Labels
    """They need not have the coordinates along `axis`."""
    axis: int
    """That of time, or else the first."""
    is_timed: bool
    """Whether a coordinate of times says where new steps belong."""
    coords_along: Callable[[slice], xr.Dataset]
    read: Callable[[Box], tuple[np.ndarray, np.ndarray]]
    """Gives values and flags. It is small and picklable."""
    chunks: Shape
    predictors: Mapping[str, xr.Variable]
    """They may be lazy, and `coords_along` leaves them out."""

    @property
    def dim(self) -> str:
        return self.labels.dims[self.axis]

    @property
    def length(self) -> int:
        return self.labels.shape[self.axis]


def stored_past(stored: StoredResult, model_time: int | None) -> Past | None:
    """That in a result's fields, if it has any."""
    name = stored.variable_names[0]
    if name not in stored.unindexed:
        return None
    time = _labelled_time(stored)
    axis = next(each for each in (time, model_time, 0) if each is not None)
    dim = stored.record["dims"][axis]
    labels = stored.labels_across(dim)
    chunks = (*stored.unindexed[name].encoding["chunks"], len(labels.fields))[: len(labels.shape)]
    is_timed = time is not None and dim in stored.record["coords"]
    return Past(
        labels, axis, is_timed, partial(stored.coords_along, dim), stored.observed.read, chunks, stored.predictors
    )


def _labelled_time(stored: StoredResult) -> int | None:
    """Two labels of each axis show that."""
    dims = stored.record["dims"]
    heads = {dim: stored.unindexed.variables[dim][:2].load() for dim in dims if dim in stored.record["coords"]}
    record = {**stored.record, "shape": [min(2, length) for length in stored.record["shape"]]}
    return timeline_of(labels_from_record(record, xr.Dataset(coords=heads))).axes.time


def held_past(fitted: Fitted) -> Past | None:
    """That in a model's own cells, if they are in the order of its labels and have times."""
    labels = storable(fitted.labels)
    axis = timeline_of(labels).axes.time
    if axis is None or fitted.prepared.numbering or labels.dims[axis] not in labels.coords:
        return None
    given = fitted.prepared.given
    coords_along = partial(_coords_within, labels.coords, labels.dims[axis])
    names = [each["coordinate"] for each in fitted.summary.get("predictors", ())]
    predictors = {name: labels.coords.variables[name] for name in names if name not in labels.dims}
    read = partial(_read_cells, given, labels.dtype)
    return Past(labels, axis, True, coords_along, read, given.staged.tiling.tile, predictors)


def _coords_within(coords: xr.Dataset, dim: str, span: slice) -> xr.Dataset:
    return xr.Dataset(coords={dim: coords.variables[dim][span]})


def _read_cells(given: Cells, dtype: np.dtype, box: Box) -> tuple[np.ndarray, np.ndarray]:
    shape = box_shape(box)
    flags = np.full(prod(shape), FILLED, np.uint8)
    values = np.full(prod(shape), np.nan, dtype)
    given.paste(box, flags, values)
    flags[~given.allowed(box_indices(box)).ravel()] = MASKED
    return values.reshape(shape), flags.reshape(shape)


@dataclass(frozen=True)
class Reach:
    """How a window of steps is chosen around those that are to be filled."""

    steps: int
    """On either side."""
    cycle: int
    """It begins at a multiple of this, so that the model's blocks lie as they did in the fit."""
    fitted_steps: int
    is_fixed: bool
    """Whether the model describes no other number of steps than it was fitted to."""

    @classmethod
    def of(cls, fitted: Fitted, axis: int, max_gap: int | None) -> "Reach":
        shape = fitted.prepared.cells.staged.shape
        axes = fitted.prepared.preparation.axes
        fitted_steps = fitted.prepared.given.staged.shape[axis]
        step_cells = prod(shape) // shape[axis]
        cheap_steps = min(_MOST_STEPS, _CHEAP_CELLS // step_cells)
        day_steps = min(_DAYS * axes.day, _MOST_CELLS_FOR_DAYS // step_cells)
        steps = max(_FEWEST_STEPS, cheap_steps, day_steps)
        ensemble = fitted.ensemble
        if ensemble.method != PAPER:
            ensemble = ensemble.freed_along(axis)
        is_free = [not is_tied for is_tied in ensemble.tied_members(axis, shape)]
        if not all(is_free) and (ensemble.leading or not any(is_free)):
            return cls(fitted_steps, 1, fitted_steps, is_fixed=True)
        cycle = 1
        # Uneven times lie on a grid of their own, which has no cycles.
        if not axes.tick:
            cycle = _common_cycle(ensemble.with_only(np.flatnonzero(is_free).tolist()), axis, steps)
        if max_gap is not None:
            steps = max(steps, max_gap + 1)
        return cls(steps, cycle, fitted_steps, is_fixed=False)

    @property
    def margin(self) -> int:
        """The most steps that a window has before those to be filled."""
        return self.steps + 2 * self.cycle


def _common_cycle(ensemble: Ensemble, axis: int, steps: int) -> int:
    cycle = 1
    heaviest_first = np.argsort(-ensemble.weights.sum(axis=1), kind="stable")
    for place, number in enumerate(heaviest_first):
        joint = lcm(cycle, ensemble.members[number].cycle_along(axis))
        if place == 0 or joint <= _LONGEST_CYCLE_RATIO * steps:
            cycle = joint
    return cycle
