"""Zip files that hold a zarr store, a sparse matrix of scipy's, or NumPy arrays."""

import posixpath
import zipfile

import scipy.sparse

from kpdask.errors import InputError
from kpdask.io.arrays.variable import Container
from kpdask.io.formats.npy.read import open_npz
from kpdask.io.formats.record import Format, starts_with
from kpdask.io.formats.zarr.read import open_zip
from kpdask.io.limits import check_read_at_once
from kpdask.io.location import ZARR_METADATA, Location
from kpdask.io.options import ReadOptions
from kpdask.io.tables.cell_lists import CellList
from kpdask.io.tables.sparse import open_sparse

ZIP_SIGNATURE = b"PK\x03\x04"
_SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}
_OPEN_DOCUMENT_MEMBER = "content.xml"


def _read(location: Location, options: ReadOptions) -> Container | CellList:
    with location.open() as file, zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        unpacked_size = sum(entry.file_size for entry in archive.infolist())
    zarr_nodes = [posixpath.dirname(name) for name in names if posixpath.basename(name) in ZARR_METADATA]
    if zarr_nodes:
        return open_zip(location, root=min(zarr_nodes, key=len))
    if _SPARSE_MEMBERS.issubset(names):
        check_read_at_once(unpacked_size, location.name)
        with location.open() as file:
            return open_sparse(scipy.sparse.load_npz(file), options, location.name)
    if any(name.endswith(".npy") for name in names):
        return open_npz(location)
    advice = "Save the sheet as .xlsx or CSV." if _OPEN_DOCUMENT_MEMBER in names else "Unpack it first."
    raise InputError(f"{location.name} is a zip file that holds neither a zarr store nor NumPy arrays. {advice}")


FORMAT = Format(name="zip", recognises=starts_with(ZIP_SIGNATURE), read_file=_read)
