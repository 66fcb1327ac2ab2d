"""The seam behind which a commit's rows leave the flow, and by which a copy says how far it has got."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Protocol

import pyarrow as pa
from pydantic import BaseModel

from ...schemas.errors import SpacefluidError
from .folder import Folder, replace_file, sync
from .folder.records import StoredTime, read_record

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


class CopyUnavailable(SpacefluidError):
    """Trying again later may help."""


class Copy(Protocol):
    """Keeps the published history in another system too. `flows/runtime/copies.py` gives each a thread."""

    # For messages: what it is called, and where the rows are that it has yet to send.
    label: str
    waiting_room: Path

    def begin(self) -> None:
        """From here on, nothing that the copy lacks may be lost. No flow runs meanwhile, and no server is asked."""

    def send(self) -> None:
        """All that is published by now, exactly once. Any error but CopyUnavailable and Damaged ends the run."""

    def pause(self) -> float:
        """The seconds until the next `send`."""
        ...

    def is_behind(self) -> bool: ...


class _Reach(BaseModel):
    format_version: int = _REACH_FORMAT
    last_tick: StoredTime | None


def record_reach(folder: Folder, name: str, last_tick: str | None) -> None:
    """A copy of this name has every tick up to this one, or with None, nothing yet.

    From its first word until `reach_file` is deleted, the upkeep ages and drops nothing that the copy lacks.
    """
    if not (file := reach_file(folder, name)).exists():
        file.parent.mkdir(exist_ok=True)
        sync(folder.state)
    replace_file(file, _Reach(last_tick=last_tick).model_dump_json().encode())


def reach_file(folder: Folder, name: str) -> Path:
    return folder.state / "copies" / f"{name}.json"


def reach_of(folder: Folder, name: str) -> str | None:
    return reaches(folder).get(str(reach_file(folder, name)))


def reaches(folder: Folder) -> dict[str, str | None]:
    """The last tick that each copy has, by the path whose removal ends that copy."""
    files = {str(file): file for file in sorted(folder.state.glob("copies/*.json"))}
    files |= {str(path): path / "copy.json" for path in folder.state.glob("lake")}
    return {name: read_record(file, _Reach, _REACH_FORMAT).last_tick for name, file in files.items()}


def newest_tick_to_spare(folder: Folder) -> datetime | None:
    """The last tick that the folder and all its copies have. Ages and --keep count back from it."""
    ticks = [folder.progress().last_tick, *reaches(folder).values()]
    return min(datetime.fromisoformat(tick) for tick in ticks if tick) if all(ticks) else None
