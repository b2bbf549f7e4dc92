"""Kronecker terms with time folded by a period, so that a block can hold the same hours of many days."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.folding import Folding
from kpdask.method.members.kronecker.sums import KroneckerSum
from kpdask.method.model.member import Estimate, Member, Query, Saved, whole_numbers

# No fit folds by more, so a store that does is damaged.
_LONGEST_PERIOD = 2**20


@dataclass(frozen=True)
class FoldedSum(Member):
    kind: ClassVar[str] = "folded"

    folding: Folding
    inner: KroneckerSum

    @property
    def label(self) -> str:
        return f"block {self.inner.label}, with time folded by {self.folding.period}"

    @property
    def needs_cells(self) -> bool:
        return self.inner.needs_cells

    def estimate(self, cells: Cells, query: Query) -> Estimate:
        axis = self.folding.axis
        view = self.folding.view(cells)
        indices = list(self.folding.indices(query.indices))
        if not query.crossed:
            return self.inner.estimate(view, query._replace(indices=tuple(indices)))
        # The folded array is asked for every phase of every period that is met, and the wanted cells are picked out.
        indices[axis], periods = np.unique(indices[axis], return_inverse=True)
        indices[axis + 1], phases = np.unique(indices[axis + 1], return_inverse=True)
        asked = query._replace(indices=tuple(indices))
        wanted: tuple[Any, ...] = (*[slice(None)] * axis, periods, phases)
        mean, variance, seen = self.inner.estimate(view, asked)

        def picked_out(part: np.ndarray) -> np.ndarray:
            return part.reshape(asked.shape)[wanted].ravel() if len(part) else part

        return Estimate(picked_out(mean), picked_out(variance), picked_out(seen))

    def misfit(self, shape: Shape) -> str:
        return self.inner.misfit(self.folding.shape(shape))

    def cycle_along(self, axis: int) -> int:
        if axis == self.folding.axis:
            return self.folding.period * self.inner.cycle_along(axis)
        return self.inner.cycle_along(axis + 1 if axis > self.folding.axis else axis)

    def transferred(self, engine: Engine, old: Cells, new: Cells) -> Self:
        return replace(self, inner=self.inner.transferred(engine, self.folding.view(old), self.folding.view(new)))

    def save(self, names: Iterator[str], cells: Cells) -> Saved:
        saved = self.inner.save(names, cells)
        return saved._replace(record=saved.record | self.folding._asdict())

    @classmethod
    def load(cls, record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shape: Shape) -> Self:
        axis = whole_numbers(record, "axis", 0, len(shape) - 1)
        folding = Folding(axis, whole_numbers(record, "period", 2, _LONGEST_PERIOD))
        return cls(folding, KroneckerSum.load(record, arrays, folding.shape(shape)))
