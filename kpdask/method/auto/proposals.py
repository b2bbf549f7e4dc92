"""What the default method asks of every kind of member: to propose candidates, and to refit those that were chosen."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from kpdask.engine.progress import log
from kpdask.method.members.kinds import MEMBER_KINDS, ROW_KINDS
from kpdask.method.members.kronecker.search import KRONECKER
from kpdask.method.model.blend import Blend
from kpdask.method.model.member import Member
from kpdask.method.model.training import MemberKind, Proposal, Training
from kpdask.method.settings import Settings


def propose(training: Training) -> Proposal:
    """The proposals of all kinds, as one. Each kind has the candidates before it as its rivals."""
    pooled = Proposal([])
    for kind in _kinds_to_try(training.settings):
        with_rivals = replace(training, rivals=tuple(pooled.members))
        proposal = training.engine.journal.step(partial(kind.fit, with_rivals))
        kept = [candidate for candidate in pooled.members if candidate.member.kind != proposal.supersedes]
        pooled = replace(pooled, members=kept + proposal.members)
        pooled.trials.extend(proposal.trials)
        pooled.selection.extend(proposal.selection)
        pooled = replace(pooled, residual=proposal.residual or pooled.residual)
    return pooled


def _kinds_to_try(settings: Settings) -> Sequence[MemberKind]:
    """Whoever names the blocks, the rank or the terms asks for Kronecker products alone."""
    if settings.names_terms:
        return [KRONECKER]
    if settings.has_unordered_rows:
        return ROW_KINDS
    return MEMBER_KINDS


def refit(training: Training, ensemble: Blend) -> Blend:
    """With its members fitted to all observed cells."""
    log.info("Fitting to all observed cells: %s", "; ".join(member.label for member in ensemble.members))
    on_all_cells = replace(training, fold=0)
    engine = training.engine
    members = engine.journal.step(partial(refit_members, on_all_cells, ensemble.members))
    if not ensemble.has_one_voice:
        # Its variance needs the members' means too. A lone member waits until it is known what the result needs.
        members = tuple(member.solved_ahead(engine, training.cells, gaps_only=True) for member in members)
    return replace(ensemble, members=members)


def refit_members(training: Training, members: Sequence[Member]) -> tuple[Member, ...]:
    """Each kind refits its own together. They come back in the order given."""
    refitted = {}
    for kind in MEMBER_KINDS:
        of_kind = [member for member in members if type(member) is kind.member]
        if of_kind:
            refitted[kind.member] = iter(kind.refit(training, of_kind))
    return tuple(next(refitted[type(member)]) for member in members)
