"""The pieces of which dask graphs are made: tasks, trees of sums, and lazy arrays."""

import ctypes
import platform
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, cast

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias

from kpdask._version import __version__
from kpdask.basics import Shape
from kpdask.blas import one_blas_thread
from kpdask.errors import ResourceError

# A task in a tree holds all its inputs at once.
_FAN_IN = 4
# glibc's numbers for its settings.
_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3
_MALLOC = {_M_TRIM_THRESHOLD: 64 << 20, _M_TOP_PAD: 64 << 20, _M_MMAP_THRESHOLD: 32 << 20}


_guard: ContextVar[Callable[[], None] | None] = ContextVar("guard", default=None)


@contextmanager
def before_each_task(guard: Callable[[], None]) -> Iterator[None]:
    """Tasks that are made within the block call `guard` before their work."""
    earlier = _guard.set(guard)
    try:
        yield
    finally:
        _guard.reset(earlier)


@cache
def _keep_freed_memory() -> None:
    """Left alone, and still more so under dask's nanny, glibc returns each large temporary and faults it in again."""
    if platform.libc_ver()[0] == "glibc":
        for setting, size in _MALLOC.items():
            ctypes.CDLL(None).mallopt(setting, size)


class _Call:
    """Keeps its arguments from dask, which would search them for collections and hash them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.version = __version__
        self.guard = _guard.get()

    def __call__(self, *inputs: Any) -> Any:
        if self.version != __version__:
            raise ResourceError(f"A worker runs kpdask {__version__}. Install kpdask {self.version} on every worker.")
        if self.guard is not None:
            self.guard()
        _keep_freed_memory()
        with one_blas_thread():
            return self.function(*inputs)


def task(function: Callable[..., Any], *arguments: Any, after: Sequence[Delayed | Callable[..., Any]] = ()) -> Delayed:
    """A task that calls `function` with `arguments`, followed by `after`, with each task's result in its place."""
    name = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    return dask.delayed(_Call(partial(function, *arguments)), name=name, traverse=False)(*after, dask_key_name=name)


def in_graph_once(value: Any) -> Delayed:
    """A value that many tasks need, so that the graph has it once."""
    return task(_identity, value)


def _identity(value: Any) -> Any:
    return value


def tree(combine: Callable[..., Any], tasks: Sequence[Delayed]) -> Delayed:
    """Combine results in a fixed order, whichever tasks end first."""
    while len(tasks) > 1:
        tasks = [task(combine, after=tasks[at : at + _FAN_IN]) for at in range(0, len(tasks), _FAN_IN)]
    return tasks[0]


def assemble(shape: Shape, chunk: Shape, tasks: Sequence[Delayed], dtype: np.dtype[Any]) -> da.Array:
    """The array whose chunks are the results of `tasks`, in C order."""
    name = f"kpdask-{uuid.uuid4().hex}"
    chunks = da.core.normalize_chunks(chunk, shape)
    keys = [(name, *position) for position in np.ndindex(*map(len, chunks))]
    layer: Any = {key: Alias(key, item.key) for key, item in zip(keys, tasks, strict=True)}
    graph = HighLevelGraph.from_collections(name, layer, dependencies=cast(Any, tasks))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(shape), dtype))
