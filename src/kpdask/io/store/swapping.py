"""Put a whole draft in the output's place. Whichever step a kill interrupts, a whole result survives."""

import os

from kpdask.io.store.layout import DRAFT, OLD, PENDING_ROOT, ROOT
from kpdask.io.store.place import Place


def swap_in(output: Place) -> None:
    """Safe to repeat after a failure."""
    draft = output.beside(DRAFT)
    if output.is_local:
        _rename_in(draft, output)
    else:
        _copy_in(draft, output)


def _rename_in(draft: Place, output: Place) -> None:
    old = output.beside(OLD)
    if draft.exists():
        if output.exists():
            os.rename(output.url, old.url)
        os.rename(draft.url, output.url)
    (output / PENDING_ROOT).remove_file()
    old.remove_store()


def _copy_in(draft: Place, output: Place) -> None:
    """Object stores cannot rename. The draft stays whole until its copy, made by the server, is."""
    root = (draft / ROOT).read()
    if root is not None:
        # This marks the output as ours for as long as it has no root.
        (output / PENDING_ROOT).write(root)
        (output / ROOT).remove_file()
        fs, target = output.filesystem()
        _, source = draft.filesystem()
        names = sorted(draft.file_names() - {ROOT, PENDING_ROOT})
        for name in output.file_names() - {PENDING_ROOT, *names}:
            (output / name).remove_file()
        fs.copy([f"{source}/{name}" for name in names], [f"{target}/{name}" for name in names])
        if lost := set(names) - output.file_names():
            raise OSError(f"{len(lost)} objects were not copied into place, {min(lost)!r} among them")
        (output / ROOT).write(root)
    (output / PENDING_ROOT).remove_file()
    draft.remove_store()


def stranded(output: Place) -> Place | None:
    """The whole store that belongs at the output, if a kill in mid-swap left it beside."""
    half_copied = (output / PENDING_ROOT).exists() and not output.is_local
    if output.exists() and not half_copied:
        return None
    return next((place for place in map(output.beside, (DRAFT, OLD)) if (place / ROOT).exists()), None)


def recover(output: Place) -> None:
    """Finish a swap that was interrupted."""
    whole, old = stranded(output), output.beside(OLD)
    if whole == old:
        os.rename(old.url, output.url)
    elif whole is not None:
        swap_in(output)
    old.remove_store()
