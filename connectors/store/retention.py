"""Drops old history on request. It needs no free space, since a full disk is when it is wanted most."""

import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...sampler.time.days import DayZone
from ...schemas.times import DAY, iso, micros, to_datetime
from .ages.packs import packed_until, packs_of
from .destination import newest_tick_to_spare
from .folder import DAILY_TABLE, DROPPING, Folder, days_of, move_in, remove, replace_file, sync
from .parquet import Damaged, read_footer, read_groups, time_range, write_groups
from .tables import KEPT_BY

_FULL = (errno.ENOSPC, errno.EDQUOT)
_QUARTER = DAY // 96
_WAITING = "spacefluid-"
# Many systems empty /tmp as they start, so a power cut would lose what waits there.
_FLEETING, _LASTING = "/tmp", "/var/tmp"
_OUR_FILES = "[0-9]" * 12 + "-*.parquet"


def drop_old(folder: Folder, keep: timedelta, patience: float, damage: list[Damaged]) -> int:
    """Returns how many days' ticks went. Damaged files that had to stay are added to `damage`."""
    if (cut := _cut(folder, keep)) is None:
        return 0
    # `ticks` goes first, since a row there says that its tick is whole.
    tables = sorted(KEPT_BY, key=lambda table: table != "ticks")
    # A moving fleet is written whole only at the start of a UTC day.
    cuts = {table: cut // DAY * DAY if table in ("devices", "links") else cut for table in tables}
    # The views end the pack in which the cut falls, until ageing has made it anew.
    packs = [pack.path_in(folder) for pack in packs_of(folder) if pack.last < cut]
    if not (old := _all_older(folder, cuts, damage)) and not packs:
        return 0
    days_before = _days_with_ticks(folder, cut)
    with folder.without_readers(patience):
        (folder.state / f"{DROPPING}{cut}").touch()
        sync(folder.state)
        for pack in packs:
            remove(pack)
        _remove(old, damage, at_any_cost=True)
    record_drop(folder)
    return days_before


def remove_packed(folder: Folder, patience: float, damage: list[Damaged]) -> None:
    """Plain rows that a pack has replaced. The views pass over them from the moment that it is in place."""
    packs = packs_of(folder)
    cuts: dict[str, int] = dict.fromkeys(("assignments", "samples"), packed_until(packs) + 1)
    cuts["superseded_readings"] = packed_until([pack for pack in packs if pack.rounding]) + 1
    if packs and (old := _all_older(folder, cuts, damage)):
        with folder.without_readers(patience):
            _remove(old, damage, at_any_cost=False)


class _Old(NamedTuple):
    table: str
    path: Path
    # None where all of it is old.
    cut: int | None


def _all_older(folder: Folder, cuts: dict[str, int], damage: list[Damaged]) -> list[_Old]:
    """What can go whole comes first, and makes room for trimming the rest."""
    old = [found for table, cut in cuts.items() for found in _older(folder.path / table, cut, damage)]
    return sorted(old, key=lambda found: found.cut is not None)


def _older(table: Path, cut: int, damage: list[Damaged]) -> Iterator[_Old]:
    """The folders that end before the cut, and the files that begin before it in others."""
    for day in sorted(table.glob("*/")):
        if not (days := days_of(day.name)) or days[0] > iso(cut - 1)[:10]:
            continue
        # Users may have had a folder of this name before we did.
        files = sorted(day.glob(_OUR_FILES if table.name == DAILY_TABLE else "[!.]*.parquet"))
        if days[1] < iso(cut)[:10] and (files or table.name != DAILY_TABLE):
            yield _Old(table.name, day, None)
            continue
        for file in files:
            try:
                footer = read_footer(file)
            except Damaged as error:
                damage.append(error)
                continue
            ranges = [time_range(footer, group, KEPT_BY[table.name]) for group in range(footer.num_row_groups)]
            if any(known is None or known[0] < cut for known in ranges):
                yield _Old(table.name, file, None if all(known and known[1] < cut for known in ranges) else cut)


def _remove(old: list[_Old], damage: list[Damaged], *, at_any_cost: bool) -> None:
    for table, path, cut in old:
        try:
            remove(path) if cut is None else _trim(table, path, cut, at_any_cost=at_any_cost)
        except Damaged as error:
            damage.append(error)
        if days_of(path.parent.name):
            with suppress(OSError):
                path.parent.rmdir()


def waiting_elsewhere(folder: Folder) -> list[Path]:
    """Files whose rows a drop on a full disk had put in the temporary folder when it was cut off."""
    if not any(folder.state.glob(f"{DROPPING}*")):
        return []
    links = (file for table in KEPT_BY for file in folder.files(table) if file.is_symlink())
    return [link for link in links if link.readlink().name.startswith(_WAITING)]


def bring_back(folder: Folder) -> None:
    for link in waiting_elsewhere(folder):
        with folder.publishing():
            _copy_back(link)


def record_drop(folder: Folder) -> None:
    """Also after a drop that was cut off. While there is no room for that, the note stands for it."""
    bring_back(folder)
    for note in sorted(folder.state.glob(f"{DROPPING}*")):
        try:
            with folder.publishing():
                replace_file(folder.progress_file, folder.progress().model_dump_json(indent=2).encode())
                note.unlink()
        except OSError as error:
            if error.errno not in _FULL:
                raise


def _cut(folder: Folder, keep: timedelta) -> int | None:
    if (last_tick := newest_tick_to_spare(folder)) is None:
        return None
    # Counted back from the newest tick too, so that a backfill is not dropped as it is written.
    zone = _zone_of(folder)
    cut = zone.start_of(zone.day_of(micros(min(last_tick, datetime.now(UTC))) - micros(keep)))
    if folder.manifest().settings.get("store") != "changes":
        return cut
    # Changes mean nothing without the key frame before them.
    frames = (_times(ticks.filter(ticks["key_frame"]), "tick") for ticks in _ticks_until(folder, cut))
    return max((time for times in frames for time in times.to_pylist() if time <= cut), default=None)


def _ticks_until(folder: Folder, time: int) -> Iterator[pa.Table]:
    for file in folder.files("ticks", last=to_datetime(time).date()):
        try:
            yield from read_groups(file)
        except Damaged:
            continue


def _days_with_ticks(folder: Folder, before: int) -> int:
    times = (_times(ticks, "tick").to_numpy() for ticks in _ticks_until(folder, before))
    zone = _zone_of(folder)
    # Every zone's days begin on a quarter of an hour.
    quarters = {time for part in times for time in np.unique(part[part < before] // _QUARTER).tolist()}
    return len({zone.day_of(quarter * _QUARTER) for quarter in quarters})


def _zone_of(folder: Folder) -> DayZone:
    return DayZone.named(folder.manifest().settings.get("day_zone", "UTC"))


def _times(rows: pa.Table, column: str) -> pa.ChunkedArray:
    return rows[column].cast(pa.int64())


def _trim(table: str, file: Path, cut: int, *, at_any_cost: bool) -> None:
    def write_kept(target: Path) -> None:
        kept = (rows.filter(_times(rows, KEPT_BY[table]).to_numpy() >= cut) for rows in read_groups(file))
        write_groups(target, table, read_footer(file).schema.to_arrow_schema(), kept, by_series=False)
        sync(target)

    scratch = file.with_name(f".{file.name}.partial")
    remove(scratch)
    try:
        write_kept(scratch)
    except OSError as error:
        remove(scratch)
        if error.errno not in _FULL or not at_any_cost:
            raise
        # The rows wait on another disk, and are read through a link, while their old file makes room.
        scratch.symlink_to(_written_elsewhere(write_kept))
        move_in({scratch: file})
        _copy_back(file)
    else:
        move_in({scratch: file})


def _written_elsewhere(write: Callable[[Path], None]) -> Path:
    if (usual := tempfile.gettempdir()) == _FLEETING:
        with suppress(OSError):
            return _written_in(_LASTING, write)
    return _written_in(usual, write)


def _written_in(folder: str, write: Callable[[Path], None]) -> Path:
    descriptor, name = tempfile.mkstemp(".parquet", _WAITING, folder)
    os.close(descriptor)
    file = Path(name)
    try:
        write(file)
        sync(file.parent)
    except Exception:
        file.unlink(missing_ok=True)
        raise
    return file


def _copy_back(link: Path) -> None:
    elsewhere, scratch = link.readlink(), link.with_name(f".{link.name}.partial")
    remove(scratch)
    sync(shutil.copyfile(elsewhere, scratch))
    move_in({scratch: link})
    elsewhere.unlink()
