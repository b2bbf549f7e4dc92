"""Filling with the model of an earlier result, in place of a fit."""

from typing import Any

import xarray as xr

from kpdask.api.model import load_model
from kpdask.basics import PathLike
from kpdask.errors import OptionError
from kpdask.job.options import ApplyOptions, CompleteOptions
from kpdask.options import declared, flag_of


def complete_with(model: PathLike, source: Any, output: PathLike | None, options: CompleteOptions) -> xr.Dataset:
    keywords = {each.name: getattr(options, each.name) for each, _ in declared(ApplyOptions)}
    plain = CompleteOptions()
    for each, _ in declared(options):
        if each.name not in (*keywords, "resume") and getattr(options, each.name) != getattr(plain, each.name):
            raise OptionError(f"{flag_of(each.name)} shapes a fit, and with --model nothing is fitted. Leave it out.")
    return load_model(model, storage_options=options.storage_options).complete(source, output, **keywords)
