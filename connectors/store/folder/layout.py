"""Where things lie in an output folder, and the locks that its readers and writers take.

spacefluid.json         format version, settings and source
progress.json           counts over the folder's life; replaced by each commit
TABLE/DAYS/N-M.parquet  rows of commits N to M. DAYS is a UTC day (YYYY-MM-DD), a span (FIRST_LAST) or `undated`
TABLE/N-M.parquet       for devices and links
packed/PACK/            older ticks of assignments and samples, as ages/packs.py says
state/                  recovery state, staged files and locks
"""

import fcntl
import os
import re
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from ....schemas.errors import InputError, SpacefluidError
from ....schemas.times import from_iso, iso
from .records import Manifest, Progress, read_record

UNDATED = "undated"
# What ageing adds to a folder.
PACKED, DAILY_TABLE = "packed", "daily"
# The kind of a folder that holds nothing but a folder for each signal.
SIGNALS = "signals"
# Under state/: the two stages of `replacement.py`, and an empty file that notes a drop on a full disk.
CLEARING, MOVING, DROPPING = "replacement.clearing", "replacement.moving", "dropping."

_DAYS = re.compile(r"(\d{4}-\d\d-\d\d)(?:_(\d{4}-\d\d-\d\d))?")


class InUse(Exception):
    """A query keeps the files in use."""


def file_name(first_commit: int, last_commit: int) -> str:
    return f"{first_commit:012d}-{last_commit:012d}.parquet"


def span_name(first_day: str, last_day: str) -> str:
    return first_day if first_day == last_day else f"{first_day}_{last_day}"


def days_of(folder_name: str) -> tuple[str, str] | None:
    """The first and last day that a folder of this name may hold. None if it may hold any."""
    found = _DAYS.fullmatch(folder_name)
    return (found[1], found[2] or found[1]) if found else None


def _listed(path: Path, first: str, last: str) -> Iterator[Path]:
    """Not with a glob, which passes over linked and unreadable folders in silence."""
    try:
        entries = sorted(os.scandir(path), key=lambda entry: entry.name)
    except FileNotFoundError:
        if not path.is_symlink():
            return
        raise SpacefluidError(f"{path} is a link to {path.readlink()}, which is not there.") from None
    except OSError as error:
        raise SpacefluidError(f"{path} cannot be read: {error.strerror}.") from None
    for entry in entries:
        days = days_of(entry.name) or (first, last)
        if entry.name.startswith(".") or days[0] > last or days[1] < first:
            continue
        if entry.is_dir() or (entry.is_symlink() and not entry.is_file()):
            yield from _listed(Path(entry), first, last)
        elif entry.name.endswith(".parquet"):
            yield Path(entry)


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

    def files(self, table: str, first: date | None = None, last: date | None = None) -> list[Path]:
        """A table's published files, by day and then by commit. With days, only those that may hold them."""
        return list(_listed(self.path / table, str(first or date.min), str(last or date.max)))

    @property
    def is_being_replaced(self) -> bool:
        return (self.state / CLEARING).exists() or (self.state / MOVING).exists()

    @property
    def holds_signals(self) -> bool:
        return self.manifest_file.is_file() and read_record(self.manifest_file, Manifest).source.get("kind") == SIGNALS

    def signals(self) -> list[str]:
        """The names of the signals' folders within this one. An ordinary folder has none."""
        inner = sorted(self.path.iterdir()) if self.holds_signals else []
        return [path.name for path in inner if Folder(path).manifest_file.is_file()]

    def manifest(self) -> Manifest:
        """Of a folder with tables of its own."""
        if (manifest := self.stored_manifest()).source.get("kind") == SIGNALS:
            names = self.signals() or ["NAME"]
            raise InputError(
                f"{self.path} has a folder for each signal ({', '.join(names)}); give one, such as "
                f"{self.path / names[0]}."
            )
        return manifest

    def stored_manifest(self) -> Manifest:
        """Refuses a folder that is not ours, or that a newer release wrote."""
        if self.is_being_replaced:
            raise SpacefluidError(f"A replay is replacing {self.path}. If it was stopped, run it again.")
        if not self.manifest_file.is_file():
            cause = "has no spacefluid.json" if self.path.is_dir() else "is not a folder"
            raise InputError(f"{self.path} {cause}; give the --out folder of a replay or a run.")
        return read_record(self.manifest_file, Manifest)

    def progress(self) -> Progress:
        notes = [iso(int(note.suffix[1:])) for note in self.state.glob(f"{DROPPING}*")]
        progress = read_record(self.progress_file, Progress) if self.progress_file.exists() else Progress()
        progress.dropped_before = max([*notes, progress.dropped_before or ""]) or None
        return progress

    def first_kept(self, otherwise: int) -> int:
        """The time before which days were dropped, if any were."""
        return from_iso(dropped) if (dropped := self.progress().dropped_before) else otherwise

    def reading(self) -> AbstractContextManager[bool]:
        """Hold this during a query: merging and --keep remove no file meanwhile."""
        return self.lock("readers", shared=True)

    def publishing(self) -> AbstractContextManager[bool]:
        """Held while files are moved into or out of the tables."""
        return self.lock("publish")

    @contextmanager
    def without_readers(self, patience: float) -> Iterator[None]:
        """For removing files. Raises InUse if queries go on for more than `patience` seconds."""
        deadline = time.monotonic() + patience
        while True:
            with self.lock("readers", wait=False) as had:
                if had:
                    with self.publishing():
                        yield
                    return
            if time.monotonic() > deadline:
                raise InUse
            time.sleep(0.02)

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
