"""Replaces a folder by another in a single step, so that no reader meets a row twice."""

import ctypes
import errno
import os
from pathlib import Path

from .folder import move_in, remove, sync

_CURRENT_FOLDER = -100
_EXCHANGE = 2


def swap_in(work: Path, day: Path) -> None:
    """Put `work/new` in the place of `day`. What was there is left under `work`."""
    if not _exchange(work / "new", day):
        # Two renames leave the day missing for a moment, or after a crash until `finish_swap` has run.
        day.rename(work / "old")
        (work / "new").rename(day)
    sync(day.parent)


def finish_swap(work: Path, day: Path) -> None:
    """Complete a swap that was cut off between its two renames, and clear its work folder."""
    if (work / "old").exists() and (work / "new").exists():
        entries = [entry for entry in (work / "new").rglob("*") if entry.is_symlink() or not entry.is_dir()]
        move_in({entry: day / entry.relative_to(work / "new") for entry in entries})
    # In this order: `new` beside `old` means a swap to complete.
    remove(work / "old")
    remove(work)


def _exchange(one: Path, other: Path) -> bool:
    """False where the system or the file system, such as NFS, has no atomic exchange."""
    libc = ctypes.CDLL(None, use_errno=True)
    first, second = os.fsencode(one), os.fsencode(other)
    if hasattr(libc, "renameat2"):
        failed = libc.renameat2(_CURRENT_FOLDER, first, _CURRENT_FOLDER, second, _EXCHANGE)
    elif hasattr(libc, "renamex_np"):
        failed = libc.renamex_np(first, second, _EXCHANGE)
    else:
        return False
    if failed and (code := ctypes.get_errno()) not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
        raise OSError(code, os.strerror(code), str(other))
    return not failed
