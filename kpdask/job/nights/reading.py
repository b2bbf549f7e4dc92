"""Read a night's data as the archive's own were read."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kpdask.errors import InputError, KpdaskError, OptionError
from kpdask.io.arrays.gridded import UNNAMED, find_variable
from kpdask.io.arrays.variable import Container
from kpdask.io.location import OutOfReachError
from kpdask.io.opening import Opened, as_source, open_input
from kpdask.io.options import COLUMN_OPTIONS, TEXT_OPTIONS, ReadOptions
from kpdask.io.source import Listed
from kpdask.io.tables.table import Table
from kpdask.job.fitted_names import fitted_names, with_fitted_predictors
from kpdask.job.nights.arrival import Arrival, arrival_of
from kpdask.job.nights.past import Past
from kpdask.job.results import Fitted
from kpdask.options import declared

# The shape was that of the fitted data, and the mask is in the archive's flags.
_NOT_INHERITED = ("shape", "mask")


def read_night(fitted: Fitted, past: Past, source: Any, given: ReadOptions) -> Arrival:
    """By the first reading that puts it on the archive's grid. It may come in another format than the fit's did."""
    recorded = fitted.summary["options"]
    names = fitted_names(fitted)
    given = with_fitted_predictors(given, names)
    refusals: list[KpdaskError] = []
    for options, filling in _readings(past, given, recorded):
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                opened = open_input(source, options, filling, names)
                arrival = _arrival_in(past, opened, options, recorded.get("mask"), may_rename=given.var is not None)
        except OutOfReachError:
            raise
        except (InputError, OptionError) as refusal:
            refusals.append(refusal)
            continue
        for each in caught:
            warnings.warn(each.message, stacklevel=1)
        return arrival
    # An option of the fit that does not apply is no fault of the user's.
    raise next((each for each in refusals if isinstance(each, InputError)), refusals[0])


def _readings(past: Past, given: ReadOptions, recorded: Mapping[str, Any]) -> Iterator[tuple[ReadOptions, bool]]:
    """Options, and whether a table is read as `fill` reads it. What the user gives holds in all."""
    names = [field.name for field, _ in declared(ReadOptions) if field.name not in _NOT_INHERITED]
    inherited = {name: recorded[name] for name in names if recorded.get(name) is not None}
    labels = past.labels
    own_names = {}
    if labels.name != UNNAMED:
        own_names["var"] = [field.name for field in labels.fields]
    if labels.variables:
        inherited = own_names | inherited
    of_any_format = {name: value for name, value in inherited.items() if name not in TEXT_OPTIONS + COLUMN_OPTIONS}
    without_var = {name: value for name, value in of_any_format.items() if name != "var"}

    told = {name: value for name, value in vars(given).items() if value is not None}
    tried: list[dict[str, Any]] = []
    for settings in (inherited, of_any_format, own_names | of_any_format, without_var):
        if settings not in tried:
            tried.append(settings)
            options = ReadOptions(**(settings | told))
            yield options, False
            yield options, True


def _arrival_in(past: Past, opened: Opened, options: ReadOptions, fitted_mask: str | None, may_rename: bool) -> Arrival:
    content = opened.content
    has_own_mask = fitted_mask and isinstance(content, Container) and find_variable(content, fitted_mask)
    if options.mask is None and has_own_mask:
        options = replace(options, mask=fitted_mask)
    arrival = arrival_of(past, as_source(opened, options), may_rename)
    if not isinstance(arrival.source.data, Listed):
        return arrival
    listed_gaps = _listed_gaps(content) if isinstance(content, Table) else np.empty(0, np.int64)
    return replace(arrival, listed_gaps=listed_gaps)


def _listed_gaps(table: Table) -> np.ndarray:
    """The flat positions of the cells that have a row and no value."""
    fields = table.labels.fields
    flat = [np.empty(0, np.int64)]
    for _, cells, values in table.parts():
        rows, variables = np.nonzero(np.isnan(values))
        flat.append(np.ravel_multi_index((*cells[:, rows], variables), (*fields[0].shape, len(fields))))
    return np.concatenate(flat)
