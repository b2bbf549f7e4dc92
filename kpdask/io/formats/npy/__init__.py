"""NumPy's .npy files."""

from kpdask.io.formats.npy.read import open_npy
from kpdask.io.formats.npy.write import write_copy, write_new
from kpdask.io.formats.record import Format, starts_with

FORMAT = Format(
    name="npy",
    recognises=starts_with(b"\x93NUMPY"),
    read_file=lambda location, _: open_npy(location),
    suffixes=(".npy",),
    write_copy=write_copy,
    write_new=write_new,
    holds_one_array=True,
)
