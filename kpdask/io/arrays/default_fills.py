"""The values with which netCDF marks cells that were never written. They reach xarray's objects too."""

from typing import Any

import numpy as np

DEFAULT_FILL_RULE = "netCDF's default fill value"
FLOAT_FILL = 9.969209968386869e36
_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": FLOAT_FILL,
    "f8": FLOAT_FILL,
}


def default_fill(dtype: np.dtype[Any], attrs: dict[str, Any]) -> dict[str, Any]:
    """As `Variable.format_marks` takes it."""
    code = dtype.str[1:]  # without the byte order
    # With _Unsigned, the signed default lies in the middle of the range, among real values.
    if "_FillValue" in attrs or "_Unsigned" in attrs or code not in _FILLS:
        return {}
    return {DEFAULT_FILL_RULE: _FILLS[code]}
