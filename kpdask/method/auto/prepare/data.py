"""The first step of the default method: from the given cells to those that the members are fitted to."""

from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.dropping import Dropped
from kpdask.engine.restaging import Restaged
from kpdask.method.auto.prepare.bounds import with_bounds
from kpdask.method.auto.prepare.choice import choose_preparation
from kpdask.method.auto.prepare.columns import FoundColumns, Metadata, find_columns
from kpdask.method.auto.prepare.mirror_search import constant_diagonal, find_mirror
from kpdask.method.auto.prepare.outliers import list_outliers
from kpdask.method.auto.prepare.profile import Profile, gaps_to_mimic
from kpdask.method.auto.prepare.stuck_sensors import with_stuck_sensors
from kpdask.method.auto.prepare.value_kinds import ValueKinds, find_kinds
from kpdask.method.model.classes import Classes
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.prepared import Prepared, prepare
from kpdask.method.outcome import StuckRun
from kpdask.method.settings import Settings


@dataclass(frozen=True)
class ConstantData:
    """No column varies, so its level is the whole model."""

    preparation: Preparation


@dataclass(frozen=True)
class PreparedData:
    prepared: Prepared
    restaged: Restaged | Dropped | None
    profile: Profile
    outliers: np.ndarray
    """How many each column has."""
    first_outliers: np.ndarray
    """Their indices, a row for each."""
    classes: tuple[Classes, ...]
    stuck: list[StuckRun]

    @property
    def gaps(self) -> np.ndarray:
        """For each column, the number of gaps that held-out cells should stand for."""
        return gaps_to_mimic(self.profile, columns=len(self.outliers))

    def prepared_anew(self, engine: Engine, preparation: Preparation) -> "PreparedData":
        """With other levels and scales."""
        restaged = engine.journal.step(partial(prepare, engine, self.prepared.given, preparation))
        return replace(self, prepared=Prepared.of(self.prepared.given, preparation, restaged), restaged=restaged)


def prepare_data(engine: Engine, given: Cells, settings: Settings, metadata: Metadata) -> PreparedData | ConstantData:
    staged = given.staged
    if not staged.deviation:
        return ConstantData(Preparation.plain(staged.mean, 1.0, staged.mean))
    metadata = replace(metadata, axes=metadata.axes.spaced_by_times(prod(staged.shape), staged.rate))
    mirror = engine.journal.step(partial(find_mirror, engine, given, settings, metadata))
    if mirror and not metadata.are_variables:
        are_few = staged.shape[mirror[0]] <= settings.work.most_series_columns and not staged.is_sparse
        axes = replace(metadata.axes, groups=mirror[1:] if are_few else ())
        metadata = replace(metadata, axes=axes, has_one_unit=True)
    (columns,) = engine.each("Looking for columns", find_columns, metadata, [0], given, settings)
    kinds = engine.journal.step(partial(find_kinds, engine, given, settings, metadata, columns))
    columns, settings = _allowing_for(kinds, columns, settings)
    columns = replace(columns, without_spikes=(*columns.without_spikes, *metadata.without_spikes))
    preparation, profile = engine.journal.step(partial(choose_preparation, engine, given, settings, metadata, columns))
    # An angle's sine and cosine are held out together, which pairs of mirror images would undo.
    if mirror and not columns.axes.angles:
        preparation = _mirrored(engine, given, preparation, mirror)
    if not preparation.scale[profile.observed > 0].any():
        return ConstantData(replace(preparation, spikes=None))
    preparation = engine.journal.step(partial(with_bounds, engine, given, settings, preparation, profile))
    preparation, stuck = engine.journal.step(partial(with_stuck_sensors, engine, given, settings, preparation, profile))
    restaged = engine.journal.step(partial(prepare, engine, given, preparation))
    prepared = Prepared.of(given, preparation, restaged)
    outliers, first_outliers = list_outliers(engine, prepared)
    return PreparedData(prepared, restaged, profile, outliers, first_outliers, kinds.classes, stuck)


def _allowing_for(kinds: ValueKinds, columns: FoundColumns, settings: Settings) -> tuple[FoundColumns, Settings]:
    """An angle has a unit of its own. And a code whose number means nothing cannot be a spike."""
    if kinds.angles:
        axes = replace(columns.axes, angles=tuple(sorted((*columns.axes.angles, *kinds.angles))))
        columns = replace(columns, axes=axes, is_mixed=True)
    unordered = [each for each in kinds.classes if each.is_declared or each.is_nominal]
    if any(each.axis is None for each in unordered):
        return columns, replace(settings, keep_outliers=True)
    return replace(columns, without_spikes=tuple(each.column for each in unordered)), settings


def _mirrored(engine: Engine, given: Cells, preparation: Preparation, mirror: tuple[int, ...]) -> Preparation:
    """A value that its mirror image bears out is no spike, unless it is cut off from all the others."""
    axes = replace(preparation.axes, mirror=mirror)
    spikes = preparation.spikes and replace(preparation.spikes, jump=np.full(len(preparation.level), np.inf))
    return replace(preparation, axes=axes, spikes=spikes, diagonal=constant_diagonal(engine, given, axes))
