"""Fill the gaps in matrices and gridded arrays too large for memory."""

import sys
from contextlib import nullcontext, suppress
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from kpdask._version import __version__
from kpdask.errors import InputError, KpdaskError, KpdaskWarning, OptionError, OutputError, ResourceError
from kpdask.importing import importing_libraries

if TYPE_CHECKING:
    from kpdask.api.arrays import open_array, rearrange, unrearrange
    from kpdask.api.imputer import Imputer
    from kpdask.api.jobs import complete, fill, fit, select, update
    from kpdask.api.model import Model, load_model
    from kpdask.api.simulation import simulate

__all__ = [
    "InputError",
    "KpdaskError",
    "KpdaskWarning",
    "Model",
    "OptionError",
    "OutputError",
    "ResourceError",
    "__version__",
    "complete",
    "fill",
    "fit",
    "load_model",
    "open_array",
    "rearrange",
    "select",
    "simulate",
    "unrearrange",
    "update",
]
# `from kpdask import *` must work without the extra that Imputer needs.
with suppress(ImportError):
    if find_spec("sklearn") is not None:
        __all__ += ["Imputer"]

# Imported on first use, so that `kpdask --help` does not wait for dask, xarray and numba.
_HOMES = {
    "Imputer": "imputer",
    "Model": "model",
    "complete": "jobs",
    "fill": "jobs",
    "fit": "jobs",
    "load_model": "model",
    "open_array": "arrays",
    "rearrange": "arrays",
    "select": "jobs",
    "simulate": "simulation",
    "unrearrange": "arrays",
    "update": "jobs",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kpdask' has no attribute {name!r}")
    home = f"kpdask.api.{_HOMES[name]}"
    with nullcontext() if home in sys.modules else importing_libraries():
        return getattr(import_module(home), name)


def __dir__() -> list[str]:
    return __all__
