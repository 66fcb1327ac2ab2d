"""The output topics in trouble on three brokers: a quota, a deleted topic and a second writer."""

import json
import subprocess
from contextlib import ExitStack

import pytest
from support.feeds import estimates_in, learnt_estimates
from support.service import (
    PROGRAM,
    Service,
    Topic,
    fetch,
    free_address,
    ids,
    progress,
    rows,
    wait_until,
    waves,
    write_devices,
    write_readings,
)
from support.topics import CLIENTS, connect, read_topic

from spacefluid.connectors import Follower

DEVICES = ids(120)


@pytest.fixture
def devices(tmp_path):
    return write_devices(tmp_path / "devices.csv", DEVICES)


@pytest.fixture
def readings(cluster, topic):
    cluster.create_topic(topic)
    return Topic(cluster.address, topic)


def test_under_a_quota_all_samples_arrive_and_few_twice(cluster, readings, devices, tmp_path):
    """Both clients at once, since this is mostly waiting. Each has a quota of its own."""
    readings.send(waves(DEVICES, range(100)))
    with ExitStack() as stack:
        services = {}
        for library in CLIENTS:
            name, http = f"{readings.name}.{library}", free_address()
            # So low that the first batch earns a pause far longer than a silent broker is waited for.
            cluster.set_quota(name, produce=1200)
            flags = ["--client", library, "--kafka-option", f"client.id={name}", "--samples-topic", name]
            service = Service(readings, devices, tmp_path / library, *flags, "--tolerance", 0.5, "--http", http)
            services[name] = stack.enter_context(service.start()), http
        for service, http in services.values():
            service.wait(lambda http=http: "the outbox does not drain" in fetch(http, "/healthz")[1])
            assert fetch(http, "/healthz")[0] == 503
            metrics = dict(line.split() for line in fetch(http, "/metrics")[1].splitlines() if line.startswith("sp"))
            assert float(metrics["spacefluid_outbox_age_seconds"]) > 30
            assert float(metrics["spacefluid_outbox_bytes"]) > 0
            assert float(metrics["spacefluid_outbox_throttled"]) == 1
            service.wait(lambda service=service: "a Kafka quota throttles it" in service.log)
            assert "does not answer" not in service.log
        for name, (service, _) in services.items():
            service.kill()
            cluster.set_quota(name, produce=150_000)
            service.start("--drain")
        for name, (service, _) in services.items():
            service.finish()
            sent = [json.loads(value) for *_, value in read_topic(connect(cluster.address), name)]
            samples = {(row["tick"].strftime("%FT%TZ"), row["region_id"]) for row in rows(service.out, "samples")}
            assert len(samples) > 5000
            assert {(row["tick"], row["region_id"]) for row in sent} == samples
            assert len(sent) < 1.2 * len(samples)


def test_publish_waits_out_a_quota(cluster, topic, tmp_path):
    file, commands = write_readings(tmp_path / "readings.csv", waves(DEVICES, range(60))), {}
    for library in CLIENTS:
        cluster.create_topic(name := f"{topic}.{library}", [(1, 2, 3)])
        # The first batch of 256 KiB earns a pause of about half a minute.
        cluster.set_quota(name, produce=6000)
        command = [PROGRAM, "publish", file, "--brokers", cluster.address, "--topic", name, "--client", library]
        commands[name] = [*command, "--kafka-option", f"client.id={name}", "--kafka-option", "linger.ms=500"]
    with ExitStack() as stack:
        started = {}
        for name, command in commands.items():
            started[name] = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
            stack.callback(started[name].kill)
        for name, process in started.items():
            assert "quota" in process.stderr.readline()
            cluster.set_quota(name)
        for name, process in started.items():
            assert process.wait(120) == 0, process.stderr.read()
            values = [value for *_, value in read_topic(connect(cluster.address), name)]
            assert len(values) == len(set(values)) == 60 * len(DEVICES)


@pytest.mark.parametrize("library", CLIENTS)
def test_deleted_topics_are_refilled_while_it_runs(cluster, readings, devices, tmp_path, library):
    topics = {"assignments_topic": f"{readings.name}.members", "feed_topic": f"{readings.name}.feed"}
    flags = ["--assignments-topic", topics["assignments_topic"], "--feed-topic", topics["feed_topic"]]

    def followers():
        for flag, name in topics.items():
            yield stack.enter_context(
                Follower.from_topics(cluster.address, readings.name, client=library, **{flag: name})
            )

    def expected():
        return estimates_in(rows(service.out, "assignments"), rows(service.out, "samples"))

    def newest(follower):
        return learnt_estimates(filter(None, [follower.latest()]))

    readings.send(waves(DEVICES, range(12), silence=0.1))
    with ExitStack() as stack:
        service = Service(readings, devices, tmp_path / "out", "--client", library, "--samples-on-change", *flags)
        stack.enter_context(service.start("--idle", "1h")).wait_for(ticks=10)
        before, live = expected(), list(followers())
        for follower in live:
            service.wait(lambda follower=follower: newest(follower) == before[-1:])
        with cluster.admin() as admin:
            admin.delete_topics(list(topics.values()), timeout_ms=30_000)
        service.wait(lambda: service.log.count("was deleted") >= 2)
        # No new tick is needed for that.
        for follower in followers():
            service.wait(lambda follower=follower: newest(follower) == before[-1:])
        readings.send(waves(DEVICES, range(12, 30), silence=0.1))
        service.wait_for(ticks=28)
        service.stop()
        after = expected()[len(before) :]
        for follower in live:
            assert learnt_estimates(follower.ticks(wait=False)) == after


@pytest.mark.parametrize(("one", "other"), [CLIENTS, CLIENTS[::-1]])
def test_a_second_folder_is_refused_unless_it_takes_over(cluster, readings, devices, tmp_path, one, other):
    readings.send(waves(DEVICES, range(6)))
    client, samples = connect(cluster.address), f"{readings.name}.samples"
    with (
        Service(readings, devices, tmp_path / "first", "--client", one, "--idle", "1h").start() as first,
        Service(readings, devices, tmp_path / "second", "--client", other, "--tolerance", 2) as second,
    ):
        first.wait_for(ticks=4)
        wait_until(lambda: len(read_topic(client, samples)) == progress(first.out)["samples"])
        assert str(first.out) in second.drain(expected=1).log
        assert not second.out.exists()
        assert len(read_topic(client, samples)) == progress(first.out)["samples"]

        second.drain("--take-over")
        assert str(second.out) in first.finish(expected=1).log
        assert len(read_topic(client, samples)) == progress(first.out)["samples"] + progress(second.out)["samples"]
        assert str(second.out) in first.drain(expected=1).log
