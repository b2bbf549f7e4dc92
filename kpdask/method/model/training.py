"""What a kind of member is given to learn from, and what it hands back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from math import ceil
from typing import Any, Generic, Self, TypeVar

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.axes import Axes
from kpdask.geometry.candidates import Scored
from kpdask.geometry.panels import Picks
from kpdask.method.effort import Effort
from kpdask.method.model.member import Estimate, Member
from kpdask.method.model.validation import HeldOut, list_held_out, predict_held_out
from kpdask.method.settings import Settings

M = TypeVar("M", bound=Member)

# With this many times a sample's cells, the sample is full whether or not a fold is held out.
_DWARFING_RATIO = 4


Ignored = Sequence[tuple[int, np.ndarray]]
"""Axes, each with the indices at which no one asks for the gaps."""


def drop_ignored(is_gap: np.ndarray, picks: Picks, ignored: Ignored) -> None:
    """`is_gap` covers the Cartesian product of `picks`."""
    for axis, indices in ignored:
        np.moveaxis(is_gap, axis, 0)[np.isin(picks[axis], indices)] = False


@dataclass(frozen=True)
class Trial:
    """A point on the validation curves."""

    stage: str
    label: str
    rank: int
    terms: int
    error: float
    """The mean squared error on held-out cells, in the members' units."""


@dataclass(frozen=True)
class Candidate(Generic[M]):
    """A member that was fitted without the held-out cells, and what it predicts for them."""

    member: M
    estimate: Estimate
    error: float


@dataclass(frozen=True)
class Training:
    engine: Engine
    cells: Cells
    settings: Settings
    axes: Axes
    held: HeldOut
    fold: int
    """The fold to leave out, or 0 to learn from all cells."""
    periods: tuple[tuple[int, ...], ...]
    """For each axis, block sides that the data hint at."""
    seasons: tuple[int, ...]
    """For each axis, the period with which the values clearly repeat, or 0."""
    cycles: tuple[int, ...] = ()
    """The periods by which time might be folded, the likeliest first."""
    rivals: tuple[Candidate[Any], ...] = ()
    """What other kinds have proposed so far."""
    ignored: Ignored = ()

    @property
    def effort(self) -> Effort:
        return self.settings.work

    @property
    def folds_for_holes(self) -> int:
        """How many folds it takes to hold enough holes."""
        wanted = ceil(self.effort.enough_holes / max(1, self.held.largest_holes))
        return min(self.effort.most_folds, self.held.rule.folds, wanted)

    def dwarfs(self, sample_cells: int) -> bool:
        """Whether a fit to a sample of this size has nothing to gain from the held-out cells."""
        return self.cells.staged.observed > _DWARFING_RATIO * sample_cells

    def on_folds(self, folds: int) -> Self:
        """With the cells of the first `folds` as those held out."""
        if folds == 1:
            return self
        return replace(self, held=list_held_out(self.engine, self.cells, self.held.rule, self.held.windows, folds))

    def judged(self, members: Sequence[M], along: Shape = ()) -> list[Candidate[M]]:
        """The members as candidates, each with what it predicts for the held-out cells, which may be cut `along`."""
        count = len(members)
        estimates = predict_held_out(self.engine, self.cells, self.held, members, [self.fold] * count, [along] * count)
        pairs = zip(members, estimates, strict=True)
        return [Candidate(member, estimate, self.held.error(estimate.mean)) for member, estimate in pairs]


EFFORT = "effort"
MEMORY = "memory"
RANK = "rank"


@dataclass(frozen=True)
class ResidualScore:
    """How much structure a search has left."""

    over_noise: float
    """The best block's score on the residual, over that of noise with the same pattern of gaps."""
    limit: str = ""
    """EFFORT, MEMORY or RANK, if that ended the search while there was more to find."""
    is_of_data: bool = False
    """Whether nothing was found, so that the residual is the data themselves."""


@dataclass(frozen=True)
class Proposal:
    """Candidates for the blend, and the record of the search for them."""

    members: list[Candidate[Any]]
    trials: list[Trial] = field(default_factory=list)
    selection: list[Scored] = field(default_factory=list)
    residual: ResidualScore | None = None
    """Of the search's own fit, if no other does better."""
    supersedes: str = ""
    """The kind of the earlier candidates that these stand in for."""


@dataclass(frozen=True)
class MemberKind:
    """One kind of member, and how it is fitted."""

    member: type[Member]
    fit: Callable[[Training], Proposal]
    """Proposes candidates that have not seen `training.fold`, or none where the kind does not suit the data."""
    refit: Callable[[Training, list[Any]], list[Any]]
    """Fits those of its members that the blend chose again, without `training.fold`, and keeps their order."""
