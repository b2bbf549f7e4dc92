"""A whole kind of member, in one file: each cell is a multiple of its mirror image along the last axis."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kpdask.geometry.panels import Picks
from kpdask.method.model.member import Estimate, Member, Saved
from kpdask.method.model.training import MemberKind, Proposal


def everything(cells) -> Picks:
    return tuple(np.arange(length) for length in cells.staged.shape)


@dataclass(frozen=True)
class Mirror(Member):
    kind: ClassVar[str] = "mirror"

    slope: float
    variance: float
    fold: int = 0

    @property
    def label(self):
        return "the mirror image"

    @property
    def needs_cells(self):
        return True

    def estimate(self, cells, query):
        # A toy may read the whole array. A real member reads only what lies near the query.
        image = cells.dense(everything(cells), self.fold)[..., ::-1][query.spread].ravel()
        seen = ~np.isnan(image)
        variance = np.where(seen, self.variance, 1).astype(np.float32)
        return Estimate(self.slope * np.nan_to_num(image), variance, seen.astype(np.uint8))

    def misfit(self, shape):
        return ""

    def save(self, names, cells):
        return Saved({"slope": self.slope, "variance": self.variance}, {}, {})

    @classmethod
    def load(cls, record, arrays, shape):
        return cls(float(record["slope"]), float(record["variance"]))


def learn(cells, _, fold):
    values = cells.dense(everything(cells), fold)
    image = values[..., ::-1]
    both = ~np.isnan(values + image)
    slope = values[both] @ image[both] / (image[both] @ image[both])
    return Mirror(float(slope), float(np.var(values[both] - slope * image[both])), fold)


def refit(training, members):
    return training.engine.each("Fitting", learn, None, [training.fold], training.cells)


def fit(training):
    return Proposal(training.judged(refit(training, [])))


MIRROR = MemberKind(Mirror, fit, refit)
