"""The seam behind which a commit's rows leave the flow, and by which a copy says how far it has got."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Protocol

import pyarrow as pa
from pydantic import BaseModel, ValidationError

from ...schemas.errors import InputError
from .folder import Folder, remove, replace_file, sync

_REACH_FORMAT = 1


class Destination(Protocol):
    """Takes what it wants of each commit. A commit is a folder, whose name is its number and whose list of files is
    its manifest. Destinations share that folder, so each names its files after its own tables.
    """

    def stage(self, commit: Path, rows: Mapping[str, list[pa.Table]]) -> None:
        """Write files into the commit and nowhere else, since a crash may yet undo it."""

    def publish(self, commit: Path) -> None:
        """Take over the files of a durable commit, in the order of commits. After a crash the same one comes again.

        This must wait for nothing but the local disk, so that no destination holds up another.
        """

    def backlog(self) -> int:
        """How many commits were taken over, but have not yet reached those who read this destination."""
        ...


class _Reach(BaseModel):
    format_version: int = _REACH_FORMAT
    last_tick: str | None


def record_reach(folder: Folder, name: str, last_tick: str | None) -> None:
    """A copy of this name has every tick up to this one, or with None, nothing yet.

    From its first word until `forget_reach`, the upkeep ages and drops nothing that the copy lacks.
    """
    (copies := folder.state / "copies").mkdir(exist_ok=True)
    sync(folder.state)
    replace_file(copies / f"{name}.json", _Reach(last_tick=last_tick).model_dump_json().encode())


def forget_reach(folder: Folder, name: str) -> None:
    remove(folder.state / "copies" / f"{name}.json")


def reaches(folder: Folder) -> dict[str, str | None]:
    """The last tick that each copy has, by the path whose removal ends that copy."""
    found: dict[str, str | None] = {}
    for file in (*sorted(folder.state.glob("copies/*.json")), *folder.state.glob("lake")):
        try:
            stored = (file / "copy.json" if file.is_dir() else file).read_bytes()
            found[str(file)] = _Reach.model_validate_json(stored).last_tick
        except (ValidationError, FileNotFoundError):
            raise InputError(f"{file} is damaged; restore it from a backup.") from None
    return found


def newest_tick_to_spare(folder: Folder) -> datetime | None:
    """The last tick that the folder and all its copies have. Ages and --keep count back from it."""
    ticks = [folder.progress().last_tick, *reaches(folder).values()]
    return min(datetime.fromisoformat(tick) for tick in ticks if tick) if all(ticks) else None
