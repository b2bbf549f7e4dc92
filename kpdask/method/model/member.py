"""What every kind of member of a model can do."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from math import prod
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.panels import Picks


class Query(NamedTuple):
    """The cells at which an estimate is wanted."""

    indices: Picks
    crossed: bool = False
    """Whether the cells are the Cartesian product of the indices, and not a list."""
    with_variance: bool = True
    gaps_only: bool = False
    """Whether any value will do at the observed cells."""
    with_mean: bool = True
    """Without it any mean will do."""

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def shape(self) -> Shape:
        if self.crossed:
            return tuple(map(len, self.indices))
        return (len(self.indices[0]),)

    @property
    def spread(self) -> Picks:
        """The indices, shaped so that they broadcast against each other."""
        return np.ix_(*self.indices) if self.crossed else self.indices

    def along(self, axis: int) -> np.ndarray:
        """Each cell's index on one axis."""
        return np.broadcast_to(self.spread[axis], self.shape).ravel()


class Estimate(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    """Empty unless it was asked for."""
    seen: np.ndarray
    """Non-zero where the estimate rests on observed cells. A term sets the bits ROW_SEEN and COLUMN_SEEN."""


class Estimator(Protocol):
    """A member, or a part of one that is validated alone."""

    def estimate(self, cells: Cells, query: Query) -> Estimate: ...


class FactorNoise(Protocol):
    """Draws of the errors in a member's own factors, in deviations of its noise."""

    def drawn(self, cells: Cells, query: Query, key: int, origin: Shape) -> Estimate:
        """One draw, and the variance of all. `origin` is added to the cells' indices to find their noise."""
        ...


class Saved(NamedTuple):
    """A member as the result store holds it."""

    record: dict[str, Any]
    """For JSON."""
    arrays: dict[str, np.ndarray]
    pieces: dict[str, tuple[str, int]]
    """For each ragged array in the store, its name on the shelf and its number of pieces."""


class Member(ABC):
    """A frozen dataclass of numbers, arrays and tuples, which is all that checkpoints and workers can load."""

    kind: ClassVar[str]
    """Its name in the result store."""

    @property
    @abstractmethod
    def label(self) -> str:
        """A few words for the user."""

    @property
    @abstractmethod
    def needs_cells(self) -> bool:
        """Whether `estimate` reads the observed cells, which must then be saved with it."""

    @abstractmethod
    def estimate(self, cells: Cells, query: Query) -> Estimate:
        """Flat arrays, in the units of `cells`."""

    @abstractmethod
    def misfit(self, shape: Shape) -> str:
        """Why it cannot describe new data of this shape, or nothing if it can."""

    def freed_along(self, axis: int) -> Self:
        """The same member, in a form that knows no single index on this axis, if it has one."""
        return self

    def cycle_along(self, axis: int) -> int:
        """It knows the places within a cycle of so many indices, so other data should begin where one does."""
        return 1

    def transferred(self, engine: Engine, old: Cells, new: Cells) -> Self:
        """The member that describes `new` with what was learned from `old`."""
        return self

    def solved_ahead(self, engine: Engine, cells: Cells, gaps_only: bool, with_variance: bool = True) -> Self:
        """With whatever is cheaper to solve once, into the scratch data, than for each chunk of a result."""
        return self

    def factor_noise(self, cells: Cells) -> tuple[FactorNoise, ...]:
        """For errors that gaps far apart share, and that are too small to be learned from held-out cells."""
        return ()

    @abstractmethod
    def save(self, names: Iterator[str], cells: Cells) -> Saved:
        """`names` gives prefixes for arrays and pieces that no other member has."""

    @classmethod
    @abstractmethod
    def load(cls, record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shape: Shape) -> Self:
        """Raises KeyError, TypeError or ValueError for what `save` cannot have written."""


def whole_numbers(record: Any, name: str, low: float, high: float = np.inf) -> Any:
    """A saved number, or a tuple from a list of them, that must be whole and within bounds."""
    value = record[name]
    is_list = type(value) is list
    numbers = value if is_list else [value]
    if not all(type(number) is int and low <= number <= high for number in numbers):
        raise ValueError(f"{name} cannot be {value!r}")
    return tuple(value) if is_list else value


def saved_axis(record: Any, name: str, shape: Shape) -> Any:
    """A saved axis of an array of this shape, a tuple of them, or None."""
    if record[name] is None:
        return None
    return whole_numbers(record, name, 0, len(shape) - 1)
