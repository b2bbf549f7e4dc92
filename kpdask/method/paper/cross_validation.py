"""Section 5.2: choose the number of terms, and the rank, by cross-validation."""

from dataclasses import dataclass, replace
from functools import partial

from kpdask.basics import format_shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.engine.solvers import iterate
from kpdask.geometry.configuration import Configuration
from kpdask.kernels.folds import FoldRule
from kpdask.method.members.kronecker.passes import store_rows
from kpdask.method.members.kronecker.term import Term
from kpdask.method.model.ensemble import Ensemble, calibrated
from kpdask.method.model.member import Estimate
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.training import Trial
from kpdask.method.model.validation import HeldOut, hold_out, joined, predict_held_out
from kpdask.method.outcome import Outcome, Verdict
from kpdask.method.paper.aggregate import Aggregate, given_weights
from kpdask.method.paper.algorithm1 import LeastSquares, fitting_group
from kpdask.method.settings import Settings

# A later trial must beat the best by this share of its error and by this much more, so that rounding never decides.
_LEAST_MARGIN = 1e-6
_EXACT = 1e-12


@dataclass(frozen=True)
class _Best:
    error: float
    rank: int
    ensemble: Ensemble


def cross_validate(
    engine: Engine, cells: Cells, settings: Settings, ranked: list[Configuration], terms: int | None
) -> tuple[Outcome, int]:
    """Raise the rank for as long as the best CV-MSE over the number of terms falls."""
    effort = settings.work.paper
    staged = cells.staged
    folds = settings.folds or effort.folds
    used = folds if settings.folds or staged.observed <= effort.all_folds_up_to else 1
    log.info("Cross-validating on %d of %d folds", used, folds)
    rule = FoldRule(staged.shape, folds, ((1,) * len(staged.shape),), (1.0,), settings.seed)
    held = hold_out(engine, cells, settings, rule, used)
    ranked = ranked[: terms or len(ranked)]
    variance = (staged.deviation / cells.scale) ** 2
    base = Aggregate(
        weights=given_weights(settings, len(ranked)), fallback=staged.mean / cells.scale, fallback_variance=variance
    )
    highest = min(engine.budget.highest_rank(c.columns) for c in ranked)
    # A fit to a sample has variance that averaging removes, but that the final fit will not have.
    sampled = fitting_group(cells, settings, ranked[0], 1, (), 0, 0).rows[0].picks is not None
    margin = 1 / effort.cells_per_parameter if sampled else _LEAST_MARGIN
    trials: list[Trial] = []
    best: _Best | None = None
    ranks = [settings.rank] if settings.rank else [rank for rank in effort.ranks if rank <= highest]
    for rank in ranks:
        sizes = [used * LeastSquares.from_svd(c.columns, rank, 0, 0, 0, 0).footprint for c in ranked]
        estimates = engine.in_batches(partial(_predict_folds, engine, cells, settings, held, used, rank), ranked, sizes)
        for leading in range(1, len(ranked) + 1):
            ensemble = replace(base, leading=leading)
            combined = ensemble.combine(estimates)
            error = held.error(combined.mean)
            trials.append(Trial("cross-validation", format_shape(ranked[leading - 1].block), rank, leading, error))
            if terms and leading != terms:
                continue
            if best is None or error < best.error * (1 - margin) - _EXACT:
                best = _Best(error, rank, calibrated(ensemble, held.values, combined))
        assert best is not None
        if best.rank < rank:
            break
    assert best is not None
    verdict = Verdict(len(held), cells.scale * best.error**0.5, cells.scale * held.error(base.fallback) ** 0.5)
    preparation = Preparation.plain(0.0, cells.scale, staged.mean)
    return Outcome(best.ensemble, preparation, verdict, trials=trials), best.rank


def _predict_folds(
    engine: Engine, cells: Cells, settings: Settings, held: HeldOut, folds: int, rank: int, batch: list[Configuration]
) -> list[Estimate]:
    """For each configuration, its estimate at every held-out cell from the fit that left that cell out."""
    rough = settings.work.paper.rough_tolerance, settings.work.paper.rough_sweeps
    groups = [fitting_group(cells, settings, c, rank, range(1, folds + 1), *rough) for c in batch]
    solved = zip(batch, iterate(engine, "Cross-validating", groups), strict=True)
    terms = [Term(c, solver.factors, fold=solver.fold) for c, solvers in solved for solver in solvers]
    terms = store_rows(engine, cells, terms, held.windows)
    estimates = predict_held_out(engine, cells, held, terms, [term.fold for term in terms])
    return joined([estimates[fold::folds] for fold in range(folds)])
