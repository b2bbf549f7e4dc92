"""The rules that tell gaps from data, and the unpacking of stored values."""

import base64
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpdask.errors import InputError, OptionError

_FLOAT32_MAX = float(np.finfo(np.float32).max)
_NO_RANGE = (-math.inf, math.inf)
_MARK_ATTRIBUTES = ("_FillValue", "missing_value", "nodata", "_NoData")
RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
STORAGE_ATTRIBUTES = (*_MARK_ATTRIBUTES, *RANGE_ATTRIBUTES, "scale_factor", "add_offset", "_Unsigned")
"""These describe stored values, so they do not hold for decoded ones."""

_USUAL_SENTINELS = {-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1, -99.9, -99.99}
_USUAL_SENTINELS |= {-999.9, -999.99, -9999.9, 999.9, 9999.9, -99, -8888}
_USUAL_SENTINELS |= {sign * (10**digits - 1) for digits in range(3, 9) for sign in (1, -1)}


@dataclass(frozen=True)
class Decoding:
    """Turns stored values into floats with NaN at the gaps."""

    origin: str
    dtype: np.dtype[Any]
    marks: tuple[Any, ...] = ()
    """Stored values that mark a gap."""
    stored_range: tuple[Any, Any] = (None, None)
    unpacked_range: tuple[Any, Any] = (None, None)
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        """May work in place, so `stored` must not be shared."""
        tests = [np.ma.getmaskarray(stored)] if np.ma.isMaskedArray(stored) else []
        stored = np.asarray(stored)
        if self.unsigned:
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        tests += [stored == mark for mark in self.marks] + _outside(stored, self.stored_range)
        values = np.require(stored, self.dtype, ["C", "W"])
        if self.scale != 1:
            values *= self.scale
        if self.offset != 0:
            values += self.offset
        for gaps in tests + _outside(values, self.unpacked_range):
            np.putmask(values, gaps, np.nan)
        if stored.dtype.kind in "iu" and stored.dtype.itemsize == 8 and (self.scale, self.offset) == (1, 0):
            self._refuse_rounded(stored, values)
        return values

    @property
    def valid_range(self) -> tuple[float, float]:
        """The declared range of the decoded values."""
        low, high = (float(v if v is not None else end) for v, end in zip(self.stored_range, _NO_RANGE, strict=True))
        ends = sorted(bound * self.scale + self.offset for bound in (low, high)) if self.scale else _NO_RANGE
        low, high = (float(v if v is not None else end) for v, end in zip(self.unpacked_range, ends, strict=True))
        return low, high

    def _refuse_rounded(self, stored: np.ndarray, values: np.ndarray) -> None:
        large = np.abs(values) >= 2.0**53
        with np.errstate(invalid="ignore"):
            rounded = stored[large][values[large].astype(stored.dtype) != stored[large]]
        if rounded.size:
            raise InputError(
                f"{self.origin} holds the integer {rounded[0]}, which float64 cannot hold exactly. If it "
                f"marks gaps, pass --missing {rounded[0]}; otherwise subtract an offset or convert to floats."
            )


def _outside(values: np.ndarray, bounds: tuple[Any, Any]) -> list[np.ndarray]:
    tests = zip((np.less, np.greater), bounds, strict=True)
    return [beyond(values, bound) for beyond, bound in tests if bound is not None]


def plan_decoding(
    origin: str,
    stored: np.dtype[Any],
    attrs: Mapping[str, Any],
    format_marks: Mapping[str, Any],
    missing: tuple[Any, ...] | None,
) -> tuple[Decoding, list[str]]:
    """The decoding that CF attributes, the format's own marks and --missing ask for, with notes on it."""
    if stored.kind not in "biuf":
        raise InputError(
            f"{origin} holds values of type {stored}, not real numbers. Convert them, or choose another "
            "variable with --var."
        )
    unsigned = stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    scale, offset = (attribute_numbers(attrs, key, origin) for key in ("scale_factor", "add_offset"))
    narrow = stored.itemsize <= (4 if stored.kind == "f" else 2)
    narrow = narrow and all(isinstance(number, np.float32) for number in scale + offset)

    declared = [(key, value) for key in _MARK_ATTRIBUTES for value in attribute_numbers(attrs, key, origin)]
    declared += format_marks.items()
    low, high = valid_range(attrs, origin)
    if turns_off_declared(missing):
        declared, low, high = [], None, None
    marks, rules = [], ["NaN"]
    for rule, value in declared + [("--missing", value) for value in _missing_numbers(missing, origin)]:
        forms = [_as_stored(form, stored, unsigned) for form in _unrounded(value, stored)]
        if forms[0] is None and rule == "--missing":
            raise OptionError(f"--missing {value} cannot occur in {origin}, which stores {stored.name} values.")
        for mark in forms:
            if mark is not None and mark not in marks:
                marks.append(mark)
                rules.append(f"{mark!s} ({rule})")
    rules += [f"values {side} {bound!s} (the valid range)" for side, bound in _sides(low, high)]

    # Integers packed with a range in floats, as in NCEP's reanalyses: the range is in unpacked units.
    range_is_unpacked = bool(scale + offset) and stored.kind != "f"
    range_is_unpacked &= any(isinstance(bound, float | np.floating) for bound in (low, high))
    if not range_is_unpacked:
        low, high = (_bound_as_stored(bound, stored, unsigned) for bound in (low, high))
    decoding = Decoding(
        origin,
        np.dtype(np.float32 if narrow else np.float64),
        tuple(marks),
        (None, None) if range_is_unpacked else (low, high),
        (low, high) if range_is_unpacked else (None, None),
        float(scale[0]) if scale else 1.0,
        float(offset[0]) if offset else 0.0,
        unsigned,
    )
    notes = [f"Gaps are marked by: {', '.join(rules)}."]
    if stored.kind != "f" and len(rules) == 1:
        notes = [f"No stored {stored.name} value marks a gap. If one should, name it with --missing."]
    if scale or offset:
        notes.append(
            f"Values are unpacked as stored * {decoding.scale:g} + {decoding.offset:g}; gap marks, "
            "--missing included, are compared before unpacking."
        )
    return decoding, notes


def _sides(low: Any, high: Any) -> list[tuple[str, Any]]:
    return [(side, bound) for side, bound in (("below", low), ("above", high)) if bound is not None]


def turns_off_declared(missing: tuple[Any, ...] | None) -> bool:
    return any(str(value).lower() == "none" for value in missing or ())


def as_number(value: Any) -> Any:
    """The number that a string spells, or None. Integers stay exact."""
    if not isinstance(value, str):
        return value
    for parse in (int, float):
        try:
            return parse(value)
        except ValueError:
            continue
    return None


def _missing_numbers(missing: tuple[Any, ...] | None, origin: str) -> list[Any]:
    values = [value for value in missing or () if str(value).lower() != "none"]
    if words := [value for value in values if as_number(value) is None]:
        raise OptionError(f"--missing {words[0]!r} is not a number, and {origin} holds only numbers.")
    return [number for number in map(as_number, values) if number == number]


def attribute_numbers(attrs: Mapping[str, Any], key: str, origin: str) -> list[Any]:
    value = attrs.get(key)
    if value is None:
        return []
    numbers = []
    for each in np.ravel(value) if isinstance(value, np.ndarray | list | tuple) else [value]:
        number = as_number(each)
        # xarray writes a float's _FillValue to zarr v3 as the base64 of a little-endian double.
        if number is None and isinstance(each, str) and len(each) == 12 and each.endswith("="):
            number = np.frombuffer(base64.b64decode(each), "<f8")[0]
        if not isinstance(number, int | float | np.integer | np.floating | np.bool_):
            raise InputError(f"{origin} has the attribute {key} = {value!r}, which is not a number. Correct it.")
        numbers.append(number)
    return numbers


def valid_range(attrs: Mapping[str, Any], origin: str) -> tuple[Any, Any]:
    both, low, high = (attribute_numbers(attrs, key, origin) for key in RANGE_ATTRIBUTES)
    if len(both) == 2:
        return both[0], both[1]
    return (low[0] if low else None), (high[0] if high else None)


def _as_stored(value: Any, stored: np.dtype[Any], unsigned: bool) -> Any:
    """`value` as the stored type holds it, or None if no stored value can equal it."""
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            mark = stored.type(value)
        return None if math.isnan(mark) or math.isinf(mark) != math.isinf(value) else mark
    if not math.isfinite(value) or value != int(value):
        return None
    if stored.kind == "b":
        return int(value) if value in (0, 1) else None
    limits = np.iinfo(f"u{stored.itemsize}" if unsigned else stored)
    mark = int(value) + (limits.max + 1 if unsigned and value < 0 else 0)
    return mark if limits.min <= mark <= limits.max else None


def _unrounded(value: Any, stored: np.dtype[Any]) -> list[Any]:
    """`value`, and float32's extreme too if `value` is that in too few digits, as -3.40282e+38 is."""
    near = stored.kind == "f" and math.isclose(abs(value), _FLOAT32_MAX, rel_tol=1e-5)
    return [math.copysign(_FLOAT32_MAX, value), value] if near else [value]


def _bound_as_stored(bound: Any, stored: np.dtype[Any], unsigned: bool) -> Any:
    converted = None if bound is None else _as_stored(bound, stored, unsigned)
    return bound if converted is None else converted


def sentinel_warnings(low: float, high: float) -> list[str]:
    """Warnings for ends of the observed range that look like undeclared gap marks."""
    warnings = []
    for value, end in {high: "largest", low: "smallest"}.items():
        usual = [mark for mark in _USUAL_SENTINELS if value in (mark, float(np.float32(mark)))]
        if usual or 1e19 < abs(value) < math.inf:
            mark = min(usual, key=lambda each: abs(each - value)) if usual else float(value)
            warnings.append(
                f"The {end} value is {mark}, which often marks gaps, but nothing declares it here, so it is "
                f"taken as data. If it marks gaps, pass --missing {mark}."
            )
    return warnings


def numeric_missing(missing: tuple[Any, ...] | None) -> tuple[object, ...]:
    return tuple(value for value in missing or () if as_number(value) is not None)
