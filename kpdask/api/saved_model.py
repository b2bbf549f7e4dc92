"""Filling with the model of an earlier result, in place of a fit."""

from typing import Any

import numpy as np
import xarray as xr

from kpdask.api.model import load_model
from kpdask.api.options import ApplyOptions, CompleteOptions
from kpdask.basics import PathLike
from kpdask.errors import InputError, OptionError
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.io.source import Labels
from kpdask.io.store import open_result, storable
from kpdask.options import declared, flag_of


def complete_with(model: PathLike, source: Any, output: PathLike | None, options: CompleteOptions) -> xr.Dataset:
    keywords = {each.name: getattr(options, each.name) for each, _ in declared(ApplyOptions)}
    plain = CompleteOptions()
    for each, _ in declared(options):
        if each.name not in (*keywords, "resume") and getattr(options, each.name) != getattr(plain, each.name):
            raise OptionError(f"{flag_of(each.name)} shapes a fit, and with --model nothing is fitted. Leave it out.")
    opened = open_source(source, options.part(ReadOptions))
    known, given = (_columns(each) for each in (open_result(model, options.storage_options).labels, opened.labels))
    if known and given and known != given:
        raise InputError(
            f"The model in {str(model)!r} was fitted to {_listed(known)}, and {opened.origin} has {_listed(given)}. "
            "Give it the same ones in the same order, read by the same command."
        )
    return load_model(model, storage_options=options.storage_options).complete(opened, output, **keywords)


def _columns(labels: Labels) -> list[str]:
    """The names of the quantities, where an axis has them. A model knows them only by position."""
    if labels.variables:
        return [each.name for each in storable(labels).variables]
    names = labels.coords.variables.get(labels.dims[-1])
    return list(map(str, np.asarray(names))) if names is not None and names.dtype.kind in "OUT" else []


def _listed(names: list[str]) -> str:
    return ", ".join(names[:12]) + ", ..." * (len(names) > 12)
