"""Fills written with as many digits as the rest of their column."""

import re
from collections.abc import Sequence

import numpy as np

from kpdask.io.tables.table import Table

_MOST_DECIMALS = 12
_FREE = "%.9g"
"""For a column whose numbers keep to no number of decimals. A fill has no more digits than this to give."""


class ColumnDigits:
    """Learns from the first rows as they are spelled, and from the values of each part as it passes."""

    def __init__(self, table: Table) -> None:
        head = table.sheet.head
        self._marks, self._point = table.decoding.marks, head.numerals.decimal or "."
        self._decimals = np.zeros(len(table.roles.values), int)
        self._exponents: dict[int, str] = {}
        for column, at in enumerate(table.roles.values):
            fields = [field for field in head.columns[at][:200] if self._is_data(head.numerals.number(field))]
            tails = [re.search(rf"(?:\{self._point}(\d*))?([eE][-+]?\d+)?$", field) for field in fields]
            digits = [(len(tail[1] or ""), tail[2]) for tail in tails if tail]
            if digits and all(exponent for _, exponent in digits):
                self._exponents[column] = f"%.{max(count for count, _ in digits)}{digits[0][1][0]}"
            # Digits beyond these are the noise of a float that was printed in full.
            counts = [count for count, exponent in digits if not exponent and count <= _MOST_DECIMALS]
            self._decimals[column] = max(counts, default=0)

    def _is_data(self, number: float | None) -> bool:
        return number is not None and number not in self._marks

    def learn(self, given: np.ndarray) -> None:
        pending = np.flatnonzero(self._decimals <= _MOST_DECIMALS)
        while len(pending):
            with np.errstate(over="ignore", invalid="ignore"):
                scaled = given[:, pending] * 10.0 ** self._decimals[pending]
                pending = pending[(np.abs(scaled - np.rint(scaled)) > 1e-14 * np.abs(scaled)).any(axis=0)]
            self._decimals[pending] += 1
            pending = pending[self._decimals[pending] <= _MOST_DECIMALS]

    def _form(self, column: int, more: int) -> str:
        decimals = self._decimals[column]
        return self._exponents.get(column) or (_FREE if decimals > _MOST_DECIMALS else f"%.{decimals + more}f")

    def texts(self, column: int, values: np.ndarray, more: int = 0) -> list[str]:
        """With a point as the decimal mark. None of them spells a mark of a gap, or minus zero."""
        form = self._form(column, more)
        if form.endswith("f"):
            step = 10.0 ** -(self._decimals[column] + more)
            values = np.where(np.abs(values) <= step / 2, 0.0, values).astype(float)
            for mark in () if more else sorted(self._marks):
                hit = np.abs(values - mark) <= step / 2
                values[hit] = np.where(values[hit] < mark, mark - step, mark + step)
        return [form % value for value in values.tolist()]

    def rounded(self, column: int, values: np.ndarray) -> np.ndarray:
        return np.array(self.texts(column, values), dtype=float)

    def spelled(self, texts: Sequence[str]) -> Sequence[str]:
        return texts if self._point == "." else [text.replace(".", self._point) for text in texts]
