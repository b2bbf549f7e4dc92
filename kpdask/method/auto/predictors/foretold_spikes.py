"""A flood looks like a spike until the rain is known. Find the columns whose spikes the predictors explain."""

from dataclasses import replace
from math import ceil

import numpy as np

from kpdask.engine.core import Engine
from kpdask.method.auto.predictors.trend_maker import TrendMaker
from kpdask.method.auto.prepare.data import PreparedData
from kpdask.method.model.layers import Layers
from kpdask.method.settings import Settings

# Most of the largest contrasts must shrink to this share of their size.
_EXPLAINED = 0.5


def foretold_columns(engine: Engine, data: PreparedData, settings: Settings, layers: tuple[Layers, ...]) -> list[int]:
    prepared = data.prepared_anew(engine, replace(data.prepared.preparation, spikes=None)).prepared
    maker = TrendMaker.of(engine, prepared, settings, layers)
    _, rest = maker.effects(range(len(layers)), len(maker.systems), has_curves=True)
    sample = maker.sample
    first, second = sample.pairs
    sizes = np.abs(sample.values[second] - sample.values[first])
    is_explained = np.abs(rest[second] - rest[first]) < _EXPLAINED * sizes
    axis = prepared.preparation.axes.column
    columns = np.zeros(len(first), np.int64) if axis is None else sample.indices[axis][first]
    observed = data.profile.observed.reshape(len(data.outliers), -1).sum(axis=1)
    foretold = []
    for column in np.flatnonzero(data.outliers).tolist():
        own = np.flatnonzero(columns == column)
        # A pair has two cells, either of which may be a spike.
        with_spikes = ceil(2 * len(own) * data.outliers[column] / observed[column])
        largest = own[np.argsort(-sizes[own], kind="stable")[:with_spikes]]
        if 2 * np.count_nonzero(is_explained[largest]) > len(largest):
            foretold.append(column)
    return foretold
