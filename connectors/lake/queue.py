"""The destination of the Iceberg copy: a queue on disk, which `sender.py` empties.

state/lake/copy.json     whose copy it is, and how far it has got
state/lake/N/TABLE.PART  hard links to the files of commit N. Commit 0 is what the folder held when the copy began

The links take no room, and outlive merging. A folder that has no state/lake queues nothing.
"""

import os
import shutil
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
from pydantic import BaseModel

from ...schemas.tables import TABLE_NAMES
from ..store.ages.reading import write_unpacked
from ..store.folder import Folder, move_in, remove, replace_file, sync
from ..store.folder.records import read_record
from ..store.retention import remove_packed

COPY_FORMAT = 1


class Copy(BaseModel):
    format_version: int = COPY_FORMAT
    # The lake's tables bear this too, so that two histories never mix there.
    history: str
    # CATALOG.NAMESPACE, once something has been sent there.
    target: str | None = None
    # By table, the last file that the lake is known to have.
    sent: dict[str, str] = {}
    # The lake has every tick up to this one.
    last_tick: str | None = None


class LakeQueue:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self.path = folder.state / "lake"

    def stage(self, commit: Path, rows: Mapping[str, list[pa.Table]]) -> None:
        """The tables' own files serve, so this must be published before they are."""

    def publish(self, commit: Path) -> None:
        if self.path.exists() and not (self.path / commit.name).exists():
            files = {file.name: file for file in commit.iterdir() if file.stem in TABLE_NAMES}
            if files:
                _link_whole(files, self.path / commit.name)

    def backlog(self) -> int:
        return len(self.waiting())

    def waiting(self) -> list[Path]:
        return sorted(self.path.glob("[0-9]*"))

    def waiting_since(self) -> float | None:
        with suppress(FileNotFoundError, IndexError):
            return self.waiting()[0].stat().st_mtime

    def begin(self) -> None:
        """Queue all that is published, unless the copy has begun. Call as the folder's owner, while no flow runs."""
        if self.path.exists():
            return
        new = self.path.with_suffix(".new")
        remove(new)
        new.mkdir()
        with self._folder.lock("merge"):
            remove_packed(self._folder, 60, [])
            listed = {table: enumerate(self._folder.files(table)) for table in TABLE_NAMES}
            files = {f"{table}.{place:09d}": file for table in listed for place, file in listed[table]}
            _link_whole(files, new / f"{0:012d}")
            write_unpacked(self._folder, new / f"{0:012d}")
        replace_file(new / "copy.json", Copy(history=uuid.uuid4().hex).model_dump_json().encode())
        move_in({new: self.path})

    def copy(self) -> Copy:
        return read_record(self.path / "copy.json", Copy, COPY_FORMAT)

    def record(self, copy: Copy) -> None:
        replace_file(self.path / "copy.json", copy.model_dump_json(indent=2).encode())

    def forget(self, commits: list[Path]) -> None:
        """Each leaves in one step, and what an earlier call left half removed goes too."""
        for commit in commits:
            commit.rename(commit.with_name(f"sent.{commit.name}"))
        for path in list(self.path.glob("sent.*")):
            remove(path)


def _link_whole(files: dict[str, Path], target: Path) -> None:
    partial = target.with_name("partial")
    remove(partial)
    partial.mkdir()
    for name, file in files.items():
        try:
            os.link(file.resolve(), partial / name)
        except OSError:  # It is on another disk, or this one has no hard links.
            sync(shutil.copyfile(file, partial / name))
    sync(partial)
    move_in({partial: target})
