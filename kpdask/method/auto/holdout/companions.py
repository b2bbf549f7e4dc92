"""Columns that go missing together, as those of one instrument do. Held out alone, each would be told by the other."""

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import sample_windows
from kpdask.kernels import streams
from kpdask.method.settings import Settings

# Rows that lack more of their columns show in the shapes of the holes already.
_NEARLY_ALL = 0.8
# Correlations between two columns' gaps: the least that counts, and that from which they always go together.
_AT_TIMES = 0.3
_ALWAYS = 0.9
# In standard errors: among many columns and few rows, some pairs agree by chance.
_BEYOND_CHANCE = 5


def find_companions(cells: Cells, settings: Settings, axes: Axes, columns: int) -> list[tuple[int, float]]:
    """For each of the first `columns`: an earlier one, or itself, and the share of gaps that they have in common."""
    picks = sample_windows(
        cells.staged.shape, settings.work.survey_cells, settings.random(streams.COMPANIONS), entire=axes.groups[:1]
    )

    def by_column(dense: np.ndarray) -> np.ndarray:
        return np.moveaxis(dense, axes.groups[0], 0)[:columns].reshape(columns, -1)

    is_missing = by_column(np.isnan(cells.dense(picks)))
    allowed = by_column(cells.allowed(picks))
    is_measured = ~is_missing.all(axis=1)
    rows = is_missing[is_measured].sum(axis=0) <= _NEARLY_ALL * is_measured.sum()
    gaps = (is_missing & allowed)[:, rows].astype(np.float64)
    gaps -= gaps.sum(axis=1, keepdims=True) / max(1, gaps.shape[1])
    sizes = np.linalg.norm(gaps, axis=1) + 1e-9
    together = (gaps @ gaps.T / np.outer(sizes, sizes)).round(2)
    least = max(_AT_TIMES, _BEYOND_CHANCE / max(1, gaps.shape[1]) ** 0.5)
    found: list[tuple[int, float]] = []
    for column, own in enumerate(together):
        leaders = [earlier for earlier, (leader, _) in enumerate(found) if leader == earlier]
        best = max(leaders, key=lambda leader: own[leader], default=column)
        share = float(own[best]) if best != column else 0.0
        if share < least:
            found.append((column, 0.0))
        elif share >= _ALWAYS:
            found.append((best, 1.0))
        else:
            found.append((best, share))
    return found
