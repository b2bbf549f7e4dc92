"""Fold time by each likely period, and search the blocks that only the folded array has."""

from dataclasses import replace
from functools import partial

import numpy as np

from kpdask.engine.folding import Folding
from kpdask.geometry.candidates import folded_blocks
from kpdask.method.members.kronecker.finalists import perfected, promising
from kpdask.method.members.kronecker.fitter import FAR_BEHIND, Fitter
from kpdask.method.members.kronecker.folded import FoldedSum
from kpdask.method.members.kronecker.refitting import refit_sums
from kpdask.method.members.kronecker.screening import Screened, cells_per_starting_block, screen_blocks
from kpdask.method.model.training import Candidate, MemberKind, Proposal, Training, Trial


def folded(training: Training, folding: Folding) -> Fitter:
    held = training.held
    windows = tuple(map(np.unique, folding.indices(held.windows)))
    held = replace(held, windows=windows, indices=folding.indices(held.indices))
    return Fitter(**vars(replace(training, cells=folding.view(training.cells), held=held)))


def screen_folded(training: Training) -> tuple[Folding, list[Screened]] | None:
    """The quick fits under the period that does best."""
    axis = training.axes.time
    if axis is None or training.axes.mirror:
        return None
    found = []
    for period in training.cycles[: training.effort.most_foldings]:
        folding = Folding(axis, period)
        fitter = folded(training, folding)
        blocks = list(folded_blocks(fitter.cells.staged.shape, axis, cells_per_starting_block(fitter)))
        screened = training.engine.journal.step(partial(screen_blocks, fitter, blocks, axis))
        if screened:
            found.append((folding, screened))
    return min(found, key=lambda each: min(entry.error for entry in each[1]), default=None)


def _fit(training: Training) -> Proposal:
    found = screen_folded(training)
    if found is None:
        return Proposal([])
    folding, screened = found
    fitter = folded(training, folding)
    is_behind = fitter.lag_of(screened) > FAR_BEHIND or fitter.are_hopeless(screened)
    entries = [] if is_behind else promising(fitter, screened)
    pool = training.engine.journal.step(partial(perfected, fitter, entries))
    return Proposal(
        [Candidate(FoldedSum(folding, entry.member), entry.estimate, entry.error) for entry in pool],
        [Trial("screening", f"{e.label}, folded by {folding.period}", e.rank, 1, e.error) for e in screened],
    )


def _refit(training: Training, members: list[FoldedSum]) -> list[FoldedSum]:
    folding = members[0].folding
    sums = refit_sums(folded(training, folding), [member.inner for member in members])
    return [FoldedSum(folding, each) for each in sums]


FOLDED = MemberKind(FoldedSum, _fit, _refit)
