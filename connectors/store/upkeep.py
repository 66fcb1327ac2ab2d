"""Merges small files, and drops old days on request. Safe beside a running service, and against a kill at any point.

A merged day is built aside, under state/merging: the merged files, and hard links to those that stay. It then takes the
day folder's place in one step. A crash before that step leaves only scraps; a crash after it, only the old files.
"""

import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from ...schemas.errors import SpacefluidError
from ...schemas.tables import TABLES
from .folder import UNDATED, Folder, file_name, remove, replace_file, sync
from .swap import finish_swap, swap_in
from .tables import DAY_COLUMN, ROW_GROUP, parquet_writer

_TARGET_BYTES = 128 << 20
# A day that is still growing is merged only when it has this many small files of similar size.
_CROWD = 16
_OUR_FILE = re.compile(r"(\d{12})-(\d{12})\.parquet")
_DAY = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass
class Upkeep:
    files_merged: int = 0
    files_written: int = 0
    days_dropped: int = 0
    # Another process was merging, or a query kept its files in use.
    postponed: bool = False


class _InUse(Exception):
    pass


class _Damaged(SpacefluidError):
    pass


def tidy(
    folder: Folder,
    *,
    keep: timedelta | None = None,
    thorough: bool = True,
    patience: float = 60,
    should_stop: Callable[[], bool] = lambda: False,
    on_day: Callable[[int, int], None] = lambda *_: None,
) -> Upkeep:
    """Unless `thorough`, the newest day is merged only as far as pays off while it grows."""
    done = Upkeep()
    damage: _Damaged | None = None
    with folder.lock("merge", wait=thorough) as had:
        if not had:
            return Upkeep(postponed=True)
        _clear_work(folder)
        last_tick = folder.progress().last_tick
        try:
            if keep is not None and last_tick:
                # Counted back from the newest tick too, so that a backfill is not dropped as it is written.
                cutoff = min(datetime.fromisoformat(last_tick), datetime.now(UTC)) - keep
                done.days_dropped = _drop_before(folder, cutoff.date().isoformat(), patience)
            for number, day in enumerate(days := _days(folder)):
                on_day(number, len(days))
                if should_stop():
                    break
                growing = not thorough and (day.parent.name == "rejects" or day.name >= (last_tick or "")[:10])
                if groups := _worth_merging(day, growing):
                    try:
                        _merge(folder, day, groups, patience)
                    except _Damaged as error:
                        damage = damage or error
                        continue
                    done.files_merged += sum(map(len, groups))
                    done.files_written += len(groups)
        except _InUse:
            done.postponed = True
        finally:
            if done.files_merged:
                # An outside reader that is in the middle of listing an old day must not find it half emptied.
                time.sleep(0.2)
            _clear_work(folder)
    if damage:
        raise damage
    return done


def repair(folder: Folder) -> None:
    """Clear up after a merge that was killed."""
    with folder.lock("merge", wait=False) as had:
        if had:
            _clear_work(folder)


def _days(folder: Folder) -> list[Path]:
    days = (day for table in DAY_COLUMN for day in (folder.path / table).glob("*/"))
    return sorted(day for day in days if _DAY.fullmatch(day.name) or day.name == UNDATED)


def _clear_work(folder: Folder) -> None:
    for work in list((folder.state / "merging").glob("*")):
        table, _, day = work.name.partition(".")
        with folder.publishing():
            finish_swap(work, folder.path / table / day)


def _worth_merging(day: Path, growing: bool) -> list[list[Path]]:
    """Runs of successive files, so that rows stay in the order of their commits."""
    sizes = {file: file.stat().st_size for file in sorted(day.iterdir()) if _OUR_FILE.fullmatch(file.name)}
    files = list(sizes)
    if growing:
        # A file is rewritten only together with at least as much newer data, so each row is rewritten few times.
        newer = sum(sizes.values())
        while files and sizes[files[0]] > (newer := newer - sizes[files[0]]):
            del files[0]
        if len(files) < _CROWD:
            return []
    groups: list[list[Path]] = []
    size = 0
    for file in files:
        if not groups or size + sizes[file] > _TARGET_BYTES:
            groups.append([])
            size = 0
        groups[-1].append(file)
        size += sizes[file]
    return [group for group in groups if len(group) > 1]


def _merge(folder: Folder, day: Path, groups: list[list[Path]], patience: float) -> None:
    work = folder.state / "merging" / f"{day.parent.name}.{day.name}"
    new = work / "new"
    new.mkdir(parents=True)
    for group in groups:
        merged = new / file_name(int(group[0].stem[:12]), int(group[-1].stem[-12:]))
        _concatenate(group, merged, TABLES[day.parent.name])
    merged_away = {file for group in groups for file in group}
    with _without_readers(folder, patience):
        for file in set(day.iterdir()) - merged_away:
            try:
                (new / file.name).hardlink_to(file)
            except OSError:
                shutil.copyfile(file, new / file.name)
                sync(new / file.name)
        sync(new)
        swap_in(work, day)


def _concatenate(files: list[Path], merged: Path, schema: pa.Schema) -> None:
    with parquet_writer(merged, schema) as writer:
        waiting: list[pa.RecordBatch] = []
        rows = 0
        for batch in (batch for file in files for batch in _batches(file)):
            waiting.append(batch)
            rows += len(batch)
            if rows >= ROW_GROUP:
                writer.write_table(pa.Table.from_batches(waiting))
                waiting, rows = [], 0
        if waiting:
            writer.write_table(pa.Table.from_batches(waiting))
    sync(merged)


def _batches(file: Path) -> Iterator[pa.RecordBatch]:
    try:
        with pq.ParquetFile(file) as parquet:
            yield from parquet.iter_batches()
    except pa.ArrowInvalid:
        raise _Damaged(f"{file} is damaged, so its day was not merged; restore it from a backup.") from None


def _drop_before(folder: Folder, first_kept: str, patience: float) -> int:
    old = [day for day in _days(folder) if day.name != UNDATED and day.name < first_kept]
    if not old:
        return 0
    (folder.state / "merging").mkdir(exist_ok=True)
    with _without_readers(folder, patience):
        progress = folder.progress()
        progress.dropped_before = max(progress.dropped_before or "", f"{first_kept}T00:00:00Z")
        replace_file(folder.progress_file, progress.model_dump_json(indent=2).encode())
        # `ticks` goes first, since a row there says that its tick is whole.
        for day in sorted(old, key=lambda day: (day.name, day.parent.name != "ticks")):
            day.rename(folder.state / "merging" / f"dropped.{day.parent.name}.{day.name}")
    for dropped in list((folder.state / "merging").glob("dropped.*")):
        remove(dropped)
    return len({day.name for day in old})


@contextmanager
def _without_readers(folder: Folder, patience: float) -> Iterator[None]:
    deadline = time.monotonic() + patience
    while True:
        with folder.lock("readers", wait=False) as had:
            if had:
                with folder.publishing():
                    yield
                return
        if time.monotonic() > deadline:
            raise _InUse
        time.sleep(0.02)
