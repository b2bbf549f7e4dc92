"""Jobs that are called from inside a task on a dask cluster."""

import inspect
import os
from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from typing import ParamSpec, TypeVar

from dask.base import is_dask_collection

from kpdask.engine.cluster import is_in_a_task, on_this_thread
from kpdask.io.source import Source

P = ParamSpec("P")
R = TypeVar("R")


def nestable(function: Callable[P, R]) -> Callable[P, R]:
    """A task fills a `source` that it holds in memory by itself, as under `apply_ufunc`. Others get the cluster."""

    @wraps(function)
    def job(*arguments: P.args, **keywords: P.kwargs) -> R:
        source = inspect.signature(function).bind(*arguments, **keywords).arguments.get("source")
        is_held = not (isinstance(source, str | os.PathLike | Source | None) or is_dask_collection(source))
        with on_this_thread() if is_held and is_in_a_task() else nullcontext():
            return function(*arguments, **keywords)

    return job
