"""Where things lie in an output folder, and the two small JSON files that describe it.

spacefluid.json                              format version, settings and source; written once
progress.json                                counts over the folder's life; replaced by each commit
{assignments,samples,ticks}/DAY/N-M.parquet  rows of commits N to M whose tick starts on DAY (YYYY-MM-DD, UTC)
rejects/DAY/N-M.parquet                      by the record's timestamp, or under `undated`
{devices,links}/N-M.parquet
state/                                       recovery state, staged files and locks
"""

import fcntl
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from ...schemas.errors import InputError

FORMAT_VERSION = 1
UNDATED = "undated"


class Manifest(BaseModel):
    format_version: int = FORMAT_VERSION
    settings: dict[str, Any]
    source: dict[str, Any]


class Progress(BaseModel):
    """received = used + superseded + filtered + open + the sum of rejected."""

    format_version: int = FORMAT_VERSION
    received: int = 0
    used: int = 0
    superseded: int = 0
    filtered: int = 0
    open: int = 0
    rejected: dict[str, int] = {}
    ticks: int = 0
    assignments: int = 0
    samples: int = 0
    max_error: float = 0.0
    rounds: int = 0
    messages: int = 0
    last_tick: str | None = None
    # A replay that has reached the end of its input.
    finished: bool = False
    # The next offset of each Kafka partition.
    offsets: dict[int, int] = {}
    # The stored fleet that `devices` and `links` describe.
    fleet_revision: int | None = None
    # Days before this were dropped on request. The counts still include them.
    dropped_before: str | None = None


def file_name(first_commit: int, last_commit: int) -> str:
    return f"{first_commit:012d}-{last_commit:012d}.parquet"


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


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def manifest_file(self) -> Path:
        return self.path / "spacefluid.json"

    @property
    def progress_file(self) -> Path:
        return self.path / "progress.json"

    @property
    def state(self) -> Path:
        return self.path / "state"

    @property
    def outbox(self) -> Path:
        """Durable messages that Kafka has yet to acknowledge."""
        return self.state / "outbox"

    def files(self, table: str) -> list[Path]:
        """A table's published files, by day and then by commit."""
        return sorted((self.path / table).glob("**/*.parquet"))

    def manifest(self) -> Manifest:
        """Refuses a folder that is not ours, or that a newer release wrote."""
        if not self.manifest_file.is_file():
            cause = "has no spacefluid.json" if self.path.is_dir() else "is not a folder"
            raise InputError(f"{self.path} {cause}; give the --out folder of a replay or a run.")
        return self._read(self.manifest_file, Manifest)

    def progress(self) -> Progress:
        return self._read(self.progress_file, Progress) if self.progress_file.exists() else Progress()

    def reading(self) -> AbstractContextManager[bool]:
        """Hold this during a query: merging and --keep remove no file meanwhile."""
        return self.lock("readers", shared=True)

    def publishing(self) -> AbstractContextManager[bool]:
        """Held while files are moved into or out of the tables."""
        return self.lock("publish")

    @contextmanager
    def lock(self, name: str, *, shared: bool = False, wait: bool = True) -> Iterator[bool]:
        """Yields whether the lock was had. The system frees it when its holder dies."""
        access = os.O_RDONLY if shared else os.O_RDWR
        try:
            descriptor = os.open(self.state / f"{name}.lock", access | os.O_CREAT, 0o644)
        except OSError:
            if not shared:
                raise
            descriptor = None
        if descriptor is None:
            # A read-only or partial copy can still be queried.
            yield False
            return
        try:
            try:
                fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB))
                had = True
            except BlockingIOError:
                had = False
            yield had
        finally:
            os.close(descriptor)

    def _read(self, file: Path, model: type[Any]) -> Any:
        try:
            stored = json.loads(file.read_bytes())
            if stored["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{self.path} has format version {stored['format_version']}, but this release reads only up to "
                    f"{FORMAT_VERSION}; upgrade spacefluid."
                )
            return model.model_validate(stored)
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError, ValidationError):
            raise InputError(f"{file} is damaged; restore it from a backup.") from None
