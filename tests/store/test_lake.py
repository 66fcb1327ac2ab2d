"""The Iceberg copy, with a SQLite catalog on the local disk. tests/stack has it on S3 and under kills."""

import json
import shutil
import sys
from datetime import timedelta

import pyarrow as pa
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.exceptions import CommitStateUnknownException
from support.lake import assert_lake_equals, commit, describe_catalog, lake_rows, open_catalog
from support.replays import command
from support.service import START, ids, reading, rows, waves, write_devices, write_readings

from spacefluid.connectors.lake import writer
from spacefluid.connectors.lake.catalog import Lake, LakeUnavailable
from spacefluid.connectors.lake.queue import LakeQueue
from spacefluid.connectors.store.folder import Folder
from spacefluid.connectors.store.upkeep import tidy
from spacefluid.schemas import InputError, SpacefluidError
from spacefluid.schemas.tables import DEVICES
from spacefluid.sql import connect, snapshot

LAKE = "disk.air"
READINGS = [*waves(ids(6), range(40), silence=0.1), reading("d999", START, 1)]


@pytest.fixture(autouse=True)
def catalog(tmp_path, monkeypatch):
    describe_catalog(monkeypatch, "disk", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=f"{tmp_path}/lake")


@pytest.fixture
def replay(tmp_path):
    def replay(*flags, out="out"):
        inputs = write_readings(tmp_path / "r.csv", READINGS), "--devices", write_devices(tmp_path / "d.csv", ids(6))
        command("replay", *inputs, "--tick", "1m", "--tolerance", 5, "--out", tmp_path / out, *flags)
        return Folder(tmp_path / out)

    return replay


@pytest.fixture
def folder(replay):
    return replay("--iceberg", LAKE)


def send(folder):
    writer.send(folder, Lake(LAKE))


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--store", "changes", "--offsets"]], ids=["full", "changes"])
def test_every_view_gives_over_the_lake_what_it_gives_over_the_folder(replay, flags):
    folder = replay("--iceberg", LAKE, *flags)
    views = ["reconstructed", "samples", "ticks", "rejects", "devices", "links", "current_regions"]
    views += ["region_lifetimes", "value_at('d001', '2024-03-01 23:45')", "regions_at('2024-03-02 00:05')"]
    views += [] if flags else ["assignments", "readings", "(SELECT tick, regions, moves FROM tick_metrics)"]
    with snapshot(f"iceberg:{LAKE}") as lake, connect(folder.path) as local:
        for view in views:
            query = f"SELECT found::VARCHAR FROM {view} found ORDER BY ALL"
            assert lake.execute(query).fetchall() == local.execute(query).fetchall() != [], view


def test_columns_of_lists_are_copied_as_they_are(replay):
    folder = replay("--iceberg", LAKE, "--above", 22)
    assert rows(folder.path, "episodes")
    assert_lake_equals(LAKE, folder.path, ["episodes"])
    assert len(open_catalog("disk").load_table("air.episodes").schemas()) == 1
    query = "SELECT members FROM episodes ORDER BY tick, episode_id"
    assert connect(f"iceberg:{LAKE}").execute(query).fetchall() == connect(folder.path).execute(query).fetchall()


def test_a_copy_can_begin_late_and_follows_merges(replay):
    folder = replay()
    commit(folder, 1)
    LakeQueue(folder).begin()
    for number in range(2, 12):
        commit(folder, number)
    assert tidy(folder).files_merged
    send(folder)
    assert_lake_equals(LAKE, folder.path)
    assert LakeQueue(folder).backlog() == 0
    assert len(open_catalog("disk").load_table("air.samples").snapshots()) == 1


@pytest.mark.parametrize("landed", [False, True], ids=["lost-request", "lost-answer"])
@pytest.mark.parametrize("table", ["samples", "ticks"])
def test_a_commit_that_fails_is_made_once_and_shows_no_half_tick(folder, monkeypatch, table, landed):
    real = SqlCatalog.commit_table

    def failing(catalog, target, *arguments):
        answer = real(catalog, target, *arguments) if landed or target.name()[-1] != table else None
        if target.name()[-1] == table:
            raise CommitStateUnknownException("cut off")
        return answer

    commit(folder, 1)
    with monkeypatch.context() as patch, pytest.raises(LakeUnavailable, match="cut off"):
        patch.setattr(SqlCatalog, "commit_table", failing)
        send(folder)
    counts = connect(f"iceberg:{LAKE}").execute(
        "SELECT count(DISTINCT tick), (SELECT count(*) FROM ticks) FROM samples"
    )
    assert counts.fetchall() == [(41, 41) if landed and table == "ticks" else (40, 40)]
    commit(folder, 2)
    send(folder)
    assert_lake_equals(LAKE, folder.path)


def test_a_commit_that_a_dead_process_left_in_flight_is_not_repeated(folder, monkeypatch):
    real = writer._commit

    def overtaken(table, *arguments):
        real(open_catalog("disk").load_table(table.name()), *arguments)
        real(table, *arguments)

    commit(folder, 1)
    with monkeypatch.context() as patch, pytest.raises(LakeUnavailable):
        patch.setattr(writer, "_commit", overtaken)
        send(folder)
    send(folder)
    assert_lake_equals(LAKE, folder.path)


def test_keep_drops_only_what_the_lake_has(folder):
    for number in range(1, 6):
        commit(folder, number)
    whole = rows(folder.path, "samples")
    tidy(folder, keep=timedelta(1))
    assert rows(folder.path, "samples") == whole
    send(folder)
    tidy(folder, keep=timedelta(1))
    assert len(rows(folder.path, "samples")) == 2
    assert len(lake_rows(LAKE, "samples")) == len(whole)


def test_the_device_table_may_gain_columns_and_change_their_types(folder):
    for number, floor in enumerate([3, 3.5, "roof"], 1):
        edit = [{"device_id": "d000", "from_tick": START + timedelta(number), "removed": False}]
        commit(folder, number, devices=pa.Table.from_pylist(edit, DEVICES).add_column(1, "floor no. (µ)", [[floor]]))
        send(folder)
        assert_lake_equals(LAKE, folder.path, ["devices"])
    query = """SELECT "floor no. (µ)" FROM devices_at(newest_tick()) WHERE device_id = 'd000'"""
    assert connect(f"iceberg:{LAKE}").execute(query).fetchall() == [("roof",)]


@pytest.mark.slow
def test_old_snapshots_expire_with_their_manifests(folder, tmp_path):
    for name in ("samples", "ticks"):
        table = open_catalog("disk").load_table(f"air.{name}")
        table.transaction().set_properties({"history.expire.max-snapshot-age-ms": "0"}).commit_transaction()
    for number in range(1, 17):
        commit(folder, number)
        send(folder)
    table = open_catalog("disk").load_table("air.samples")
    (snapshot,) = table.snapshots()
    used = {snapshot.manifest_list, *(manifest.manifest_path for manifest in snapshot.manifests(table.io))}
    assert set(map(str, tmp_path.glob("lake/air*/samples/metadata/*.avro"))) == used
    assert len(used) < 17
    assert_lake_equals(LAKE, folder.path)


def test_a_query_for_one_time_opens_no_other_file(folder):
    (old,) = (task.file.file_path for task in open_catalog("disk").load_table("air.samples").scan().plan_files())
    commit(folder, 1, value=7.5)
    send(folder)
    shutil.move(old, f"{old}.gone")
    query = "SELECT value FROM samples WHERE tick >= '2024-03-02 12:00Z'"
    assert connect(f"iceberg:{LAKE}").execute(query).fetchall() == [(7.5,)]


def test_a_second_history_is_refused_and_changes_nothing(folder, replay):
    with pytest.raises(InputError, match=r"disk\.air\.devices holds another history"):
        replay("--iceberg", LAKE, "--tolerance", 9, out="other")
    assert_lake_equals(LAKE, folder.path)
    assert_lake_equals("disk.more", replay("--iceberg", "disk.more", "--tolerance", 9, out="other").path)


def test_a_dropped_table_is_not_quietly_begun_again(folder):
    open_catalog("disk").drop_table("air.samples")
    commit(folder, 1)
    with pytest.raises(InputError, match="samples does not end where"):
        send(folder)
    assert LakeQueue(folder).backlog() == 1


def test_a_folder_restored_from_a_backup_is_refused(folder, tmp_path):
    restored = Folder(shutil.copytree(folder.path, tmp_path / "backup"))
    commit(folder, 1)
    send(folder)
    commit(restored, 1, value=2.0)
    with pytest.raises(InputError, match="restored from a backup"):
        send(restored)


def test_a_replay_whose_lake_is_away_keeps_its_tables_and_sends_them_next_time(replay, tmp_path, monkeypatch):
    monkeypatch.setenv("PYICEBERG_CATALOG__DISK__URI", f"sqlite:///{tmp_path}/later/catalog.db")
    monkeypatch.setattr("spacefluid.flows.runtime.copies._TRIES_AT_THE_END", 1)
    with pytest.raises(SpacefluidError, match=r"The lake disk\.air cannot be used.*are whole"):
        replay("--iceberg", LAKE)
    (tmp_path / "later").mkdir()
    assert_lake_equals(LAKE, replay("--iceberg", LAKE).path)


def test_the_command_queries_a_lake(folder, spacefluid):
    done = spacefluid("sql", f"iceberg:{LAKE}", "SELECT count(*) AS n FROM ticks", "--format", "json")
    assert json.loads(done.stdout) == [{"n": 40}]
    refused = spacefluid("sql", "iceberg:disk.none", "FROM ticks", check=False)
    assert (refused.returncode, refused.stderr.count("\n")) == (2, 1)
    assert "disk.none has no table ticks" in refused.stderr


@pytest.mark.parametrize(
    ("target", "said"), [("air", "give CATALOG.NAMESPACE"), ("disk.", "give CATALOG"), ("other.air", "__OTHER__URI")]
)
def test_a_wrong_name_is_refused_before_any_work(replay, tmp_path, target, said):
    with pytest.raises(InputError, match=said):
        replay("--iceberg", target)
    assert not (tmp_path / "out").exists()


def test_a_missing_extra_gets_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyiceberg.utils.config", None)
    with pytest.raises(InputError, match="pip install 'pyiceberg"):
        Lake(LAKE)


def test_a_failure_is_told_without_secrets(monkeypatch):
    describe_catalog(monkeypatch, "disk", uri="x", credential="who:hunter22", s3__secret_access_key="sesame-9")
    with pytest.raises(LakeUnavailable) as raised, Lake(LAKE).explaining():
        raise OSError("no way to postgresql://me:open-up@db/x with hunter22 or sesame-9")
    assert str(raised.value).endswith("no way to postgresql://db/x with *** or ***.")
