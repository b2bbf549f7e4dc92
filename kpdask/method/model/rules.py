"""Rules that join a cell to others: each is kept by every observed cell, and the fills are made to keep it too.

They work on lines, by column, site and step, in the data's units.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from kpdask.kernels.kriging import nearest_observed
from kpdask.method.model.member import whole_numbers

LONGEST_REACH = 16_384
"""The steps that a fill looks along time for the ends of its gap. It bounds what is read around a chunk."""


@dataclass(frozen=True)
class Rule(ABC):
    kind: ClassVar[str]
    """Its name in the result store."""

    columns: tuple[int, ...]

    @abstractmethod
    def words(self, names: Sequence[str]) -> str:
        """`names` has one for each column of the array."""

    @abstractmethod
    def holds(self, lines: np.ndarray) -> bool:
        """`lines` has its own columns, in its own order, with NaN at the gaps."""

    @abstractmethod
    def kept(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The nearest values that keep it. Those with no variance are observed, and stay."""

    def narrowed(self, variances: np.ndarray) -> np.ndarray:
        """The variances of values that keep it."""
        return variances

    def as_record(self) -> dict[str, Any]:
        return {"kind": self.kind, **asdict(self)}


@dataclass(frozen=True)
class Order(Rule):
    """The first column is never above the second."""

    kind: ClassVar[str] = "order"

    def words(self, names: Sequence[str]) -> str:
        return " <= ".join(names[column] for column in self.columns)

    def holds(self, lines: np.ndarray) -> bool:
        return not (lines[0] > lines[1]).any()

    def kept(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        lower, upper = values
        total = variances.sum(axis=0)
        is_broken = (lower > upper) & (total > 0)
        share = variances[0] / np.where(is_broken, total, 1)
        # At either end exactly, so that an observed value is not moved by rounding.
        between = np.where(share < 1, lower + share * (upper - lower), upper)
        return np.where(is_broken, between, values)


@dataclass(frozen=True)
class ExactSum(Rule):
    """The columns, each times its sign, add up to `total`."""

    kind: ClassVar[str] = "sum"

    signs: tuple[int, ...]
    total: float
    slack: float
    """What the rounding of the observed values allows."""

    def words(self, names: Sequence[str]) -> str:
        pairs = list(zip(self.columns, self.signs, strict=True))
        left = [names[column] for column, sign in pairs if sign > 0]
        right = [names[column] for column, sign in pairs if sign < 0]
        if self.total or not right:
            right.append(f"{self.total:g}")
        return f"{' + '.join(left)} = {' + '.join(right)}"

    def misses(self, lines: np.ndarray) -> np.ndarray:
        return np.tensordot(self.signs, lines, 1) - self.total

    def holds(self, lines: np.ndarray) -> bool:
        return not (np.abs(self.misses(lines)) > self.slack).any()

    def kept(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        return values - np.multiply.outer(self.signs, self.misses(values)) * self._shares(variances)

    def narrowed(self, variances: np.ndarray) -> np.ndarray:
        shares = self._shares(variances)
        return variances * (1 - shares) + shares * self.slack**2 / 3

    @staticmethod
    def _shares(variances: np.ndarray) -> np.ndarray:
        total = variances.sum(axis=0)
        return variances / np.where(total > 0, total, 1)


@dataclass(frozen=True)
class NeverFalls(Rule):
    """As a counter or a running total."""

    kind: ClassVar[str] = "counter"

    reach: int = LONGEST_REACH
    """The steps from which the observed cells at both ends of any gap can be seen."""
    may_reset: bool = False
    """Whether the user has called it a counter, so that a fall is taken for a new start."""

    def words(self, names: Sequence[str]) -> str:
        return f"{names[self.columns[0]]} never falls" + (", unless it is set back" if self.may_reset else "")

    def holds(self, lines: np.ndarray) -> bool:
        return self.may_reset or not (lines < np.fmax.accumulate(lines, axis=-1)).any()

    def kept(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        is_gap = variances > 0
        before, after = nearest_observed(np.where(is_gap, np.nan, 0).astype(np.float32))
        length = values.shape[-1]
        floor = np.where(before >= 0, np.take_along_axis(values, before.clip(0, length - 1), -1), -np.inf)
        ceiling = np.where(after < length, np.take_along_axis(values, after.clip(0, length - 1), -1), np.inf)
        # A counter that was set back between two readings says nothing of the time between them.
        is_bound = is_gap & (floor <= ceiling)
        clipped = np.where(is_bound, np.clip(values, floor, ceiling), values)
        runs = np.cumsum(np.diff(is_gap, prepend=False), axis=-1)
        rising = _highest_so_far(clipped, runs)
        falling = -_highest_so_far(-clipped[..., ::-1], -runs[..., ::-1])[..., ::-1]
        return np.where(is_bound, (rising + falling) / 2, values)


def _highest_so_far(values: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Along each line, within each of the rising `runs`. Complex numbers are ordered by their real parts first."""
    pairs = np.empty(values.shape, complex)
    pairs.real = runs
    pairs.imag = values
    return np.maximum.accumulate(pairs, axis=-1).imag


def summed_columns(rules: Sequence[Rule]) -> list[int]:
    return [column for rule in rules if isinstance(rule, ExactSum) for column in rule.columns]


def load_rule(record: Mapping[str, Any], column_count: int) -> Rule:
    """Raises KeyError, TypeError or ValueError for what `as_record` cannot have written."""
    columns = whole_numbers(record, "columns", 0, column_count - 1)
    kind = record["kind"]
    if kind == Order.kind and len(columns) == 2:
        return Order(columns)
    if kind == NeverFalls.kind and len(columns) == 1:
        return NeverFalls(columns, whole_numbers(record, "reach", 1, LONGEST_REACH), bool(record["may_reset"]))
    if kind == ExactSum.kind and len(record["signs"]) == len(columns) > 0:
        return ExactSum(columns, whole_numbers(record, "signs", -1, 1), float(record["total"]), float(record["slack"]))
    raise ValueError("a rule is impossible")
