"""Find the axes along which neighbours are alike, and learn the prior that best fills trial holes in a sample."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import isqrt, prod

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks
from kpdask.kernels import streams
from kpdask.kernels.multigrid import Precision, most_probable
from kpdask.method.effort import Effort
from kpdask.method.members.neighbours.depth import Depths, rising, variogram
from kpdask.method.members.neighbours.frames import Frames, Stack
from kpdask.method.members.neighbours.prior import NeighbourPrior
from kpdask.method.members.windowed import refit_windowed
from kpdask.method.model.training import MemberKind, Proposal, Training
from kpdask.method.model.validation import choose_windows
from kpdask.method.settings import Settings

# A shorter axis has too few lags to show whether its order matters.
_SHORTEST_AXIS = 8
# However little memory there is, since smaller windows would be mostly halo.
_LEAST_WINDOW_CELLS = 500_000
# A stack's coarse level is small, and as one window it would keep all other workers waiting.
_COARSE_WINDOW_CELLS = 600_000
# Above this observed share, lone gaps are kriged from patches and not solved by windows.
_NEARLY_WHOLE = 0.95
# In multiples of a sample's cells: a window that is too large to make dense, and a stack that is still taken whole.
_LARGEST_WINDOW = 20
_LARGEST_WHOLE_STACK = 1.6
# Order matters along an axis if the nearest cells differ less than this share of what farther ones do.
_ORDERED = 0.85
# With few pairs of neighbours, it must be less by this much over the root of their number.
_BEYOND_CHANCE = 10
# A sample spans so many frames, unless they are small, and is the fullest of so many boxes.
_SAMPLE_STEPS = 24
_DRAWS_PER_SAMPLE = 4
# The share of a sample that each size of trial hole hides, the largest first.
_HIDDEN_SHARES = (0.2, 0.12, 0.03)
# Each size's sides are a lower power of the largest's, which would reach one cell after so many sizes.
_SIZES_TO_ONE_CELL = 2.5
# Trial holes shrink until this many fit in a sample. With too few hidden cells, no prior is learned.
_FEWEST_TRIAL_HOLES = 200
_FEWEST_HIDDEN = 50
# Logarithms: three for the links, the factors of 1, L and L^2, the same for T, and the odds of a lasting pattern.
# Then the drift.
_START = np.array([0, -1.5, -1.5, -10.5, -4.5, -3.5, -8.5, -3.0, -3.0, 0, 0, 0])
_LOWEST = np.array([-4, -5, -5, -22, -16, -12, -22, -16, -16, -5, -4, -4])
_HIGHEST = np.array([4, 4, 4, 2, 4, 8, 6, 8, 10, 5, 4, 4])
# How strongly each is drawn to its start, so that what the trial holes cannot tell stays there.
_PULLS = np.array([*[3e-4] * 10, 5e-3, 5e-3])
# Those that are learned where there is no time.
_IN_A_FRAME = [0, 1, 2, 4, 5]
# A miss counts for less once its square is this many times the usual one.
_TAILS = 4
# In the logarithms: the step by which slopes are measured, the longest that is taken, and the grid points in a unit.
_PROBE = 0.3
_LONGEST_STEP = 2.5
_GRID_POINTS = 8
# A step that does not help is tried again with more damping. A round that takes less off the loss is the last.
_DAMPINGS = (2e-4, 5e-3)
_LEAST_GAIN = 0.002


def _precision(logs: np.ndarray, reach: float | None) -> Precision:
    """A single frame has a `reach`, which trial holes are too small to tell. Beyond it the fill tends to the mean."""
    ratio, falling, rising, *factors, odds = np.exp(logs[:-2])
    links = np.array([ratio, 1 / ratio, falling, rising]) / ((ratio + 1 / ratio) / 2 + falling + rising)
    terms = np.reshape(factors, (2, 3))
    if reach is not None:
        terms[0, 0] = terms[0, 1] / reach**2 + terms[0, 2] / reach**4
        odds = 0.0
    return Precision(terms, links, logs[-2:], float(odds / (1 + odds)))


@dataclass(frozen=True)
class _TrialStack:
    """A sample, and the cells of it that are hidden."""

    stack: Stack
    kinds: np.ndarray
    """From 1 for the size of hole that hides each cell, or 0."""

    @property
    def weight(self) -> np.ndarray:
        return np.where(self.kinds == 0, self.stack.weight, np.float32(0))

    def misses(self, precision: Precision, sealed: bool, iterations: int) -> np.ndarray:
        values, _, is_open = self.stack
        if not sealed:
            is_open = np.ones_like(is_open)
        filled = most_probable(precision, values, self.weight, is_open, iterations)
        return (filled - values)[self.kinds > 0]


def _find_frames(cells: Cells, settings: Settings, axes: Axes, fold: int) -> Frames | None:
    shape = cells.staged.shape
    picks = choose_windows(cells, settings, int(settings.work.neighbour_cells * cells.staged.rate) + 1, (), per_axis=1)
    if prod(map(len, picks)) > _LARGEST_WINDOW * settings.work.neighbour_cells:
        return None
    sample = cells.dense(picks, fold)
    pairs = np.count_nonzero(~np.isnan(sample)) ** 2 / sample.size
    bar = min(_ORDERED, 1 / (1 + _BEYOND_CHANCE / max(1.0, pairs) ** 0.5))
    ordered = []
    for axis in (axis for axis, n in enumerate(shape) if n >= _SHORTEST_AXIS):
        measured = variogram(sample, axis)
        measured = measured[~np.isnan(measured)]
        if len(measured) > 1 and measured[0] < bar * measured[1:].max():
            ordered.append(axis)
    # A bare cube whose images differ in level has them for its columns, and the next axis for its time.
    time = 0 if ordered == [0, 1, 2] and (axes.column, axes.time) == (0, 1) else axes.time
    spatial = [axis for axis in ordered if axis != time]
    if len(ordered) < 2:
        return None
    *_, first, second = spatial if len(spatial) > 1 else ordered
    others = [axis for axis in (*spatial, time) if axis not in (first, second, None) and shape[axis or 0] > 1]
    return Frames(others[-1] if others else None, (first, second), tuple({first, second} & set(axes.wraps)))


def _samples(cells: Cells, settings: Settings, frames: Frames) -> list[Picks]:
    """The fullest of a few boxes, or the whole of a small stack."""
    shape = cells.staged.shape
    effort = settings.work
    rng = settings.random(streams.NEIGHBOUR_SAMPLES)
    sides = [n if axis in (frames.time, *frames.plane) else 1 for axis, n in enumerate(shape)]
    stacks = prod(shape) // prod(sides)
    count = min(stacks, max(1, min(effort.neighbour_samples, effort.neighbour_cells // prod(sides))))
    if prod(sides) > _LARGEST_WHOLE_STACK * effort.neighbour_cells:
        count = effort.neighbour_samples
        narrow, wide = sorted(frames.plane, key=lambda axis: shape[axis])
        room = effort.neighbour_cells // count
        steps = 1 if frames.time is None else min(shape[frames.time], _SAMPLE_STEPS)
        sides[narrow] = min(shape[narrow], isqrt(room // steps))
        sides[wide] = min(shape[wide], room // steps // sides[narrow])
        if frames.time is not None:
            sides[frames.time] = min(shape[frames.time], room // sides[narrow] // sides[wide])
    draws = rng.integers(np.subtract(shape, sides), size=(_DRAWS_PER_SAMPLE * count, len(shape)), endpoint=True)
    starts = np.unique(draws, axis=0)
    boxes = [tuple(np.arange(side) + at for at, side in zip(start, sides, strict=True)) for start in starts]
    return sorted(boxes, key=lambda picks: -cells.count_within(picks))[:count]


def _hide(stack: Stack, hole: Shape, rng: np.random.Generator) -> _TrialStack:
    """Holes of three sizes up to `hole`. The small ones are many, and tell much that holds for the large."""
    sides = np.minimum(hole, stack.weight.shape)
    kinds = np.zeros(stack.weight.shape, np.uint8)
    while sides.prod() > max(1, kinds.size / _FEWEST_TRIAL_HOLES):
        sides[sides.argmax()] = sides.max() * 3 // 4
    for kind, share in enumerate(_HIDDEN_SHARES, 1):
        extents = [round(side ** (1 - (kind - 1) / _SIZES_TO_ONE_CELL)) for side in sides]
        grid = rng.random(-(-np.array(kinds.shape) // extents)) < share
        in_grid = [np.arange(kinds.shape[axis]) // extent for axis, extent in enumerate(extents)]
        hidden = grid[np.ix_(*in_grid)]
        kinds[hidden & (kinds == 0) & (stack.weight > 0)] = kind
    return _TrialStack(stack, kinds)


@dataclass(frozen=True)
class _Lesson:
    """All that the prior is learned from."""

    frames: Frames
    trials: list[_TrialStack]
    depths: Depths
    iterations: int

    @property
    def kinds(self) -> np.ndarray:
        return np.unique(np.concatenate([each.kinds[each.kinds > 0] for each in self.trials]), return_inverse=True)[1]

    def precision(self, logs: np.ndarray) -> Precision:
        return _precision(logs, self.depths.reach if self.frames.time is None else None)

    def misses(self, attempt: tuple[np.ndarray, bool]) -> np.ndarray:
        logs, sealed = attempt
        precision = self.precision(logs)
        return np.concatenate([trial.misses(precision, sealed, self.iterations) for trial in self.trials])

    def fitted_depths(self, misses: np.ndarray) -> Depths:
        features = np.concatenate([self.depths.features(trial.weight, trial.kinds > 0) for trial in self.trials])
        return self.depths.fitted(features, misses, self.frames.time is not None)


def _descend(
    misses: Callable[[Iterable[np.ndarray]], np.ndarray],
    kinds: np.ndarray,
    now: np.ndarray,
    free: list[int],
    effort: Effort,
) -> np.ndarray:
    """Damped Gauss-Newton steps from the start, whose misses are `now`.

    Each size of hole counts alike, and a few large misses do not carry it.
    """
    logs = _START
    counts = np.bincount(kinds)[kinds] * (kinds.max() + 1)
    units = np.eye(len(_START))[free]
    pulls = _PULLS * effort.neighbour_pull
    for _ in range(effort.neighbour_rounds):
        usual = (np.bincount(kinds, np.abs(now)) / np.bincount(kinds))[kinds] ** 2 * _TAILS + 1e-12
        weight = ((1 + now**2 / usual) * usual * counts) ** -0.5
        weight /= np.linalg.norm(now * weight) + 1e-12

        def loss(found: np.ndarray, at: np.ndarray, weight: np.ndarray = weight) -> float:
            return float(np.sum((found * weight) ** 2) + pulls @ (at - _START) ** 2)

        slopes = (misses(logs + _PROBE * units) - now) * weight / _PROBE
        gradient = slopes @ (now * weight) + (pulls * (logs - _START))[free]
        before = loss(now, logs)
        for damping in _DAMPINGS:
            step = _damped_step(slopes @ slopes.T + np.diag(pulls[free]), gradient, damping)
            # On a grid, so that rounding errors in the data do not grow from round to round.
            moved = np.clip(np.round((logs - step @ units) * _GRID_POINTS) / _GRID_POINTS, _LOWEST, _HIGHEST)
            (found,) = misses([moved])
            if loss(found, moved) < before:
                logs = moved
                now = found
                break
        if loss(now, logs) > before - _LEAST_GAIN:
            break
    return logs


def _damped_step(curvature: np.ndarray, gradient: np.ndarray, damping: float) -> np.ndarray:
    step = np.linalg.solve(curvature + damping * np.eye(len(gradient)), gradient)
    if np.abs(step).max() > _LONGEST_STEP:
        return _damped_step(curvature, gradient, 2 * damping)
    return step


def _lay_out(cells: Cells, settings: Settings, given: tuple[Axes, Shape], fold: int) -> _Lesson | None:
    axes, largest = given
    rng = settings.random(streams.NEIGHBOUR_HOLES)
    frames = _find_frames(cells, settings, axes, fold)
    if frames is None:
        return None
    hole = tuple(1 if axis is None else largest[axis] for axis in (frames.time, *frames.plane))
    trials = [_hide(frames.read(cells, picks, fold), hole, rng) for picks in _samples(cells, settings, frames)]
    lesson = _Lesson(frames, trials, _unfitted_depths([each.stack for each in trials]), settings.work.trial_iterations)
    return lesson if len(lesson.kinds) >= _FEWEST_HIDDEN else None


def _learn(engine: Engine, lesson: _Lesson, effort: Effort) -> tuple[Precision, bool, Depths]:
    """The prior, whether it does better sealed, and its variance."""
    is_masked = not all(trial.stack.is_open.all() for trial in lesson.trials)

    def misses(points: Iterable[np.ndarray], seals: Sequence[bool]) -> np.ndarray:
        return np.array(engine.each("Fitting", _Lesson.misses, lesson, list(product(points, seals))))

    def better_of_both(logs: np.ndarray) -> tuple[bool, np.ndarray]:
        seals = (False, True) if is_masked else (False,)
        found = misses([logs], seals)
        best = int(np.argmin(np.mean(found**2, axis=1)))
        return seals[best], found[best]

    sealed, now = better_of_both(_START)
    free = _IN_A_FRAME if lesson.frames.time is None else list(range(len(_START)))
    logs = _descend(partial(misses, seals=[sealed]), lesson.kinds, now, free, effort)
    sealed, now = better_of_both(logs)
    return lesson.precision(logs), sealed, lesson.fitted_depths(now)


def _unfitted_depths(stacks: list[Stack]) -> Depths:
    values = np.array([np.where(stack.weight > 0, stack.values, np.nan) for stack in stacks])
    # By stack, step, line and place.
    onward = rising(variogram(values, axis=1))
    down = rising(variogram(values, axis=2))
    across = rising(variogram(values, axis=3))
    return Depths(np.array([(down + across) / 2, onward]), np.zeros(4))


def _fit(training: Training) -> Proposal:
    engine = training.engine
    cells = training.cells
    long_axes = [length for length in cells.staged.shape if length >= _SHORTEST_AXIS]
    if cells.staged.is_sparse or len(long_axes) < 2:
        return Proposal([])
    # A window's cell takes half the memory of a tile's.
    window_cells = min(training.effort.window_cells, max(_LEAST_WINDOW_CELLS, 2 * engine.budget.tile_cells))
    shape = cells.staged.shape
    largest = max(training.held.rule.holes, key=prod)
    (lesson,) = engine.each("Fitting", _lay_out, (training.axes, largest), [training.fold], cells, training.settings)
    if lesson is None:
        return Proposal([])
    precision, sealed, depths = engine.journal.step(partial(_learn, engine, lesson, training.effort))
    member = NeighbourPrior(
        shape=shape,
        window_cells=window_cells,
        coarse_cells=None if lesson.frames.time is None else _COARSE_WINDOW_CELLS,
        iterations=training.effort.neighbour_iterations,
        fold=training.fold,
        frames=lesson.frames,
        precision=precision,
        sealed=sealed,
        trial_steps=len(lesson.trials[0].kinds),
        by_patches=prod(largest) == 1 and cells.staged.rate > _NEARLY_WHOLE and prod(shape) > window_cells,
        depths=depths,
    )
    return Proposal(training.judged([member], along=tuple(range(len(shape)))))


def _refit(training: Training, members: list[NeighbourPrior]) -> list[NeighbourPrior]:
    """Their windows are left until it is known whether anyone asks for them, and for their variances."""
    if training.fold:
        return refit_windowed(training, members)
    return [member.on_all_of(training.engine, training.cells) for member in members]


NEIGHBOUR_PRIOR = MemberKind(NeighbourPrior, _fit, _refit)
