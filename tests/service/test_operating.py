import json
import time
from collections import Counter
from contextlib import closing

import pytest
from kafka import KafkaConsumer, TopicPartition
from support.service import (
    MINUTE,
    START,
    Service,
    Topic,
    assert_counts_add_up,
    fetch,
    free_address,
    history,
    ids,
    progress,
    rows,
    wait_until,
    waves,
    write_devices,
)
from support.topics import connect

DEVICES = ids(24)


def test_refusals_leave_history_as_it_was(service, tmp_path):
    service.topic.send(waves(DEVICES, range(5)))
    service.start().wait_for(ticks=3)
    second = Service(service.topic, service.devices, service.out)
    assert "Another spacefluid process" in second.drain(expected=1).log
    service.stop()
    before = history(service.out)

    assert "--tolerance 5, not 6" in service.drain("--tolerance", 6, expected=2).log
    assert "--hold on, not off" in service.drain("--no-hold", expected=2).log
    assert "not other" in service.drain("--topic", "other", expected=2).log
    manifest = service.out / "spacefluid.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    assert "format version 99" in service.drain(expected=2).log
    assert history(service.out) == before


def test_deleted_offsets_are_refused_until_their_loss_is_accepted(service):
    service.topic.send(waves(DEVICES, range(2)))
    service.drain()
    service.topic.send(waves(DEVICES, range(2, 6)))
    with service.topic.admin() as admin:
        admin.delete_records({TopicPartition(service.topic.name, 1): 16 + 13})
    log = service.drain(expected=1).log
    assert "deleted 13 messages" in log
    assert "--accept-loss" in log
    service.drain("--accept-loss")
    assert_counts_add_up(service.out, 24 * 6 - 13)


def test_a_topic_that_appears_and_grows_while_running(broker, topic, devices, tmp_path, assert_as_replayed):
    feed, readings = Topic(broker.address, topic, partitions=2), waves(DEVICES, range(60))
    with Service(feed, devices, tmp_path / "out") as service:
        assert "does not exist" in service.drain(expected=2).log
        service.start().wait(lambda: "waiting for it" in service.log)
        feed.create().send(readings[:240])
        service.wait_for(ticks=8)
        with feed.admin() as admin:
            admin.create_partitions({topic: 11})
            wait_until(lambda: len(admin.describe_topics([topic])[0]["partitions"]) == 11)
        feed.partitions = 11
        feed.send(readings[240:])
        service.wait_for(received=len(readings), ticks=58)
        service.stop().drain()
    assert not rows(service.out, "rejects")
    assert_as_replayed(service.out, readings)


def test_only_committed_transactions_are_read_and_offsets_reach_the_group(service, assert_as_replayed):
    kept = waves(DEVICES, range(3))
    with service.topic.producer(transactional_id=service.topic.name, compression_type="zstd") as producer:
        producer.init_transactions()
        for readings, end in (kept, producer.commit_transaction), (waves(DEVICES, [3]), producer.abort_transaction):
            producer.begin_transaction()
            service.topic.send(readings, producer=producer)
            end()
    # A transaction's markers are written after its end is acknowledged.
    with closing(connect(service.topic.address).consumer(service.topic.name)) as consumer:
        wait_until(lambda: set(consumer.ends(range(3)).values()) == {34})
    service.drain("--group", service.topic.name)
    assert_as_replayed(service.out, kept)
    with KafkaConsumer(bootstrap_servers=service.topic.address, group_id=service.topic.name) as monitor:
        # 32 messages and two markers each.
        assert [monitor.committed(TopicPartition(service.topic.name, number)) for number in range(3)] == [34] * 3


def test_a_first_start_from_latest_is_fixed_once(service):
    service.topic.send(waves(DEVICES, range(3)))
    service.drain("--from", "latest")
    service.topic.send(waves(DEVICES, range(3, 5)))
    service.drain("--from", "latest")
    assert [tick["tick"] for tick in rows(service.out, "ticks")] == [START + 3 * MINUTE, START + 4 * MINUTE]


def test_a_cluster_across_addresses_stops_as_one_and_resumes_at_another_size(service, assert_as_replayed):
    readings = waves(DEVICES, range(30))
    service.topic.send(readings[:300])
    addresses = ["--addresses", f"{free_address()},{free_address()}"]
    with Service(service.topic, service.devices, service.out) as other:
        other.start("--process-id", 1, *addresses)
        service.start("--process-id", 0, *addresses).wait_for(received=300, ticks=10)
        other.stop()
        service.finish(seconds=10)
    service.topic.send(readings[300:500])
    service.drain("--keep-open", "--processes", 2, "--workers", 2)
    service.topic.send(readings[500:])
    service.drain()
    assert_counts_add_up(service.out, len(readings))
    assert_as_replayed(service.out, readings)


@pytest.mark.parametrize(
    "flags",
    [(), ("--engine", "rounds"), ("--engine", "rounds", "--key-by-device", "--processes", "2")],
    ids=["settled", "rounds", "keyed"],
)
def test_the_fleet_is_edited_while_running(service, spacefluid, flags):
    links = service.devices.with_name("links.csv")
    chain = [f"{a},{b}\n" for a, b in zip(ids(24), ids(25)[1:], strict=True)]
    links.write_text("".join(["a,b\n", *chain[:23]]))
    service.topic.send(waves(DEVICES, range(6)))
    service.start("--links", links, *flags).wait_for(received=144, ticks=4)

    service.devices.write_text("device_id,x,y\nd000,1,north\n")
    service.wait(lambda: "The fleet stays as it was" in service.log)
    assert "line 2" in service.log
    write_devices(service.devices, ids(25)[1:], moved={"d005": (9, 9)})
    links.write_text("".join(["a,b\n", *chain[1:]]))
    service.wait(lambda: "holds from tick 2024-03-01T23:36:00Z" in service.log)
    service.topic.send(waves(ids(25), range(6, 9)))
    service.wait_for(received=219)
    service.kill()
    service.topic.send(waves(ids(25), range(9, 12)))
    service.drain("--links", links, *flags)

    change = START + 6 * MINUTE
    edits = [
        (row["device_id"], row["x"], row["removed"])
        for row in rows(service.out, "devices")
        if row["from_tick"] == change
    ]
    assert edits == [("d000", None, True), ("d005", 9, False), ("d024", 0, False)]
    edits = [(row["a"], row["b"], row["removed"]) for row in rows(service.out, "links") if row["from_tick"] == change]
    assert edits == [("d000", "d001", True), ("d023", "d024", False)]
    assert len(rows(service.out, "devices")) == 24 + 3
    live = {(row["tick"] >= change, row["device_id"]) for row in rows(service.out, "assignments")}
    assert live == {(False, name) for name in DEVICES} | {(True, name) for name in ids(25)[1:]}
    assert Counter(row["reason"] for row in rows(service.out, "rejects")) == {"unknown_device": 6}
    assert_counts_add_up(service.out, 144 + 150)
    spacefluid("check", service.out)


def test_a_removed_device_s_reading_far_ahead_is_rejected_not_lost(service):
    service.topic.send([*waves(DEVICES, range(4)), *waves(["d000"], [500])])
    service.drain("--keep-open")
    write_devices(service.devices, DEVICES[1:])
    service.drain()
    [reject] = rows(service.out, "rejects")
    assert (reject["reason"], json.loads(reject["payload"])) == ("unknown_device", waves(["d000"], [500])[0])
    assert_counts_add_up(service.out, 97)


def test_metrics_health_and_json_logs(service):
    http = free_address()
    service.topic.send([*waves(DEVICES, range(5)), b"{"])
    service.start("--http", http, "--log-format", "json").wait_for(received=121, ticks=3)
    assert fetch(http, "/healthz") == (200, "ok\n")
    assert fetch(http, "/other")[0] == 404
    lines = [line.rsplit(" ", 1) for line in fetch(http, "/metrics")[1].splitlines() if not line.startswith("#")]
    metrics = {name.removeprefix("spacefluid_"): float(value) for name, value in lines}
    assert metrics["readings_total"] == 121
    assert metrics['rejects_total{reason="malformed"}'] == 1
    assert metrics['lag_messages{partition="2"}'] == 0
    assert metrics["watermark_seconds"] == (START + 3 * MINUTE).timestamp()
    assert metrics["regions"] == rows(service.out, "ticks")[-1]["regions"]
    assert metrics["election_seconds_count"] == 3
    assert metrics["election_seconds_sum"] > 0
    logged = [json.loads(line) for line in service.stop().log.splitlines()]
    assert (logged[-1]["message"], logged[-1]["received"]) == ("Summary", 121)


def test_run_merges_files_by_itself_and_drops_days_only_when_asked(service):
    service.start("--snapshot-interval", "20ms", "--grace", "0s")
    with service.topic.producer() as producer:
        for tick in range(25, 34):
            service.topic.send(waves(DEVICES, [tick]), producer=producer)
            service.wait_for(ticks=tick - 25)
    service.wait(lambda: len(list(service.out.glob("samples/2024-03-01/*"))) == 1)
    time.sleep(0.5)
    service.stop()
    assert len(rows(service.out, "ticks")) == 8
    service.topic.send(waves(DEVICES, [3 * 24 * 60]))
    service.drain("--keep", "3d")
    assert sorted(day.name for day in (service.out / "samples").iterdir()) == ["2024-03-01", "2024-03-02", "2024-03-04"]
    service.drain("--keep", "2d")
    assert sorted(day.name for day in (service.out / "samples").iterdir()) == ["2024-03-02", "2024-03-04"]
    assert progress(service.out)["dropped_before"] == "2024-03-02T00:00:00Z"


def test_a_topic_made_anew_with_fewer_partitions(service):
    service.topic.send(waves(DEVICES, range(2)))
    service.drain()
    with service.topic.admin() as admin:
        admin.delete_topics([service.topic.name])
        wait_until(lambda: service.topic.name not in admin.list_topics())
    service.topic.partitions = 1
    service.topic.create().send(waves(DEVICES, range(2, 3))[:10])
    assert "made anew" in service.drain(expected=1).log
    service.start("--accept-loss").wait_for(received=58)
    service.topic.send(waves(DEVICES, range(3, 9)))
    service.wait_for(ticks=7)
    service.stop().drain()
    assert progress(service.out)["offsets"] == {"0": 154}


def test_another_from_counts_only_while_nothing_has_been_read(service):
    service.topic.send(waves(DEVICES, range(3)))
    service.drain("--from", "latest")
    assert progress(service.drain("--from", "earliest").out)["used"] == 72
    assert "--from is passed over" in service.drain("--from", "latest").log
