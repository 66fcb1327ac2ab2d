import errno
import json
import threading
from datetime import timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.service import crash, rows

from spacefluid.cli.commands.compact import compact
from spacefluid.connectors.store import swap
from spacefluid.connectors.store.claim import write_manifest
from spacefluid.connectors.store.commits import Commits
from spacefluid.connectors.store.folder import Folder, Manifest, Progress
from spacefluid.connectors.store.upkeep import repair, tidy
from spacefluid.schemas.tables import TICKS
from spacefluid.schemas.times import DAY, iso
from spacefluid.sql import snapshot

HOUR = DAY // 24
FIRST = 19_000 * DAY


@pytest.fixture
def folder(tmp_path):
    folder = Folder(tmp_path)
    folder.state.mkdir()
    write_manifest(folder, Manifest(settings={"tick": "1h", "tolerance": 1, "retain": 0}, source={}))
    return folder


def commit(commits, tick):
    commits.add({"ticks": pa.Table.from_pylist([{"tick": tick, "used": 1}], TICKS)})
    return commits.stage(Progress(last_tick=iso(tick)))


def publish(folder, count, step):
    commits = Commits(folder, 0)
    for number in range(count):
        commits.publish(commit(commits, FIRST + number * step))


def fill(folder, count, step=HOUR):
    publish(folder, count, step)
    return rows(folder.path, "ticks")


def test_only_durable_commits_are_ever_published(folder):
    commits = Commits(folder, 0)
    durable = commit(commits, FIRST)
    commit(commits, FIRST + HOUR)
    assert not list(folder.path.glob("**/*.parquet"))
    Commits(folder, durable).publish(durable + 1)
    assert [row["tick"].hour for row in rows(folder.path, "ticks")] == [0]


@pytest.mark.parametrize("exchange", [True, False])
def test_each_day_becomes_one_file_and_other_files_stay(folder, monkeypatch, exchange):
    if not exchange:
        monkeypatch.setattr(swap, "_exchange", lambda *_: False)
    before = fill(folder, 30)
    note = folder.files("ticks")[0].with_name("note.txt")
    note.write_text("mine")
    assert tidy(folder).files_merged == 30
    assert (len(folder.files("ticks")), rows(folder.path, "ticks"), note.read_text()) == (2, before, "mine")
    assert tidy(folder).files_merged == 0


def test_a_growing_day_keeps_few_files_without_rewriting_its_large_one(folder):
    commits, most, merged = Commits(folder, 0), 0, 0
    for number in range(100):
        commits.publish(commit(commits, FIRST + number))
        merged += tidy(folder, thorough=False).files_merged
        most = max(most, len(folder.files("ticks")))
    assert most <= 20
    assert merged < 120
    assert len(rows(folder.path, "ticks")) == 100


@pytest.mark.parametrize(("function", "call"), [("sync", 1), ("swap_in", 1), ("swap_in", 2), ("finish_swap", 1)])
def test_a_killed_merge_never_shows_a_row_twice(folder, spacefluid, function, call):
    before = fill(folder, 30)
    crash(f"spacefluid.connectors.store.merging:{function}", call, "compact", folder.path)
    assert rows(folder.path, "ticks") == before
    spacefluid("compact", folder.path)
    assert (len(folder.files("ticks")), rows(folder.path, "ticks")) == (2, before)
    assert not list(folder.state.glob("merging/*"))


def test_a_swap_cut_off_between_its_two_renames_is_completed(folder):
    before = fill(folder, 3)
    day = folder.files("ticks")[0].parent
    work = folder.state / "merging" / f"ticks.{day.name}"
    (work / "old").mkdir(parents=True)
    day.rename(work / "new")
    repair(folder)
    assert rows(folder.path, "ticks") == before


def test_queries_beside_commits_and_merges_see_each_row_once(folder):
    done = threading.Event()

    def merge():
        while not done.wait(0.01):
            tidy(folder)

    writer, merger = threading.Thread(target=publish, args=[folder, 400, 1]), threading.Thread(target=merge)
    writer.start()
    merger.start()
    try:
        while writer.is_alive():
            with snapshot(folder.path) as database:
                ticks = [tick for (tick,) in database.sql("SELECT epoch_us(tick) FROM ticks ORDER BY 1").fetchall()]
            assert ticks == list(range(FIRST, FIRST + len(ticks)))
            done.wait(0.03)
    finally:
        done.set()
        merger.join()
    assert len(rows(folder.path, "ticks")) == 400 > len(folder.files("ticks"))


def test_a_long_query_postpones_merging(folder):
    fill(folder, 3)
    with folder.reading():
        assert tidy(folder, patience=0.05).postponed
    assert len(folder.files("ticks")) == 3


def test_keep_counts_back_from_the_newest_tick(folder):
    before = fill(folder, 10, DAY)
    assert tidy(folder).days_dropped == 0
    assert tidy(folder, keep=timedelta(days=3)).days_dropped == 6
    assert rows(folder.path, "ticks") == before[6:]
    assert folder.progress().dropped_before == iso(FIRST + 6 * DAY)


def test_a_damaged_file_is_named_and_holds_up_only_its_own_day(folder):
    fill(folder, 30)
    damaged = folder.files("ticks")[0]
    damaged.write_bytes(b"rubbish")
    assert [damage.file for damage in tidy(folder).damage] == [damaged]
    assert len(folder.files("ticks")) == 24 + 1


@pytest.mark.parametrize("day", [0, 9, 28])
def test_a_damaged_page_is_named_and_all_else_is_merged(folder, spacefluid, day):
    before = fill(folder, 60, DAY // 2)
    damaged = folder.files("ticks")[2 * day]
    sound = damaged.read_bytes()
    damaged.write_bytes(sound[:4] + b"\xff" * 40 + sound[44:])
    assert pq.read_metadata(damaged).num_rows == 1
    failed = spacefluid("compact", folder.path, check=False)
    assert (failed.returncode, str(damaged) in failed.stderr, "Traceback" in failed.stderr) == (1, True, False)
    # The week's own days, at most two spans, and the damaged day's two files.
    assert len(folder.files("ticks")) <= 7 + 2 + 2
    damaged.write_bytes(sound)
    assert rows(folder.path, "ticks") == before


def test_aged_days_become_one_file_and_the_last_week_keeps_its_days(folder):
    before = fill(folder, 80, DAY // 2)
    tidy(folder)
    names = [file.parent.name for file in folder.files("ticks")]
    assert names == ["2022-01-08_2022-02-09", *(f"2022-02-{day}" for day in range(10, 17))]
    assert rows(folder.path, "ticks") == before


def test_daily_ticks_keep_few_files_as_they_grow_and_are_seldom_rewritten(folder):
    commits, most, written = Commits(folder, 0), 0, 0
    for day in range(120):
        commits.publish(commit(commits, FIRST + day * DAY))
        old = set(folder.files("ticks"))
        tidy(folder, thorough=False)
        written += sum(pq.read_metadata(file).num_rows for file in set(folder.files("ticks")) - old)
        most = max(most, len(folder.files("ticks")))
    assert most <= 12
    assert written < 120 * 40
    assert len(rows(folder.path, "ticks")) == 120


@pytest.mark.parametrize("function", ["sync", "swap_in", "finish_swap"])
def test_a_killed_merge_across_days_loses_and_repeats_nothing(folder, function):
    before = fill(folder, 20, DAY)
    crash(f"spacefluid.connectors.store.merging:{function}", 1, "compact", folder.path)
    assert rows(folder.path, "ticks") == before
    tidy(folder)
    assert (len(folder.files("ticks")), rows(folder.path, "ticks")) == (8, before)


def test_keep_cuts_inside_a_merged_file(folder):
    before = fill(folder, 30, DAY)
    tidy(folder)
    assert tidy(folder, keep=timedelta(days=15)).days_dropped == 14
    assert rows(folder.path, "ticks") == before[14:]
    assert tidy(folder, keep=timedelta(days=15)).days_dropped == 0


@pytest.mark.parametrize("merged", [False, True])
def test_keep_frees_a_full_disk(folder, monkeypatch, merged):
    before = fill(folder, 30, DAY)
    if merged:
        tidy(folder)

    def used():
        return sum(file.lstat().st_size for file in folder.path.rglob("*") if not file.is_dir())

    def needing_room(write):
        def checked(path, *arguments, **keywords):
            if Path(path).is_relative_to(folder.path) and used() >= capacity:
                raise OSError(errno.ENOSPC, "No space left on device")
            return write(path, *arguments, **keywords)

        return checked

    capacity = used()
    monkeypatch.setattr(Path, "write_bytes", needing_room(Path.write_bytes))
    monkeypatch.setattr(pq, "ParquetWriter", needing_room(pq.ParquetWriter))
    with pytest.raises(OSError, match="No space"):
        folder.progress_file.write_bytes(b"")
    compact(folder.path, keep="15d")
    assert rows(folder.path, "ticks") == before[14:]
    assert folder.progress().dropped_before == iso(FIRST + 14 * DAY)
    capacity *= 2
    tidy(folder)
    assert json.loads(folder.progress_file.read_text())["dropped_before"] == iso(FIRST + 14 * DAY)
