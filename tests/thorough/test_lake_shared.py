"""The Iceberg copy beside other engines, and behind a network that loses, repeats and delays its requests."""

import shutil
import socket
import threading
from contextlib import closing, suppress
from functools import partial

import pyarrow as pa
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.exceptions import CommitFailedException
from pyiceberg.table.update import SetSnapshotRefUpdate
from pyiceberg.transforms import DayTransform
from support.catalogs import Glue, Refused, Rest, Sql
from support.lake import assert_lake_equals, commit, describe_catalog, lake_rows, open_catalog
from support.replays import command
from support.service import ids, waves, write_devices, write_readings

from spacefluid.connectors.lake import expiry, writer
from spacefluid.connectors.lake.catalog import Lake, LakeUnavailable
from spacefluid.connectors.lake.queue import LakeQueue
from spacefluid.connectors.store.folder import Folder
from spacefluid.schemas import InputError
from spacefluid.schemas.tables import REJECTS
from spacefluid.sql import connect

pytestmark = pytest.mark.slow

LAKE = "disk.air"
AT_ONCE = {"history.expire.max-snapshot-age-ms": "0"}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    home = tmp_path_factory.mktemp("inputs")
    readings, devices = write_readings(home / "r.csv", waves(ids(4), range(3))), write_devices(home / "d.csv", ids(4))
    return readings, "--devices", devices, "--tick", "1m", "--tolerance", 5


@pytest.fixture(scope="module")
def replayed(inputs, tmp_path_factory):
    command("replay", *inputs, "--out", out := tmp_path_factory.mktemp("replayed") / "out")
    return out


@pytest.fixture
def catalog(request, tmp_path, monkeypatch):
    with closing(getattr(request, "param", Sql)(tmp_path, monkeypatch)) as running:
        describe_catalog(monkeypatch, "disk", **running.properties)
        yield running


@pytest.fixture
def folder(catalog, replayed, tmp_path, monkeypatch):
    monkeypatch.setattr(expiry, "_AT_ONCE", 1)
    folder = Folder(shutil.copytree(replayed, tmp_path / "out"))
    LakeQueue(folder).begin()
    send(folder)
    return folder


def send(folder, *days):
    for day in days or [None]:
        if day:
            commit(folder, day)
        writer.send(folder, Lake(LAKE))


def samples():
    """As another engine sees the table."""
    return open_catalog("disk").load_table("air.samples")


def set_properties(properties):
    samples().transaction().set_properties(properties).commit_transaction()


def set_branch(name, snapshot_id, **retention):
    table, retention = samples(), {key.replace("_", "-"): value for key, value in retention.items()}
    update = SetSnapshotRefUpdate(ref_name=name, type="branch", snapshot_id=snapshot_id, **retention)
    table.catalog.commit_table(table, (), (update,))


def files(tmp_path, pattern="*"):
    return {str(file) for file in tmp_path.glob(f"lake/air*/samples/*/{pattern}")}


def assert_every_snapshot_reads(count):
    table = samples()
    assert [len(table.scan(snapshot_id=each.snapshot_id).to_arrow()) > 0 for each in table.snapshots()] == [
        True
    ] * count


@pytest.mark.parametrize("catalog", [Sql, Rest, Glue], indirect=True)
def test_a_lost_repeated_or_late_commit_deletes_nothing_and_counts_once(catalog, folder, tmp_path):
    held, seen = [], set()

    def lost(apply):
        apply()
        raise ConnectionError

    def repeated(apply):
        apply()
        return apply()

    def delayed(apply):
        held.append(apply)
        raise ConnectionError

    def overtaken(apply):
        held.pop()()
        return apply()

    def meddling(faults, table, apply):
        seen.update(files(tmp_path))
        return faults.pop(0)(apply) if table == "samples" and faults else apply()

    # Glue's client repeats a request by itself, so there the late one meets its own repeat.
    for day, faults in enumerate([[lost], [repeated], [delayed, overtaken], [delayed]], 1):
        catalog.network = partial(meddling, faults)
        commit(folder, day)
        for _ in range(2):
            with suppress(LakeUnavailable):
                send(folder)
        send(folder)
        assert not faults
        assert seen <= files(tmp_path)
    with pytest.raises((CommitFailedException, Refused)):
        held.pop()()
    assert_lake_equals(LAKE, folder.path)


def test_a_late_commit_without_rows_cannot_turn_the_table_s_mark_back(catalog, replayed, tmp_path):
    folder, held = Folder(shutil.copytree(replayed, tmp_path / "out")), []

    def delaying(table, apply):
        if table == "rejects" and not held:
            held.append(apply)
            raise ConnectionError
        return apply()

    catalog.network = delaying
    LakeQueue(folder).begin()
    with pytest.raises(LakeUnavailable):
        send(folder)
    commit(folder, 1, rejects=pa.Table.from_pylist([{"reason": "missing"}], REJECTS))
    send(folder)
    with suppress(CommitFailedException):
        held[0]()
    send(folder, 2)
    assert_lake_equals(LAKE, folder.path)


def test_other_engines_may_retry_their_commits(folder):
    """A table of the last release has the property that forbade it, and none that names our snapshot."""
    with samples().transaction() as transaction:
        transaction.set_properties({"commit.retry.num-retries": "0", "spacefluid.snapshot": ""})
        transaction.remove_properties("spacefluid.snapshot")
    send(folder, 1)
    assert "commit.retry.num-retries" not in samples().properties


@pytest.mark.parametrize(
    ("properties", "count"), [({"gc.enabled": "false"}, 5), ({"history.expire.min-snapshots-to-keep": "3"}, 3)]
)
def test_expiry_obeys_the_table_s_properties(folder, properties, count):
    set_properties(AT_ONCE | properties)
    send(folder, 1, 2, 3, 4)
    assert_every_snapshot_reads(count)


def test_expiry_obeys_each_branch_s_retention_and_commits_keep_it(folder):
    send(folder, 1, 2, 3)
    first, second, third, fourth = (snapshot.snapshot_id for snapshot in samples().snapshots())
    set_branch("main", fourth, min_snapshots_to_keep=2)
    set_branch("audit", second, max_snapshot_age_ms=10**9)
    set_branch("passing", third, max_ref_age_ms=1)
    set_properties(AT_ONCE)
    send(folder, 4)
    assert [snapshot.snapshot_id for snapshot in samples().snapshots()][:-1] == [first, second, fourth]
    assert set(samples().refs()) == {"main", "audit"}
    assert_every_snapshot_reads(4)


def test_files_that_another_engine_replaced_go_with_their_last_snapshot(folder, tmp_path):
    send(folder, 1)
    tagged = samples().snapshots()[0].snapshot_id
    samples().manage_snapshots().create_tag(tagged, "first").commit()
    samples().overwrite(samples().scan().to_arrow())
    set_properties(AT_ONCE)

    def used(*snapshots):
        return {task.file.file_path for each in snapshots for task in samples().scan(snapshot_id=each).plan_files()}

    send(folder, 2)
    assert files(tmp_path, "*.parquet") == used(None, tagged) > used(None)
    samples().manage_snapshots().remove_tag("first").commit()
    send(folder, 3)
    assert files(tmp_path, "*.parquet") == used(None)
    assert_lake_equals(LAKE, folder.path)


def test_an_expiry_that_meets_a_rollback_deletes_nothing(catalog, folder):
    send(folder, 1)
    set_properties(AT_ONCE)
    table = Lake(LAKE).catalog.load_table(("air", "samples"))
    samples().manage_snapshots().rollback_to_snapshot(table.snapshots()[0].snapshot_id).commit()
    with pytest.raises(Exception, match="main has changed"):
        expiry.expire_snapshots(table)
    assert_every_snapshot_reads(2)


@pytest.mark.parametrize("release", ["this", "last"])
def test_a_rollback_is_refused_until_it_is_undone(folder, caplog, release):
    send(folder, 1)
    first, ours = (snapshot.snapshot_id for snapshot in samples().snapshots())
    if release == "last" and "spacefluid.snapshot" in samples().properties:
        samples().transaction().remove_properties("spacefluid.snapshot").commit_transaction()
    samples().manage_snapshots().rollback_to_snapshot(first).commit()
    with pytest.raises(InputError, match=f"samples was rolled back.*snapshot {ours}"):
        send(folder, 2)
    connect(f"iceberg:{LAKE}").close()
    assert "samples was rolled back" in caplog.text
    samples().manage_snapshots().set_current_snapshot(ours).commit()
    send(folder)
    assert_lake_equals(LAKE, folder.path)


def test_another_engine_may_compact_and_expire_our_last_snapshot(folder):
    samples().overwrite(samples().scan().to_arrow())
    samples().maintenance.expire_snapshots().by_ids([each.snapshot_id for each in samples().snapshots()[:-1]]).commit()
    send(folder, 1)
    assert_lake_equals(LAKE, folder.path)


def test_a_user_may_partition_a_table_by_day(folder):
    with samples().update_spec() as update:
        update.add_field("tick", DayTransform())
    commit(folder, 1)
    send(folder, 2)
    assert_lake_equals(LAKE, folder.path)
    assert len({task.file.partition[0] for task in samples().scan().plan_files() if task.file.spec_id}) == 2
    counted = connect(f"iceberg:{LAKE}").execute("SELECT count(*) FROM samples").fetchone()
    assert counted == (len(lake_rows(LAKE, "samples")),)


@pytest.mark.timeout(60)
def test_a_rest_catalog_that_stays_silent_is_hung_up_on(folder, monkeypatch):
    monkeypatch.setattr("spacefluid.connectors.lake.guard.SILENCE_SECONDS", 0.5)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        describe_catalog(monkeypatch, "disk", uri=f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(LakeUnavailable, match=r"timed out|has not answered"):
            send(folder, 1)
        with silent.accept()[0] as connection, connection.makefile("rb") as request:
            assert request.read().startswith(b"GET /v1/config")


def test_any_other_catalog_that_hangs_is_given_up(folder, monkeypatch):
    answering = threading.Event()
    with monkeypatch.context() as patch, pytest.raises(LakeUnavailable, match="has not answered"):
        patch.setattr("spacefluid.connectors.lake.guard.SILENCE_SECONDS", 0.2)
        patch.setattr(SqlCatalog, "load_table", lambda *_: answering.wait())
        send(folder, 1)
    answering.set()
    send(folder)
    assert_lake_equals(LAKE, folder.path)


def test_signals_that_would_share_a_namespace_are_refused_before_any_work(catalog, inputs, tmp_path):
    config = tmp_path / "signals.toml"
    config.write_text('[signals."pm2.5"]\nvalue_field = "value"\n[signals.pm2_5]\nvalue_field = "value"\n')
    replay = partial(command, "replay", *inputs, "--config", config, "--out", tmp_path / "out", "--iceberg", LAKE)
    with pytest.raises(InputError, match=r"pm2\.5 and pm2_5 would both write to disk\.air_pm2_5"):
        replay()
    assert not (tmp_path / "out").exists()
    config.write_text(f'{config.read_text()}iceberg = "disk.other"\n')
    replay()
    assert_lake_equals("disk.air_pm2_5", tmp_path / "out" / "pm2.5")
    assert_lake_equals("disk.other", tmp_path / "out" / "pm2_5")
