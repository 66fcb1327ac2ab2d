"""The Iceberg copy and `replay s3://`, against a real S3 server."""

import itertools
import json
import random
import re
import time

import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from support.kills import DEVICES, stream
from support.lake import assert_lake_equals, describe_catalog, lake_rows
from support.s3 import SECRET, S3Server
from support.service import (
    Service,
    Topic,
    fetch,
    free_address,
    history,
    ids,
    progress,
    rows,
    waves,
    write_devices,
    write_readings,
)

RULE = ["--tick", "1m", "--tolerance", 5]
LAKE = "cloud.air"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with S3Server(tmp_path_factory.mktemp("s3")) as started:
        yield started


@pytest.fixture
def bucket(server, topic, tmp_path, monkeypatch):
    for name, value in server.environment().items():
        monkeypatch.setenv(name, value)
    server.files().create_dir(topic)
    place = {"uri": f"sqlite:///{tmp_path}/catalog.db", "warehouse": f"s3://{topic}/lake"}
    describe_catalog(monkeypatch, "cloud", **place, **server.catalog_properties())
    return topic


@pytest.fixture
def service(bucket, broker, topic, tmp_path):
    flags = "--iceberg", LAKE, "--iceberg-interval", "100ms", "--snapshot-interval", "50ms", "--idle", "1h"
    devices = write_devices(tmp_path / "devices.csv", DEVICES)
    with Service(Topic(broker.address, topic).create(), devices, tmp_path / "out", *flags) as made:
        yield made


@pytest.mark.timeout(1200)
def test_fifty_kills_and_outages_leave_the_lake_equal_to_the_folder(service, server):
    chance, ticks, queue = random.Random(16), itertools.count(), service.out / "state/lake"

    def sent():
        return json.loads((queue / "copy.json").read_text())["last_tick"] if (queue / "copy.json").exists() else None

    with service.topic.producer() as producer:
        for kill in range(50):
            before, had, outage = progress(service.out)["ticks"], sent(), kill % 17 == 8
            service.topic.send(stream(itertools.islice(ticks, 3)), producer=producer)
            service.start().wait_for(ticks=before + 1)
            # Every fifth kill comes after a whole round of commits, so that the lake moves on.
            if kill % 5 == 0:
                service.wait(lambda had=had: sent() != had)
            if outage:
                server.stop()
            # New ticks keep the rounds coming, so that the kill falls at any point of one.
            for _ in range(chance.randrange(8)):
                service.topic.send(stream([next(ticks)]), producer=producer)
                time.sleep(0.1)
            service.kill()
            if outage:
                server.start()
    service.drain()
    assert_lake_equals(LAKE, service.out)
    assert not list(queue.glob("[0-9]*"))


def test_an_outage_delays_only_the_copy_and_shows_in_the_metrics(service, server, spacefluid):
    def gauge(name):
        found = re.search(rf"^spacefluid_iceberg_{name} (\S+)", fetch(http, "/metrics")[1], re.MULTILINE)
        return float(found[1]) if found else None

    def days(first, end):
        return waves(DEVICES, range(first * 1440, end * 1440, 720))

    service.topic.send(days(0, 2))
    service.start("--http", http := free_address(), "--keep", "1d", "--retain", 0).wait_for(ticks=3)
    service.wait(lambda: gauge("last_tick_seconds") and gauge("waiting_commits") == 0)
    server.stop()
    try:
        service.topic.send(days(2, 8))
        service.wait_for(ticks=15)
        service.wait(lambda: "while we keep trying" in service.log and gauge("waiting_commits"))
        assert gauge("waiting_seconds") > 0
        assert fetch(http, "/healthz")[0] == 200
        spacefluid("compact", service.out, "--keep", "1d")
        assert len(rows(service.out, "ticks")) == 15
    finally:
        server.start()
    service.wait(lambda: "has caught up" in service.log and gauge("waiting_commits") == 0)
    service.stop()
    spacefluid("compact", service.out, "--keep", "1d")
    assert len(rows(service.out, "ticks")) < 6
    assert len(lake_rows(LAKE, "ticks")) == 15
    answer = spacefluid("sql", f"iceberg:{LAKE}", "SELECT count(*) AS n FROM reconstructed", "--format", "json")
    assert json.loads(answer.stdout) == [{"n": 15 * len(DEVICES)}]
    stored = [file.read_bytes() for file in service.out.rglob("*.json")]
    assert not any(SECRET.encode() in content for content in (service.log.encode(), *stored))


def test_replay_reads_keys_prefixes_and_globs(server, bucket, tmp_path, spacefluid):
    devices, store = write_devices(tmp_path / "devices.csv", ids(12)), server.files()
    parts = [
        write_readings(tmp_path / f"{part}.csv", waves(ids(12), range(part * 5, part * 5 + 5))) for part in range(3)
    ]
    contents = {"devices.csv": devices, "raw/a b.csv": parts[0], "raw/day/b.csv.gz": parts[1], "raw/_SUCCESS": devices}
    for key, file in contents.items():
        with store.open_output_stream(f"{bucket}/{key}") as stored:
            stored.write(file.read_bytes())
    pq.write_table(pyarrow.csv.read_csv(parts[2]), f"{bucket}/raw/c.parquet", filesystem=store)
    spacefluid("replay", *parts, "--devices", devices, *RULE, "--out", tmp_path / "local")

    raw = f"s3://{bucket}/raw"
    ways = [
        [raw],
        [f"{raw}/"],
        [f"{raw}/**/*.*"],
        [f"{raw}/*.csv", f"{raw}/day/b.csv.gz", f"{raw}/c.parquet", f"{raw}/a b.csv"],
    ]
    for number, given in enumerate(ways):
        out = tmp_path / f"out{number}"
        spacefluid("replay", *given, "--devices", f"s3://{bucket}/devices.csv", *RULE, "--out", out)
        assert history(out) == history(tmp_path / "local")
        assert progress(out)["received"] == 180

    assert f"{raw}/a b.csv" in spacefluid("inspect", f"{raw}/a b.csv").stdout
    spacefluid("tune", raw, "--devices", devices, "--tick", "1m")

    flags = ["--devices", write_devices(devices, ids(11)), *RULE, "--out", tmp_path / "fewer", "--iceberg", LAKE]
    spacefluid("replay", f"{raw}/a b.csv", *flags)
    assert rows(tmp_path / "fewer", "rejects")[0]["origin"].startswith(f"{raw}/a b.csv")
    assert_lake_equals(LAKE, tmp_path / "fewer")


@pytest.mark.parametrize(
    ("key", "secret", "said"),
    [("none.csv", SECRET, "does not exist"), ("*.csv", SECRET, "matches no file"), ("a.csv", "wrong-9", "AWS_SECRET")],
)
def test_what_cannot_be_read_is_named_in_one_line(bucket, tmp_path, spacefluid, monkeypatch, key, secret, said):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", secret)
    done = spacefluid("replay", f"s3://{bucket}/{key}", *RULE, "--out", tmp_path / "out", check=False)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert f"s3://{bucket}/{key}" in done.stderr
    assert said in done.stderr
    assert secret not in done.stderr
