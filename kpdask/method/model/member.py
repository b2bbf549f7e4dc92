"""What every kind of member of a model can do."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.panels import Picks


class Estimate(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    """Empty unless it was asked for."""
    seen: np.ndarray
    """Non-zero where the estimate rests on observed cells. A term sets the bits ROW_SEEN and COLUMN_SEEN."""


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
    def estimate(self, cells: Cells, indices: Picks, crossed: bool, with_variance: bool) -> Estimate:
        """At the Cartesian product of `indices` if `crossed`, else at the cells that they list. Flat arrays."""

    @abstractmethod
    def misfit(self, shape: Shape) -> str:
        """Why it cannot describe new data of this shape, or nothing if it can."""

    def transferred(self, engine: Engine, old: Cells, new: Cells) -> Self:
        """The member that describes `new` with what was learned from `old`."""
        return self

    @abstractmethod
    def save(self, names: Iterator[str], cells: Cells) -> Saved:
        """`names` gives prefixes for arrays and pieces that no other member has."""

    @classmethod
    @abstractmethod
    def load(cls, record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shape: Shape) -> Self:
        """Raises KeyError, TypeError or ValueError for what `save` cannot have written."""
