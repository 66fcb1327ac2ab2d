"""Builds a new history beside the old one, and puts it in the old one's place only when it is whole.

The new history is an ordinary folder, state/replacement. Its name then says how far the change-over has got, so that
one which was cut off is completed by the next writer, and no reader takes half of it for the whole.
"""

from .claim import start_afresh
from .folder import CLEARING, MOVING, Folder, move_in, remove


def replacement_of(folder: Folder) -> Folder:
    return Folder(folder.state / "replacement")


def swap_in_replacement(folder: Folder) -> None:
    with folder.lock("readers"):
        move_in({replacement_of(folder).path: folder.state / CLEARING})
    finish_replacing(folder)


def finish_if_abandoned(folder: Folder) -> None:
    """For whoever must read the folder before it can own it."""
    if folder.is_being_replaced:
        with folder.lock("owner", wait=False) as had:
            if had:
                finish_replacing(folder)


def finish_replacing(folder: Folder) -> None:
    """Call as the folder's owner."""
    if (folder.state / CLEARING).exists():
        start_afresh(folder, sparing=CLEARING)
        move_in({folder.state / CLEARING: folder.state / MOVING})
    if (new := Folder(folder.state / MOVING)).path.exists():
        move_in({path: folder.path / path.name for path in sorted(new.path.iterdir()) if path != new.state})
        remove(new.path)
