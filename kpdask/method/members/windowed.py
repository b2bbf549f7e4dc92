"""Members that solve a window of the array at a time. The windows depend on its shape alone, not on its chunks."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial, reduce
from math import prod
from typing import Any, Self

import numpy as np

from kpdask.basics import Box, Shape, box_shape, within
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.scratch import WHOLE, Parts
from kpdask.errors import InputError
from kpdask.geometry.panels import crossing
from kpdask.geometry.windows import Windows
from kpdask.method.model.member import Estimate, Member, Query, whole_numbers
from kpdask.method.model.training import Training

# No fit goes beyond these, so a store that does is damaged.
FEWEST_WINDOW_CELLS = 4096
_MOST_WINDOW_CELLS = 2**26
_MOST_ITERATIONS = 10_000
_LAYERS: Any = slice(None)
_NO_PIECE = np.empty(0, np.float32)


@dataclass(frozen=True, kw_only=True)
class Windowed(Member):
    shape: Shape
    window_cells: int
    iterations: int
    fold: int = 0
    solved: str = ""
    """The name on the shelf of the windows' means and variances. Those it lacks are solved when asked for."""
    lacks_variances: bool = False
    """Whether those windows hold the means alone, with NaN where they had nothing to go by."""

    def __post_init__(self) -> None:
        whole_numbers(vars(self), "window_cells", FEWEST_WINDOW_CELLS, _MOST_WINDOW_CELLS)
        whole_numbers(vars(self), "iterations", 0, _MOST_ITERATIONS)

    @property
    @abstractmethod
    def windows(self) -> Windows: ...

    @abstractmethod
    def solve(self, cells: Cells, box: Box) -> Sequence[np.ndarray]:
        """The box's means and variances. These are infinite where it has nothing to go by."""

    def means(self, cells: Cells, box: Box) -> np.ndarray:
        """Alone, and NaN where it has nothing to go by."""
        mean, variance = self.solve(cells, box)
        return np.where(variance < np.inf, mean, np.nan)

    def variances(self, cells: Cells, box: Box) -> np.ndarray:
        return self.solve(cells, box)[1]

    @property
    def needs_cells(self) -> bool:
        return True

    def estimate(self, cells: Cells, query: Query) -> Estimate:
        if self.lacks_variances and query.with_variance:
            return replace(self, solved="", lacks_variances=False).estimate(cells, query)
        piece = lru_cache(1)(partial(self._piece, cells))
        if self.lacks_variances:
            (mean,) = faded(self.windows, piece, query, layers=1)
            is_unseen = np.isnan(mean)
            mean[is_unseen] = 0
            return Estimate(mean, mean[:0], (~is_unseen).view(np.uint8))
        if self.fold or not (query.with_mean or self.solved):
            mean, variance = self._near(cells, query)
        else:
            mean, variance = faded(self.windows, piece, query)
        seen = variance < np.inf
        variance = np.where(seen, variance, np.float32(1)) if query.with_variance else variance[:0]
        return Estimate(mean, variance, seen.view(np.uint8))

    def _near(self, cells: Cells, query: Query) -> np.ndarray:
        """For validation, whose cells are bunched: each window shrinks to those that it holds."""
        indices = tuple(map(query.along, range(len(self.shape))))
        out = np.zeros((2, len(indices[0])), np.float32)
        cores = self.windows.cores_of(indices)
        for number in np.unique(cores):
            here = np.flatnonzero(cores == number)
            own = [index[here] for index in indices]
            box = tuple(
                cut.around(i.min(), i.max() + 1, cut.halo) for cut, i in zip(self.windows.cuts, own, strict=True)
            )
            local = tuple(index - span.start for index, span in zip(own, box, strict=True))
            if query.with_mean:
                out[:, here] = [part[local] for part in self.solve(cells, box)]
            else:
                out[1, here] = self.variances(cells, box)[local]
        return out

    def _piece(self, cells: Cells, number: int) -> np.ndarray:
        if self.solved:
            piece = cells.shelf.get(self.solved, number)
            if len(piece):
                return piece
        if self.lacks_variances:
            return kept_part(self.windows, lambda box: [self.means(cells, box)], number)
        return kept_part(self.windows, partial(self.solve, cells), number)

    @property
    def skips_windows(self) -> bool:
        return False

    def is_needed(self, cells: Cells, box: Box) -> bool:
        """Whether a window is likely to be asked for the gaps in the box that it keeps."""
        return True

    def _piece_if_needed(self, cells: Cells, number: int) -> np.ndarray:
        return self._piece(cells, number) if self.is_needed(cells, self.windows.kept(number)) else _NO_PIECE

    def solved_ahead(self, engine: Engine, cells: Cells, gaps_only: bool, with_variance: bool = True) -> Self:
        member = self
        if not self.solved or (self.lacks_variances and with_variance):
            member = replace(self, solved="", lacks_variances=not with_variance)
        elif gaps_only or not self.skips_windows:
            return self
        piece = partial(member._piece_if_needed if gaps_only else member._piece, cells)
        return replace(member, solved=store_pieces(engine, self.windows, piece))


def kept_part(windows: Windows, solve: Callable[[Box], Sequence[np.ndarray]], number: int) -> np.ndarray:
    seen = windows.seen(number)
    return np.stack([part[within(windows.kept(number), seen)] for part in solve(seen)])


def store_pieces(engine: Engine, windows: Windows, piece: Callable[[int], np.ndarray]) -> str:
    """Put a piece for each window into the scratch data, and return their name."""
    name = engine.journal.fresh_name("windows")
    engine.store("Solving windows", name, _record, None, len(windows), piece)
    return name


def _record(piece: Callable[[int], np.ndarray], _: None, number: int) -> tuple[Parts, None]:
    return {WHOLE: piece(number)}, None


def faded(windows: Windows, piece: Callable[[int], np.ndarray], query: Query, layers: int = 2) -> np.ndarray:
    """Each layer of the windows' pieces at the query's cells, as a row."""
    out = np.zeros((layers, *query.shape), np.float32)

    def kept(number: int) -> np.ndarray:
        found = piece(number)
        shape = box_shape(windows.kept(number))
        if found.size != layers * prod(shape):
            raise InputError("The model is damaged: its windows do not have the size that it states. Fit it again.")
        return found.reshape(layers, *shape)

    if query.size and query.crossed:
        for number, shares in windows.crossing(query.indices):
            weight = reduce(np.multiply.outer, [share.weight for share in shares])
            target = (_LAYERS, *crossing([share.at for share in shares]))
            source = (_LAYERS, *crossing([share.local for share in shares]))
            out[target] += kept(number)[source] * weight
    elif query.size:
        for number, at, local, weight in windows.listing(query.indices):
            out[:, at] += kept(number)[(_LAYERS, *local)] * weight
    return out.reshape(layers, -1)


def refit_windowed(training: Training, members: Sequence[Windowed]) -> list[Any]:
    """They keep what they have learned. For the last fit, their windows are solved and stored."""
    if training.fold:
        return [replace(member, fold=training.fold) for member in members]
    return [member.transferred(training.engine, training.cells, training.cells) for member in members]
