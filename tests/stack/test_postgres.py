"""--postgres against a real server, without Kafka. Each test has a schema of its own."""

import csv
import shutil
import socket
import threading
import uuid
from contextlib import suppress
from datetime import timedelta
from types import SimpleNamespace

import pytest
from support.history import History
from support.postgres import PASSWORD, USER, Postgres
from support.replays import command
from support.service import free_address, ids, wait_until, waves, write_devices, write_readings

from spacefluid.connectors.postgres.copy import PostgresCopy
from spacefluid.connectors.store.destination import CopyUnavailable, reach_of
from spacefluid.connectors.store.folder import Folder
from spacefluid.connectors.store.upkeep import tidy
from spacefluid.schemas.errors import InputError, SpacefluidError
from spacefluid.schemas.settings import ReplaySettings

pytestmark = pytest.mark.xdist_group("postgres")


@pytest.fixture(scope="module")
def server():
    with Postgres() as started:
        yield started


@pytest.fixture
def schema():
    return f"Air {uuid.uuid4().hex[:8]}; --"


@pytest.fixture
def rig(tmp_path, server, schema):
    """A history written by hand, and copies of it as separate starts would make them."""
    history = History(tmp_path / "history")
    history.fleet(0, {"a": {"x": 0.0, "y": 1.0}, "b": {"x": 1.0, "y": 1.0}}, "a-b")

    def grow(*steps):
        for step in steps:
            history.tick(step, {"a": step / 3, "b": step / 3 + 1})

    def start(path=history.path, url=server.url, **more):
        given = {"tick": "1h", "tolerance": 10, "out": path, "postgres": url, "postgres_schema": schema}
        (copy := PostgresCopy(Folder(path), ReplaySettings(**given | more))).begin()
        return copy

    def run(statement):
        return server.rows(statement.replace("@", f'"{schema}".'))

    def check():
        server.assert_equals(history.path, schema)

    grow(0, 1)
    return SimpleNamespace(history=history, folder=Folder(history.path), grow=grow, start=start, run=run, check=check)


def replay(folder, *flags, readings=None):
    file = write_readings(folder / "readings.csv", readings or waves(ids(24), range(40), silence=0.1))
    devices = folder / "devices.csv"
    devices = devices if devices.exists() else write_devices(devices, ids(24))
    command("replay", file, "--devices", devices, "--tick", "1m", "--tolerance", 8, "--out", folder / "out", *flags)
    return folder / "out"


@pytest.mark.parametrize("flags", [("--tiles", 2), ("--store", "changes", "--offsets")], ids=["tiles", "changes"])
def test_a_replay_s_tables_equal_its_views(tmp_path, server, schema, flags, monkeypatch):
    monkeypatch.setattr("spacefluid.connectors.postgres.rows._ROWS_AT_ONCE", 350)
    odd = {"d003": 'a,"b"\\.\n\\.\n{é}', "d004": "NULL"}
    with (tmp_path / "devices.csv").open("w") as file:
        rows = [(odd.get(name, name), place % 6, place // 6, "Main's") for place, name in enumerate(ids(24))]
        csv.writer(file).writerows([("device_id", "x", "y", "street"), *rows])
    cell = {name: '"' + text.replace('"', '""') + '"' for name, text in odd.items()}
    readings = [row | {"device_id": cell.get(row["device_id"], row["device_id"])} for row in waves(ids(24), range(40))]
    to = "--postgres", server.url, "--postgres-schema", schema
    out = replay(tmp_path, *flags, "--above", 25, *to, readings=readings)
    server.assert_equals(out, schema)
    assert server.rows(f'SELECT count(*) FROM "{schema}".episodes WHERE %s = ANY(members)', odd["d003"]) > [(0,)]
    assert server.rows(f"SELECT x, attributes ->> 'street' FROM \"{schema}\".latest WHERE device_id = 'd005'") == [
        (5, "Main's")
    ]
    assert not [file for file in out.rglob("*") if file.is_file() and PASSWORD.encode() in file.read_bytes()]


def test_signals_that_move_share_the_tables_and_the_usual_variables_work(tmp_path, server, schema, monkeypatch):
    monkeypatch.setattr("spacefluid.connectors.postgres.rows._ROWS_AT_ONCE", 12)
    host, port = server.address.split(":")
    for name, value in {"HOST": host, "PORT": port, "USER": USER, "PASSWORD": PASSWORD, "DATABASE": "postgres"}.items():
        monkeypatch.setenv(f"PG{name}", value)
    lines = [
        f"d{device},2024-03-0{1 + hour // 4}T0{hour % 4}:00:00Z,{1 + device + hour % 2},1,{hour},{device}\n"
        for hour in range(8)
        for device in range(2 + hour // 3)
    ]
    (tmp_path / "r.csv").write_text("device_id,time,x,y,pm25,heat\n" + "".join(lines))
    (tmp_path / "c.toml").write_text("tick = '1h'\ntolerance = 2\n[signals.pm25]\n[signals.heat]\n")
    flags = "--config", tmp_path / "c.toml", "--positions", "latest", "--out", tmp_path / "out"
    command("replay", tmp_path / "r.csv", *flags, "--postgres", "postgresql://", "--postgres-schema", schema)
    for name in ("pm25", "heat"):
        server.assert_equals(tmp_path / "out" / name, schema, name)
    latest = server.rows(f"SELECT x, value FROM \"{schema}\".latest WHERE signal = 'heat' ORDER BY 1")
    assert latest == [(2 + device, device) for device in range(4)]


def test_a_replay_is_whole_while_the_server_is_down_and_the_next_sends_it(
    tmp_path, server, schema, monkeypatch, caplog
):
    monkeypatch.setattr("spacefluid.flows.runtime.copies._TRIES_AT_THE_END", 1)
    with pytest.raises(SpacefluidError, match=r"password authentication failed.*are whole") as raised:
        replay(tmp_path, "--postgres", server.url.replace(PASSWORD, "wrong-word"))
    assert "wrong-word" not in str(raised.value) + caplog.text
    server.assert_equals(replay(tmp_path, "--postgres", server.url, "--postgres-schema", schema), schema)


@pytest.mark.parametrize("password", ["hun@ter2", "hun/ter2", "hun%ter2"])
def test_a_password_that_breaks_the_url_is_not_shown(rig, server, password):
    with pytest.raises(InputError, match="%40") as raised:
        rig.start(url=server.url.replace(PASSWORD, password))
    assert "ter2" not in str(raised.value)


def test_edits_of_the_fleet_and_ids_that_postgres_cannot_hold(rig):
    (copy := rig.start()).send()
    rig.history.fleet(2, {"a": {"x": 5.0, "y": 1.0, "floor": 3}})
    rig.history.fleet(3, "b", removed=True)
    rig.grow(2)
    rig.history.tick(3, {"a": 1})
    copy.send()
    rig.check()
    assert rig.run("SELECT device_id, x, value, attributes FROM @latest") == [("a", 5, 1, {"floor": 3})]
    long = "".join(chr(0x1F300 + place) for place in range(256))
    rig.history.fleet(4, {"n\0l": {"note": "\0"}, long: {"note": ""}})
    rig.history.tick(4, {"n\0l": 1}, {long: 50})
    copy.send()
    assert rig.run("SELECT left(device_id, 3) FROM @latest WHERE x IS NULL ORDER BY value") == [("n␀l",), (long[:3],)]


def test_a_lost_reply_to_commit(rig, server):
    """A relay hands COMMIT to the server, and hangs up on the client in place of the answer."""
    committed = threading.Event()

    def relay(listener):
        with listener.accept()[0] as client, socket.create_connection(server.address.split(":")) as upstream:

            def answer():
                with suppress(OSError):
                    while (data := upstream.recv(1 << 16)) and not committed.is_set():
                        client.sendall(data)
                    client.shutdown(socket.SHUT_RDWR)

            (answering := threading.Thread(target=answer)).start()
            has_copied = False
            while data := client.recv(1 << 16):
                has_copied |= b"COPY" in data
                if has_copied and b"COMMIT" in data:
                    committed.set()
                upstream.sendall(data)
            answering.join()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=relay, args=(listener,), daemon=True).start()
        copy = rig.start(url=server.url.replace(server.address, f"127.0.0.1:{listener.getsockname()[1]}"))
        with pytest.raises(CopyUnavailable):
            copy.send()
    assert committed.is_set() and copy.is_behind()
    rig.check()
    rig.grow(2)
    rig.start().send()
    rig.check()
    assert rig.run("SELECT commit_number FROM @progress") == [(2,)]


def test_a_kill_of_the_server_in_mid_copy(rig, server):
    (copy := rig.start()).send()
    rig.run("CREATE FUNCTION @stall() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(60); END'")
    when = "FOR EACH ROW WHEN (NEW.device_id = 'b')"
    rig.run(f"CREATE TRIGGER stall BEFORE INSERT ON @device_values {when} EXECUTE FUNCTION @stall()")
    rig.grow(2, 3)

    def kill():
        wait_until(
            lambda: server.rows("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND query ~ '^COPY'")
        )
        server.kill()

    (killing := threading.Thread(target=kill)).start()
    with pytest.raises(CopyUnavailable):
        copy.send()
    killing.join()
    server.start()
    rig.run("DROP TRIGGER stall ON @device_values")
    copy.send()
    rig.check()


def test_a_frozen_or_full_server_is_given_up_on_and_holds_no_lock_of_the_folder(rig, server, monkeypatch):
    (copy := rig.start()).send()
    rig.grow(2)
    with monkeypatch.context() as patch, server.frozen(), pytest.raises(CopyUnavailable, match="not answered"):
        patch.setattr("spacefluid.connectors.postgres.server.PATIENCE_SECONDS", 1)
        real = copy._server.transaction

        def transaction(*seconds):
            with rig.folder.without_readers(0):
                return real(*seconds)

        patch.setattr(copy._server, "transaction", transaction)
        copy.send()
    rig.run("CREATE FUNCTION @full() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END'")
    rig.run("CREATE TRIGGER is_full BEFORE INSERT ON @ticks EXECUTE FUNCTION @full()")
    with pytest.raises(CopyUnavailable, match="disk_full"):
        copy.send()
    rig.run("DROP TRIGGER is_full ON @ticks")
    copy.send()
    rig.check()


def test_a_second_writer_is_refused_and_can_take_over_as_told(rig, server, schema, tmp_path):
    (first := rig.start()).send()
    twin = shutil.copytree(rig.folder.path, tmp_path / "twin")
    rig.grow(2)
    first.send()
    with pytest.raises(InputError, match="commits that this folder did not make"):
        rig.start(twin).send()
    (twin / "state" / "postgres.json").unlink()
    with pytest.raises(InputError, match="another history") as raised:
        rig.start(twin).send()
    rig.check()
    server.rows(str(raised.value).rpartition(": ")[2])
    rig.start(twin).send()
    server.assert_equals(twin, schema)
    rig.grow(3)
    with pytest.raises(InputError, match="another history"):
        first.send()


@pytest.mark.parametrize("loss", ["restore", "TRUNCATE @device_values", "DROP SCHEMA"])
def test_a_database_that_has_gone_back_is_noticed_and_filled_again(rig, schema, caplog, loss):
    (copy := rig.start()).send()
    tables = "progress", "device_values", "samples", "ticks"
    rig.run(";".join(f"CREATE TABLE @old_{table} AS TABLE @{table}" for table in tables))
    rig.grow(2, 3)
    copy.send()
    restore = ";".join(f"TRUNCATE @{table}; INSERT INTO @{table} TABLE @old_{table}" for table in tables)
    rig.run({"restore": restore, "DROP SCHEMA": f'DROP SCHEMA "{schema}" CASCADE'}.get(loss, loss))
    rig.grow(4)
    (rig.start() if loss == "DROP SCHEMA" else copy).send()
    assert caplog.text.count("restored") == 1
    rig.check()


def test_somebody_else_s_table_is_left_alone(rig, schema):
    rig.run(f'CREATE SCHEMA "{schema}"; CREATE TABLE @devices AS SELECT 1 AS mine')
    with pytest.raises(InputError, match='"devices" already exists'):
        rig.start().send()
    assert rig.run("TABLE @devices") == [(1,)]


def test_the_folder_drops_only_what_postgres_has_and_postgres_keeps_its_own_span(rig):
    away = rig.start(url=f"postgresql://{free_address()}/none")
    rig.grow(24, 48, 72, 96)
    with pytest.raises(CopyUnavailable, match="refused"):
        away.send()
    assert tidy(rig.folder, keep=timedelta(days=1), merge=False).days_dropped == 0
    (copy := rig.start(postgres_keep="3d")).send()
    assert reach_of(rig.folder, "postgres") == rig.folder.progress().last_tick
    assert tidy(rig.folder, keep=timedelta(days=1), merge=False).days_dropped == 3

    def days(table):
        return [day for (day,) in rig.run(f"SELECT DISTINCT extract(day FROM tick) FROM @{table} ORDER BY 1")]

    assert days("device_values") == [2, 3, 4, 5]
    rig.grow(120, 144)
    copy.send()
    assert days("device_values") == days("samples") == days("ticks") == [4, 5, 6, 7]
    assert rig.run("SELECT count(*) FROM @latest") == [(2,)]


def test_a_replay_ages_only_after_the_copy_and_a_later_copy_takes_the_aged_days(tmp_path, server, schema):
    ages, to = ("--keep-exact", "0d", "--keep-regions", "0d"), ("--postgres", server.url, "--postgres-schema")
    readings = waves(ids(24), range(40))
    out = replay(tmp_path, *ages, *to, schema, readings=readings)
    exact = server.rows(
        f'SELECT value FROM "{schema}".device_values WHERE region_id IS NOT NULL ORDER BY tick, device_id'
    )
    assert exact == [(row["value"],) for row in readings]
    replay(tmp_path, *ages, *to, later := f"{schema}2", readings=readings)
    server.assert_equals(out, later)
    assert server.rows(f'SELECT DISTINCT rounding FROM "{later}".ticks') == [(4,)]


def test_every_unique_key_of_a_growing_table_has_its_time(rig, server, schema):
    rig.start().send()
    keys = server.rows(
        "SELECT tablename, indexdef FROM pg_indexes WHERE schemaname = %s AND indexdef ~ 'UNIQUE'", schema
    )
    assert {table for table, key in keys if "tick" not in key.rpartition("(")[2]} == {"progress"}
    assert len(keys) == 6
