"""Sort a sample's values within their groups."""

import numpy as np


def sorted_by_group(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The first group's values in rising order, then the second's, and so on. It is far quicker than `np.lexsort`."""
    by_value = np.argsort(values)
    # Short integers are sorted by their digits.
    short = groups.astype(np.min_scalar_type(groups.max(initial=0)))
    return values[by_value[np.argsort(short[by_value], kind="stable")]]
