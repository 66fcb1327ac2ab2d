"""Takes a folder for writing, and refuses whatever would damage its history."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...schemas.errors import InputError, SpacefluidError
from ...schemas.inputs import InputSettings
from ...schemas.sampling import ElectionSettings, TopologySettings
from ...schemas.settings import ReplaySettings
from ...schemas.tables import TABLES
from .folder import Folder, Manifest, remove, replace_file

# Stored rows mean something else under other values of these.
_MEANING = ("tick", "retain", "engine", *ElectionSettings.model_fields, *TopologySettings.model_fields)
_STORED = (*_MEANING, *InputSettings.model_fields, "max_ahead", "unit")
# A stream may go on under other values of these: they decide only which readings are turned away, and how the
# fleet's files are read.
_SCREENING = ("valid", "missing", "max_ahead", "encoding")


@contextmanager
def owning(folder: Folder) -> Iterator[None]:
    """Be the folder's only writer. A folder that this call made is removed again if nothing came of it."""
    if folder.path.exists() and not folder.path.is_dir():
        raise InputError(f"--out is {folder.path}, but that is a file; give a folder.")
    if folder.manifest_file.exists():
        folder.manifest()
    elif not (folder.state / "owner.lock").exists():
        for name in (*TABLES, folder.state.name, folder.progress_file.name):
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
            if not folder.manifest_file.exists():
                remove(folder.state if was_there else folder.path)


def stored_settings(settings: ReplaySettings) -> dict[str, Any]:
    """Named one by one, so that nothing about the broker, and so no secret, is ever stored."""
    return settings.model_dump(mode="json", include=set(_STORED)) | {"hold": settings.holds}


def changed_setting(stored: Manifest, settings: ReplaySettings, *, stream: bool) -> str | None:
    """Words for the first setting that differs from those which made the folder."""
    wanted = stored_settings(settings)
    # A release that did not know a setting behaved as its default does.
    defaults = stored_settings(ReplaySettings.model_construct(tick=settings.tick, tolerance=settings.tolerance))
    for name in _STORED:
        if name == "unit" or (stream and name in _SCREENING):
            continue
        if (before := stored.settings.get(name, defaults[name])) != wanted[name]:
            return f"--{name.replace('_', '-')} {_shown(before)}, not {_shown(wanted[name])}"
    return None


def has_history(folder: Folder) -> bool:
    return folder.progress().received > 0 or any((folder.path / table).exists() for table in TABLES)


def start_afresh(folder: Folder, manifest: Manifest, *, sparing: str = "") -> None:
    """Remove our own files, and no others. An interruption leaves a manifest that matches no input."""
    if folder.manifest_file.exists():
        write_manifest(folder, Manifest(settings=manifest.settings, source={}))
    with folder.lock("merge"), folder.publishing():
        for name in (folder.progress_file.name, *reversed(TABLES)):
            remove(folder.path / name)
        for path in folder.state.iterdir():
            if path.suffix != ".lock" and path.name != sparing:
                remove(path)


def write_manifest(folder: Folder, manifest: Manifest) -> None:
    replace_file(folder.manifest_file, manifest.model_dump_json(indent=2).encode())


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if value is None or value == []:
        return "unset"
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")
