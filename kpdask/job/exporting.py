"""Write a result store in another format."""

from kpdask.basics import PathLike
from kpdask.errors import InputError, OptionError, warn
from kpdask.io.export.destination import Destination
from kpdask.io.store import open_result
from kpdask.io.store.layout import DRAWS, ERRORS
from kpdask.io.writing.fills import FLAG, STD, Fills
from kpdask.job.options import Storage


def export_result(
    result: PathLike, output: PathLike, std: bool, flags: bool, overwrite: bool, storage_options: Storage
) -> None:
    stored = open_result(result, storage_options)
    extras = extras_for(std, flags)
    destination = Destination.of(output, [stored.path], extras, overwrite, storage_options)
    has_draws = stored.has(ERRORS)
    if has_draws and destination.format.write_dataset is not None:
        extras += (DRAWS,)
    elif has_draws:
        warn(f"{destination.place} has no place for a further dimension, so it lacks the draws. Write .nc or .zarr.")
    fills = Fills(stored.labels, stored.dataset_without_dask(), extras, store=stored.path)
    name = fills.stored[0].name
    if name not in fills.result:
        raise InputError(f"{stored.place} holds a model and no filled array. Use `kpdask fill INPUT OUTPUT --model`.")
    if std and name + STD not in fills.result:
        raise OptionError(f"{stored.place} was made without --std. Make it again with --std, or leave that out.")
    destination.format.check_fits(stored.labels)
    with destination.claimed() as claim, destination.draft(claim) as draft:
        destination.format.write_result(fills, draft)


def extras_for(std: bool, flags: bool) -> tuple[str, ...]:
    """The suffixes of the arrays that are written beside the values."""
    extras = []
    if std:
        extras.append(STD)
    if flags:
        extras.append(FLAG)
    return tuple(extras)
