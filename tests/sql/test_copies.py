"""Folders as people leave them, under every command that reads one."""

import json
import random
import shutil
import urllib.request
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.browser import serving
from support.history import History, Region, rewrite

from spacefluid.connectors import Follower
from spacefluid.connectors.store.folder import Folder
from spacefluid.schemas.tables import TIME

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=["full", "changes"])
def original(request, tmp_path_factory):
    history = History(tmp_path_factory.mktemp("copies") / "out", tick="6h", store=request.param, hold=True)
    history.fleet(0, {name: {"lat": 48.0, "lon": 11 + place / 100} for place, name in enumerate("abc")}, "a-b b-c")
    history.fleet(5, {"a": {"lat": 48.5, "lon": 11.0}})
    for step in range(10):
        history.tick(step, Region({"a": step, "b": step + 1}, "left"), *([Region({"c": 50}, "right")] * (step % 3 > 0)))
    return history.path


def tables(folder):
    return [path.name for path in folder.iterdir() if path.is_dir() and Folder(folder).files(path.name)]


def joined(folder):
    for table in tables(folder):
        rewrite(folder, table, random.Random(0).shuffle, row_group_size=4)


def joined_but_for_the_last_day(folder):
    for table in (table for table in tables(folder) if (folder / table / "2024-03-03").exists()):
        aside = (folder / table / "2024-03-03").rename(folder / "aside")
        rewrite(folder, table)
        aside.rename(folder / table / "2024-03-03")


def in_nanoseconds(folder):
    """As pandas writes them."""
    for file in folder.rglob("*.parquet"):
        rows = pq.ParquetFile(file).read()
        fields = (
            field.with_type(pa.timestamp("ns", "Europe/Rome")) if field.type == TIME else field for field in rows.schema
        )
        pq.write_table(rows.cast(pa.schema(fields)), file)


def copied_by_macos(folder):
    for path in list(folder.rglob("*")):
        path.with_name(f"._{path.name}").write_bytes(b"\x00\x05\x16\x07")


def answers(spacefluid, folder, **options):
    query = "FROM reconstructed JOIN devices_at(newest_tick()) USING (device_id) ORDER BY ALL"
    commands = (["sql", folder, query], ["check", folder], ["export", folder], ["follow", folder, "--drain"])
    return [spacefluid(*words, **options).stdout for words in commands]


@pytest.fixture(scope="module")
def expected(spacefluid, original):
    given = answers(spacefluid, original)
    assert len(given[-1].splitlines()) == 10
    return given


@pytest.mark.parametrize("alter", [joined, joined_but_for_the_last_day, in_nanoseconds, copied_by_macos])
def test_a_copy_gives_the_same_answers(spacefluid, original, expected, tmp_path, alter):
    copy = shutil.copytree(original, tmp_path / "copy")
    alter(copy)
    assert answers(spacefluid, copy) == expected
    ticks = list(Follower.from_folder(original).ticks(wait=False))
    assert Follower.from_folder(copy).latest() == ticks[-1]
    assert list(Follower.from_folder(copy).ticks(ticks[4].tick, wait=False)) == ticks[5:]


def test_a_relative_name_may_have_a_colon(spacefluid, original, expected, tmp_path, monkeypatch):
    shutil.copytree(original, tmp_path / "out-17:00")
    monkeypatch.chdir(tmp_path)
    assert answers(spacefluid, "out-17:00", cwd=tmp_path) == expected
    spacefluid("report", "out-17:00", "--out", "map-17:00.html", cwd=tmp_path)
    assert "embedded" in Path("map-17:00.html").read_text()
    with serving(Path("out-17:00")) as address, urllib.request.urlopen(f"{address}api/overview") as answer:
        assert len(json.load(answer)["timeline"]["tick"]) == 10


def test_a_follower_is_told_where_the_leader_stood(original):
    ticks = Follower.from_folder(original).ticks(wait=False)
    assert [tick.samples["left"].lat for tick in ticks] == [48.0] * 5 + [48.5] * 5
