"""From a path, URL or pattern to the reader for what lies there, judged by content."""

import posixpath
import zipfile
from dataclasses import replace
from functools import partial
from typing import Any

import scipy.sparse

from kpdask.errors import InputError, OptionError
from kpdask.io.arrays.joined_files import join_series
from kpdask.io.arrays.variable import Container
from kpdask.io.formats import npy as numpy_files
from kpdask.io.formats import tiff as images
from kpdask.io.formats.gdal import read as rasters
from kpdask.io.formats.matlab import open_matlab
from kpdask.io.formats.netcdf import read as netcdf
from kpdask.io.formats.parquet.read import ParquetSheet
from kpdask.io.formats.text import matrix_market
from kpdask.io.formats.workbook import read as workbooks
from kpdask.io.formats.zarr import read as zarr_stores
from kpdask.io.limits import check_read_at_once
from kpdask.io.location import ZARR_METADATA, Location, reading
from kpdask.io.options import ReadOptions
from kpdask.io.tables.cell_lists import CellList
from kpdask.io.tables.label_order import natural_key
from kpdask.io.tables.sheet import Sheet
from kpdask.io.tables.sparse import open_sparse
from kpdask.io.tables.text.blocks import TextFile
from kpdask.io.tables.text.delimited import TextSheet
from kpdask.io.tables.text.dialect import sniff
from kpdask.options import flag_of

_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"CDF\x01": "netCDF-3",
    b"CDF\x02": "netCDF-3",
    b"CDF\x05": "netCDF-3",
    b"\x89HDF\r\n\x1a\n": "HDF5",
    b"MATLAB 7.3": "HDF5",
    b"MATLAB 5.0": "MATLAB",
    b"II*\0": "TIFF",
    b"MM\0*": "TIFF",
    b"II+\0": "TIFF",
    b"MM\0+": "TIFF",
    b"\x89PNG": "picture",
    b"\xff\xd8\xff": "picture",
    b"PAR1": "Parquet",
    b"PK\x03\x04": "zip",
}
_GRIDDED: dict[str, Any] = {
    "zarr": zarr_stores.open_folder,
    "npy": numpy_files.open_npy,
    "netCDF-3": netcdf.open_classic,
    "HDF5": netcdf.open_hdf5,
    "MATLAB": open_matlab,
    "picture": images.open_picture,
}
_TEXT_OPTIONS = ("delimiter", "decimal", "encoding", "header", "skip_rows", "sheet")
_COLUMN_OPTIONS = ("layout", "index_base", "shape", "row_labels", "index", "date_format")


def refuse_unused(options: ReadOptions, origin: str, has_columns: bool) -> None:
    """For an input that is not text, an option that would have no effect is more likely a mistake."""
    for name in _TEXT_OPTIONS + (() if has_columns else _COLUMN_OPTIONS):
        if getattr(options, name) is not None:
            raise OptionError(f"{flag_of(name)} does not apply to {origin}. Leave it out.")


def find_files(location: Location) -> list[Location]:
    """The file or store itself, the matches of a pattern, or the parts of a Parquet dataset."""
    is_pattern = any(mark in location.url for mark in "*?[") and not location.is_web
    # A web server may answer anything for a folder.
    if location.is_web and _is_zarr(location):
        return [location]
    details = location.info()
    if details is None and is_pattern:
        if not (matches := location.matches()):
            raise InputError(f"No file matches {location.name}.")
    elif details is None and not _is_zarr(location):
        raise InputError(f"{location.name} does not exist. Check the path.")
    elif details and details["type"] == "directory" and not _is_zarr(location):
        matches = location.child("*.parquet").matches() or [location]
    else:
        matches = [location]
    return sorted(matches, key=lambda match: natural_key(match.url))


def _is_zarr(location: Location) -> bool:
    return any(map(location.has, ZARR_METADATA))


def format_of(location: Location) -> str:
    if (location.is_web and _is_zarr(location)) or (location.info() or {}).get("type") in (None, "directory"):
        return "zarr"
    head = location.head(520)
    if not head:
        raise InputError(f"{location.name} is empty.")
    kinds = [kind for signature, kind in _SIGNATURES.items() if head.startswith(signature)]
    if kinds == ["zip"] and workbooks.is_workbook(location):
        return "workbook"
    if head.lstrip().lower().startswith((b"ncols ", b"ncols\t")) and b"nrows" in head.lower():
        return "ESRI ASCII grid"
    return kinds[0] if kinds else "HDF5" if head[512:].startswith(b"\x89HDF") else "text"


def open_files(files: list[Location], options: ReadOptions, origin: str) -> Container | CellList | Sheet:
    kinds = [reading(partial(format_of, file), file.name) for file in files]
    for file, kind in zip(files, kinds, strict=True):
        if kind != kinds[0] and {kind, kinds[0]} != {"netCDF-3", "HDF5"}:
            raise InputError(f"{origin} matches both {files[0].name} ({kinds[0]}) and {file.name} ({kind}).")
    if kinds[0] == "text":
        return _open_text(files, options, origin)
    if kinds[0] == "workbook":
        if len(files) > 1:
            raise InputError(f"{origin} matches several workbooks. Name one.")
        return workbooks.open_workbook(files[0], options)
    refuse_unused(options, origin, has_columns=kinds[0] == "Parquet")
    if kinds[0] == "Parquet":
        return ParquetSheet.of(files, origin)
    openers: dict[str, Any] = _GRIDDED | {
        "zip": partial(_open_zip, options=options),
        "TIFF": partial(images.open_tiff, options=options),
        "ESRI ASCII grid": partial(rasters.open_raster, options=options, driver="AAIGrid"),
    }
    opened = {
        file.name: reading(partial(openers[kind], file), file.name) for file, kind in zip(files, kinds, strict=True)
    }
    return _one_of(opened, options, origin)


def _one_of(opened: dict[str, Any], options: ReadOptions, origin: str) -> Container | CellList:
    if len(opened) == 1:
        return next(iter(opened.values()))
    if not all(isinstance(each, Container) for each in opened.values()):
        raise InputError(f"{origin} matches several sparse matrices, which cannot be joined. Name one.")
    names = options.var if isinstance(options.var, tuple) else [options.var]
    joined = [join_series(opened, replace(options, var=name), origin) for name in names]
    return replace(joined[0], variables={key: each for one in joined for key, each in one.variables.items()})


def _open_text(files: list[Location], options: ReadOptions, origin: str) -> Container | CellList | Sheet:
    first = TextFile.of(files[0], options.encoding)
    if matrix_market.has_banner(first) or files[0].url.endswith((".mtx", ".mtx.gz")):
        opened = {
            file.name: matrix_market.open_matrix_market(TextFile.of(file, options.encoding), options) for file in files
        }
        return _one_of(opened, options, origin)
    return TextSheet.of([sniff(file, options) for file in files], options)


def _open_zip(location: Location, options: ReadOptions) -> Container | CellList:
    with location.open() as file, zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        size = sum(entry.file_size for entry in archive.infolist())
    if roots := [posixpath.dirname(name) for name in names if posixpath.basename(name) in ZARR_METADATA]:
        return zarr_stores.open_zip(location, min(roots, key=len))
    if {"format.npy", "shape.npy", "data.npy"} <= set(names):
        check_read_at_once(size, location.name)
        with location.open() as file:
            return open_sparse(scipy.sparse.load_npz(file), options, location.name)
    if any(name.endswith(".npy") for name in names):
        return numpy_files.open_npz(location)
    advice = "Save the sheet as .xlsx or CSV." if "content.xml" in names else "Unpack it first."
    raise InputError(f"{location.name} is a zip file that holds neither a zarr store nor NumPy arrays. {advice}")
