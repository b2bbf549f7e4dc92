"""Fit terms of the default method, on as many rows as each needs, and judge them on held-out cells."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import inf, prod
from typing import Any

from kpdask.engine.cells import VALUES
from kpdask.engine.solvers import SolverGroup, iterate
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import RowSet, sample_rows
from kpdask.kernels import streams
from kpdask.kernels.records import Layout
from kpdask.method.effort import Phase, RowSample
from kpdask.method.members.kronecker.passes import store_rows
from kpdask.method.members.kronecker.sums import KroneckerSum, add_terms
from kpdask.method.members.kronecker.term import Term
from kpdask.method.members.kronecker.variational import Variational
from kpdask.method.model.member import Estimate
from kpdask.method.model.selection import choose_members
from kpdask.method.model.training import Candidate, Training
from kpdask.method.model.validation import predict_held_out

BEHIND = 1.3
"""The lag of quick fits at which a thorough one will hardly lead the blend."""
FAR_BEHIND = 1.7
"""That at which it will hardly add to it."""
# A quick fit that is not among so many members of a blend adds nothing to it.
_TRIAL_MEMBERS = 3
# A rival may be exact.
_LEAST_ERROR = 1e-12


@dataclass(frozen=True)
class Request:
    """One term to fit."""

    configuration: Configuration
    shifts: int
    phases: tuple[Phase, ...]
    sample: RowSample
    start: Term | None = None
    column: str = VALUES

    @property
    def footprint(self) -> int:
        rank = max([phase.rank for phase in self.phases] + [self.start.factors.rank if self.start else 0])
        return 8 * self.configuration.columns * Layout(rank).width


@dataclass(frozen=True)
class Fitter(Training):
    @property
    def dwarfs_thorough_fits(self) -> bool:
        return self.dwarfs(int(self.effort.thorough.cells))

    def lag_of(self, fits: Iterable[Any]) -> float:
        """The least error of some fits, over that of the best member of another kind."""
        to_beat = min((rival.error for rival in self.rivals), default=inf)
        return min(fit.error for fit in fits) / (to_beat + _LEAST_ERROR)

    def are_hopeless(self, fits: Sequence[Any]) -> bool:
        """Whether time counts, and some quick fits neither come near the other kinds nor add to them."""
        if not (fits and self.effort.member_gain and self.lag_of(fits) > self.effort.hopeless_lag):
            return False
        estimates = [each.estimate for each in (*self.rivals, *fits)]
        chosen = choose_members(self.held.values, estimates, _TRIAL_MEMBERS, self.effort.member_gain)
        return max(chosen) < len(self.rivals)

    def continuing(self, term: Term, *phases: Phase, sample: RowSample | None = None) -> Request:
        sample = sample or (self.effort.thorough if term.shifts > 1 else self.effort.largest)
        return Request(term.configuration, term.shifts, phases, sample, term, term.column)

    def fit(self, requests: Sequence[Request]) -> list[Term]:
        solved = iterate(self.engine, "Fitting", [self._group(request) for request in requests])
        return [
            Term(r.configuration, solver.factors, r.shifts, r.column, self.fold, None, solver.changes, solver.stopped)
            for r, (solver,) in zip(requests, solved, strict=True)
        ]

    def judge(self, members: Sequence[Sequence[Term]]) -> list[Candidate[KroneckerSum]]:
        """Terms that are not stored yet are stored near the held-out cells only, and only for this."""
        terms = [term for member in members for term in member]

        def predict() -> list[Estimate]:
            ready = store_rows(self.engine, self.cells, terms, self.held.windows)
            along = [_local_axis(term) for term in ready]
            return predict_held_out(self.engine, self.cells, self.held, ready, [self.fold] * len(ready), along)

        estimates = iter(self.engine.journal.step(predict))
        judged = []
        for member in members:
            total = add_terms([next(estimates) for _ in member])
            judged.append(Candidate(KroneckerSum(tuple(member)), total, self.held.error(total.mean)))
        return judged

    def rows_for(self, configuration: Configuration, shifts: int, sample: RowSample) -> list[RowSet]:
        staged = self.cells.staged
        # Every offset that will predict must train, or a period in the data could hide from the fit.
        copies = configuration.shifted(max(shifts, self.effort.fewest_training_shifts) if shifts > 1 else 1)
        occupied = min(staged.observed, configuration.rows * (1 - staged.masked / prod(staged.shape)))
        share = min(sample.cells / staged.observed, sample.rows / occupied)
        share = max(share, sample.per_column * configuration.columns / staged.observed)
        share = min(share, self.effort.most_repeats) / len(copies)
        return [
            sample_rows(c, share, self.settings.random(streams.training_rows(c.block, c.offset)), len(copies))
            for c in copies
        ]

    def is_sampled(self, configuration: Configuration, sample: RowSample) -> bool:
        return self.rows_for(configuration, 1, sample)[0].picks is not None

    def _group(self, request: Request) -> SolverGroup:
        settings = self.settings
        columns = request.configuration.columns
        rows = self.rows_for(request.configuration, request.shifts, request.sample)
        repeats = max(1.0, sum(prod(part.shape) / part.configuration.rows for part in rows))
        highest = min(columns, sum(prod(part.shape) for part in rows), self.engine.budget.highest_rank(columns))
        phases = tuple(
            replace(phase, rank=min(settings.rank or phase.rank, highest)) if phase.rank else phase
            for phase in request.phases
        )
        solver = Variational(phases, self.fold, settings.seed, repeats, fixed_rank=settings.rank is not None)
        if request.start is None:
            solver = solver.from_spectrum(columns)
        else:
            solver = replace(solver, changes=request.start.changes)
            solver = solver.from_factors(request.start.factors.with_covariances())
        return SolverGroup(self.cells.using(request.column), rows, [solver])


def _local_axis(term: Term) -> tuple[int, ...]:
    """The first along which a shifted term reads only the cells nearby. Such a term is the slowest to validate."""
    if term.shifts == 1:
        return ()
    sides = zip(term.configuration.block, term.configuration.shape, strict=True)
    return tuple(axis for axis, (side, length) in enumerate(sides) if side < length)[:1]
