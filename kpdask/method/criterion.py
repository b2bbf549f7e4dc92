"""Section 3.1: rank configurations by the largest singular value of the rearranged matrix, or its debiased form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from kpdask.basics import Shape, format_shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.solvers import SolverGroup, Sums, iterate
from kpdask.errors import OptionError
from kpdask.geometry.candidates import Scored, block_sides, configurations, default_min_side
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import RowSet, sample_rows, sample_square
from kpdask.kernels import streams
from kpdask.kernels.rows import Rows
from kpdask.method.settings import AUTO, DEBIASED, Settings
from kpdask.method.spectrum import Eigensolver

# Each round of samples is this many times the last, until one would be more than this share of the cells.
_SAMPLE_GROWTH = 8
_LARGEST_SAMPLE_SHARE = 0.25
# A sample's score is rough in any case, so its eigensolver stops early.
_SAMPLE_TOLERANCE = 0.05
_SAMPLE_STEPS = 6
# An estimate below this share of the data's root sum of squares counts as that much, so that ratios stay finite.
_LEAST_ESTIMATE = 1e-9
# A candidate is dropped only if it would still be out with this much added to its score on the first sample.
_MARGIN = 0.15
# An exact score starts from a few rough vectors of a sample, where that sample is a small share of the cells.
_WARM_UP_CELLS_PER_COLUMN = 60
_LARGEST_WARM_UP_SHARE = 0.1
_WARM_UP_VECTORS = 6
_WARM_UP_TOLERANCE = 0.1
_WARM_UP_STEPS = 5


@dataclass(frozen=True)
class _Score:
    """Runs an eigensolver and keeps two numbers of it, so that hundreds of candidates weigh nothing."""

    solver: Eigensolver | None
    value: float = 0.0
    energy: float = 0.0
    fold: int = 0

    @property
    def done(self) -> bool:
        return self.solver is None

    @property
    def footprint(self) -> int:
        return 0 if self.solver is None else self.solver.footprint

    def visit(self, rows: Rows) -> Sums:
        assert self.solver is not None
        return self.solver.visit(rows.without(self.fold))

    def advance(self, sums: Sums) -> "_Score":
        assert self.solver is not None
        solver = self.solver.advance(sums)
        if not solver.done:
            return replace(self, solver=solver)
        assert solver.values is not None and solver.squares is not None
        return _Score(None, max(0.0, float(solver.values[0])), float(solver.squares.sum()))


def candidates_for(shape: Shape, settings: Settings) -> list[Configuration]:
    """The blocks given, or else every configuration whose short side is long enough."""
    if settings.blocks:
        return [Configuration.of(shape, block) for block in settings.blocks]
    sides = [block_sides(n, always_pad=settings.method == AUTO) for n in shape]
    if settings.min_side is not None:
        found = configurations(shape, sides, settings.min_side)
        if found:
            return found
        longest = max(c.short_side for c in configurations(shape, sides, 1))
        raise OptionError(
            f"No configuration of a {format_shape(shape)} array has a short side of {settings.min_side:g}. "
            f"Give --min-side {longest} or less."
        )
    return configurations(shape, sides, default_min_side(shape)) or configurations(shape, sides, 1)


def criterion_cells(cells: Cells, criterion: str) -> Cells:
    """The debiased criterion is taken of the centred data, and the paper's of the data as they are."""
    staged = cells.staged
    if criterion == DEBIASED:
        return replace(cells, centre=staged.mean, scale=staged.deviation or 1.0)
    return replace(cells, centre=0.0, scale=float(np.hypot(staged.mean, staged.deviation)) or 1.0)


def sample_scores(
    engine: Engine,
    cells: Cells,
    settings: Settings,
    candidates: Sequence[Configuration],
    size: float,
    fold: int = 0,
) -> np.ndarray:
    """Scores estimated from about `size` observed cells each, in units of the data's root sum of squares.

    Sampling noise can only add to a largest eigenvalue, so they err on the high side.
    """
    groups = []
    for configuration in candidates:
        rng = settings.random(streams.scoring_sample(int(size), configuration.block))
        rows = sample_square(configuration, size / cells.staged.observed, rng)
        # Leaving columns out shrinks the off-diagonal part, so the diagonal must shrink with it.
        diagonal = 0.0 if settings.criterion == DEBIASED else rows.columns / configuration.columns
        solver = Eigensolver(
            rows.columns, diagonal, settings.seed, tolerance=_SAMPLE_TOLERANCE, most_steps=_SAMPLE_STEPS
        )
        groups.append(SolverGroup(cells, [rows], [_Score(solver, fold=fold)]))
    scores = [score for (score,) in iterate(engine, "Scoring samples", groups)]
    return np.sqrt([score.value / score.energy if score.energy else 0.0 for score in scores])


def exact_scores(engine: Engine, cells: Cells, settings: Settings, candidates: Sequence[Configuration]) -> list[float]:
    """Scores on all the data, in the data's units."""

    def score(batch: Sequence[Configuration]) -> list[float]:
        diagonal = 0.0 if settings.criterion == DEBIASED else 1.0
        solvers = [Eigensolver(c.columns, diagonal, settings.seed) for c in batch]
        warm_ups = {}
        for number, configuration in enumerate(batch):
            cells_wanted = max(settings.work.criterion_cells, _WARM_UP_CELLS_PER_COLUMN * configuration.columns)
            share = cells_wanted / cells.staged.observed
            if share < _LARGEST_WARM_UP_SHARE:
                wanted = min(configuration.columns, _WARM_UP_VECTORS)
                rough = replace(solvers[number], wanted=wanted, tolerance=_WARM_UP_TOLERANCE, most_steps=_WARM_UP_STEPS)
                rows = sample_rows(configuration, share, settings.random(streams.warm_up_rows(configuration.block)))
                warm_ups[number] = SolverGroup(cells, [rows], [rough])
        for number, (rough,) in zip(warm_ups, iterate(engine, "Scoring", list(warm_ups.values())), strict=True):
            solvers[number] = replace(solvers[number], vectors=rough.vectors)
        groups = [SolverGroup(cells, [RowSet(c)], [_Score(solver)]) for c, solver in zip(batch, solvers, strict=True)]
        return [cells.scale * done.value**0.5 for (done,) in iterate(engine, "Scoring", groups)]

    sizes = [Eigensolver(c.columns, 0.0, 0).footprint for c in candidates]
    return engine.in_batches(score, candidates, sizes)


def rank_candidates(
    engine: Engine,
    cells: Cells,
    settings: Settings,
    candidates: Sequence[Configuration],
    top: int,
) -> list[Scored]:
    """The best `top` with their exact scores. The rest are dropped as soon as a sample shows them well behind."""
    cells = criterion_cells(cells, settings.criterion)
    staged = cells.staged
    total = np.hypot(staged.mean - cells.centre, staged.deviation) * staged.observed**0.5
    exact: dict[Configuration, float] = {}
    first_sample = settings.work.criterion_cells
    alive = list(candidates)
    size = first_sample

    def settle(chosen: Sequence[Configuration]) -> None:
        exact.update(zip(chosen, exact_scores(engine, cells, settings, chosen), strict=True))

    def bar() -> float:
        return sorted(exact.values())[-top] if len(exact) >= top else 0.0

    while len(alive) + len(exact) > 2 * top and alive and size <= _LARGEST_SAMPLE_SHARE * staged.observed:
        estimates = dict(zip(alive, total * sample_scores(engine, cells, settings, alive, size), strict=True))
        leaders = [c for c in sorted(alive, key=lambda c: -estimates[c])[:top] if estimates[c] >= bar()]
        settle(leaders)
        # If the samples undersold the leaders, they may have missed as much of the others.
        shortfall = max([1.0, *(exact[c] / max(estimates[c], _LEAST_ESTIMATE * total, 1e-300) for c in leaders)])
        slack = shortfall * (1 + _MARGIN * (first_sample / size) ** 0.5)
        # An empty sample is no evidence.
        alive = [c for c in alive if c not in exact and (estimates[c] * slack >= bar() or not estimates[c])]
        size *= _SAMPLE_GROWTH
    settle(alive)
    ranked = sorted(exact, key=lambda c: (-_rounded(exact[c]), prod(c.block), c.block))
    return [Scored(configuration, exact[configuration]) for configuration in ranked[:top]]


def _rounded(score: float) -> float:
    """Equal scores must rank alike however their sums were ordered."""
    return float(f"{score:.9e}")
