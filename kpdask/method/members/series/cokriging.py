"""A member that kriges all the columns of a table together, as mixtures of independent series."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any, ClassVar, Self

import numpy as np

from kpdask.basics import Box, Shape, cached
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.axes import Axes
from kpdask.geometry.tiling import box_indices
from kpdask.geometry.windows import Cuts, Windows
from kpdask.kernels import streams
from kpdask.method.members.series.interpolation import saved_series_axes, series_axes
from kpdask.method.members.series.mixing import Mixing, learn_mixing, on_a_circle
from kpdask.method.members.windowed import Windowed, refit_windowed
from kpdask.method.model.lines import other_columns, read_lines
from kpdask.method.model.member import Saved, whole_numbers
from kpdask.method.model.training import MemberKind, Proposal, Training
from kpdask.method.model.validation import choose_windows
from kpdask.method.settings import Settings

# A mixing is learned only from this many steps, and from so many for each column.
_FEWEST_STEPS = 200
_STEPS_PER_COLUMN = 10
# Each site has windows of its own, which are worth their overhead only with so many steps for each site.
_STEPS_PER_SITE = 50
# A window has at least this many steps, and a halo of one part in so many.
_FEWEST_WINDOW_STEPS = 1024
_HALO_PARTS = 12
# No fit writes a larger number, so a store that does is damaged.
_LARGEST_SAVED = 2**26
_ARRAYS = ("level", "unmixing", "spectra")


@dataclass(frozen=True, kw_only=True)
class Cokriging(Windowed):
    kind: ClassVar[str] = "cokriging"

    axes: Axes
    season: int
    level: np.ndarray
    mixing: Mixing

    @property
    def label(self) -> str:
        return "kriging of all columns together"

    @cached
    def windows(self) -> Windows:
        steps = max(_FEWEST_WINDOW_STEPS, self.window_cells // len(self.level))
        cuts = {self.axes.time: Cuts.of(self.shape[self.axes.time or 0], steps, steps // _HALO_PARTS)}
        # A halo that reaches over all the columns keeps them together when a window shrinks.
        cuts[self.axes.column] = Cuts(len(self.level), halo=len(self.level))
        return Windows(tuple(cuts.get(axis, Cuts(n, n)) for axis, n in enumerate(self.shape)))

    def solve(self, cells: Cells, box: Box) -> list[np.ndarray]:
        lines = read_lines(cells, self.axes, box_indices(box), self.fold)[:, 0]
        level = self.level[:, None]
        circle = on_a_circle(lines - level, self.season)
        mixing = self.mixing.on(circle.shape[1])
        variance = mixing.variance(circle)
        if np.isnan(lines).all():
            variance = np.full_like(variance, np.inf)
        parts = (each[:, : lines.shape[1]] for each in (mixing.filled(circle, self.iterations) + level, variance))
        own = (self.axes.column or 0, self.axes.time or 0)
        return [np.moveaxis(part.reshape(*part.shape, *[1] * (len(box) - 2)), (0, 1), own) for part in parts]

    def misfit(self, shape: Shape) -> str:
        return other_columns(self.axes, len(self.level), shape)

    def transferred(self, engine: Engine, old: Cells, new: Cells) -> Self:
        moved = replace(self, shape=new.staged.shape, fold=0, solved="")
        return moved.solved_ahead(engine, new, gaps_only=True)

    def save(self, names: Iterator[str], cells: Cells) -> Saved:
        name = next(names)
        arrays = (self.level, self.mixing.unmixing, self.mixing.spectra)
        record = {key: getattr(self, key) for key in ("season", "window_cells", "iterations")}
        record |= {"name": name, "time": self.axes.time, "column": self.axes.column}
        return Saved(record, {f"{name}_{key}": array for key, array in zip(_ARRAYS, arrays, strict=True)}, {})

    @classmethod
    def load(cls, record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shape: Shape) -> Self:
        level, unmixing, spectra = (arrays[f"{record['name']}_{key}"] for key in _ARRAYS)
        axes = saved_series_axes(record, shape)
        count = shape[record["column"]]
        fits = (level.shape, unmixing.shape, spectra.shape[:-1]) == ((count,), (count, count), (count,))
        if not (fits and spectra.min() > 0):
            raise ValueError("a kriging of all columns does not fit its array")
        numbers: dict[str, Any] = {
            key: whole_numbers(record, key, 0, _LARGEST_SAVED) for key in ("season", "window_cells", "iterations")
        }
        return cls(shape=shape, axes=axes, level=level, mixing=Mixing(unmixing, spectra), **numbers)


def _learn(cells: Cells, settings: Settings, found: tuple[Axes, int], fold: int) -> Cokriging:
    """From one stretch of one site."""
    axes, season = found
    effort = settings.work
    shape = cells.staged.shape
    picks = list(choose_windows(cells, settings, effort.cokriging_cells, axes.groups, per_axis=1))
    steps = min(shape[axes.time or 0], effort.cokriging_cells // axes.columns_in(shape))
    for axis in set(range(len(shape))) - set(axes.groups):
        count = steps if axis == axes.time else 1
        picks[axis] = np.arange(count) + min(picks[axis][0], shape[axis] - count)
    lines = read_lines(cells, axes, tuple(picks), fold)[:, 0]
    counts = np.count_nonzero(~np.isnan(lines), axis=1)
    level = (np.nansum(lines, axis=1, dtype=float) / np.maximum(counts, 1)).astype(np.float32)
    mixing = learn_mixing(lines - level[:, None], season, effort, settings.random(streams.COKRIGING_MIXING))
    return Cokriging(
        shape=shape,
        window_cells=effort.cokriging_cells,
        iterations=effort.cokriging_iterations,
        fold=fold,
        axes=axes,
        season=season,
        level=level,
        mixing=mixing,
    )


def _fit(training: Training) -> Proposal:
    cells = training.cells
    found = series_axes(training)
    shape = cells.staged.shape
    count = training.axes.columns_in(cells.staged.shape)
    if found is None or not 2 <= count <= training.effort.most_kriged_columns:
        return Proposal([])
    steps = shape[training.axes.time or 0]
    is_short = steps < max(_FEWEST_STEPS, _STEPS_PER_COLUMN * count)
    has_many_sites = prod(shape) > steps * count * max(1, steps // _STEPS_PER_SITE)
    if is_short or has_many_sites:
        return Proposal([])
    return Proposal(training.judged(_learned(training, found)))


def _learned(training: Training, found: tuple[Axes, int]) -> list[Cokriging]:
    return training.engine.each("Fitting", _learn, found, [training.fold], training.cells, training.settings)


def _refit(training: Training, members: list[Cokriging]) -> list[Cokriging]:
    if not training.dwarfs(training.effort.cokriging_cells):
        members = _learned(training, (members[0].axes, members[0].season))
    return refit_windowed(training, members)


COKRIGING = MemberKind(Cokriging, _fit, _refit)
