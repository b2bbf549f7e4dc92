"""How every kernel is compiled: serial, without the GIL, and cached where a folder can be written."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache


class _DispensableCache(FunctionCache):
    """A cache that is full or damaged costs a compilation, and no more. Unpickling can raise anything."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    compiled = njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # No folder can be written.
        compiled._cache = _DispensableCache(function)
    return compiled


inner_kernel = partial(kernel, _nrt=False, forceinline=True)
"""For a short loop that other kernels call often. It may not allocate, and so counts no references to its arrays."""
