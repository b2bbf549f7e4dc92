"""How every kernel is compiled: serial, without the GIL, and cached where a folder can be written."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)


inner_kernel = partial(kernel, _nrt=False, forceinline=True)
"""For a short loop that other kernels call often. It may not allocate, and so counts no references to its arrays."""
