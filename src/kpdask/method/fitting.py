"""Fit terms of the default method, on as many rows as each needs, and judge them on held-out cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf, prod

from kpdask.engine.cells import VALUES, Cells
from kpdask.engine.core import Engine
from kpdask.engine.iteration import Job, iterate
from kpdask.geometry.configuration import Configuration, format_shape
from kpdask.geometry.panels import RowSet, sample_rows
from kpdask.kernels.records import Layout
from kpdask.method.ensemble import Member, add_terms
from kpdask.method.passes import store_rows
from kpdask.method.settings import Settings
from kpdask.method.terms import Estimate, Term
from kpdask.method.validation import HeldOut, predict_held_out
from kpdask.method.variational import Phase, Variational

VALIDATION_FOLD = 1

# Above this many cells the output pass, not the search, sets the time, so each member must earn more.
_LARGE = 8_000_000
# Overlapping blocks add little once each cell is in this many.
_MOST_REPEATS = 6
# With fewer, a fit can learn one pattern for each offset, and seem better than it is with more.
_FEWEST_TRAINING_SHIFTS = 16


@dataclass(frozen=True)
class Sample:
    """How much data a fit sees: `cells` in at most `rows` rows, or more if its columns need `per_column` each."""

    cells: float
    rows: float
    per_column: float


QUICK = Sample(100_000, 6_000, 60)
THOROUGH = Sample(500_000, 16_000, 300)
WIDE = Sample(500_000, 16_000, 2_500)
LARGEST = Sample(500_000, 16_000, 20_000)
EVERYTHING = Sample(inf, inf, inf)


@dataclass(frozen=True)
class Recipe:
    configuration: Configuration
    shifts: int
    phases: tuple[Phase, ...]
    sample: Sample
    start: Term | None = None
    column: str = VALUES

    @classmethod
    def continuing(cls, term: Term, *phases: Phase, sample: Sample | None = None) -> "Recipe":
        sample = sample or (THOROUGH if term.shifts > 1 else LARGEST)
        return cls(term.configuration, term.shifts, phases, sample, term, term.column)

    @property
    def footprint(self) -> int:
        rank = max([phase.rank for phase in self.phases] + [self.start.factors.rank if self.start else 0])
        return 8 * self.configuration.columns * Layout(rank).width


@dataclass(frozen=True)
class Judged:
    """A member that was fitted without the held-out cells, and what it predicts for them."""

    member: Member
    estimate: Estimate
    error: float


def describe(terms: Sequence[Term]) -> str:
    return " + ".join(format_shape(t.configuration.block) + " shifted" * (t.shifts > 1) for t in terms)


@dataclass(frozen=True)
class Fitter:
    engine: Engine
    cells: Cells
    settings: Settings
    held: HeldOut
    fold: int

    @property
    def is_large(self) -> bool:
        return prod(self.cells.staged.shape) > _LARGE

    @property
    def shifts(self) -> int:
        return 8 if self.is_large else 32

    def fit(self, recipes: Sequence[Recipe]) -> list[Term]:
        solved = iterate(self.engine, "Fitting", [self._job(recipe) for recipe in recipes])
        return [
            Term(
                r.configuration,
                solver.factors,
                r.shifts,
                r.column,
                self.fold,
                None,
                solver.changes,
                solver.stopped,
            )
            for r, (solver,) in zip(recipes, solved, strict=True)
        ]

    def judge(self, members: Sequence[Sequence[Term]]) -> list[Judged]:
        """Terms that are not stored yet are stored near the held-out cells only, and only for this."""
        terms = [term for member in members for term in member]

        def predict() -> list[Estimate]:
            ready = store_rows(self.engine, self.cells, terms, self.held.windows)
            return predict_held_out(self.engine, self.cells, self.held, ready)

        estimates = iter(self.engine.journal.step(predict))
        judged = []
        for member in members:
            total = add_terms([next(estimates) for _ in member])
            judged.append(Judged(Member(tuple(member)), total, self.held.error(total.mean)))
        return judged

    def rows_for(self, configuration: Configuration, shifts: int, sample: Sample) -> list[RowSet]:
        staged = self.cells.staged
        # Every offset that will predict must train, or a period in the data could hide from the fit.
        copies = configuration.shifted(max(shifts, _FEWEST_TRAINING_SHIFTS) if shifts > 1 else 1)
        occupied = min(staged.observed, configuration.rows * (1 - staged.masked / prod(staged.shape)))
        share = min(sample.cells / staged.observed, sample.rows / occupied)
        share = max(share, sample.per_column * configuration.columns / staged.observed)
        share = min(share, _MOST_REPEATS) / len(copies)
        return [sample_rows(c, share, self.settings.random(*c.block, *c.offset), len(copies)) for c in copies]

    def is_sampled(self, configuration: Configuration, sample: Sample) -> bool:
        return self.rows_for(configuration, 1, sample)[0].picks is not None

    def _job(self, recipe: Recipe) -> Job:
        configuration, settings = recipe.configuration, self.settings
        rows = self.rows_for(configuration, recipe.shifts, recipe.sample)
        repeats = max(1.0, sum(prod(part.shape) / part.configuration.rows for part in rows))
        highest = min(configuration.columns, sum(prod(part.shape) for part in rows))
        highest = min(highest, self.engine.budget.highest_rank(configuration.columns))
        phases = tuple(replace(p, rank=p.rank and min(settings.rank or p.rank, highest)) for p in recipe.phases)
        changes = recipe.start.changes if recipe.start else ()
        solver = Variational(phases, self.fold, settings.seed, repeats, settings.rank is not None, changes=changes)
        solver = (
            solver.from_factors(recipe.start.factors) if recipe.start else solver.from_spectrum(configuration.columns)
        )
        return Job(self.cells.using(recipe.column), rows, [solver])
