"""Changes to files that survive a crash or a power cut."""

import os
import shutil
from pathlib import Path


def sync(path: Path) -> None:
    """Make a file's bytes, or a folder's list of names, survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def replace_file(path: Path, content: bytes) -> None:
    """Readers see the old content or the new, never a part."""
    partial = path.with_name(path.name + ".partial")
    partial.write_bytes(content)
    sync(partial)
    partial.replace(path)
    sync(path.parent)


def move_in(targets: dict[Path, Path]) -> None:
    """Rename each file to its target, in this order and durably, making folders as needed."""
    changed: set[Path] = set()
    for file, target in targets.items():
        changed |= {target.parent, *(parent.parent for parent in target.parents if not parent.exists())}
        target.parent.mkdir(parents=True, exist_ok=True)
        file.rename(target)
    for path in changed:
        sync(path)


def remove(path: Path) -> None:
    """Remove a file or a whole folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
