"""The paper's method: rank by the criterion, fit by Algorithm 1, and aggregate as cross-validation advises."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.iteration import Job, iterate
from kpdask.engine.progress import log
from kpdask.errors import OptionError
from kpdask.geometry.configuration import Configuration, format_shape
from kpdask.geometry.panels import RowSet, sample_rows
from kpdask.kernels.folds import FoldRule
from kpdask.method.ensemble import Ensemble, Member, calibrated
from kpdask.method.least_squares import CONVERGED, LeastSquares
from kpdask.method.outcome import Outcome, Trial
from kpdask.method.passes import empty_lines, store_rows
from kpdask.method.selection import Scored, candidates_for, criterion_cells, rank_candidates, sample_scores
from kpdask.method.settings import PAPER, SPECTRAL, Settings
from kpdask.method.terms import Estimate, Term
from kpdask.method.validation import HeldOut, hold_out, predict_held_out

_MOST_TERMS = 10
_FOLDS = 10
_RANKS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32)
# Beyond this, one fold alone holds more cells than are ever scored.
_ALL_FOLDS_UP_TO = 4_000_000
_SAMPLE_CELLS, _SAMPLE_CELLS_PER_PARAMETER = 1_000_000, 100
_FOLD_TOLERANCE, _FOLD_SWEEPS = 1e-5, 30
_TOLERANCE, _SWEEPS = 1e-7, 300
_SAMPLED_SWEEPS = 30


def fit_paper(engine: Engine, cells: Cells, settings: Settings) -> Outcome:
    return _Paper(engine, criterion_cells(cells, SPECTRAL), settings).fit()


@dataclass(frozen=True)
class _Paper:
    engine: Engine
    cells: Cells
    settings: Settings

    def fit(self) -> Outcome:
        engine, settings, staged = self.engine, self.settings, self.cells.staged
        candidates = [c for c in candidates_for(staged.shape, settings) if c.short_side >= (settings.rank or 1)]
        terms = settings.terms or len(settings.weights) or None
        if len(candidates) < (terms or 1):
            raise OptionError(
                f"Only {len(candidates)} configurations can take rank {settings.rank or 1}, and {terms or 1} are "
                "needed. Lower --terms, --rank or --min-side."
            )
        top = len(candidates) if settings.blocks else max(_MOST_TERMS, terms or 0)
        selection = engine.journal.step(partial(self._select, candidates, top))
        ranked = [scored.configuration for scored in selection]
        outcome, rank = engine.journal.step(partial(self._cross_validate, ranked, terms))
        leading = outcome.ensemble.leading
        chosen = ranked[:leading] + engine.journal.step(partial(self._fall_through, ranked, candidates, leading, rank))
        fitted, warnings = engine.journal.step(partial(self._fit_all, chosen, rank))
        members = tuple(
            Member((term,), weight) for term, weight in zip(fitted, self._weights(len(fitted)), strict=True)
        )
        return replace(
            outcome,
            ensemble=replace(outcome.ensemble, members=members),
            selection=selection,
            warnings=warnings,
        )

    def _select(self, candidates: list[Configuration], top: int) -> list[Scored]:
        log.info("Ranking %d configurations", len(candidates))
        ranked = rank_candidates(self.engine, self.cells, self.settings, candidates, top)
        if self.settings.blocks and self.settings.weights:
            # The weights were given in the order of the blocks.
            ranked.sort(key=lambda scored: candidates.index(scored.configuration))
        return ranked

    def _weights(self, count: int) -> list[float]:
        return [*self.settings.weights, *[1.0] * count][:count]

    def _cross_validate(self, ranked: list[Configuration], terms: int | None) -> tuple[Outcome, int]:
        """Raise the rank for as long as the best CV-MSE over the number of terms falls."""
        settings, cells, staged = self.settings, self.cells, self.cells.staged
        folds = settings.folds or _FOLDS
        used = folds if settings.folds or staged.observed <= _ALL_FOLDS_UP_TO else 1
        log.info("Cross-validating on %d of %d folds", used, folds)
        rule = FoldRule(staged.shape, folds, ((1,) * len(staged.shape),), (1.0,), settings.seed)
        held = hold_out(self.engine, cells, settings, rule, used)
        ranked = ranked[: terms or len(ranked)]
        members = tuple(Member((), weight) for weight in self._weights(len(ranked)))
        variance = (staged.deviation / cells.scale) ** 2
        base = Ensemble(PAPER, members, 0.0, cells.scale, staged.mean, fallback_variance=variance)
        highest = min(self.engine.budget.highest_rank(c.columns) for c in ranked)
        # A fit to a sample has variance that averaging removes, but that the final fit will not have.
        sampled = self._job(ranked[0], 1, (), 0, 0).rows[0].picks is not None
        margin = 1 / _SAMPLE_CELLS_PER_PARAMETER if sampled else 1e-6
        trials: list[Trial] = []
        best: tuple[float, int, Ensemble] | None = None
        for rank in [settings.rank] if settings.rank else [r for r in _RANKS if r <= highest]:
            sizes = [used * LeastSquares.from_svd(c.columns, rank, 0, 0, 0, 0).footprint for c in ranked]
            estimates = self.engine.in_batches(partial(self._predict_folds, held, used, rank), ranked, sizes)
            for leading in range(1, len(ranked) + 1):
                ensemble = replace(base, leading=leading)
                combined = ensemble.combine(estimates)
                error = held.error(combined.mean)
                trials.append(Trial("cross-validation", format_shape(ranked[leading - 1].block), rank, leading, error))
                if leading == (terms or leading) and (best is None or error < best[0] * (1 - margin) - 1e-12):
                    best = (error, rank, calibrated(ensemble, held.values, combined))
            assert best is not None
            if best[1] < rank:
                break
        assert best is not None
        return Outcome(best[2], [], trials, len(held), best[0], held.error(base.fallback), []), best[1]

    def _predict_folds(self, held: HeldOut, folds: int, rank: int, batch: list[Configuration]) -> list[Estimate]:
        """For each configuration, its estimate at every held-out cell from the fit that left that cell out."""
        jobs = [self._job(c, rank, range(1, folds + 1), _FOLD_TOLERANCE, _FOLD_SWEEPS) for c in batch]
        solved = zip(batch, iterate(self.engine, "Cross-validating", jobs), strict=True)
        terms = [Term(c, solver.factors, fold=solver.fold) for c, solvers in solved for solver in solvers]
        terms = store_rows(self.engine, self.cells, terms, held.windows)
        estimates = predict_held_out(self.engine, self.cells, held, terms)
        by_configuration = (estimates[first : first + folds] for first in range(0, len(terms), folds))
        return [Estimate(*map(np.concatenate, zip(*parts, strict=True))) for parts in by_configuration]

    def _job(self, c: Configuration, rank: int, folds: Sequence[int], tolerance: float, sweeps: int) -> Job:
        """Fits from the SVD start: on all rows, or on a sample where that pins the short side down."""
        wanted = max(_SAMPLE_CELLS, _SAMPLE_CELLS_PER_PARAMETER * rank * c.columns)
        rows = sample_rows(c, wanted / self.cells.staged.observed, self.settings.random(*c.block))
        if rows.picks is not None:
            tolerance, sweeps = _FOLD_TOLERANCE, _FOLD_SWEEPS
        start = partial(LeastSquares.from_svd, c.columns, min(rank, c.short_side))
        return Job(self.cells, [rows], [start(fold, self.settings.seed, tolerance, sweeps) for fold in folds])

    def _fall_through(
        self, ranked: list[Configuration], candidates: list[Configuration], leading: int, rank: int
    ) -> list[Configuration]:
        """The next configurations, as far as the first under which every cell is recoverable."""
        engine, extra = self.engine, []
        if leading == len(candidates):
            return []
        order = list(ranked)
        for number in range(min(len(candidates), leading + 2 * _MOST_TERMS)):
            if number == len(order):
                rest = [c for c in candidates if c not in order]
                cells = criterion_cells(self.cells, self.settings.criterion)
                scores = sample_scores(engine, cells, self.settings, rest, _SAMPLE_CELLS)
                order += [rest[at] for at in np.argsort(-scores, kind="stable")]
            if number >= leading:
                extra.append(order[number])
            if not empty_lines(engine, self.cells, order[number]):
                break
        return extra

    def _fit_all(self, chosen: list[Configuration], rank: int) -> tuple[list[Term], list[str]]:
        log.info("Fitting %d configurations at rank %d", len(chosen), rank)
        jobs = [self._job(c, rank, [0], _TOLERANCE, _SWEEPS) for c in chosen]
        solvers = [solver for (solver,) in iterate(self.engine, "Fitting", jobs)]
        for number, job in enumerate(jobs):
            if job.rows[0].picks is not None:
                solvers[number] = LeastSquares(None, 0, _TOLERANCE, _SAMPLED_SWEEPS, solvers[number].factors)
        jobs = [Job(self.cells, [RowSet(c)], [solver]) for c, solver in zip(chosen, solvers, strict=True)]
        terms, warnings = [], []
        for c, (solver,) in zip(chosen, iterate(self.engine, "Fitting", jobs), strict=True):
            terms.append(Term(c, solver.factors, changes=solver.changes, stopped=solver.stopped))
            name = f"Block {format_shape(c.block)} at rank {solver.factors.rank}"
            if solver.thin_rows:
                warnings.append(
                    f"{name} leaves {solver.thin_rows} factors with too few observed cells, so the paper's method, "
                    "which has no regularisation, may give wild values there. Lower --rank or use --method auto."
                )
            elif solver.stopped != CONVERGED:
                warnings.append(f"{name} had not converged after {len(solver.changes)} sweeps. Try a lower --rank.")
        return store_rows(self.engine, self.cells, terms), warnings
