"""How much work a job gets: samples, shifts, sweeps and folds. It depends on its size and --effort alone."""

from dataclasses import dataclass, replace
from math import inf, log, prod
from typing import Any

from kpdask.basics import Shape

LOW = "low"
NORMAL = "normal"
HIGH = "high"

# Scattered cells of an array with this many observed are held out one in ten. Holes and smaller arrays need more.
_MANY_OBSERVED = 2000
_FOLDS_OF_MANY = 10
_FOLDS_OF_FEW = 6
# With more columns their moments outgrow the caches, and rank is dear.
_CACHED_COLUMNS = 8192


@dataclass(frozen=True)
class RowSample:
    """How much data a fit sees: `cells` in at most `rows` rows, or more if its columns need `per_column` each."""

    cells: float
    rows: float
    per_column: float


@dataclass(frozen=True)
class Phase:
    """A run of sweeps, before which the rank is raised to `rank` and the prior is split into `classes`."""

    sweeps: int
    rank: int = 0
    classes: int = 1
    only_if_full: bool = False
    """Skip it if the phase before did not need all of its rank."""


@dataclass(frozen=True)
class PaperEffort:
    most_terms: int = 10
    ranks: tuple[int, ...] = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32)
    folds: int = 10
    all_folds_up_to: int = 4_000_000
    """With more observed cells, one fold alone holds more than are ever scored."""
    sample_cells: int = 1_000_000
    cells_per_parameter: int = 100
    tolerance: float = 1e-7
    sweeps: int = 300
    rough_tolerance: float = 1e-5
    rough_sweeps: int = 30
    """For folds, for samples, and for the sweeps over all rows that follow a sample."""


@dataclass(frozen=True)
class Effort:
    """The defaults are those of a small array."""

    paper: PaperEffort = PaperEffort()

    # Looking at the data
    criterion_cells: int = 200_000
    """The first sample on which the paper's criterion scores a configuration."""
    survey_cells: int = 1 << 20
    survey_windows: int = 6
    fewest_holes: int = 200
    """A held-out hole is shrunk until this many fit in the array, so that a fold is not one or two of them."""
    validation_cells: int = 1_000_000
    """Errors are measured in windows that hold about this many observed cells."""

    # Preparing the data
    column_cells: int = 2_000_000
    """The sample from which the columns' levels and scales come."""
    most_columns: int = 1 << 17
    pilot_cells: int = 160_000
    """The observed cells on which scalings and transforms are compared."""
    pilot_blocks: int = 3

    # Members that follow each series through time
    series_cells: int = 1_500_000
    most_series_columns: int = 4096
    most_regressed_columns: int = 256
    most_kriged_columns: int = 256
    partners: int = 12
    """The other columns on which each is regressed."""
    waves: int = 384
    """The random features that let a regression bend."""
    cokriging_cells: int = 400_000
    cokriging_rounds: int = 2
    cokriging_iterations: int = 20

    # The mixture of Gaussians
    most_mixed_columns: int = 64
    mixture_cells: int = 500_000
    mixture_entries: int = 70_000
    """Of all its covariances together. A row costs about as many products."""
    mixture_rounds: int = 8

    # The neighbour prior
    neighbour_cells: int = 400_000
    """The cells on which it is learned, in up to `neighbour_samples` boxes."""
    neighbour_samples: int = 2
    neighbour_rounds: int = 4
    neighbour_pull: float = 1.0
    """How strongly it is drawn to the usual one, which guards against a sample with few holes."""
    trial_iterations: int = 3
    neighbour_iterations: int = 5
    window_cells: int = 3_400_000

    # Samples of rows
    quick: RowSample = RowSample(100_000, 6_000, 60)
    thorough: RowSample = RowSample(500_000, 16_000, 300)
    wide: RowSample = RowSample(500_000, 16_000, 2_500)
    largest: RowSample = RowSample(500_000, 16_000, 20_000)
    everything: RowSample = RowSample(inf, inf, inf)
    most_repeats: int = 6
    """Overlapping blocks add little once each cell is in this many."""

    # Screening
    balanced_leaders: int = 4
    leader_share: float = 0.0
    """A leader of the criterion is tried only if it has this share of the best score."""
    quick_shifts: int = 6
    climbs: int = 3
    climbing_lag: float = 3.5
    """No block is followed up once all have this many times the error of another kind of member."""
    hopeless_lag: float = 30.0
    """Past this lag, the search ends with the first blocks unless they add `member_gain` to the other kinds."""
    most_foldings: int = 2
    """The periods by which time is folded."""
    neighbours_per_climb: int = 9

    # Finalists
    finalists: int = 5
    shifts: int = 32
    fewest_training_shifts: int = 16
    """With fewer, a fit can learn one pattern for each offset, and seem better than it is with more."""
    growth: tuple[Phase, ...] = (Phase(8, rank=8), Phase(8, rank=16), Phase(10, rank=28))
    """Where a finalist starts. One that needs all of it goes on for as long as that pays."""
    grows_from_screened_rank: bool = False
    classed: int = 2
    """The finalists that may get classes."""
    most_classes: int = 6
    most_unshifted_classes: int = 6
    pattern_sweeps: int = 40
    """For ordinary low rank with the pattern of observed cells as evidence."""

    # The pursuit
    last_look: float = 1.0
    """How hard it looks for more structure before it ends, beside the usual."""
    least_step_gain: float = 0.0
    """It ends after a step that takes less than this share off the error."""
    covariance_sweeps: int = 8
    """Of the exact solver, from a lone term with many short rows. With none, their pattern is not tried either."""
    converges_fully: bool = True
    """Whether the last fit of its terms goes further than those of the search."""

    # A shifted term for what it leaves
    local_growth: tuple[Phase, ...] = (Phase(8, rank=8), Phase(12, rank=16))
    local_shifts: int = 8
    local_rounds: int = 3

    # The blend
    most_folds: int = 3
    """Where one fold holds too few holes, the members that lead on it are fitted to further ones."""
    enough_holes: int = 1000
    enough_column_holes: int = 60
    members: int = 6
    member_gain: float = 0.0
    """The least share of the error that a member must remove, to be worth its time."""
    specialist_lag: float = 2.0
    """The most error, beside the blend's in some column, of a member that is kept for that column alone."""
    refit_sweeps: int = 15
    shifted_refit_sweeps: int = 8

    @property
    def for_pilots(self) -> "Effort":
        """A pilot needs only blocks that are good enough to tell one preparation from another."""
        return replace(self, climbs=0, most_foldings=1, quick=RowSample(60_000, 4_000, 60))

    def folds(self, observed: int, scattered: bool) -> int:
        """The default method holds out one cell in this many."""
        return _FOLDS_OF_MANY if scattered and observed > _MANY_OBSERVED else _FOLDS_OF_FEW

    def validated_whole(self, column_axis: Shape, columns: int) -> Shape:
        """Validation sees every column, unless they are too many to be weighed one by one."""
        return column_axis if columns <= self.most_series_columns else ()

    def screening_phases(self, columns: int) -> tuple[Phase, ...]:
        if columns > _CACHED_COLUMNS:
            return Phase(6, rank=3), Phase(6, rank=12, only_if_full=True)
        return Phase(6, rank=10), Phase(5, rank=14)

    def unshifted_phases(self, screened_rank: int) -> tuple[Phase, ...]:
        if not self.grows_from_screened_rank:
            return *self.growth, Phase(20)
        first = Phase(8, rank=screened_rank + 2)
        return first, *(replace(p, only_if_full=True) for p in self.growth if p.rank > first.rank), Phase(20)


# Between these sizes the output pass comes to set the time, not the search, so each member must earn more.
_SMALL_CELLS = 2_000_000
_LARGE_CELLS = 32_000_000
# Past this share of the way, a finalist no longer climbs through ranks that its quick fit did not need.
_MOSTLY_LARGE = 0.5
_LARGE = {
    "balanced_leaders": 2,
    "leader_share": 0.8,
    "climbing_lag": 1.5,
    "hopeless_lag": 1.1,
    "finalists": 3,
    "shifts": 8,
    "most_unshifted_classes": 1,
    "pattern_sweeps": 20,
    "most_folds": 1,
    "members": 3,
    "member_gain": 0.01,
    "specialist_lag": 0.5,
    "waves": 160,
    "neighbour_pull": 0.05,
    "refit_sweeps": 2,
    "shifted_refit_sweeps": 2,
}
# These go all the way to their figure, up or down.
_LARGE_AT: dict[str, dict[str, int]] = {
    LOW: {"trial_iterations": 0, "neighbour_iterations": 0},
    NORMAL: {"neighbour_rounds": 3, "neighbour_iterations": 3},
    HIGH: {},
}
_RISING = ("leader_share", "member_gain")
_LEVELS: dict[str, dict[str, Any]] = {
    NORMAL: {},
    LOW: {
        "validation_cells": 250_000,
        "pilot_cells": 50_000,
        "pilot_blocks": 1,
        "series_cells": 400_000,
        "most_regressed_columns": 0,
        "mixture_cells": 150_000,
        "mixture_entries": 10_000,
        "mixture_rounds": 5,
        "cokriging_rounds": 1,
        "cokriging_iterations": 12,
        "neighbour_cells": 150_000,
        "neighbour_samples": 1,
        "neighbour_rounds": 2,
        "trial_iterations": 2,
        "neighbour_iterations": 2,
        "quick": RowSample(40_000, 3_000, 40),
        "thorough": RowSample(150_000, 6_000, 150),
        "balanced_leaders": 1,
        "quick_shifts": 3,
        "climbs": 0,
        "hopeless_lag": 1.1,
        "most_foldings": 1,
        "finalists": 1,
        "shifts": 6,
        "growth": (Phase(6, rank=8), Phase(8, rank=16)),
        "most_classes": 1,
        "most_unshifted_classes": 1,
        "pattern_sweeps": 15,
        "last_look": 0.1,
        "least_step_gain": 0.03,
        "covariance_sweeps": 0,
        "converges_fully": False,
        "local_rounds": 0,
        "most_folds": 1,
        "members": 3,
        "member_gain": 0.02,
        "refit_sweeps": 2,
        "shifted_refit_sweeps": 2,
    },
    HIGH: {
        "pilot_cells": 400_000,
        "mixture_cells": 2_000_000,
        "mixture_entries": 300_000,
        "mixture_rounds": 16,
        "cokriging_cells": 1_500_000,
        "cokriging_rounds": 3,
        "cokriging_iterations": 50,
        "neighbour_cells": 3_000_000,
        "neighbour_samples": 3,
        "neighbour_rounds": 8,
        "trial_iterations": 4,
        "neighbour_iterations": 10,
        "thorough": RowSample(1_500_000, 40_000, 600),
        "climbs": 5,
        "last_look": 8.0,
        "most_foldings": 3,
        "finalists": 8,
        "classed": 8,
        "shifts": 64,
        "growth": (Phase(8, rank=8), Phase(8, rank=16), Phase(10, rank=28), Phase(12, rank=44)),
        "most_folds": 6,
        "enough_holes": 5000,
        "members": 10,
    },
}


def effort_for(shape: Shape, level: str = NORMAL) -> Effort:
    """It changes by degrees with the size, so that the quality has no step."""
    scale = _LARGE_CELLS / _SMALL_CELLS
    taper_starts = _LARGE_CELLS if level == HIGH else _SMALL_CELLS
    largeness = min(1.0, max(0.0, log(prod(shape) / taper_starts, scale)))
    small = Effort(**_LEVELS[level], grows_from_screened_rank=largeness > _MOSTLY_LARGE)
    changes: dict[str, Any] = {}
    for name, large in _LARGE.items():
        own = getattr(small, name)
        if name in _RISING:
            changes[name] = max(own, large * largeness)
        else:
            falling = own * min(1, large / own) ** largeness
            changes[name] = round(falling) if isinstance(own, int) else falling
    for name, large in _LARGE_AT[level].items():
        changes[name] = round(large * largeness + getattr(small, name) * (1 - largeness))
    return replace(small, **changes)
