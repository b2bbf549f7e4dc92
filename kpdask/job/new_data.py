"""Apply a model to data that it was not fitted to, and test it on them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from kpdask.diagnostics.rules_text import list_rules
from kpdask.diagnostics.summary import count_cells, describe_model, state_errors
from kpdask.diagnostics.verdict import column_table, in_words
from kpdask.engine.cells import Cells, Staged
from kpdask.engine.core import Engine
from kpdask.engine.restaging import reorder
from kpdask.errors import InputError, KpdaskError, warn
from kpdask.geometry.numbering import ABSENT, Numbering
from kpdask.geometry.tiling import box_indices
from kpdask.io.arrays.stacks import with_variable_axis
from kpdask.io.fitted_names import FittedNames
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.io.source import Listed, Source
from kpdask.job.alignment import Alignment, alignments, index_base_of, knows_indices, shown_after
from kpdask.job.carried_trend import carried_trend
from kpdask.job.differences import (
    refuse_moved_columns,
    warnings_of_differences,
    warnings_of_empty_places,
    warnings_of_errors,
)
from kpdask.job.fitted_names import fitted_names, with_fitted_predictors
from kpdask.job.intake import TimedSource
from kpdask.job.options import ApplyOptions, OutputOptions
from kpdask.job.results import Fitted, with_history_line, with_shown_columns
from kpdask.method.auto.new_steps import NewSteps, retest_steps
from kpdask.method.auto.prepare.outliers import list_outliers
from kpdask.method.auto.prepare.rule_search import those_that_hold
from kpdask.method.auto.prepare.scaling import adapted
from kpdask.method.auto.prepare.value_kinds import with_codes_of
from kpdask.method.auto.retest import retest
from kpdask.method.effort import effort_for
from kpdask.method.members.kronecker.sums import is_ordinary
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.prepared import Prepared, prepare
from kpdask.method.outcome import Outcome, Verdict
from kpdask.method.settings import PAPER, Settings

_NOT_MEASURED = " That is for the data that the model was fitted to: these were not tested."
_MEASURED = " That was measured on these data, with the model of an earlier fit."


@dataclass(frozen=True)
class NewData:
    timed: TimedSource
    odd_cells: np.ndarray | None = None
    """As flat positions in the result."""
    steps: NewSteps | None = None
    """Those that are new, where the source also has some of the model's own."""
    is_own: bool = False
    """Whether all are the model's own, so that there is nothing to test or to warn of."""


def open_new_data(fitted: Fitted, source: Any, options: ApplyOptions) -> Source:
    old = fitted.labels
    names = fitted_names(fitted)
    reading = with_fitted_predictors(options.part(ReadOptions), names)
    if (len(old.variables) > 1 or names.predictors) and reading.var is None:
        reading = replace(reading, var=fitted.summary["options"]["var"])
    opened = _open_with_like_ids(source, reading, index_base_of(old), names)
    if len(old.variables) == 1 and not opened.labels.variables:
        opened = with_variable_axis(opened)
    dims = opened.labels.dims
    is_transposed = dims != old.dims and set(dims) == set(old.dims)
    if len(dims) != len(old.dims) or is_transposed:
        raise InputError(
            f"The model was fitted to dimensions {old.dims}, and {opened.origin} has {dims}. "
            "Give data with the same dimensions in the same order."
        )
    return opened


def timed_for(fitted: Fitted, source: Source, regular: bool) -> TimedSource:
    """Refuses columns that cannot be lined up with the model's."""
    new = TimedSource.of(source, regular, _id_axes(fitted))
    column = fitted.prepared.preparation.axes.column
    if not any(column in (*each.kept, *each.foreign) for each in alignments(fitted, new)):
        refuse_moved_columns(fitted, new)
    return new


def _id_axes(fitted: Fitted) -> list[int] | None:
    """Those whose indices the model tells apart, or None if it goes by positions alone."""
    return [axis for axis in range(len(fitted.labels.shape)) if knows_indices(fitted, axis)] or None


def _open_with_like_ids(source: Any, reading: ReadOptions, index_base: int | str, names: FittedNames) -> Source:
    """A list alone may not show whether its ids count from 0 or 1, or are labels. The model's did."""
    if reading.index_base is not None or isinstance(source, Source):
        return open_source(source, reading, names)
    like_the_fit = replace(reading, index_base=index_base)
    try:
        opened = open_source(source, reading, names)
    except InputError as error:
        if "--index-base" not in str(error):
            raise
        return open_source(source, like_the_fit, names)
    if isinstance(opened.data, Listed) and index_base_of(opened.labels) != index_base:
        with suppress(KpdaskError):
            return open_source(source, like_the_fit, names)
    return opened


@dataclass(frozen=True)
class _Attempt:
    """The new data under one alignment."""

    alignment: Alignment
    prepared: Prepared
    ensemble: Ensemble
    """The members that suit it, not yet solved for the new cells."""
    strays: np.ndarray
    """The groups whose values lie far from the fitted ones."""
    verdict: Verdict | None
    warnings: list[str]
    """Of its predictors."""


def applied(engine: Engine, fitted: Fitted, data: NewData, options: OutputOptions, may_grow: bool) -> Fitted:
    """The model of `fitted`, with `data` as what it completes."""
    old = fitted.prepared
    new = data.timed
    follows_time = old.preparation.axes.time is not None and not data.is_own
    given, notes, warnings = new.stage(engine, None, follows_time)
    attempt = _best_attempt(engine, fitted, data, given)
    labels, numbering = shown_after(fitted, new, attempt.alignment, may_grow)
    prepared = replace(attempt.prepared, numbering=numbering)
    ensemble = attempt.ensemble.transferred(engine, old.cells, prepared.cells)
    ensemble = _with_rules_that_hold(engine, fitted, attempt, ensemble)

    summary: dict[str, Any] = fitted.summary | describe_model(ensemble)
    summary |= {"input": None, "residual_score": None, "updates": None}
    if data.is_own:
        return Fitted(prepared, ensemble, labels, summary, fitted.tables)
    counted = given.staged if data.steps is None else _counted_where_shown(engine, prepared)
    summary["cells"] = count_cells(counted, labels.shape)
    labels = with_history_line(labels, f"applied an earlier model to {new.source.origin}")
    summary["verdict"] = fitted.summary["verdict"].removesuffix(_NOT_MEASURED).removesuffix(_MEASURED) + _NOT_MEASURED
    outliers = list_outliers(engine, prepared)[0]
    if "preparation" in summary:
        summary["preparation"] = summary["preparation"] | {"outliers": int(outliers.sum())}
    tables = {name: table for name, table in fitted.tables.items() if name != "outliers"}
    moved = Fitted(prepared, ensemble, labels, summary, tables)
    summary["rules"] = list_rules(prepared.preparation, ensemble, moved.model_labels)
    if attempt.verdict is not None:
        moved = _with_verdict(moved, attempt.verdict, outliers)

    found = warnings_of_differences(fitted, moved, new, attempt.alignment, attempt.strays)
    if not found and attempt.verdict is not None:
        found = warnings_of_errors(fitted, attempt.verdict, continues=data.steps is not None)
    found += attempt.warnings + warnings_of_empty_places(engine, fitted, new, given, options)
    for warning in found:
        warn(warning)
    return replace(moved, summary=moved.summary | {"notes": notes, "warnings": warnings + found})


def is_tested(moved: Fitted) -> bool:
    """For what `applied` gives: whether its errors were measured on the new data."""
    return bool(moved.summary["verdict"].endswith(_MEASURED))


def _counted_where_shown(engine: Engine, prepared: Prepared) -> Staged:
    cells = prepared.observed
    counts = engine.each("Counting", _count_shown, prepared.numbering, range(len(cells.staged.tiling)), cells)
    observed, masked = np.sum(counts, axis=0).tolist()
    return replace(cells.staged, observed=observed, masked=masked)


def _count_shown(cells: Cells, numbering: Numbering, number: int) -> list[int]:
    indices = box_indices(cells.staged.tiling.box(number))
    picks = tuple(index[numbering.to_shown(axis, index) != ABSENT] for axis, index in enumerate(indices))
    if not all(map(len, picks)):
        return [0, 0]
    return [cells.count_within(picks), int(np.count_nonzero(~cells.allowed(picks)))]


def _with_rules_that_hold(engine: Engine, fitted: Fitted, attempt: _Attempt, ensemble: Ensemble) -> Ensemble:
    """Those of the fit, if the new data have its columns and break none. Classes gain any new codes."""
    given = attempt.prepared.given
    axes = attempt.prepared.preparation.axes
    is_as_wide = axes.columns_in(given.staged.shape) == axes.columns_in(fitted.prepared.given.staged.shape)
    rules = ensemble.rules
    classes = ensemble.classes
    if not is_as_wide or axes.column in attempt.alignment.foreign:
        rules = ()
        classes = tuple(each for each in classes if each.axis is None)
    rules = those_that_hold(engine, given, axes, rules)
    return replace(ensemble, rules=rules, classes=with_codes_of(engine, given, classes))


def _best_attempt(engine: Engine, fitted: Fitted, data: NewData, given: Cells) -> _Attempt:
    """That with the least error on held-out cells, or the likeliest where none could be held out."""
    new = data.timed
    attempts = []
    refusals = []
    for alignment in alignments(fitted, new):
        try:
            ensemble = _members_for(fitted, new, alignment)
        except InputError as refusal:
            refusals.append(refusal)
        else:
            ensembles = [ensemble, *_ordinary_part(ensemble, new, alignment)]
            attempts += [_attempt(engine, fitted, data, given, alignment, each) for each in ensembles]
    if not attempts:
        raise refusals[0]
    errors = [_squared_error(attempt.verdict, attempt.prepared) for attempt in attempts if attempt.verdict is not None]
    if len(errors) < len(attempts):
        return attempts[0]
    return attempts[int(np.argmin(errors))]


def _squared_error(verdict: Verdict, prepared: Prepared) -> float:
    """The gaps of labels that the model does not know get little more than the mean."""
    known_share = prod(prepared.given.staged.shape) / prod(prepared.observed.staged.shape)
    return known_share * verdict.rmse**2 + (1 - known_share) * verdict.mean_rmse**2


def _members_for(fitted: Fitted, new: TimedSource, alignment: Alignment) -> Ensemble:
    ensemble = fitted.ensemble
    # The paper's method keeps every B, as its users chose the blocks for that.
    if alignment.free is not None and ensemble.method != PAPER:
        ensemble = ensemble.freed_along(alignment.free)
    axes = fitted.prepared.preparation.axes.for_steps_of(new.timeline.axes)
    shape = axes.working_shape(alignment.known_shape)
    return ensemble.suiting(fitted.prepared.cells.staged.shape, shape, alignment.foreign)


def _ordinary_part(ensemble: Ensemble, new: TimedSource, alignment: Alignment) -> list[Ensemble]:
    """Other blocks may owe their weight to the order of the fitted rows, which new users do not share."""
    numbers = [number for number, member in enumerate(ensemble.members) if is_ordinary(member)]
    has_new_rows = bool(alignment.kept) and new.timeline.axes.time is None and ensemble.method != PAPER
    if has_new_rows and 0 < len(numbers) < len(ensemble.members):
        return [ensemble.with_only(numbers)]
    return []


def _attempt(
    engine: Engine, fitted: Fitted, data: NewData, given: Cells, alignment: Alignment, ensemble: Ensemble
) -> _Attempt:
    new = data.timed
    old = fitted.prepared
    sources = alignment.sources.cropped(alignment.known_shape)
    observed = known = reorder(engine, given, alignment.sources)
    if observed.staged.shape != alignment.known_shape:
        known = reorder(engine, given, sources)
    preparation, strays = adapted(
        engine, old.preparation, old.given.staged.shape, known, new.timeline.axes, alignment.foreign
    )
    trend, warnings = carried_trend(engine, fitted, new, known, sources, alignment.foreign)
    preparation = replace(preparation, trend=trend)
    restaged = prepare(engine, known, preparation) if ensemble.members else None
    prepared = Prepared.of(known, preparation, restaged)
    if observed is not known:
        prepared = replace(prepared, with_unknown=observed)
    verdict = None
    if ensemble.members and not data.is_own:
        settings = Settings(seed=fitted.summary.get("seed", 0), work=effort_for(known.staged.shape))
        if data.steps is None:
            verdict = retest(engine, ensemble, old.cells, prepared, settings, alignment.free)
        else:
            verdict, widening = retest_steps(engine, ensemble, old.cells, prepared, settings, data.steps)
            # One calibration serves all that is written, and revised steps need no widening.
            new_share = len(data.steps.indices) / new.shown_labels.shape[data.steps.axis]
            ensemble = replace(ensemble, calibration=ensemble.calibration * (1 + new_share * (widening - 1)))
            # They were held against the steps before them. A trend may have led far from the fit, and do no harm.
            strays = np.zeros_like(strays)
    return _Attempt(alignment, prepared, ensemble, strays, verdict, warnings)


def _with_verdict(moved: Fitted, verdict: Verdict, outliers: np.ndarray) -> Fitted:
    if verdict.columns is not None:
        verdict = replace(verdict, columns=replace(verdict.columns, outliers=outliers))
    outcome = Outcome(moved.ensemble, moved.prepared.preparation, verdict)
    columns = column_table(outcome, moved.model_labels)
    summary = moved.summary | state_errors(verdict, columns)
    summary["verdict"] = in_words(outcome, moved.prepared.given.staged) + _MEASURED
    tables = {name: table for name, table in moved.tables.items() if name != "columns"}
    if columns is not None:
        tables["columns"] = columns
    return with_shown_columns(replace(moved, summary=summary, tables=tables))
