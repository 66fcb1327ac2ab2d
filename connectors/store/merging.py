"""Merges small files: within a day, and across days once they have aged.

A merged folder is built aside, under state/merging: the merged files, and hard links to those that stay. It then takes
the old folder's place in one step. A crash before that step leaves only scraps; a crash after it, only the old files.
"""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import groupby
from pathlib import Path
from typing import TypeVar

from .folder import UNDATED, Folder, days_of, file_name, move_in, remove, span_name, sync
from .parquet import common_schema, conformed, read_footer, read_groups, write_groups
from .swap import finish_swap, swap_in
from .tables import RECENT_DAYS

_DAY_FILE_BYTES = 128 << 20
# Kept smaller, because --keep rewrites the file in which its cut falls.
SPAN_FILE_BYTES = 32 << 20
# A day that is still growing is merged only when it has this many small files of similar size.
_CROWD = 16
_OUR_FILE = re.compile(r"(\d{12})-(\d{12})\.parquet")

Part = TypeVar("Part")


@dataclass(frozen=True)
class Merge:
    """Each new file with the files that it replaces. All lie within `root`, a day's folder or a table's."""

    table: str
    root: Path
    files: dict[Path, list[Path]]


def own_folders(folder: Folder, table: str) -> list[Path]:
    """Those that we made, in order. What someone has moved elsewhere and linked back is left where it is."""
    root = folder.path / table
    days = sorted(root.iterdir()) if root.is_dir() and not root.is_symlink() else []
    return [day for day in days if day.is_dir() and not day.is_symlink() and (days_of(day.name) or day.name == UNDATED)]


def own_files(folder: Folder, table: str) -> list[Path]:
    """Those that are named as we name them."""
    return [file for file in folder.files(table) if _OUR_FILE.fullmatch(file.name)]


def within_day(day: Path, growing: bool) -> Merge:
    """Runs of successive files, so that rows stay in the order of their commits."""
    sizes = {file: file.stat().st_size for file in sorted(day.iterdir()) if _is_ours(file)}
    if growing and len(sizes := worth_rewriting(sizes)) < _CROWD:
        sizes = {}
    files = {day / _name(group): group for group in groups_within(sizes, _DAY_FILE_BYTES) if len(group) > 1}
    return Merge(day.parent.name, day, files)


def aged_before(last_tick: str | None) -> str:
    return str(date.fromisoformat(last_tick[:10]) - timedelta(RECENT_DAYS - 1)) if last_tick else ""


def across_days(
    folder: Folder, table: str, before: str, avoided: set[Path], *, growing: bool, small: int
) -> Iterator[Merge]:
    """Successive folders that end before a day and hold less than `small` bytes each."""
    sizes: dict[Path, int] = {}
    for day in own_folders(folder, table):
        if (days := days_of(day.name)) and days[1] < before:
            files = list(day.iterdir())
            fit = files and day not in avoided and all(map(_is_ours, files))
            sizes[day] = sum(file.stat().st_size for file in files) if fit else small
    for is_small, run in groupby(sizes.items(), lambda entry: entry[1] < small):
        candidates = dict(run) if is_small else {}
        for group in groups_within(worth_rewriting(candidates) if growing else candidates, SPAN_FILE_BYTES):
            if len(group) > 1:
                files = [file for day in group for file in sorted(day.iterdir())]
                name = span_name(group[0].name[:10], max(day.name[-10:] for day in group))
                yield Merge(table, folder.path / table, {folder.path / table / name / _name(files): files})


def _is_ours(file: Path) -> bool:
    return bool(_OUR_FILE.fullmatch(file.name)) and not file.is_symlink()


def _name(files: list[Path]) -> str:
    return file_name(min(int(file.stem[:12]) for file in files), max(int(file.stem[-12:]) for file in files))


def worth_rewriting(sizes: dict[Part, int]) -> dict[Part, int]:
    """A file is rewritten only together with at least as much newer data, so each row is rewritten few times."""
    parts, newer = list(sizes), sum(sizes.values())
    while parts and sizes[parts[0]] > (newer := newer - sizes[parts[0]]):
        del parts[0]
    return {part: sizes[part] for part in parts}


def groups_within(sizes: dict[Part, int], most: int) -> list[list[Part]]:
    groups: list[list[Part]] = []
    total = 0
    for part, size in sizes.items():
        if not groups or total + size > most:
            groups.append([])
            total = 0
        groups[-1].append(part)
        total += size
    return groups


def carry_out(folder: Folder, merge: Merge, patience: float) -> None:
    with replacing(folder, merge.root, {file for files in merge.files.values() for file in files}, patience) as new:
        for target, files in merge.files.items():
            merged = new / target.relative_to(merge.root)
            merged.parent.mkdir(parents=True, exist_ok=True)
            schema = common_schema(read_footer(file).schema.to_arrow_schema() for file in files)
            parts = (conformed(group, schema) for file in files for group in read_groups(file))
            write_groups(merged, merge.table, schema, parts, by_series="_" in merged.parent.name)
            sync(merged)


@contextmanager
def replacing(folder: Folder, root: Path, gone: set[Path], patience: float) -> Iterator[Path]:
    """Gives a folder to fill. In one step, its files then appear within `root`, and those that are `gone` leave it.

    The old files are left under state/merging, for `clear_work`.
    """
    work = folder.state / "merging" / ".".join(root.relative_to(folder.path).parts)
    remove(work)
    (new := work / "new").mkdir(parents=True)
    try:
        yield new
    except BaseException:
        remove(work)
        raise
    with folder.without_readers(patience):
        if not gone and len(added := list(new.iterdir())) == 1:
            move_in({added[0]: root / added[0].name})
        else:
            _link_rest(root, new, gone)
            swap_in(work, root)


def _link_rest(old: Path, new: Path, merged_away: set[Path]) -> None:
    for entry in set(old.iterdir()) - merged_away:
        new.mkdir(parents=True, exist_ok=True)
        if entry.is_symlink():
            (new / entry.name).symlink_to(entry.readlink())
        elif entry.is_dir():
            _link_rest(entry, new / entry.name, merged_away)
        else:
            try:
                os.link(entry, new / entry.name)
            except FileExistsError:
                raise
            except OSError:
                sync(shutil.copyfile(entry, new / entry.name))
    if new.exists():
        sync(new)


def clear_work(folder: Folder) -> None:
    """Complete or undo what a merge left, whether it ended or was killed."""
    for work in list((folder.state / "merging").glob("*")):
        with folder.publishing():
            finish_swap(work, folder.path.joinpath(*work.name.split(".")))
