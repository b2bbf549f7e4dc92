"""netCDF and HDF5 files."""

import posixpath
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np

# Neither C library is thread-safe. xarray's lock also keeps out reads that the caller makes through xarray.
from xarray.backends.locks import HDF5_LOCK

from kpdask.basics import Box
from kpdask.io.arrays.variable import Container, Variable, from_storage
from kpdask.io.extras import require
from kpdask.io.formats.netcdf.classic_header import required_size
from kpdask.io.gaps import NETCDF_FLOAT_FILL
from kpdask.io.limits import check_not_truncated
from kpdask.io.location import Location, digest_files
from kpdask.retry import damage_is_lasting

_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": NETCDF_FLOAT_FILL,
    "f8": NETCDF_FLOAT_FILL,
}
DEFAULT_FILL_RULE = "netCDF's default fill value"
_BOOKKEEPING = {"CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "_NCProperties"}
_BOOKKEEPING |= {"_Netcdf4Dimid", "_Netcdf4Coordinates", "_nc3_strict"}


def open_classic(location: Location) -> Container:
    with location.open() as file:
        check_not_truncated(location.name, location.size(), required_size(file))
    return _open_netcdf(location)


def open_hdf5(location: Location) -> Container:
    """Through h5py where it can, which reads parts of remote files too.

    The netCDF library may crash on reopening a file that has strings while the caller holds it open.
    """
    h5py = require("h5py", "netcdf")
    variables, filters = {}, set()
    with _h5py_file(location) as file:
        is_netcdf = "_NCProperties" in file.attrs or location.suffix.startswith(".nc")
        keys: list[str] = []
        file.visit(keys.append)
        for key in keys:
            node = file[key]
            if isinstance(node, h5py.Dataset) and node.shape is not None and not _is_bare_dimension(node):
                variables[key] = _hdf5_variable(location, key, node, is_netcdf)
                pipeline = node.id.get_create_plist()
                filters |= {pipeline.get_filter(step)[0] for step in range(pipeline.get_nfilters())}
        attrs = _hdf5_attributes(file)
    if is_netcdf and not (all(map(h5py.h5z.filter_avail, filters)) and _has_plain_dimensions(variables)):
        return _open_netcdf(location)
    return Container(variables, attrs)


def _has_plain_dimensions(variables: dict[str, Variable]) -> bool:
    """False where only the netCDF library knows the shapes, as when some last records are unwritten."""
    lengths: dict[tuple[str, str], int] = {}
    for key, variable in variables.items():
        if variable.dims is None or "_nc4_non_coord_" in key:
            return False
        for dim, length in zip(variable.dims, variable.shape, strict=True):
            if lengths.setdefault((posixpath.dirname(key), dim), length) != length:
                return False
    return True


def default_fill(dtype: np.dtype[Any], attrs: dict[str, Any]) -> dict[str, Any]:
    # With _Unsigned, the signed default lies in the middle of the range, among real values.
    if "_FillValue" in attrs or "_Unsigned" in attrs or dtype.str[1:] not in _DEFAULT_FILLS:
        return {}
    return {DEFAULT_FILL_RULE: _DEFAULT_FILLS[dtype.str[1:]]}


_downloads: dict[tuple[str, str], Any] = {}


def _local_path(location: Location) -> str:
    """The netCDF library needs a local file, so each process downloads a remote one, once."""
    if location.is_local:
        return location.url
    version = location.url, digest_files([location])
    if version not in _downloads:
        copy = tempfile.NamedTemporaryFile(suffix=".nc")  # noqa: SIM115 (it lasts as long as the process)
        with location.open() as file:
            shutil.copyfileobj(file, copy, 2**24)
        copy.flush()
        _downloads[version] = copy
    return _downloads[version].name


@contextmanager
def _netcdf_file(location: Location) -> Iterator[Any]:
    netcdf = require("netCDF4", "netcdf")
    with HDF5_LOCK, damage_is_lasting(), netcdf.Dataset(_local_path(location)) as file:
        yield file


def _open_netcdf(location: Location) -> Container:
    variables = {}
    with _netcdf_file(location) as file:
        groups = [file]
        for group in groups:
            groups += group.groups.values()
            for name, node in group.variables.items():
                key = posixpath.join(group.path, name).lstrip("/")
                attrs = {attribute: node.getncattr(attribute) for attribute in node.ncattrs()}
                dtype = node.dtype if isinstance(node.datatype, np.dtype) else np.dtype(object)
                chunks = tuple(node.chunking()) if isinstance(node.chunking(), list) else None
                fetch = from_storage(partial(_read_netcdf, location, key), f"{key} in {location.name}", chunks)
                marks = default_fill(dtype, attrs)
                variables[key] = Variable(node.shape, dtype, fetch, node.dimensions, chunks, attrs, marks)
        return Container(variables, {attribute: file.getncattr(attribute) for attribute in file.ncattrs()})


def _read_netcdf(location: Location, key: str, box: Box) -> np.ndarray:
    with _netcdf_file(location) as file:
        node = file[key]
        node.set_auto_maskandscale(False)
        node.set_auto_chartostring(False)
        return np.asarray(node[box or ...])


@contextmanager
def _h5py_file(location: Location) -> Iterator[Any]:
    h5py = require("h5py", "netcdf")
    with (
        HDF5_LOCK,
        damage_is_lasting(),
        nullcontext(location.url) if location.is_local else location.open() as source,
        h5py.File(source, "r") as file,
    ):
        yield file


def _is_bare_dimension(node: Any) -> bool:
    return "netCDF dimension but not a netCDF variable" in str(node.attrs.get("NAME"))


def _hdf5_variable(location: Location, key: str, node: Any, is_netcdf: bool) -> Variable:
    attrs = _hdf5_attributes(node)
    dims = tuple(posixpath.basename(axis[0].name) if len(axis) else axis.label for axis in node.dims)
    if node.is_scale and node.ndim == 1:
        dims = (posixpath.basename(key),)
    marks = default_fill(node.dtype, attrs) if is_netcdf else {}
    if not is_netcdf and node.dtype.kind in "iuf" and node.fillvalue:
        marks = {"the HDF5 fill value": node.fillvalue}
    # MATLAB stores its arrays with their axes reversed.
    reverse = "MATLAB_class" in attrs
    order = slice(None, None, -1 if reverse else 1)
    chunks = node.chunks and node.chunks[order]
    fetch = from_storage(partial(_read_hdf5, location, key, reverse), f"{key} in {location.name}", chunks)
    return Variable(node.shape[order], node.dtype, fetch, dims if all(dims) else None, chunks, attrs, marks)


def _hdf5_attributes(node: Any) -> dict[str, Any]:
    attrs = {}
    for name in (name for name in node.attrs if name not in _BOOKKEEPING):
        value = np.asarray(node.attrs[name])
        if value.dtype.kind in "SO" and all(isinstance(each, bytes | str) for each in value.flat):
            texts = [each.decode(errors="replace") if isinstance(each, bytes) else each for each in value.flat]
            value = np.array(texts)
        if value.dtype.kind in "biufU":
            single = value.flat[0] if value.size == 1 else value
            attrs[name] = single.tolist() if value.dtype.kind == "U" else single
    return attrs


def _read_hdf5(location: Location, key: str, reverse: bool, box: Box) -> np.ndarray:
    with _h5py_file(location) as file:
        node = file[key].asstr() if file[key].dtype.kind == "O" else file[key]
        return np.asarray(node[box[::-1]]).T if reverse else np.asarray(node[box])
