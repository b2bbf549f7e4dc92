"""Put a whole draft in the output's place. Whichever step a kill interrupts, a whole result survives."""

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
            output.move_store(old)
        draft.move_store(output)
    (output / PENDING_ROOT).remove_file()
    old.remove_store()


def _copy_in(draft: Place, output: Place) -> None:
    """Object stores cannot rename. The draft stays whole until its copy, made by the server, is."""
    root = (draft / ROOT).read()
    if root is not None:
        # This marks the output as ours for as long as it has no root.
        (output / PENDING_ROOT).write(root)
        (output / ROOT).remove_file()
        names = draft.file_names() - {ROOT, PENDING_ROOT}
        for name in output.file_names() - {PENDING_ROOT, *names}:
            (output / name).remove_file()
        draft.copy_files(names, output)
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
    whole = stranded(output)
    old = output.beside(OLD)
    if whole == old:
        old.move_store(output)
    elif whole is not None:
        swap_in(output)
    elif (output / PENDING_ROOT).exists() and (output / ROOT).exists():
        (output / PENDING_ROOT).remove_file()
    old.remove_store()
