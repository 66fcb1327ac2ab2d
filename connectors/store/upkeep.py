"""Merges small files, and ages and drops old days on request. Safe beside a service, and against any kill."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path

from ...schemas.settings import AgeSettings
from ...schemas.times import iso
from .ages.packs import packs_of
from .folder import Folder, InUse
from .merging import SPAN_FILE_BYTES, Merge, across_days, aged_before, carry_out, clear_work, own_folders, within_day
from .parquet import Damaged
from .retention import bring_back, drop_old, record_drop
from .tables import KEPT_BY

# A replay has written most of its rows in large files already, and rewriting those would only slow it.
_SMALL_AFTER_REPLAY = 512 << 10
_FEW_FILES = 32
_END_OF_TIME = "9999-99-99"


@dataclass
class Upkeep:
    files_merged: int = 0
    files_written: int = 0
    days_dropped: int = 0
    # Ticks that were packed, rounded and stripped of their regions, under those words.
    aged: Counter[str] = field(default_factory=Counter)
    # Another process was merging, or a query kept its files in use.
    postponed: bool = False
    # Each holds up only the files that were to be merged with it.
    damage: list[Damaged] = field(default_factory=list)

    def problems(self, path: Path) -> list[str]:
        waited = f"A long query on {path} kept its files in use; run compact again when it has ended."
        return [*map(str, self.damage), *[waited] * self.postponed]


def tidy(
    folder: Folder,
    *,
    keep: timedelta | None = None,
    ages: AgeSettings | None = None,
    idle: bool = False,
    merge: bool = True,
    thorough: bool = True,
    hurried: bool = False,
    patience: float = 60,
    should_stop: Callable[[], bool] = lambda: False,
    on_step: Callable[[int], None] = lambda _: None,
) -> Upkeep:
    """Unless `thorough`, files are merged only as far as pays off while history grows. If `hurried`, somebody
    waits for the end, and a few large files are left for another time. If `idle`, no service is writing.
    """
    done = Upkeep()
    with folder.lock("merge", wait=thorough) as had:
        if not had:
            return Upkeep(postponed=True)
        clear_work(folder)
        try:
            bring_back(folder)
            if keep is not None:
                done.days_dropped = drop_old(folder, keep, patience, done.damage)
            record_drop(folder)
            if merge and ((ages and ages.ages) or packs_of(folder)):
                from .ages.ageing import Ageing

                ageing = Ageing(folder, ages or AgeSettings(), patience, idle=idle or folder.progress().finished)
                done.aged = ageing.done
                ageing.run(done.damage, should_stop, thorough=thorough)
            for step in _merges(folder, thorough, done.damage) if merge else ():
                if should_stop():
                    break
                if hurried and _has_few_large_files(step):
                    continue
                try:
                    carry_out(folder, step, patience)
                except Damaged as error:
                    done.damage.append(error)
                    continue
                done.files_merged += sum(map(len, step.files.values()))
                done.files_written += len(step.files)
                on_step(done.files_merged)
        except InUse:
            done.postponed = True
        finally:
            if done.files_merged and not folder.progress().finished:
                # An outside reader that is in the middle of listing an old day must not find it half emptied.
                time.sleep(0.2)
            clear_work(folder)
    return done


def _merges(folder: Folder, thorough: bool, damage: list[Damaged]) -> Iterator[Merge]:
    """Each is planned when the one before it is done."""
    progress = folder.progress()
    before = aged_before(progress.last_tick)
    if progress.finished and any(day.name < before for day in own_folders(folder, "ticks")):
        before = _END_OF_TIME
    if packs := packs_of(folder):
        # The small tables of packed days would otherwise take more than the packs.
        before = max(before, iso(packs[-1].last)[:10] + "~" * (iso(packs[-1].last) == progress.last_tick))
    if folder.manifest().format_version == 1:
        before = ""  # A service of that release may still be writing, and knows no spans.
    small = _SMALL_AFTER_REPLAY if progress.finished and not thorough else SPAN_FILE_BYTES // 4
    for table in KEPT_BY:
        growing, known, avoided = not thorough and not progress.finished, -1, set()
        # Once more after each damaged file, around it.
        while known < len(damage):
            known, avoided = len(damage), {error.file.parent for error in damage}
            yield from across_days(folder, table, before, avoided, growing=growing, small=small)
        for day in own_folders(folder, table) if thorough or growing else ():
            may_grow = KEPT_BY[table] == "time" or day.name[-10:] >= (progress.last_tick or "")[:10]
            if day not in avoided and (merge := within_day(day, growing and may_grow)).files:
                yield merge


def _has_few_large_files(merge: Merge) -> bool:
    sizes = [file.stat().st_size for files in merge.files.values() for file in files]
    return len(sizes) <= _FEW_FILES and sum(sizes) >= len(sizes) * _SMALL_AFTER_REPLAY


def repair(folder: Folder) -> None:
    """Clear up after an upkeep that was killed."""
    with folder.lock("merge", wait=False) as had:
        if had:
            clear_work(folder)
            record_drop(folder)
