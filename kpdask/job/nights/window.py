"""A stretch of old and new steps as one source, which a model fills as it would any new data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from kpdask.basics import MASKED, OBSERVED, Box, cached, split, whole
from kpdask.geometry.numbering import ABSENT
from kpdask.geometry.panels import Picks
from kpdask.graphs import task
from kpdask.io.arrays.lazy import box_size
from kpdask.io.source import Dense, Labels, Source
from kpdask.job.nights.arrival import Arrival
from kpdask.job.nights.lineup import Lineup
from kpdask.job.nights.past import Past
from kpdask.job.nights.predictors import predictors_over


class WindowBox(NamedTuple):
    values: np.ndarray
    """With NaN at the gaps, and where the mask leaves cells out."""
    allowed: np.ndarray
    is_changed: np.ndarray
    """Where the new data say something other than the past did."""


@dataclass(frozen=True)
class _BoxPlan:
    """Where the cells of one box come from."""

    axis: int
    read: Callable[[Box], tuple[np.ndarray, np.ndarray]]
    past_picks: Picks
    """A step that the past lacks has the index of the one whose mask it takes."""
    is_stored: np.ndarray
    new_picks: Picks
    """Within the part of the new data that is read, or ABSENT."""
    listed_gaps: Picks | None
    dtypes: tuple[np.dtype, ...]
    """Of each variable, or of all."""


@dataclass(frozen=True)
class StepWindow:
    past: Past
    lineup: Lineup
    arrival: Arrival | None
    mask_steps: np.ndarray
    """For each step, its index in the past, or else that of the last before it."""

    @classmethod
    def of(cls, past: Past, lineup: Lineup, rows: slice | np.ndarray, arrival: Arrival | None) -> "StepWindow":
        stored_rows = np.flatnonzero(lineup.stored != ABSENT)
        last_stored = np.searchsorted(stored_rows, np.arange(len(lineup))[rows], side="right") - 1
        return cls(past, lineup.only(rows), arrival, lineup.stored[stored_rows[last_stored.clip(min=0)]])

    @cached
    def labels(self) -> Labels:
        past = self.past
        coords = past.labels.coords.drop_dims(past.dim, errors="ignore")
        if self.lineup.times is not None:
            coords = coords.assign_coords({past.dim: self.lineup.times})
        coords = coords.assign_coords(predictors_over(past, self.lineup, self.arrival))
        shape = list(past.labels.fields[0].shape)
        shape[past.axis] = len(self.lineup)
        return past.labels.with_coords(coords, tuple(shape))

    def boxes(self) -> Iterator[Box]:
        shape = self.labels.shape
        return split(whole(shape), box_size(shape, self.past.chunks))

    def source(self, has_mask: bool, origin: str) -> Source:
        """Without `has_mask`, no cell of it may be masked."""
        data = Dense(self.past.chunks, lambda box: task(_values_of, after=[self.piece(box)]))
        mask = Dense(None, lambda box: task(_allowed_of, after=[self.piece(box)])) if has_mask else None
        if self.arrival is None:
            return Source(self.labels, data, mask, origin, paths=(), notes=(), fingerprint=str)
        new = self.arrival.source
        return Source(self.labels, data, mask, origin, new.paths, new.notes, new.fingerprint)

    def piece(self, box: Box) -> Delayed:
        """A task that gives a `WindowBox`."""
        axis = self.past.axis
        past_picks = [np.arange(span.start, span.stop) for span in box]
        past_picks[axis] = self.mask_steps[box[axis]]
        given = self.lineup.given[box[axis]]
        dtypes = tuple(field.dtype for field in self.labels.fields)
        if self.labels.variables:
            dtypes = dtypes[box[-1]]
        is_stored = self.lineup.stored[box[axis]] != ABSENT
        plan = _BoxPlan(axis, self.past.read, tuple(past_picks), is_stored, (), None, dtypes)
        arrival = self.arrival
        if arrival is None:
            return task(_merged, plan)
        picks = [places[span] for places, span in zip(arrival.places, box, strict=True)]
        picks[axis] = np.where(given == ABSENT, ABSENT, arrival.places[axis][given])
        if any((pick == ABSENT).all() for pick in picks):
            return task(_merged, plan)
        bounds, new_picks = _bounds_of(tuple(picks))
        plan = replace(plan, new_picks=new_picks, listed_gaps=self._listed_gaps_in(box))
        arrays = [each[bounds] for each in (arrival.values, arrival.allowed) if each is not None]
        return task(_merged, plan, after=arrays)  # type: ignore[arg-type]

    def indices_of(self, positions: np.ndarray) -> Picks:
        """Of those among these flat positions in the new data's source that lie in the window."""
        assert self.arrival is not None
        axis = self.past.axis
        indices = list(self.arrival.placed(positions))
        rows = np.full(len(self.arrival.places[axis]), ABSENT)
        is_given = self.lineup.given != ABSENT
        rows[self.lineup.given[is_given]] = np.flatnonzero(is_given)
        indices[axis] = rows[indices[axis]]
        return tuple(index[indices[axis] != ABSENT] for index in indices)

    def _listed_gaps_in(self, box: Box) -> Picks | None:
        if self.arrival is None or self.arrival.listed_gaps is None:
            return None
        pairs = list(zip(self.indices_of(self.arrival.listed_gaps), box, strict=True))
        is_inside = np.all([(index >= span.start) & (index < span.stop) for index, span in pairs], axis=0)
        return tuple(index[is_inside] - span.start for index, span in pairs)


def _bounds_of(picks: Picks) -> tuple[Box, Picks]:
    """The smallest box that holds them, and their places in it."""
    present = [pick[pick != ABSENT] for pick in picks]
    box = tuple(slice(int(pick.min()), int(pick.max()) + 1) for pick in present)
    within = tuple(np.where(pick == ABSENT, ABSENT, pick - span.start) for pick, span in zip(picks, box, strict=True))
    return box, within


def _taken(array: np.ndarray, picks: Picks) -> np.ndarray:
    """A cell at an ABSENT index has any value."""
    for axis, pick in enumerate(picks):
        if not np.array_equal(pick, np.arange(array.shape[axis])):
            array = array.take(pick, axis)
    return array


def _along(steps: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    return np.expand_dims(steps, tuple(other for other in range(ndim) if other != axis))


def _merged(plan: _BoxPlan, new: np.ndarray | None = None, new_allowed: np.ndarray | None = None) -> WindowBox:
    bounds, picks = _bounds_of(plan.past_picks)
    stored, flags = (_taken(each, picks) for each in plan.read(bounds))
    ndim = len(bounds)
    old = np.where((flags == OBSERVED) & _along(plan.is_stored, plan.axis, ndim), stored, np.nan)
    was_allowed = flags != MASKED
    if new is None:
        return WindowBox(old, was_allowed, np.zeros(old.shape, bool))

    is_present = np.ones(old.shape, bool)
    for axis, pick in enumerate(plan.new_picks):
        is_present &= _along(pick != ABSENT, axis, ndim)
    new = np.where(is_present, _rounded(_taken(new, plan.new_picks), plan.dtypes), np.nan).astype(old.dtype)
    is_said = is_present
    if plan.listed_gaps is not None:
        is_said = ~np.isnan(new)
        is_said[plan.listed_gaps] = True
    allowed = was_allowed
    if new_allowed is not None:
        allowed = np.where(is_present, _taken(new_allowed, plan.new_picks), was_allowed)
    values = np.where(is_said, new, old)
    values[~allowed] = np.nan
    is_same = (values == old) | (np.isnan(values) & np.isnan(old))
    return WindowBox(values, allowed, ~is_same | (allowed != was_allowed))


def _rounded(values: np.ndarray, dtypes: tuple[np.dtype, ...]) -> np.ndarray:
    """As each variable stores them."""
    if len(set(dtypes)) == 1:
        return values.astype(dtypes[0])
    return np.stack([values[..., number].astype(dtype) for number, dtype in enumerate(dtypes)], axis=-1)


def _values_of(found: WindowBox) -> np.ndarray:
    return found.values


def _allowed_of(found: WindowBox) -> np.ndarray:
    return found.allowed
