"""MATLAB files before version 7.3, which can only be read whole. Later ones are HDF5."""

import math

import scipy.io

from kpdask.io.arrays.variable import Container, held
from kpdask.io.formats.record import Format, starts_with
from kpdask.io.limits import check_read_at_once
from kpdask.io.location import Location
from kpdask.io.options import ReadOptions
from kpdask.retry import damage_is_lasting

_NOT_DENSE = ("char", "cell", "struct", "object", "sparse", "function", "opaque", "unknown")
_DOUBLE_BYTES = 8


def _read(location: Location, _: ReadOptions) -> Container:
    with location.open() as file, damage_is_lasting():
        shapes = {name: shape for name, shape, kind in scipy.io.whosmat(file) if kind not in _NOT_DENSE}
        cells = sum(math.prod(shape) for shape in shapes.values())
        check_read_at_once(cells * _DOUBLE_BYTES, location.name)
        arrays = scipy.io.loadmat(file, variable_names=list(shapes))
    return Container({name: held(arrays[name], fingerprint=None) for name in shapes})


FORMAT = Format(name="MATLAB", recognises=starts_with(b"MATLAB 5.0"), read_file=_read)
