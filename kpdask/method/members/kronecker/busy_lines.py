"""Tell a list such as ratings, in which a few users or items have most of the cells.

Such a line fills whole columns of any block that it crosses, so on samples it passes for a product of that block.
"""

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.geometry.panels import Picks
from kpdask.method.model.training import Training

# In a fuller array no line has room to be much busier than the others.
_MOST_OBSERVED = 0.1
# The line of a usual cell has over this many times the cells of a usual line. At random it has as many.
_BUSY = 2.0


def has_busy_lines(training: Training) -> bool:
    if training.cells.staged.rate > _MOST_OBSERVED:
        return False
    (unevenness,) = training.engine.each("Sampling", _unevenness, None, [training.held.windows], training.cells)
    return unevenness > _BUSY


def _unevenness(cells: Cells, _shared: None, windows: Picks) -> float:
    """Along the axis that has most: the other cells in a usual cell's line, over the cells of a usual line."""
    indices, rows = cells.within(windows)
    if not len(rows.values):
        return 0.0
    ratios = []
    for index in indices:
        _, counts = np.unique(index, return_counts=True)
        ratios.append(np.average(counts - 1, weights=counts) / counts.mean())
    return float(max(ratios))
