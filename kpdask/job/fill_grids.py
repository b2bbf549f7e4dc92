"""Divide what `fill` is given into grids, and find those that have gaps."""

import shlex
from collections import defaultdict
from dataclasses import dataclass, replace
from math import prod

from kpdask.engine.progress import log
from kpdask.errors import InputError, OptionError, warn
from kpdask.io.arrays.gridded import decoding_of
from kpdask.io.arrays.predictor_variables import ForeignPredictorError, axes_of, find_predictor
from kpdask.io.arrays.variable import Container, own_name, some_names
from kpdask.io.census import grid_of, has_gaps_and_data, unused_masks, variable_groups
from kpdask.io.counting import count_columns
from kpdask.io.fitted_names import FittedNames
from kpdask.io.gaps import UndecodableError
from kpdask.io.opening import Opened, as_source
from kpdask.io.options import ReadOptions, as_flags
from kpdask.io.source import Listed, Source
from kpdask.io.tables.table import Table
from kpdask.io.undeclared_marks import MarkTally
from kpdask.job.intake import TimedSource
from kpdask.job.options import FillOptions


@dataclass(frozen=True)
class FillGrid:
    """Variables that are filled together."""

    keys: tuple[str, ...]
    source: Source
    needs_fit: bool


def grids_of(opened: Opened, reading: ReadOptions, options: FillOptions) -> list[FillGrid]:
    content = opened.content
    if isinstance(content, Container):
        groups = variable_groups(content, reading, opened.origin)
        grids = _grids_of_variables(opened, content, groups, replace(reading, using=None))
    else:
        has_gaps = not isinstance(content, Table) or content.has_gaps()
        grids = [FillGrid((), as_source(opened, reading), has_gaps)]
    if not grids:
        raise InputError(f"{opened.origin} has no observed cells, so there is nothing to fit. Check --missing.")
    # These give something other than the input even where it has no gaps.
    if options.denoise or options.result is not None or options.regular:
        grids = [replace(grid, needs_fit=True) for grid in grids]
    if isinstance(content, Container) and reading.predictors:
        grids = _with_predictors(opened, content, grids, reading)

    to_fit = [grid for grid in grids if grid.needs_fit]
    if len(to_fit) > 1 and (options.result is not None or options.model is not None):
        choices = " or ".join(" ".join(f"--var {key}" for key in grid.keys) for grid in to_fit)
        raise OptionError(f"A result store holds one grid, and {opened.origin} has several. Pass {choices}.")
    _warn_of_marks(grids)
    if not to_fit:
        _report_no_gaps(grids[0].source, opened, reading)
    return grids


def with_fitted_variables(opened: Opened, reading: ReadOptions, fitted: FittedNames) -> ReadOptions:
    """Naming a model's variables in its order, if the input has them all. So one with no value is filled too."""
    container = opened.content
    if not isinstance(container, Container) or reading.var is not None or not fitted.values:
        return reading
    measured = [key for group in variable_groups(container, reading, opened.origin) for key in group]
    places = {key: fitted.place_of(own_name(key, container.variables[key])) for key in measured}
    known = sorted((place, key) for key, place in places.items() if place is not None)
    if [place for place, _ in known] != list(range(len(fitted.values))):
        return reading
    others = [key for key, place in places.items() if place is None]
    if others:
        warn(f"The model does not know these variables, so they are left as they are: {some_names(others)}.")
    return replace(reading, var=tuple(key for _, key in known))


def is_long_table(opened: Opened) -> bool:
    return isinstance(opened.content, Table) and opened.content.roles.is_long


def _with_predictors(
    opened: Opened, container: Container, grids: list[FillGrid], reading: ReadOptions
) -> list[FillGrid]:
    """Each grid gets those that lie on it, and each predictor must lie on one that is filled."""
    filled = [grid for grid in grids if grid.needs_fit] or grids
    names = defaultdict(list)
    for name in reading.predictors:
        _, variable = find_predictor(container, name, opened.origin, FittedNames())
        refusals = []
        for grid in filled:
            try:
                axes_of(name, variable, grid.source.labels.fields[0])
                names[grid.keys].append(name)
            except ForeignPredictorError as refusal:
                refusals.append(refusal)
        if len(refusals) == len(filled):
            raise refusals[0]
    return [
        replace(grid, source=as_source(opened, replace(reading, var=grid.keys, using=names[grid.keys])))
        for grid in grids
    ]


def _grids_of_variables(
    opened: Opened, container: Container, groups: list[tuple[str, ...]], reading: ReadOptions
) -> list[FillGrid]:
    grids = []
    empty: list[str] = []
    if reading.var is None:
        groups = _without_undecodable(opened, container, groups, reading)
    for group in groups:
        keys = group
        if reading.var is None and len(group) > 1:
            keys = tuple(key for key in group if _has_data(as_source(opened, replace(reading, var=key)))) or group
        source = as_source(opened, replace(reading, var=keys))
        has_gaps, has_data = has_gaps_and_data(source)
        if has_data or len(groups) == 1:
            grids.append(FillGrid(keys, source, has_gaps))
            empty += [key for key in group if key not in keys]
        else:
            empty += group
    if len(empty) == 1:
        warn(f"{empty[0]} has no observed cell, so it is left as it is.")
    elif empty:
        warn(f"These variables have no observed cell, so they are left as they are: {some_names(empty)}.")
    for mask in unused_masks(container, reading):
        log.info("%s is not used. If it is non-zero where cells may be filled, pass --mask %s.", mask, mask)
    return _with_gaps_together(opened, container, grids, reading)


def _without_undecodable(
    opened: Opened, container: Container, groups: list[tuple[str, ...]], reading: ReadOptions
) -> list[tuple[str, ...]]:
    """Identifiers of 64 bits, or a scale that is no number, keep no other variable from being filled."""
    errors = {}
    for key in [key for group in groups for key in group]:
        try:
            variable = container.variables[key]
            decoding_of(variable, f"{opened.origin} (variable {key})", None)
            if variable.dtype.kind in "iu" and variable.dtype.itemsize == 8:
                _has_data(as_source(opened, replace(reading, var=key)))
        except UndecodableError as error:
            errors[key] = error
    if not errors:
        return groups
    kept = [tuple(key for key in group if key not in errors) for group in groups]
    first_error = next(iter(errors.values()))
    if not any(kept):
        raise first_error
    warn(f"These variables are left as they are: {some_names(list(errors))}. {first_error}")
    return [group for group in kept if group]


def _with_gaps_together(
    opened: Opened, container: Container, grids: list[FillGrid], reading: ReadOptions
) -> list[FillGrid]:
    """Arrays with no names for their axes share a fit if they lie side by side, agree in shape, and all have gaps."""
    alike = defaultdict(list)
    for grid in grids:
        first = grid.keys[0]
        alike[grid_of(first, container.variables[first]) if grid.needs_fit else first].append(grid)
    joined = []
    for members in alike.values():
        if len(members) == 1:
            joined += members
        else:
            keys = tuple(key for member in members for key in member.keys)
            joined.append(FillGrid(keys, as_source(opened, replace(reading, var=keys)), needs_fit=True))
    return joined


def _has_data(source: Source) -> bool:
    _, has_data = has_gaps_and_data(source, enough=lambda _has_gaps, has_data: has_data)
    return has_data


def _warn_of_marks(grids: list[FillGrid]) -> None:
    """For the grids that seem to have no gaps. Each of the others gets its warning as it is fitted."""
    names: list[str] = []
    tallies = []
    for grid in grids:
        if not grid.needs_fit:
            columns, counts = count_columns(grid.source)
            # Arrays in different groups of a file often share a name.
            names += grid.keys if len(grid.keys) == len(columns) else columns
            tallies.append(counts.marks)
    if tallies:
        for warning in MarkTally.side_by_side(tallies).warnings(names):
            warn(warning)


def _report_no_gaps(source: Source, opened: Opened, reading: ReadOptions) -> None:
    for note in source.notes:
        log.info("%s", note)
    message = f"{opened.origin} has no gaps that can be filled. If a value marks them, name it with --missing."
    has_unlisted = isinstance(source.data, Listed) and source.data.count < prod(source.labels.shape)
    if _can_be_regular(source, has_unlisted):
        message += " --regular puts in rows that are absent."
    if has_unlisted:
        message += f" {_how_to_predict(opened, reading)}"
    warn(message)


def _can_be_regular(source: Source, has_unlisted: bool) -> bool:
    """Whether --regular would be accepted, and might have a row to put in."""
    try:
        timed = TimedSource.of(source, regular=True)
    except (InputError, OptionError):
        return False
    return has_unlisted or timed.labels.shape != source.labels.shape


def _how_to_predict(opened: Opened, reading: ReadOptions) -> str:
    if opened.is_object:
        return "For the cells that it does not list, call fit(), and then predict() on the model."
    command = shlex.join(["kpdask", "complete", opened.origin, "model.zarr", "--model-only", *as_flags(reading)])
    return (
        f"For the cells that it does not list, run `{command}`, and then `kpdask predict model.zarr points.csv`, "
        "where points.csv has the indices of the cells that you want."
    )
