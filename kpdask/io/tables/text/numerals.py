"""What a field of text means: a number, a gap or a label."""

import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kpdask.errors import InputError
from kpdask.io.tables.text.dates import forms_of, parse_times

GAP_WORDS = frozenset({"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>"})
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,'\u2019\s]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.'\u2019\s]\d{3})+(,\d*)?"),
}
_PLAIN = {
    mark: re.compile(rf"[-+]?((\d+[{mark}]?\d*|[{mark}]\d+)([ed][-+]?\d+)?|inf|infinity)", re.IGNORECASE)
    for mark in ".,"
}
_INTEGER = re.compile(r"[-+]?\d+")


@dataclass(frozen=True)
class Numerals:
    """How a file spells its numbers and gaps."""

    decimal: str | None = None
    """None where nothing showed it: a point is then taken, and "1,234" is refused."""
    gap_words: frozenset[str] = GAP_WORDS

    def is_gap(self, field: str) -> bool:
        return field.strip().lower() in self.gap_words

    def gap_note(self) -> str:
        words = ", ".join(sorted(word.upper() for word in self.gap_words if word))
        return f"Empty fields are gaps too, as are these words in any case: {words}."

    def is_text(self, field: str) -> bool:
        return not self.is_gap(field) and self.number(field) is None

    def number(self, field: str) -> float | None:
        field, mark = field.strip().replace("\u2212", "-"), self.decimal or "."
        if _PLAIN[mark].fullmatch(field):
            return float(field.replace(mark, ".").lower().replace("d", "e"))
        if self.decimal is not None and _GROUPED[mark].fullmatch(field):
            return float(re.sub(rf"[^-\d{mark}]", "", field).replace(mark, "."))
        return None

    def values(self, fields: Sequence[str], place: Callable[[int], str]) -> np.ndarray:
        """float64 values with NaN for gaps. `place` names the field at a position, for messages."""
        values = self._plain_values(fields)
        if values is None:
            values = np.array([self._value(field, place, position) for position, field in enumerate(fields)])
        for position in np.flatnonzero(np.abs(values) >= 2.0**53).tolist():
            field = fields[position].strip()
            if _INTEGER.fullmatch(field) and (len(field) > 300 or int(field) != float(field)):
                raise InputError(
                    f"{place(position)}: float64 cannot hold the integer {field} exactly. "
                    f"If it marks gaps, pass --missing {field}; otherwise subtract an offset, or write it as a float."
                )
        return values

    def _plain_values(self, fields: Sequence[str]) -> np.ndarray | None:
        """The quick way, which gives up at the first field that needs a closer look."""
        joined = "\0".join(fields).lower()
        if "_" in joined or (self.decimal == "," and "." in joined):
            return None
        plain = (joined.replace(",", ".") if self.decimal == "," else joined).split("\0")
        try:
            values = np.array([np.nan if each in self.gap_words else float(each) for each in plain])
        except ValueError:
            return None
        return values if len(values) == len(fields) else None

    def _value(self, field: str, place: Callable[[int], str], position: int) -> float:
        value = np.nan if self.is_gap(field) else self.number(field)
        if value is not None:
            return value
        if any(Numerals(mark).number(field) is not None for mark in ".,"):
            advice = "Use one decimal mark throughout, and name it with --decimal . or --decimal ,"
        else:
            advice = (
                f"If it marks a gap, pass --missing={shlex.quote(field.strip()[:40])}. Otherwise correct it, begin "
                "its line with '# ' to make that a comment, or name the columns to fill with --var."
            )
        raise InputError(f"{place(position)}: {field.strip()[:40]!r} is not a number. {advice}")


def find_decimal(fields: Iterable[str], delimiter: str, name: str) -> str | None:
    """The decimal mark that the fields prove, if they prove one."""
    point, comma = Numerals("."), Numerals(",")
    votes, doubtful = {".": 0, ",": 0}, None
    for field in fields:
        as_point, as_comma = point.number(field), comma.number(field)
        if (as_point is None) != (as_comma is None):
            votes["," if as_point is None else "."] += 1
        elif as_point != as_comma and ("," in field or delimiter == ";"):
            doubtful = doubtful or (field.strip(), as_point, as_comma)
    if any(votes.values()):
        return "," if votes[","] > votes["."] else "."
    if doubtful:
        raise InputError(
            f"{name}: {doubtful[0]!r} could mean {doubtful[1]:g} or {doubtful[2]:g}. "
            "Pass --decimal . for the first or --decimal , for the second."
        )
    return None


def typed_labels(fields: Sequence[str], numerals: Numerals) -> np.ndarray:
    """Labels as integers, floats or times where all are such and none is lost by it; else as strings."""
    texts = np.array([field.strip() for field in fields], dtype=object)
    typed = None
    if any(map(is_zero_padded, texts)):
        return texts
    if all(map(_INTEGER.fullmatch, texts)):
        typed = np.array([int(text) for text in texts]) if max(map(len, texts)) < 19 else None
    elif all(numerals.number(text) is not None for text in texts):
        typed = np.array([numerals.number(text) for text in texts])
    elif forms_of(texts[0]):
        typed = parse_times(texts)
        typed = None if np.isnat(typed).any() else typed
    return typed if typed is not None and len(pd.unique(typed)) == len(pd.unique(texts)) else texts


def is_zero_padded(field: str) -> bool:
    return len(field) > 1 and field[0] == "0" and field.isdigit()
