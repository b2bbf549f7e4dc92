"""What a model calls the data of its fit, by which a new batch is read as those were."""

import re
from dataclasses import dataclass

from kpdask.basics import cached


@dataclass(frozen=True)
class FittedNames:
    """A few rows, or a column without a value, cannot show their own roles."""

    values: tuple[str, ...] = ()
    """The columns or variables that the model can fill, in its order."""
    dims: tuple[str, ...] = ()
    """Those of one variable."""
    is_wide: bool = False
    """Whether a table that holds these values has a row for each index of the first axis."""
    predictors: tuple[str, ...] = ()
    """As --using gave them."""

    @cached
    def _places(self) -> dict[str, int]:
        as_stored = {_as_stored(name): place for place, name in enumerate(self.values)}
        return as_stored | {name: place for place, name in enumerate(self.values)}

    def place_of(self, name: str) -> int | None:
        """Among the values."""
        return self._places.get(name, self._places.get(_as_stored(name)))

    def has_dim(self, name: str) -> bool:
        return _as_stored(name) in map(_as_stored, self.dims)


def _as_stored(name: str) -> str:
    """A store replaces slashes, and adds an ending to a name that is taken."""
    return re.sub(r"[/\\]", "_", re.sub(r"(_filled)+$", "", name.strip()))
