"""A model's Kronecker terms as Datasets of lambda, A and B."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from kpdask.job.results import Fitted
from kpdask.method.members.kronecker.standard_form import standard_form
from kpdask.method.members.kronecker.sums import terms_of
from kpdask.method.model.preparation import Preparation

# Factors up to this many cells are computed at once, so that they do not depend on scratch data.
_EAGER_FACTOR_CELLS = 10_000_000


def factor_datasets(fitted: Fitted, descriptions: Sequence[Mapping[str, Any]]) -> list[xr.Dataset]:
    """`descriptions` are the summary's terms, which become the attributes."""
    preparation = _beside_trend(fitted.prepared.preparation)
    if preparation.is_uniform:
        unit = preparation.scale[0]
        centre = float(preparation.level[0])
        scaling: dict[str, Any] = {}
    else:
        unit = 1.0
        centre = 0.0
        scaling = _level_and_scale(fitted, preparation)
    for axis, dim in enumerate(fitted.labels.dims):
        if fitted.prepared.numbering.along(axis) is not None:
            scaling[f"{dim}_fitted"] = (f"{dim}_index", fitted.model_labels.coords[dim].values)
    grid_dims = ["component", *(f"{dim}_grid" for dim in fitted.labels.dims)]
    block_dims = ["component", *(f"{dim}_block" for dim in fitted.labels.dims)]

    datasets = []
    for term, description in zip(terms_of(fitted.ensemble.members), descriptions, strict=True):
        strength, grid, block = standard_form(fitted.prepared.cells, term)
        variables = {"lambda": ("component", strength * unit), "A": (grid_dims, grid), "B": (block_dims, block)}
        dataset = xr.Dataset({**variables, **scaling}, attrs={**description, "centre": centre})
        if grid.size + block.size <= _EAGER_FACTOR_CELLS:
            dataset = dataset.load()
        datasets.append(dataset)
    return datasets


def _beside_trend(preparation: Preparation) -> Preparation:
    """With the levels and scales of what the predictors' effects leave."""
    trend = preparation.trend
    if trend is None:
        return preparation
    columns = len(trend.level) - len(preparation.axes.angles) - preparation.axes.predictors
    level, spread = (
        np.repeat(each[:columns], len(preparation.level) // columns) for each in (trend.level, trend.spread)
    )
    return replace(preparation, level=preparation.level + level * preparation.scale, scale=spread * preparation.scale)


def _level_and_scale(fitted: Fitted, preparation: Preparation) -> dict[str, Any]:
    dims = [fitted.labels.dims[axis] for axis in preparation.axes.groups]
    shape = [fitted.model_labels.shape[axis] for axis in preparation.axes.groups]
    return {"level": (dims, preparation.level.reshape(shape)), "scale": (dims, preparation.scale.reshape(shape))}
