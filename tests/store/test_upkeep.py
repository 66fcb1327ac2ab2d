import threading
from datetime import timedelta

import pyarrow as pa
import pytest
from support.service import crash, rows

from spacefluid.connectors.store import swap
from spacefluid.connectors.store.claim import write_manifest
from spacefluid.connectors.store.commits import Commits
from spacefluid.connectors.store.folder import Folder, Manifest, Progress
from spacefluid.connectors.store.upkeep import repair, tidy
from spacefluid.schemas import SpacefluidError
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
    crash(f"spacefluid.connectors.store.upkeep:{function}", call, "compact", folder.path)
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
    with pytest.raises(SpacefluidError, match=damaged.name):
        tidy(folder)
    assert len(folder.files("ticks")) == 24 + 1
