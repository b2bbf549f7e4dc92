"""Fold time by each likely period, and search the blocks that only the folded array has."""

from dataclasses import replace
from functools import partial

import numpy as np

from kpdask.engine.folding import Folding
from kpdask.geometry.candidates import folded_blocks
from kpdask.method.members.kronecker.finalists import perfected, promising
from kpdask.method.members.kronecker.fitter import FAR_BEHIND, Fitter
from kpdask.method.members.kronecker.folded import FoldedSum
from kpdask.method.members.kronecker.screening import Screened, cells_per_starting_block, screen_blocks
from kpdask.method.members.kronecker.search import KRONECKER
from kpdask.method.model.training import Candidate, MemberKind, Proposal, Training, Trial


def folded(training: Training, folding: Folding) -> Fitter:
    held = training.held
    windows = tuple(map(np.unique, folding.indices(held.windows)))
    held = replace(held, windows=windows, indices=folding.indices(held.indices))
    return Fitter(**vars(replace(training, cells=folding.view(training.cells), held=held)))


def screen_folded(training: Training) -> tuple[Folding, list[Screened]] | None:
    """The quick fits under the period that does best."""
    step, axis, found = training.engine.journal.step, training.axes.time, []
    for period in () if axis is None else training.cycles[: training.effort.most_foldings]:
        fitter = folded(training, folding := Folding(axis or 0, period))
        blocks = list(folded_blocks(fitter.cells.staged.shape, folding.axis, cells_per_starting_block(fitter)))
        if screened := step(partial(screen_blocks, fitter, blocks, folding.axis)):
            found.append((folding, screened))
    return min(found, key=lambda each: min(entry.error for entry in each[1]), default=None)


def _fit(training: Training) -> Proposal:
    if (found := screen_folded(training)) is None:
        return Proposal([])
    (folding, screened), fitter = found, folded(training, found[0])
    entries = (
        [] if fitter.lag_of(screened) > FAR_BEHIND or fitter.are_hopeless(screened) else promising(fitter, screened)
    )
    pool = training.engine.journal.step(partial(perfected, fitter, entries))
    return Proposal(
        [Candidate(FoldedSum(folding, entry.member), entry.estimate, entry.error) for entry in pool],
        [Trial("screening", f"{e.label}, folded by {folding.period}", e.rank, 1, e.error) for e in screened],
    )


def _refit(training: Training, members: list[FoldedSum]) -> list[FoldedSum]:
    folding = members[0].folding
    sums = KRONECKER.refit(folded(training, folding), [member.inner for member in members])
    return [FoldedSum(folding, each) for each in sums]


FOLDED = MemberKind(FoldedSum, _fit, _refit)
