"""What tables and messages call the columns of an input."""

import numpy as np

from kpdask.io.source import Labels

# So that a message about a wide table can still be read.
_MOST_LISTED = 40
_MOST_QUOTED = 30


def names_along(labels: Labels, axis: int, span: slice = slice(None)) -> list[str]:
    """Positions, where there is no coordinate."""
    if labels.variables and axis == len(labels.shape) - 1:
        return [variable.name for variable in labels.variables[span]]
    dim = labels.dims[axis]
    if dim not in labels.coords.variables:
        return [str(position) for position in range(labels.shape[axis])[span]]
    return [_as_text(label) for label in labels.coords[dim].values[span]]


def _as_text(label: object) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return str(label)


def listed_names(names: list[str] | np.ndarray, most: int = _MOST_LISTED, rest: str = ", and {:,} more") -> str:
    """`rest` follows if there are more than `most`, and may take their number."""
    text = ", ".join(names[:most])
    if len(names) > most:
        text += rest.format(len(names) - most)
    return text


def first_names(names: list[str] | np.ndarray) -> str:
    """Enough of them for the user to know which are meant."""
    return listed_names(names, _MOST_QUOTED, ", ...")
