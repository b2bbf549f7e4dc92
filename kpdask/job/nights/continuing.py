"""Give a model its history: for new data that continue its own, and for the steps that updates have added."""

from dataclasses import replace

import numpy as np

from kpdask.errors import InputError
from kpdask.geometry.numbering import ABSENT, Numbering
from kpdask.io.source import Labels, Listed, Source
from kpdask.job.intake import TimedSource
from kpdask.job.new_data import NewData, timed_for
from kpdask.job.nights.arrival import arrival_of, with_every_step
from kpdask.job.nights.lineup import Lineup, line_up, rows_around, stored_lineup
from kpdask.job.nights.past import Past, Reach
from kpdask.job.nights.predictors import refuse_other_maps
from kpdask.job.nights.tallies import WindowTally, changed_steps, refuse_other_levels, tally
from kpdask.job.nights.window import StepWindow
from kpdask.job.results import Fitted
from kpdask.job.unused_ids import with_coordinate
from kpdask.method.auto.new_steps import NewSteps

# So many steps, or a day's, may be corrections. More are long enough to be filled on their own.
_MOST_CORRECTED_STEPS = 8


def window_around(fitted: Fitted, past: Past, lineup: Lineup, wanted: np.ndarray, reach: Reach) -> slice:
    has_absent_steps = fitted.prepared.preparation.axes.steps is not None
    return rows_around(past, lineup, wanted, reach, has_absent_steps)


def is_in_order(fitted: Fitted) -> bool:
    """Whether the past's times rise, as far as the model knows. An update leaves them so."""
    steps = fitted.prepared.preparation.axes.steps
    return steps is None or bool(fitted.summary.get("updates")) or bool((np.diff(steps) > 0).all())


def shown_in(window: StepWindow, found: WindowTally, origin: str, labels: Labels, numbering: Numbering) -> TimedSource:
    """The window as a source whose result has these labels."""
    timed = TimedSource.of(window.source(bool(found.masked.any()), origin), regular=False)
    return replace(timed, shown_labels=labels, numbering=numbering)


def new_steps(window: StepWindow, found: WindowTally, rows: np.ndarray, cycle: int) -> NewSteps:
    # In a table, an empty row is a gap like any other.
    has_images = len(window.labels.fields[0].shape) > 2
    return NewSteps(window.past.axis, rows, cycle, np.flatnonzero((found.observed == 0) & has_images))


def along(axis: int, shown: np.ndarray) -> Numbering:
    return Numbering((*[None] * axis, shown))


def with_history(
    fitted: Fitted, past: Past | None, source: Source, regular: bool, max_gap: int | None, may_grow: bool
) -> NewData:
    """The new data among the past's steps around them, if they continue it, and else alone."""
    alone = timed_for(fitted, source, regular)
    if past is not None and past.is_timed and not alone.numbering:
        try:
            continued = _continued(fitted, past, alone, Reach.of(fitted, past.axis, max_gap), may_grow)
        except InputError:
            # They are other data, of which a fill is asked as it is of any. What is wrong with them shows there.
            continued = None
        if continued is not None:
            return continued
    return NewData(alone, alone.odd_cells)


def _continued(fitted: Fitted, past: Past, alone: TimedSource, reach: Reach, may_grow: bool) -> NewData | None:
    origin = alone.source.origin
    arrival = arrival_of(past, alone.source)
    if arrival.order != tuple(range(len(arrival.order))):
        return None
    refuse_other_maps(past, arrival)
    if alone.source_timeline is not None:
        assert alone.source_timeline.axes.steps is not None
        arrival = with_every_step(arrival, past, alone.labels, alone.source_timeline.axes.steps)
    lineup = line_up(past, arrival, reach.margin, is_in_order(fitted))
    wanted = np.flatnonzero(lineup.given != ABSENT)
    if lineup.stored[0] == ABSENT or not _follows_on(lineup, wanted, reach):
        return None
    window = StepWindow.of(past, lineup, window_around(fitted, past, lineup, wanted, reach), arrival)
    found = tally(window, fitted)
    refuse_other_levels(window, found, fitted, origin)
    given = window.lineup.given
    if (given != ABSENT).all() and (arrival.allowed is not None or not found.masked.any()):
        return None
    if _contradict(window, fitted):
        return None

    labels = alone.shown_labels
    shown: list[np.ndarray | None] = [None] * len(labels.shape)
    shown[past.axis] = given
    for axis, places in enumerate(arrival.places):
        if axis == past.axis or np.array_equal(places, np.arange(len(places))):
            continue
        if may_grow and isinstance(alone.source.data, Listed) and past.labels.dims[axis] in past.labels.coords:
            labels = with_coordinate(labels, axis, past.labels.coords[past.labels.dims[axis]].values)
        else:
            shown[axis] = places
    timed = shown_in(window, found, origin, labels, Numbering(tuple(shown)))
    if not (given != ABSENT).all():
        note = f"{origin} continues the model's data, so {np.sum(given == ABSENT):,} of their steps inform the fill."
        timed = replace(timed, source=replace(timed.source, notes=(*timed.source.notes, note)))
    rows = np.flatnonzero(given != ABSENT)
    return NewData(timed, alone.odd_cells, new_steps(window, found, rows, reach.cycle))


def _contradict(window: StepWindow, fitted: Fitted) -> bool:
    """Whether the new data rewrite most of a long stretch, as another station's or another run's would."""
    shared = np.flatnonzero((window.lineup.stored != ABSENT) & (window.lineup.given != ABSENT))
    most_corrected = max(_MOST_CORRECTED_STEPS, fitted.prepared.preparation.axes.day)
    if len(shared) <= most_corrected:
        return False
    changed = np.count_nonzero(changed_steps(StepWindow.of(window.past, window.lineup, shared, window.arrival)))
    return bool(changed > max(most_corrected, len(shared) / 2))


def _follows_on(lineup: Lineup, wanted: np.ndarray, reach: Reach) -> bool:
    """Whether the new steps are one stretch, at the past's own pace, within reach of the step before them."""
    jumps = lineup.jumps
    if (np.diff(wanted) > 1).any() or (len(wanted) > 2 and np.median(jumps[wanted[:-1]]) > 1):
        return False
    return bool(lineup.stored[wanted[0]] != ABSENT or jumps[wanted[0] - 1] <= reach.steps)


def own_steps(fitted: Fitted, past: Past, labels: Labels, span: slice, origin: str) -> NewData:
    """A stretch of an archive that has these labels, with the steps around it."""
    reach = Reach.of(fitted, past.axis, max_gap=None)
    lineup = stored_lineup(past, slice(max(0, span.start - reach.margin), span.stop + reach.margin))
    wanted = np.array([span.start, span.stop - 1]) - lineup.first
    window = StepWindow.of(past, lineup, window_around(fitted, past, lineup, wanted, reach), None)
    timed = TimedSource.of(window.source(bool(fitted.summary["cells"]["masked"]), origin), regular=False)
    numbering = Numbering()
    if len(window.lineup) < past.length:
        numbering = along(past.axis, window.lineup.stored)
    return NewData(replace(timed, shown_labels=labels, numbering=numbering), is_own=True)
