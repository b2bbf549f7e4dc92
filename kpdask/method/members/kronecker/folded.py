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
        axis, view, indices = self.folding.axis, self.folding.view(cells), list(self.folding.indices(query.indices))
        if not query.crossed:
            return self.inner.estimate(view, query._replace(indices=tuple(indices)))
        indices[axis], periods = np.unique(indices[axis], return_inverse=True)
        indices[axis + 1], phases = np.unique(indices[axis + 1], return_inverse=True)
        asked = query._replace(indices=tuple(indices))
        wanted: tuple[Any, ...] = (*[slice(None)] * axis, periods, phases)
        parts = self.inner.estimate(view, asked)
        return Estimate(*(part.reshape(asked.shape)[wanted].ravel() if len(part) else part for part in parts))

    def misfit(self, shape: Shape) -> str:
        return self.inner.misfit(self.folding.shape(shape))

    def transferred(self, engine: Engine, old: Cells, new: Cells) -> Self:
        return replace(self, inner=self.inner.transferred(engine, self.folding.view(old), self.folding.view(new)))

    def save(self, names: Iterator[str], cells: Cells) -> Saved:
        saved = self.inner.save(names, cells)
        return saved._replace(record=saved.record | self.folding._asdict())

    @classmethod
    def load(cls, record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shape: Shape) -> Self:
        axis = whole_numbers(record, "axis", 0, len(shape) - 1)
        folding = Folding(axis, whole_numbers(record, "period", 2, 2**20))
        return cls(folding, KroneckerSum.load(record, arrays, folding.shape(shape)))
