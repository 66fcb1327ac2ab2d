"""Takes a folder for writing, and refuses whatever would damage its history."""

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ...schemas.episodes import EpisodeSettings
from ...schemas.errors import InputError, SpacefluidError
from ...schemas.inputs import InputSettings
from ...schemas.sampling import ElectionSettings, TopologySettings
from ...schemas.settings import ReplaySettings
from ...schemas.tables import SELDOM_FILLED, TABLE_NAMES, tables_of
from ...schemas.times import format_duration
from .ages.packs import packs_of
from .folder import DAILY_TABLE, PACKED, Folder, Manifest, remove, replace_file
from .merging import own_files
from .tables import add_empty_files

# Stored rows mean something else under other values of these.
MEANING = (
    "tick",
    "day_zone",
    "retain",
    "aggregate",
    "counter",
    "engine",
    "store",
    "all_readings",
    "tiles",
    *ElectionSettings.model_fields,
    *TopologySettings.model_fields,
)
# Each row of `episodes` has its own limit, so a stream may go on under other values of these on request.
LIMITS = tuple(EpisodeSettings.model_fields)
_STORED = (*MEANING, *LIMITS, *InputSettings.model_fields, "same_time", "max_ahead", "forget_after", "signal")
# A stream may go on under other values of these: they decide only which readings are turned away or
# superseded, how the fleet's files are read, and when a silent device leaves it.
SCREENING = ("valid", "missing", "same_time", "max_ahead", "encoding", "forget_after")


@contextmanager
def owning(folder: Folder, *, of_signals: bool = False) -> Iterator[None]:
    """Be the folder's only writer. A folder that this call made is removed again if nothing came of it."""
    if folder.path.exists() and not folder.path.is_dir():
        raise InputError(f"--out is {folder.path}, but that is a file; give a folder.")
    if folder.manifest_file.exists() and not folder.is_being_replaced:
        folder.stored_manifest() if of_signals else folder.manifest()
    elif not (folder.state / "owner.lock").exists():
        for name in (*TABLE_NAMES, folder.state.name, folder.progress_file.name):
            if (folder.path / name).exists():
                raise InputError(f"{folder.path / name} exists and is not spacefluid's; choose another --out.")
    was_there = folder.path.exists()
    try:
        folder.state.mkdir(parents=True, exist_ok=True)
    except (PermissionError, NotADirectoryError) as error:
        raise InputError(f"--out is {folder.path}, which cannot be made: {error.strerror}.") from None
    with folder.lock("owner", wait=False) as had:
        if not had:
            raise SpacefluidError(f"Another spacefluid process is using {folder.path}; stop it, or use another --out.")
        try:
            yield
        finally:
            if not folder.manifest_file.exists() and not folder.is_being_replaced:
                remove(folder.state if was_there else folder.path)


def stored_settings(settings: ReplaySettings, before: Manifest | None = None) -> dict[str, Any]:
    """Named one by one, so that nothing about the broker, and so no secret, is ever stored.

    `before` is the manifest of the history that goes on.
    """
    stored = settings.model_dump(mode="json", include=set(_STORED)) | {"hold": settings.holds}
    if not settings.moves:
        stored["forget_after"] = None
    elif settings.forget_after is None:
        kept = before and (before.settings.get("forget_after") or "never")
        stored["forget_after"] = kept or format_duration(settings.long_silence)
    return stored


def changed_setting(stored: Manifest, settings: ReplaySettings, passing: Collection[str] = ()) -> str | None:
    """Words for the first setting that differs from those which made the folder."""
    wanted = stored_settings(settings, stored)
    # A release that did not know a setting behaved as its default does.
    defaults = stored_settings(ReplaySettings.model_construct(tick=settings.tick, tolerance=settings.tolerance))
    defaults["forget_after"] = "never" if settings.moves else None
    for name in _STORED:
        if name in ("unit", "signal") or name in passing:
            continue
        if (before := stored.settings.get(name, defaults[name])) != wanted[name]:
            return f"--{name.replace('_', '-')} {_shown(before)}, not {_shown(wanted[name])}"
    return None


def has_history(folder: Folder) -> bool:
    """Whether a tick was ever published. Without one there is nothing that other settings could contradict."""
    progress = folder.progress()
    return progress.ticks > 0 or (not progress.finished and bool(folder.files("ticks")))


def start_afresh(folder: Folder, source: dict[str, Any] | None = None, *, sparing: str = "") -> None:
    """Remove our own files, and no others. An interruption leaves nothing that passes for a start to resume."""
    # A stream keeps its first offsets in `source`, and resumes only where it finds its fleet.
    remove(folder.state / "fleets" / "newest")
    if folder.manifest_file.exists() and not folder.is_being_replaced:
        write_manifest(folder, Manifest(settings=folder.manifest().settings, source=source or {}))
    with folder.lock("merge"), folder.publishing():
        for name in (*reversed(TABLE_NAMES), folder.progress_file.name):
            remove(folder.path / name)
        # Users may have had folders of these names before we did.
        for path in (*(pack.path_in(folder) for pack in packs_of(folder)), *own_files(folder, DAILY_TABLE)):
            remove(path)
        for path in (*folder.path.glob(f"{DAILY_TABLE}/*/"), folder.path / DAILY_TABLE, folder.path / PACKED):
            with suppress(OSError):
                path.rmdir()
        for path in folder.state.iterdir():
            if path.suffix != ".lock" and path.name != sparing:
                remove(path)


def begin(folder: Folder, manifest: Manifest) -> None:
    """From here on the folder can be read, and a start that is cut off resumes."""
    write_manifest(folder, manifest)
    tables = tables_of(manifest.settings)
    add_empty_files(folder, {table: tables[table] for table in SELDOM_FILLED if table in tables})


def write_manifest(folder: Folder, manifest: Manifest) -> None:
    replace_file(folder.manifest_file, manifest.model_dump_json(indent=2).encode())


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if value is None or value == []:
        return "unset"
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")
