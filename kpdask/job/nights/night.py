"""Decide what an update does to each step. Nothing is written here, and every refusal is made."""

from dataclasses import dataclass

import numpy as np

from kpdask.diagnostics.column_names import first_names
from kpdask.errors import InputError
from kpdask.geometry.numbering import ABSENT
from kpdask.geometry.step_change import StepChange
from kpdask.io.source import Listed
from kpdask.job.new_data import NewData
from kpdask.job.nights.arrival import Arrival, lacking_labels
from kpdask.job.nights.continuing import along, is_in_order, new_steps, shown_in, window_around
from kpdask.job.nights.lineup import Lineup, appended, line_up, with_skipped_steps
from kpdask.job.nights.past import Past, Reach
from kpdask.job.nights.predictors import refuse_other_maps, steps_with_other_predictors
from kpdask.job.nights.tallies import WindowTally, changed_steps, digest_of_new, refuse_other_levels, tally
from kpdask.job.nights.window import StepWindow
from kpdask.job.options import OutputOptions
from kpdask.job.results import Fitted

# An archive that has lately lacked more of its steps, in so many breaks, has a calendar of its own, such as working
# days. No step is put in for it.
_FEWEST_BREAKS = 3
_MOST_ABSENT_SHARE = 0.1


@dataclass(frozen=True)
class Night:
    window: StepWindow
    found: WindowTally
    kinds: dict[str, np.ndarray]
    """The window's rows that are "added", "skipped", "replaced" and "revised"."""
    change: StepChange
    cycle: int
    digest: str
    """Of the new data, where the archive cannot show that it has them."""
    warnings: list[str]

    @property
    def rows(self) -> np.ndarray:
        """Those of the window that are written."""
        return self.change.fresh - self.window.lineup.first

    @property
    def counts(self) -> dict[str, int]:
        return {kind: len(rows) for kind, rows in self.kinds.items()}

    def in_words(self) -> str:
        name_of = self.window.lineup.name_of
        return ", ".join(f"{len(rows):,} {kind} ({name_of(rows)})" for kind, rows in self.kinds.items() if len(rows))

    def alters(self, steps: int) -> bool:
        """Whether an observed cell changes or moves among the archive's first `steps`."""
        revised = self.window.lineup.first + self.kinds["revised"]
        stays = revised[self.change.stored[revised - self.change.first] == revised]
        return bool(np.setdiff1d(self.change.changed, stays)[0] < steps)

    def as_new_data(self) -> NewData:
        """Its result has the written steps alone."""
        window = self.window
        axis = window.past.axis
        assert window.arrival is not None
        shown = np.full(len(window.lineup), ABSENT)
        shown[self.rows] = np.arange(len(self.rows))
        written = StepWindow(window.past, window.lineup.only(self.rows), window.arrival, window.mask_steps[self.rows])
        source = window.arrival.source
        odd_cells = None
        if source.odd_cells is not None:
            odd_cells = np.sort(np.ravel_multi_index(written.indices_of(source.odd_cells), written.labels.shape))
        timed = shown_in(window, self.found, source.origin, written.labels, along(axis, shown))
        tested = np.union1d(self.kinds["added"], self.kinds["replaced"])
        return NewData(timed, odd_cells, new_steps(window, self.found, tested, self.cycle))


def plan_night(fitted: Fitted, past: Past, arrival: Arrival, revise: int, rules: OutputOptions) -> Night | None:
    """None if the archive has all that the new data say."""
    origin = arrival.source.origin
    refuse_other_maps(past, arrival)
    digest = digest_of_new(arrival) if rules.denoise else ""
    if digest and digest == (fitted.summary.get("updates") or {}).get("digest"):
        return None
    reach = Reach.of(fitted, past.axis, rules.max_gap)
    lineup = _lineup_of(fitted, past, arrival, reach.margin + revise)
    is_added = (lineup.stored == ABSENT) & (lineup.given != ABSENT)
    is_replaced = _replaced_steps(past, lineup, arrival)
    is_new = is_added | is_replaced | lineup.is_skipped
    if not is_new.any():
        return None
    is_fresh = _with_steps_before(is_new, revise)
    wanted = np.flatnonzero(is_fresh)
    rows = window_around(fitted, past, lineup, wanted, reach)
    window = StepWindow.of(past, lineup, rows, arrival)
    found = tally(window, fitted)
    if not found.observed.any():
        raise InputError(
            f"No cell is observed in {origin}, nor in the {reach.steps:,} steps before, so there is nothing to fill "
            "from. Check --missing. The next update that has values puts these steps in."
        )
    refuse_other_levels(window, found, fitted, origin)
    masks = {"added": is_added, "skipped": lineup.is_skipped, "replaced": is_replaced, "revised": is_fresh & ~is_new}
    kinds = {kind: np.flatnonzero(mask[rows]) for kind, mask in masks.items()}
    change = StepChange(past.dim, lineup.first, lineup.stored, lineup.first + wanted)
    return Night(window, found, kinds, change, reach.cycle, digest, _warnings_of(window, found, lineup))


def _lineup_of(fitted: Fitted, past: Past, arrival: Arrival, margin: int) -> Lineup:
    origin = arrival.source.origin
    if past.dim not in past.coords_along(slice(-1, None)).variables:
        count = len(arrival.places[past.axis])
        repeated = appended(past, count, margin, are_last=True)
        if count <= past.length and not _replaced_steps(past, repeated, arrival).any():
            return repeated
        return appended(past, count, margin, are_last=False)
    lineup = line_up(past, arrival, margin, is_in_order(fitted))
    if lineup.stored[0] == ABSENT:
        raise InputError(
            f"{origin} begins at {lineup.name_of(np.zeros(1, int))}, before the archive does. "
            "Check its times, or fit a new archive that begins there."
        )
    if _has_own_calendar(lineup):
        return lineup
    return with_skipped_steps(lineup, past.length, origin)


def _has_own_calendar(lineup: Lineup) -> bool:
    absent = lineup.only(np.flatnonzero(lineup.stored != ABSENT)).jumps - 1
    return bool(np.count_nonzero(absent) >= _FEWEST_BREAKS and absent.sum() > _MOST_ABSENT_SHARE * len(absent))


def _replaced_steps(past: Past, lineup: Lineup, arrival: Arrival) -> np.ndarray:
    is_replaced = (lineup.stored != ABSENT) & (lineup.given != ABSENT)
    if is_replaced.any():
        shared = StepWindow.of(past, lineup, np.flatnonzero(is_replaced), arrival)
        is_replaced[is_replaced] = changed_steps(shared) | steps_with_other_predictors(past, shared.lineup, arrival)
    return is_replaced


def _with_steps_before(is_new: np.ndarray, count: int) -> np.ndarray:
    new_rows = np.flatnonzero(is_new)
    rows = np.arange(new_rows[-1] + 1)
    is_fresh = is_new.copy()
    is_fresh[rows] = new_rows[np.searchsorted(new_rows, rows)] - rows <= count
    return is_fresh


def _warnings_of(window: StepWindow, found: WindowTally, lineup: Lineup) -> list[str]:
    arrival = window.arrival
    assert arrival is not None
    origin = arrival.source.origin
    warnings = []
    skipped = np.flatnonzero(lineup.is_skipped)
    if len(skipped):
        warnings.append(
            f"{len(skipped):,} step(s) were skipped ({lineup.name_of(skipped)}). They are put in and filled as gaps, "
            "and their data replace that fill if they come later."
        )
    lacking = lacking_labels(window.past, arrival)
    if lacking and not isinstance(arrival.source.data, Listed):
        warnings.append(f"{origin} lacks {first_names(lacking)}, which the new steps have as gaps.")
    if arrival.allowed is None and np.ptp(found.masked):
        warnings.append("The archive's mask changes with time, and new steps keep its last. For another, pass --mask.")
    if (np.diff(lineup.stored[lineup.stored != ABSENT]) < 0).any():
        warnings.append(f"{window.past.dim} was not in rising order, so the whole archive is put in that order.")
    return warnings
