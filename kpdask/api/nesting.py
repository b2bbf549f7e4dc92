"""How a job meets the current dask cluster, also when it is called from inside a task."""

import inspect
import os
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from dask.base import is_dask_collection

from kpdask.engine.cluster import current_client, is_in_a_task, losses_explained, on_this_thread
from kpdask.io.source import Source

P = ParamSpec("P")
R = TypeVar("R")


def nestable(function: Callable[P, R]) -> Callable[P, R]:
    """A task fills a `source` that it holds in memory by itself, as under `apply_ufunc`. Others get the cluster."""

    @wraps(function)
    def job(*arguments: P.args, **keywords: P.kwargs) -> R:
        given = inspect.signature(function).bind(*arguments, **keywords).arguments
        if _is_in_memory(given.get("source")) and is_in_a_task():
            with on_this_thread():
                return function(*arguments, **keywords)
        with losses_explained(current_client()):
            return function(*arguments, **keywords)

    return job


def _is_in_memory(source: Any) -> bool:
    return not (isinstance(source, str | os.PathLike | Source | None) or is_dask_collection(source))
