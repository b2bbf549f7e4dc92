"""The size that a netCDF-3 file must have. The netCDF library reads zeros past the end of a truncated one."""

import math
import os
from typing import IO

_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))
"""The bytes of a value, by the code of its type."""
_WORD = 4
"""The bytes of a tag or a type code, and what all else is padded to."""


class _ClassicHeader:
    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        version = file.read(4)[3]
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def integer(self, size: int | None = None) -> int:
        size = size or self.count_bytes
        content = self.file.read(size)
        if len(content) < size:
            raise EOFError("the file ends within its header")
        return int.from_bytes(content, "big")

    def skip_values(self, item_size: int = 1) -> None:
        self.file.seek(_padded(self.integer() * item_size), os.SEEK_CUR)

    def items(self) -> range:
        self.integer(_WORD)  # the tag that says what is listed
        return range(self.integer())

    def skip_attributes(self) -> None:
        for _ in self.items():
            self.skip_values()
            self.skip_values(_TYPE_SIZES[self.integer(_WORD)])


def _padded(size: int) -> int:
    return size + -size % _WORD


def required_size(file: IO[bytes]) -> int:
    header = _ClassicHeader(file)
    records = header.integer()
    lengths = []
    for _ in header.items():
        header.skip_values()
        lengths.append(header.integer())
    header.skip_attributes()

    ends = [0]
    record_slabs = []
    for _ in header.items():
        header.skip_values()
        shape = [lengths[header.integer()] for _ in range(header.integer())]
        header.skip_attributes()
        size = _TYPE_SIZES[header.integer(_WORD)] * math.prod(length or 1 for length in shape)
        header.integer()  # the stated size, which overflows for large variables
        begin = header.integer(header.offset_bytes)
        if shape and shape[0] == 0:  # The dimension of records has the length 0.
            record_slabs.append((begin, size))
        else:
            ends.append(begin + size)
    if records and record_slabs:
        if len(record_slabs) == 1:  # A lone record variable is stored without padding.
            [(_, stride)] = record_slabs
        else:
            stride = sum(_padded(size) for _, size in record_slabs)
        ends += [begin + (records - 1) * stride + size for begin, size in record_slabs]
    return max(ends)
