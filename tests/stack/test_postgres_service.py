"""A service with --postgres, killed and left without its server."""

import itertools
import random
import time

import pytest
from support.postgres import PASSWORD, Postgres
from support.service import Service, Topic, fetch, free_address, ids, progress, waves, write_devices

DEVICES = ids(24)
# They make a COPY and a COMMIT last long enough to be caught.
SLOWING = """
CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.3); RETURN NULL; END';
CREATE TRIGGER linger AFTER INSERT ON spacefluid.samples EXECUTE FUNCTION linger();
CREATE CONSTRAINT TRIGGER linger AFTER UPDATE ON spacefluid.progress INITIALLY DEFERRED FOR EACH ROW
    EXECUTE FUNCTION linger();
"""


@pytest.mark.timeout(900)
def test_twenty_kills_and_an_outage_leave_each_row_once(tmp_path, broker, topic):
    readings, chance, address = Topic(broker.address, topic).create(), random.Random(1), free_address()
    devices, rounds = write_devices(tmp_path / "devices.csv", DEVICES), iter(range(0, 1000, 3))
    flags = "--above", 28, "--grace", "0s", "--idle", "1h", "--snapshot-interval", "100ms", "--http", address
    with (
        Postgres() as server,
        server.connect() as watching,
        readings.producer() as producer,
        Service(readings, devices, tmp_path / "out", *flags, "--postgres", server.url) as service,
    ):

        def feed():
            readings.send(waves(DEVICES, range(first := next(rounds), first + 3), silence=0.1), producer=producer)

        def wait_for(statement):
            query = """SELECT 1 FROM pg_stat_activity
                WHERE wait_event = 'PgSleep' AND query ^@ %s AND backend_start > %s"""
            since = watching.execute("SELECT now()").fetchone()[0]
            looks = itertools.count(1)

            def is_caught():
                # A look may come too late for the only transaction, so another follows.
                if next(looks) % 200 == 0:
                    feed()
                return watching.execute(query, [statement, since]).fetchall()

            service.start().wait(is_caught)

        feed()
        service.start().wait(lambda: server.last_tick("spacefluid"))
        service.kill()
        server.rows(SLOWING)
        for kill in range(20):
            feed()
            wait_for("COMMIT" if kill % 3 == 1 else "COPY")
            time.sleep(chance.uniform(0, 1) * (kill % 3 == 2))
            service.kill()
            assert "WARN" not in service.log.upper() and PASSWORD not in service.log

        feed()
        wait_for("COPY")
        server.kill()
        service.wait(lambda: "Postgres cannot be used" in service.log)
        ticks = progress(service.out)["ticks"]
        feed()
        service.wait_for(ticks=ticks + 3)
        assert "spacefluid_postgres_stalled_seconds 0.0\n" not in fetch(address, "/metrics")[1]
        assert fetch(address, "/healthz")[0] == 200
        server.start()
        service.wait(lambda: "has caught up" in service.log)
        service.wait(lambda: "spacefluid_postgres_stalled_seconds 0.0\n" in fetch(address, "/metrics")[1])
        with server.frozen():
            feed()
            service.wait_for(ticks=progress(service.out)["ticks"] + 2)
            service.stop()
        assert "is behind" in service.log
        service.drain()
        server.assert_equals(service.out)
        assert progress(service.out)["ticks"] == next(rounds)
