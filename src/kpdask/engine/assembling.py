"""Lazy arrays from one task for each box."""

import uuid
from collections.abc import Sequence
from typing import Any, cast

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias

from kpdask.geometry.tiling import Tiling


def assemble(tiling: Tiling, tasks: Sequence[Delayed], dtype: np.dtype[Any]) -> da.Array:
    name = f"kpdask-{uuid.uuid4().hex}"
    keys = [(name, *position) for position in np.ndindex(*tiling.counts)]
    layer: Any = {key: Alias(key, item.key) for key, item in zip(keys, tasks, strict=True)}
    graph = HighLevelGraph.from_collections(name, layer, dependencies=cast(Any, tasks))
    return da.Array(graph, name, da.core.normalize_chunks(tiling.tile, tiling.shape), dtype=dtype)
