"""Line new data up with a model, by their labels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from kpdask.basics import Shape
from kpdask.geometry.numbering import ABSENT, Numbering
from kpdask.io.source import Labels, Listed
from kpdask.job.intake import TimedSource
from kpdask.job.results import Fitted
from kpdask.job.unused_ids import is_numbered, with_coordinate

# An axis is the model's own if it knows this share of its labels. In a long tail of items, most may be new.
_KNOWN_SHARE = 0.1
# Columns with scales of their own are different quantities in a table this full. In a sparse list they are items.
_TABLE_RATE = 0.5


@dataclass(frozen=True)
class Alignment:
    """One way to lay new data against a model: its own indices first on each axis that it knows, then any others."""

    sources: Numbering
    """For each index, that of the new data as they were staged."""
    known_shape: Shape
    """The part that the model can describe."""
    kept: tuple[int, ...] = ()
    """The axes that were lined up."""
    free: int | None = None
    """The axis whose factors are solved anew, where a member leaves the choice."""
    foreign: tuple[int, ...] = ()
    """Axes whose labels show that the model knows none of their indices, even if they are as many."""


def alignments(fitted: Fitted, new: TimedSource) -> list[Alignment]:
    """Those worth trying, the likeliest first. Two axes that are both numbered leave it open which of them is new."""
    shape = new.labels.shape
    time = new.timeline.axes.time
    axes = range(len(new.labels.fields[0].shape))
    matches = {axis: _match(fitted, new, axis) for axis in axes if axis != time}
    known = {axis: sources for axis, sources in matches.items() if sources is not None}
    if not known:
        return [Alignment(Numbering(), shape, free=time)]
    is_matrix = len(shape) == 2 or (len(axes) == 2 and len(known) == 2)
    likeliest = sorted(known, key=lambda axis: (_known_share(fitted, axis, known[axis]), axis), reverse=True)
    choices = [(axis,) for axis in likeliest] if is_matrix else [tuple(known)]
    found = []
    for kept in choices:
        others = [axis for axis in axes if axis not in kept]
        foreign = tuple(axis for axis in others if axis != time and _has_other_labels(fitted, new, axis))
        sources: list[np.ndarray | None] = [None] * len(shape)
        known_shape = list(shape)
        for axis in kept:
            known_shape[axis] = fitted.prepared.given.staged.shape[axis]
            if not np.array_equal(known[axis], np.arange(shape[axis])) or known_shape[axis] != shape[axis]:
                sources[axis] = known[axis]
        free = time if time is not None else next(iter([*foreign, *others]), None)
        found.append(Alignment(Numbering(tuple(sources)), tuple(known_shape), kept, free, foreign))
    return found


def knows_indices(fitted: Fitted, axis: int) -> bool:
    """Whether the model has learned something of each index on this axis, as it has of a user but not of a pixel."""
    prepared = fitted.prepared
    if prepared.numbering.along(axis) is not None or axis in prepared.preparation.axes.groups:
        return True
    ensemble = fitted.ensemble
    if len(prepared.given.staged.shape) == 2:
        ensemble = ensemble.freed_along(1 - axis)
    return ensemble.is_tied_to(axis, prepared.cells.staged.shape)


def has_own_units(fitted: Fitted, axis: int) -> bool:
    """Whether the indices on this axis are different quantities, whose average means nothing."""
    preparation = fitted.prepared.preparation
    is_table = fitted.prepared.given.staged.rate >= _TABLE_RATE
    return preparation.separate and axis in preparation.axes.groups and is_table


def _known_share(fitted: Fitted, axis: int, sources: np.ndarray) -> float:
    is_given = sources != ABSENT
    return float(is_given[: fitted.prepared.given.staged.shape[axis]].sum() / is_given.sum())


def _match(fitted: Fitted, new: TimedSource, axis: int) -> np.ndarray | None:
    """If the axis is the model's own: the new index of each of the model's, and then those that it does not know."""
    ids = _ids(fitted, new, axis)
    if ids is None:
        return None
    then, now = ids
    places = then.get_indexer(now)
    is_known = places != ABSENT
    # The average of other sensors' series is no fill for a new one.
    may_average = new.timeline.axes.time is None and not has_own_units(fitted, axis)
    if is_known.mean() < _KNOWN_SHARE or not (may_average or is_known.all()):
        return None
    sources = np.full(len(then), ABSENT)
    sources[places[is_known]] = np.flatnonzero(is_known)
    return np.append(sources, np.flatnonzero(~is_known))


def _ids(fitted: Fitted, new: TimedSource, axis: int) -> tuple[pd.Index, pd.Index] | None:
    """What names each index of the model and of the new data, if the two can be compared."""
    dim = new.labels.dims[axis]
    then = fitted.model_labels.coords.indexes.get(fitted.labels.dims[axis])
    now = new.labels.coords.indexes.get(dim)
    is_listed = isinstance(new.source.data, Listed)
    are_numbered = is_numbered(fitted.labels, axis) and is_numbered(new.shown_labels, axis)
    if are_numbered or then is None or now is None:
        is_as_long = fitted.labels.shape[axis] == new.shown_labels.shape[axis]
        if not (knows_indices(fitted, axis) and (is_as_long or (is_listed and are_numbered))):
            return None
        fitted_length = fitted.prepared.given.staged.shape[axis]
        then = pd.Index(fitted.prepared.numbering.to_shown(axis, np.arange(fitted_length)))
        now = pd.Index(new.numbering.to_shown(axis, np.arange(new.labels.shape[axis])))
    elif not (is_id_like(then) or is_id_like(now)):
        are_listed_ids = is_listed and then.dtype.kind in "iu" and now.dtype.kind in "iu"
        if not ((are_listed_ids or then.equals(now)) and knows_indices(fitted, axis)):
            return None
    elif then.dtype.kind not in "iu" or now.dtype.kind not in "iu":
        then = _as_text(then)
        now = _as_text(now)
    return (then, now) if then.is_unique and now.is_unique else None


def is_id_like(index: pd.Index) -> bool:
    """Evenly spaced numbers are more likely the coordinates of a grid."""
    if index.dtype.kind in "iu":
        return len(np.unique(np.diff(index))) > 1
    return index.inferred_type in ("string", "mixed", "mixed-integer", "bytes")


def _as_text(index: pd.Index) -> pd.Index:
    """An index with no label gets one that matches nothing."""
    return pd.Index([at if pd.isna(label) else str(label) for at, label in enumerate(index)], dtype=object)


def _has_other_labels(fitted: Fitted, new: TimedSource, axis: int) -> bool:
    then = fitted.model_labels.coords.indexes.get(fitted.labels.dims[axis])
    now = new.labels.coords.indexes.get(new.labels.dims[axis])
    if then is None or now is None or then.equals(now):
        return False
    return is_id_like(then) or is_id_like(now)


def shown_after(fitted: Fitted, new: TimedSource, alignment: Alignment, may_grow: bool) -> tuple[Labels, Numbering]:
    """The result's labels, and where they lie. A list that `may_grow` gains the labels that only the model has."""
    labels = new.shown_labels
    shown = [new.numbering.along(axis) for axis in range(len(labels.shape))]
    for axis in alignment.kept:
        sources = alignment.sources.along(axis)
        if sources is None:
            continue
        indices = new.numbering.to_shown(axis, sources)
        lacking = np.flatnonzero(sources == ABSENT)
        if may_grow and isinstance(new.source.data, Listed) and len(lacking):
            labels, indices = _grown(fitted, labels, axis, indices, lacking)
        shown[axis] = indices
    return labels, Numbering(tuple(shown))


def _grown(
    fitted: Fitted, labels: Labels, axis: int, indices: np.ndarray, lacking: np.ndarray
) -> tuple[Labels, np.ndarray]:
    own = labels.coords.indexes.get(labels.dims[axis])
    known = fitted.model_labels.coords.indexes.get(fitted.labels.dims[axis])
    if is_numbered(labels, axis) and is_numbered(fitted.labels, axis):
        first = 0 if own is None else 1
        length = max(labels.shape[axis], fitted.labels.shape[axis])
        indices = indices.copy()
        indices[lacking] = fitted.prepared.numbering.to_shown(axis, lacking)
        return with_coordinate(labels, axis, pd.RangeIndex(first, first + length)), indices
    if own is None or known is None or known.hasnans:
        return labels, indices
    coordinate = known.append(own[indices[len(known) :]])
    return with_coordinate(labels, axis, coordinate.to_numpy()), np.arange(len(coordinate))


def index_base_of(joined: Labels) -> int | str:
    """That under which a list would be given such labels."""
    labels = joined.fields[0]
    if not all(is_numbered(labels, axis) for axis in range(len(labels.dims))):
        return "labels"
    return 1 if labels.dims[0] in labels.coords.indexes else 0
