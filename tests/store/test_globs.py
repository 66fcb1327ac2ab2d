"""Each table's files, as other tools open them."""

from datetime import timedelta

import duckdb
import pandas
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.replays import command
from support.service import START, ids, reading, rows, waves, write_devices, write_readings

from spacefluid.connectors.store.commits import Commits
from spacefluid.connectors.store.folder import Folder
from spacefluid.schemas.tables import DEVICES, tables_of


def assert_globs_open(path):
    folder = Folder(path)
    for table, schema in tables_of(folder.manifest().settings).items():
        glob, files = f"{path}/{table}/**/*.parquet", folder.files(table)
        (stored,) = {pq.read_schema(file).remove_metadata() for file in files}
        assert table == "devices" or stored == schema
        expected = (sum(pq.read_metadata(file).num_rows for file in files), stored.names)
        frames = polars.read_parquet(glob), pandas.read_parquet(path / table), duckdb.read_parquet(glob).df()
        assert [(len(frame), list(frame.columns)) for frame in frames] == [expected] * 3, table


@pytest.fixture
def replay(tmp_path):
    def replay(readings, *flags):
        inputs = write_readings(tmp_path / "r.csv", readings), "--devices", write_devices(tmp_path / "d.csv", ids(6))
        command("replay", *inputs, "--tick", "1m", "--tolerance", 5, "--out", tmp_path / "out", *flags)
        return tmp_path / "out"

    return replay


@pytest.mark.parametrize("store", ["full", "changes"])
@pytest.mark.parametrize("ticks", [0, 60])
def test_every_table_opens_even_with_no_rows(replay, store, ticks):
    assert_globs_open(replay(waves(ids(6), range(ticks)), "--store", store))


def test_a_device_table_that_gains_and_changes_columns_keeps_one_schema(replay):
    folder = Folder(replay(waves(ids(6), [0])))
    commits = Commits(folder, 10)
    for floor in 3, "roof":
        edit = pa.Table.from_pylist([{"device_id": "d000", "from_tick": START, "removed": False}], DEVICES)
        commits.add({"devices": edit.add_column(1, "floor", [[floor]])})
        commits.publish(commits.stage(None))
    assert_globs_open(folder.path)
    assert {row["floor"] for row in rows(folder.path, "devices")} == {None, "3", "roof"}


def test_assignments_say_when_a_retained_value_was_read(replay):
    times = [START + timedelta(seconds=seconds) for seconds in (7, 200)]
    found = rows(replay([reading("d000", time, 1) for time in times]), "assignments")
    assert [row["read_at"] for row in found] == [times[0]] * 3 + [times[1]]


def test_a_relative_folder_with_a_colon_is_written_merged_and_rebuilt(replay, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    replay([*waves(ids(6), range(60)), reading("d999", START, 1)], "--out", "out-17:00")
    command("compact", "out-17:00", "--keep", "1d")
    command("replay", "out-17:00", "--out", "file:again")
    assert len(rows(tmp_path / "file:again", "assignments")) == 360
