"""Fills written with as many digits as the rest of their column."""

import re
from collections.abc import Sequence

import numpy as np

from kpdask.io.tables.table import Table
from kpdask.io.tables.text.dates import holds_years

_MOST_DECIMALS = 12
"""Digits beyond these are the noise of a float that was printed in full."""
_FREE_DIGITS = 9
"""For a column whose numbers keep to no number of decimals. A fill has no more digits than this to give."""
_LEARNED_FIELDS = 200
_FLOAT_NOISE = 1e-14
"""Relative. A few roundings of a float64 stay below it."""


class ColumnDigits:
    """Learns from the first rows as they are spelled, and from the values of each part as it passes."""

    def __init__(self, table: Table) -> None:
        head = table.sheet.head
        self._marks = table.decoding.marks
        self._point = head.numerals.decimal or "."
        self._decimals = np.zeros(len(table.roles.values), int)
        self._exponents: dict[int, tuple[int, str]] = {}
        """For a column whose numbers all have one: the decimals before it, and its letter."""
        ending = re.compile(rf"(?:\{self._point}(\d*))?([eE][-+]?\d+)?$")
        unspelled = []
        for column, at in enumerate(table.roles.values):
            fields = [each for each in head.columns[at][:_LEARNED_FIELDS] if self._is_data(head.numerals.number(each))]
            digits = [(len(tail[1] or ""), tail[2]) for tail in map(ending.search, fields) if tail]
            if digits and all(exponent for _, exponent in digits):
                self._exponents[column] = max(count for count, _ in digits), digits[0][1][0]
            counts = [count for count, exponent in digits if not exponent and count <= _MOST_DECIMALS]
            self._decimals[column] = max(counts, default=0)
            if at in table.roles.unobserved:
                unspelled.append(column)
        # A year without data is written as the others are. Any other column may have a unit of its own.
        if len(unspelled) < len(self._decimals) and holds_years([head.shown(at) for at in table.roles.values]):
            self._decimals[unspelled] = np.median(np.delete(self._decimals, unspelled)).round()
        else:
            self._decimals[unspelled] = _MOST_DECIMALS + 1

    def _is_data(self, number: float | None) -> bool:
        return number is not None and number not in self._marks

    def learn(self, given: np.ndarray) -> None:
        pending = np.flatnonzero(self._decimals <= _MOST_DECIMALS)
        while len(pending):
            with np.errstate(over="ignore", invalid="ignore"):
                scaled = given[:, pending] * 10.0 ** self._decimals[pending]
                pending = pending[(np.abs(scaled - np.rint(scaled)) > _FLOAT_NOISE * np.abs(scaled)).any(axis=0)]
            self._decimals[pending] += 1
            pending = pending[self._decimals[pending] <= _MOST_DECIMALS]

    def _form(self, column: int, more: int) -> str:
        if column in self._exponents:
            decimals, letter = self._exponents[column]
            return f"%.{decimals}{letter}"
        if self._decimals[column] > _MOST_DECIMALS:
            return f"%.{_FREE_DIGITS}g"
        return f"%.{self._decimals[column] + more}f"

    def _steps(self, column: int, values: np.ndarray, more: int = 0) -> np.ndarray:
        """What the last digit of each counts."""
        if column in self._exponents:
            decimals, _ = self._exponents[column]
        elif self._decimals[column] > _MOST_DECIMALS:
            decimals = _FREE_DIGITS - 1
        else:
            return np.full(len(values), 10.0 ** -(self._decimals[column] + more))
        return 10.0 ** (np.floor(np.log10(np.maximum(np.abs(values), np.finfo(float).tiny))) - decimals)

    def _near_marks(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        near = np.zeros(len(values), bool)
        for mark in self._marks:
            near |= np.abs(values - mark) <= steps / 2
        return near

    def texts(self, column: int, values: np.ndarray, more: int = 0) -> list[str]:
        """With a point as the decimal mark. None spells minus zero, nor a mark of a gap unless it has `more` digits."""
        values = values.astype(float)
        steps = self._steps(column, values, more)
        if self._marks and not more:
            # Away from the nearest mark, and on past any others.
            moves = np.where(values < np.rint(values / steps) * steps, -steps, steps)
            for _ in self._marks:
                values = np.where(self._near_marks(values, steps), values + moves, values)
        values = np.where(np.abs(values) <= steps / 2, 0.0, values)
        form = self._form(column, more)
        return [form % value for value in values.tolist()]

    def rounded(self, column: int, values: np.ndarray) -> np.ndarray:
        return np.array(self.texts(column, values), dtype=float)

    def spelled(self, texts: Sequence[str]) -> Sequence[str]:
        if self._point == ".":
            return texts
        return [text.replace(".", self._point) for text in texts]

    def are_rounded_from(self, column: int, written: np.ndarray, values: np.ndarray, more: int = 0) -> np.ndarray:
        """Whether each number that was read back lies as near its value as the digits and the marks of gaps allow."""
        values = values.astype(float)
        steps = self._steps(column, values, more)
        room = steps / 2 + _FLOAT_NOISE * np.abs(values)
        if more or not self._marks:
            return np.abs(written - values) <= room
        room = np.where(self._near_marks(values, steps), room + len(self._marks) * steps, room)
        return (np.abs(written - values) <= room) & ~np.isin(written, self._marks)
