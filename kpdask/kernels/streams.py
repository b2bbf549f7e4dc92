"""Every random stream of a fit or a simulation, and what it is drawn for.

A stream is a tuple of numbers that, with the user's seed, starts a generator. Its draws thus depend neither on what
was drawn before nor on the task that draws them. Changing a number changes what a seed gives. A new purpose takes
a number that no other has.
"""

from kpdask.basics import Shape

Stream = tuple[int, ...]

SERIES_WINDOWS: Stream = (5,)
"""Where the lines lie from which interpolation and regression learn."""
REGRESSION_WAVES: Stream = (6,)
"""The frequencies and phases of a regression's random features."""
REGRESSION_TRIALS: Stream = (8,)
"""The cells of a regression's first fit, and the trial gaps of its second."""
NEIGHBOUR_SAMPLES: Stream = (9,)
"""The boxes from which the neighbour prior learns."""
NEIGHBOUR_HOLES: Stream = (10,)
"""The trial holes that are hidden in those boxes."""
COKRIGING_MIXING: Stream = (11,)
"""The draws with which cokriging learns how its columns mix."""
GAP_DEPTH: Stream = (12,)
"""The gaps whose variance is set beside that of the held-out cells."""
COMPANIONS: Stream = (13,)
"""The windows in which columns that go missing together are looked for."""
PREDICTOR_TRAITS: Stream = (40,)
"""The windows that show whether a predictor is noisy, or holds classes."""
RULE_SAMPLE: Stream = (17,)
"""The rows in which rules are looked for."""
EDGE_HOLES: Stream = (18,)
"""The series that lose an end to a fold, and how much of it."""

_PREDICTOR_BOXES = 41
_WINDOW_ATTEMPTS = 1
_COLUMN_SAMPLES = 7
_RACE_SAMPLES = 14
_PROBES = 15
_LAG_LINES = 16


def survey_window(number: int) -> Stream:
    """Where one window of the survey lies, and which of its gaps are measured."""
    return (number,)


def window_attempt(attempt: int) -> Stream:
    """One try at windows that hold about the wanted number of observed cells."""
    return (attempt, _WINDOW_ATTEMPTS)


def column_sample(axis: int) -> Stream:
    """The cells that show whether the indices along an axis are different quantities."""
    return (axis, _COLUMN_SAMPLES)


def scoring_sample(cells: int, block: Shape) -> Stream:
    """The rows and columns on which a block is scored. Each size of sample is drawn afresh."""
    return (cells, *block)


def race_sample(cells: int, axis: int, side: int) -> Stream:
    """The blocks and positions on one axis that a race samples, for all blocks that have this side there."""
    return (_RACE_SAMPLES, cells, axis, side)


def probe_start(columns: int, rank: int) -> Stream:
    """The vectors from which the leading directions of a residual are sought, and the key of its flipped signs."""
    return (_PROBES, columns, rank)


def lag_lines(axis: int) -> Stream:
    """The lines on which the lags that repeat along an axis are measured."""
    return (_LAG_LINES, axis)


def predictor_box(number: int) -> Stream:
    """Where one box lies from which the predictors' curves are learned, and which of its pairs of cells are taken."""
    return (_PREDICTOR_BOXES, number)


def warm_up_rows(block: Shape) -> Stream:
    """The rows on which a solver gets near its answer before it reads all of them."""
    return block


def training_rows(block: Shape, offset: Shape) -> Stream:
    """The rows that a term is fitted to, at one of its shifts."""
    return (*block, *offset)


def eigensolver_start(columns: int) -> Stream:
    """The vectors from which an eigensolver starts."""
    return (columns,)


def prior_classes(classes: int) -> Stream:
    """The shapes that set the classes of a term's prior apart."""
    return (classes,)


def added_components(rank: int, new_rank: int) -> Stream:
    """The components that are added when a term's rank is raised."""
    return (rank, new_rank)


# Folds and samples that no tiling may change hash each cell's position. They take a key in place of a generator.

_KEYS_PER_SEED = 64

SPARED_SPIKES_KEY = 0
"""Picks the half of the suspected spikes that a trial fit sees. Any half will do, so it ignores the seed."""


def hole_key(seed: int, kind: int) -> int:
    """Deals the holes of one shape into folds. Each shape has its own, so that their grids are independent."""
    return seed * _KEYS_PER_SEED + kind


def companion_key(seed: int) -> int:
    """Decides in which holes a column follows its companion. It is the seed's last key, which no shape reaches."""
    return hole_key(seed, _KEYS_PER_SEED - 1)


def halves_key(seed: int) -> int:
    """Splits the held-out cells in two, so that the weights from each half are judged on the other."""
    return seed


def predictor_key(seed: int) -> int:
    """Deals the boxes of a predictor into the folds that choose its curve."""
    return seed


def profile_key(seed: int) -> int:
    """Picks the cells from which each column's level and scale are taken."""
    return seed


# A simulation derives its keys from these purposes.

SIMULATED_GAPS = 0
"""Under the seed: which cells are observed."""
SIMULATED_NOISE = 1
"""Under the seed: the noise on those cells."""
SIMULATED_SIGNAL = 2
"""Under the seed: the factors. The term's number follows, and then one of the next two."""
FACTOR_A = 0
FACTOR_B = 1
PAIRED_PARTS = (0, 1)
"""Under a paired factor's key: the two random arrays that it mixes."""
