"""Drops old history on request. It needs no free space, since a full disk is when it is wanted most."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pyarrow as pa

from ...schemas.tables import DAY_COLUMN, MOVING_DAY_COLUMN
from ...schemas.times import DAY, iso, micros
from .destination import newest_tick_to_spare
from .folder import DROPPING, Folder, days_of, move_in, remove, replace_file, sync
from .parquet import Damaged, read_footer, read_groups, write_groups

_FULL = (errno.ENOSPC, errno.EDQUOT)


def drop_old(folder: Folder, keep: timedelta, patience: float, damage: list[Damaged]) -> int:
    """Returns how many days' ticks went. Damaged files that had to stay are added to `damage`."""
    if (cut := _cut(folder, keep)) is None:
        return 0
    # `ticks` goes first, since a row there says that its tick is whole.
    tables = sorted(MOVING_DAY_COLUMN, key=lambda table: table != "ticks")
    # A moving fleet is written whole only at the start of a day.
    cuts = {table: cut if table in DAY_COLUMN else cut // DAY * DAY for table in tables}
    old = [(table, path) for table in tables for path in _older(folder.path / table, cuts[table], damage)]
    if not old:
        return 0
    days_before = _days_with_ticks(folder, cut)
    with folder.without_readers(patience):
        (folder.state / f"{DROPPING}{cut}").touch()
        sync(folder.state)
        for table, path in old:
            try:
                _trim(table, path, cuts[table]) if path.is_file() else remove(path)
            except Damaged as error:
                damage.append(error)
    record_drop(folder)
    return days_before


def _older(table: Path, cut: int, damage: list[Damaged]) -> Iterator[Path]:
    """The folders that end before the cut, and the files that begin before it in others."""
    for day in sorted(table.glob("*/")):
        if not (days := days_of(day.name)) or days[0] > iso(cut - 1)[:10]:
            continue
        if days[1] < iso(cut)[:10]:
            yield day
            continue
        for file in sorted(day.glob("[!.]*.parquet")):
            try:
                if _starts_before(file, MOVING_DAY_COLUMN[table.name], cut):
                    yield file
            except Damaged as error:
                damage.append(error)


def record_drop(folder: Folder) -> None:
    """Also after a drop that was cut off. While there is no room for that, the note stands for it."""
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
    cut = (micros(min(last_tick, datetime.now(UTC))) - micros(keep)) // DAY * DAY
    if folder.manifest().settings.get("store") != "changes":
        return cut
    # Changes mean nothing without the key frame before them.
    frames = (_times(ticks.filter(ticks["key_frame"]), "tick") for ticks in _ticks_until(folder, cut))
    return max((time for times in frames for time in times.to_pylist() if time <= cut), default=None)


def _ticks_until(folder: Folder, time: int) -> Iterator[pa.Table]:
    for file in folder.files("ticks", last=datetime.fromisoformat(iso(time)).date()):
        try:
            yield from read_groups(file)
        except Damaged:
            continue


def _days_with_ticks(folder: Folder, before: int) -> int:
    times = (_times(ticks, "tick").to_numpy() for ticks in _ticks_until(folder, before))
    return len({day for part in times for day in (part[part < before] // DAY).tolist()})


def _times(rows: pa.Table, column: str) -> pa.ChunkedArray:
    return rows[column].cast(pa.int64())


def _starts_before(file: Path, column: str, time: int) -> bool:
    footer = read_footer(file)
    place = footer.schema.names.index(column)
    ranges = (footer.row_group(group).column(place).statistics for group in range(footer.num_row_groups))
    return any(known is None or not known.has_min_max or known.min_raw < time for known in ranges)


def _trim(table: str, file: Path, cut: int) -> None:
    def write_kept(target: Path) -> None:
        kept = (rows.filter(_times(rows, MOVING_DAY_COLUMN[table]).to_numpy() >= cut) for rows in read_groups(file))
        write_groups(target, table, read_footer(file).schema.to_arrow_schema(), kept, by_series=False)
        sync(target)

    scratch = file.with_name(f".{file.name}.partial")
    remove(scratch)
    try:
        write_kept(scratch)
    except OSError as error:
        remove(scratch)
        if error.errno not in _FULL:
            raise
        # The rows wait on another disk, and are read through a link, while their old file makes room.
        descriptor, name = tempfile.mkstemp(".parquet", "spacefluid-")
        os.close(descriptor)
        write_kept(elsewhere := Path(name))
        scratch.symlink_to(elsewhere)
        move_in({scratch: file})
        sync(shutil.copyfile(elsewhere, scratch))
        move_in({scratch: file})
        elsewhere.unlink()
    else:
        move_in({scratch: file})
