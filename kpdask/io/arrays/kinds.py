"""The kinds of column and variable, and what the type, attributes and name of a variable tell of its kind."""

import posixpath
import re

from kpdask.io.arrays.variable import Variable

NUMBER = "number"
WHOLE_NUMBER = "whole number"
TEXT = "text"
TIME = "time"
FLAG = "flag"
MASK = "mask"
EMPTY = "empty"

_FLAG_ATTRIBUTES = {"flag_values", "flag_masks", "flag_meanings"}
_FLAG_NAME = re.compile(r"(^|_)(qc|qa|dqf|flags?)(_|$)|^(data_)?quality|quality_(level|control)")
_MASK_NAME = re.compile("mask(?!ed)", re.IGNORECASE)
_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z])")


def names_a_mask(key: str) -> bool:
    """As landmask does, and sst_masked does not."""
    return _MASK_NAME.search(key) is not None


def kind_of_variable(key: str, variable: Variable) -> str:
    """Only numbers are measurements, which are filled without being named."""
    if not all(variable.shape):
        return EMPTY
    if variable.dtype.kind in "Mm" or " since " in str(variable.attrs.get("units", "")):
        return TIME
    if variable.dtype.kind not in "biufc":
        return TEXT
    if names_a_mask(key):
        return MASK
    if variable.dtype.kind == "b" or _FLAG_ATTRIBUTES & variable.attrs.keys():
        return FLAG
    # In weather models, a field of floats named qc is the cloud water.
    words = _WORD_START.sub("_", posixpath.basename(key)).lower()
    if variable.dtype.kind in "iu" and _FLAG_NAME.search(words):
        return FLAG
    return NUMBER
