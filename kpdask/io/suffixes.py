"""The format that the name of an output asks for."""

import bz2
import gzip
import lzma
from pathlib import PurePosixPath
from typing import Any

COMPRESSORS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_FORMATS = {
    "text": (".csv", ".tsv", ".tab", ".txt", ".dat"),
    "workbook": (".xlsx",),
    "Parquet": (".parquet", ".pq"),
    "netCDF": (".nc", ".nc4", ".cdf"),
    "TIFF": (".tif", ".tiff"),
    "ESRI ASCII grid": (".asc",),
    "npy": (".npy",),
    "zarr": (".zarr",),
}


def format_by_suffix(name: str) -> str | None:
    path = PurePosixPath(name.lower())
    if path.suffix in COMPRESSORS:
        return "text" if format_by_suffix(path.stem) == "text" else None
    return next((kind for kind, suffixes in _FORMATS.items() if path.suffix in suffixes), None)
