"""How every kernel is compiled: serial, without the GIL, and cached where a folder can be written."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from numba import njit

from kpdask.kernels.compile_cache import KernelCache


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    compiled = njit(nogil=True, error_model="numpy", **options)(function)
    # No folder can be written, or the source cannot be read.
    with suppress(RuntimeError, OSError):
        compiled._cache = KernelCache(function)
    return compiled


inner_kernel = partial(kernel, _nrt=False, forceinline=True)
"""For a short loop that other kernels call often. It may not allocate, and so counts no references to its arrays."""
