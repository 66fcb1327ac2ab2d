"""A kill or a full disk at every file operation of the upkeep. A kill leaves what the disk holds at that instant."""

import errno
import os
import shutil
from contextlib import contextmanager, suppress
from datetime import timedelta
from itertools import count

import pyarrow.parquet as pq
import pytest
from support.ages import age, assert_same, small_fleet, views

from spacefluid.connectors.store import swap
from spacefluid.connectors.store.ages.packs import packs_of
from spacefluid.connectors.store.ages.reading import StoredRows
from spacefluid.connectors.store.folder import Folder
from spacefluid.connectors.store.upkeep import repair, tidy
from spacefluid.schemas.settings import AgeSettings
from spacefluid.sql.audit import audit

CHANGES = [(os, name) for name in ("rename", "replace", "unlink", "rmdir", "link", "mkdir", "fsync")]
CHANGES += [(swap, "_exchange"), (pq.ParquetWriter, "add_key_value_metadata")]
NEEDING_ROOM = [(os, "link"), (os, "mkdir"), (pq.ParquetWriter, "add_key_value_metadata")]
# What was done before, and the step itself.
STEPS = {
    "pack": ({}, {"pack_after": "1d"}),
    "join": ({"pack_after": "1d"}, {"pack_after": "0d"}),
    "round": ({"pack_after": "0d"}, {"keep_exact": "1d"}),
    "strip": ({"keep_exact": "0d"}, {"keep_regions": "1d"}),
    "drop": ({"keep_exact": "0d"}, {"keep": timedelta(1)}),
}


@contextmanager
def before_each(operations, act):
    busy = []

    def watched(operation):
        def call(*arguments, **keywords):
            if not busy:
                busy.append(True)
                try:
                    act()
                finally:
                    busy.clear()
            return operation(*arguments, **keywords)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in operations:
            patch.setattr(owner, name, watched(getattr(owner, name)))
        yield


def files(path):
    return tuple(
        sorted((str(file.relative_to(path)), file.stat().st_size) for file in path.rglob("*") if file.is_file())
    )


def rows(path):
    stored = StoredRows(Folder(path)).between(0, 2**56)
    return [sorted(map(repr, table.to_pylist())) for table in stored], packs_of(Folder(path))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """Three days, in files that the cuts fall inside."""
    history = small_fleet(tmp_path_factory.mktemp("plain"), 36)
    history.progress.finished = True
    history.save_progress()
    tidy(Folder(history.path))
    for table in ("assignments", "samples", "ticks"):
        days = sorted((history.path / table).iterdir())
        (span := history.path / table / f"{days[0].name}_{days[-1].name}").mkdir()
        pq.write_table(pq.read_table(Folder(history.path).files(table)), span / f"{1:012d}-{999:012d}.parquet")
        for day in days:
            shutil.rmtree(day)
    return history.path


@pytest.mark.parametrize(("step", "exchanges"), [*((step, True) for step in STEPS), ("round", False)])
def test_a_kill_at_any_file_operation_loses_nothing(plain, tmp_path, monkeypatch, step, exchanges):
    if not exchanges:
        monkeypatch.setattr(swap, "_exchange", lambda *_: False)
    age(out := shutil.copytree(plain, tmp_path / "out"), **STEPS[step][0])
    before, killed = views(out, "assignments", "daily"), {}

    def kill():
        if (state := files(out)) not in killed:
            killed[state] = shutil.copytree(out, tmp_path / str(len(killed)))

    with before_each(CHANGES, kill):
        age(out, **STEPS[step][1])
    after, calm, seen = views(out, *before), rows(out), set()
    assert len(killed) > 8
    for state, path in killed.items():
        if not exchanges:
            repair(Folder(path))
        if (shown := tuple(file for file in state if not file[0].startswith("state/merging"))) not in seen:
            seen.add(shown)
            found = views(path, *before)
            assert found["assignments"] in (before["assignments"], after["assignments"])
            assert_same(found["daily"], (before if len(found["daily"]) > len(after["daily"]) else after)["daily"])
            assert not audit(path).examples
        age(path, **STEPS[step][1])
        assert rows(path) == calm
        assert [size for name, size in files(path) if name.endswith(".parquet")] == [
            size for name, size in files(out) if name.endswith(".parquet")
        ]


def test_a_disk_that_fills_at_any_point_loses_nothing(plain, tmp_path):
    policy = {"pack_after": "0d", "keep_regions": "1d"}
    age(calm := shutil.copytree(plain, tmp_path / "calm"), **policy)
    values = StoredRows(Folder(plain)).between(0, 2**56).assignments["value"].sort()
    for room in count():
        out, used = shutil.copytree(plain, tmp_path / str(room)), count()

        def fill(room=room, used=used):
            if next(used) >= room:
                raise OSError(errno.ENOSPC, "No space left on device")

        with suppress(OSError), before_each(NEEDING_ROOM, fill):
            tidy(Folder(out), ages=AgeSettings(**policy))
            break
        assert StoredRows(Folder(out)).between(0, 2**56).assignments["value"].sort().equals(values)
        age(out, **policy)
        assert rows(out) == rows(calm)
    assert room > 8
