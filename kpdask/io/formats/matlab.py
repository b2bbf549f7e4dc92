"""MATLAB files before version 7.3, which can only be read whole. Later ones are HDF5."""

import math

import scipy.io

from kpdask.io.arrays.variable import Container, held
from kpdask.io.limits import check_read_at_once
from kpdask.io.location import Location
from kpdask.retry import damage_is_lasting

_NOT_DENSE = ("char", "cell", "struct", "object", "sparse", "function", "opaque", "unknown")


def open_matlab(location: Location) -> Container:
    with location.open() as file, damage_is_lasting():
        shapes = {name: shape for name, shape, kind in scipy.io.whosmat(file) if kind not in _NOT_DENSE}
        check_read_at_once(8 * sum(map(math.prod, shapes.values())), location.name)
        arrays = scipy.io.loadmat(file, variable_names=list(shapes))
    return Container({name: held(arrays[name], fingerprint=None) for name in shapes})
