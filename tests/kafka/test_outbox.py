"""The outbox's sender on one broker: what it repeats, what it refills, and whose topics it keeps off."""

import os
import shutil
import threading
from contextlib import closing, contextmanager
from itertools import count

import pyarrow as pa
import pytest
from kafka import TopicPartition
from support.feeds import deliver, learnt_estimates, outboxes, random_ticks, true_estimates
from support.service import wait_until
from support.topics import admin, connect, read_topic, send

from spacefluid.connectors import Follower
from spacefluid.connectors.kafka import outbox_sender
from spacefluid.connectors.kafka.backends.python_producer import PythonProducer
from spacefluid.connectors.kafka.errors import BrokerUnavailable, NotAuthorised
from spacefluid.connectors.kafka.outputs import delivery, files, keeper, writers
from spacefluid.connectors.store.folder import Progress
from spacefluid.sampler.fleet.topology import Topology
from spacefluid.schemas import SpacefluidError
from spacefluid.schemas.settings import Settings

FLEET = Topology.from_pairs(pa.table({"device_id": ["a", "b"]}), [0], [1])
TICKS = random_ticks(16, offsets=True)
EXPECTED = true_estimates(TICKS)
COMMITS = count(1)


@pytest.fixture(autouse=True)
def _quick_looks(monkeypatch):
    monkeypatch.setattr(keeper, "SECONDS_BETWEEN_LOOKS", 0.1)


class Writer:
    """A folder whose flow is stood in for by ready-made outbox files."""

    def __init__(self, broker, topic, out, **flags):
        place = {"brokers": broker.address, "topic": topic, "out": out, "devices": "unread"}
        self.settings = Settings(**place | {"tick": "1h", "tolerance": 5} | flags)
        self.client, self.outbox = connect(broker.address), out / "state" / "outbox"
        self.outbox.mkdir(parents=True, exist_ok=True)
        self.tables = outboxes(self.settings, TICKS)

    def put(self, *tables):
        for table in tables:
            with pa.ipc.new_file(str(self.outbox / "staged"), table.schema) as file:
                file.write_table(table)
            (self.outbox / "staged").rename(self.outbox / f"{next(COMMITS):012d}.arrow")
        return self

    def keeper(self, **changes):
        return keeper.TopicKeeper(self.client, self.settings.model_copy(update=changes), FLEET, {})

    @contextmanager
    def running(self, **changes):
        self.failures = []
        sender = outbox_sender.OutboxSender(
            self.client, self.settings, self.keeper(**changes), threading.Event(), self.failures.append
        )
        try:
            yield sender
        finally:
            sender.finish()
            sender.thread.join(60)

    def drain(self, **changes):
        with self.running(**changes) as sender:
            pass
        assert (self.failures, sender.waiting()) == ([], [])

    def follower(self):
        topics = self.settings.model_dump(include={"brokers", "topic", "assignments_topic", "feed_topic"})
        return Follower.from_topics(**topics)

    def messages(self):
        return [message[2:] for message in read_topic(self.client, self.settings.samples_name)]


def delete(broker, name):
    with admin(broker.address) as cluster:
        cluster.delete_topics([name])
        wait_until(lambda: name not in cluster.list_topics())


def test_a_failure_repeats_only_the_slice_that_was_not_acknowledged(broker, topic, tmp_path, monkeypatch):
    for size in ("_SMALLEST_SLICE", "_FIRST_SLICE", "_LARGEST_SLICE"):
        monkeypatch.setattr(delivery, size, 1000)
    flush, calls = PythonProducer.flush, count(1)

    def loses_an_answer(producer):
        written = flush(producer)
        if next(calls) in (8, 16):
            raise BrokerUnavailable("No answer.")
        return written

    monkeypatch.setattr(PythonProducer, "flush", loses_an_answer)
    writer = Writer(broker, topic, tmp_path)
    writer.put(whole := pa.concat_tables(writer.tables)).drain()
    sent = writer.messages()
    assert list(dict.fromkeys(sent)) == list(zip(whole["key"].to_pylist(), whole["value"].to_pylist(), strict=True))
    assert 0 < len(sent) - len(whole) <= 2 * 5


def test_an_outbox_that_does_not_drain_is_reported(broker, topic, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(outbox_sender, "_SECONDS_TO_DRAIN", 0.2)
    let_through, flush = threading.Event(), PythonProducer.flush
    monkeypatch.setattr(PythonProducer, "flush", lambda producer: let_through.wait() and flush(producer))
    writer = Writer(broker, topic, tmp_path)
    with writer.running() as sender:
        assert sender.status() == outbox_sender.OutboxStatus(0, 0, pytest.approx(0, abs=1), False, None)
        writer.put(*writer.tables[:2])
        os.utime(sender.waiting()[0], (0, 0))
        wait_until(lambda: "the outbox does not drain" in caplog.text)
        stuck = sender.status()
        assert (stuck.files, stuck.size) == (2, sum(file.stat().st_size for file in sender.waiting()))
        assert stuck.problem and stuck.age > 86_400
        let_through.set()
        wait_until(lambda: not sender.status().problem)


@pytest.mark.parametrize(
    ("changes", "lost"), [(False, "members"), (False, "samples"), (True, "members"), (True, "samples"), (False, "feed")]
)
def test_a_deleted_topic_is_refilled_for_old_and_new_followers(broker, topic, tmp_path, monkeypatch, changes, lost):
    monkeypatch.setattr(files, "_MOST_SENT_FILES", 3)
    flag = {"feed_topic": f"{topic}.feed"} if lost == "feed" else {"assignments_topic": f"{topic}.members"}
    writer = Writer(broker, topic, tmp_path, samples_on_change=changes, **flag)
    writer.put(*writer.tables[:9]).drain()
    assert len(list((tmp_path / "state" / "sent").iterdir())) <= 3
    with writer.follower() as live:
        assert learnt_estimates(live.ticks(wait=False)) == EXPECTED[:9]
        delete(broker, f"{topic}.{lost}")
        writer.drain()
        with writer.follower() as late:
            assert learnt_estimates([late.latest()]) == EXPECTED[8:9]
        writer.put(*writer.tables[9:]).drain()
        assert learnt_estimates(live.ticks(wait=False)) == EXPECTED[9:]
    with writer.follower() as later:
        assert learnt_estimates(later.ticks(wait=False)) == EXPECTED[0 if lost == "feed" else 8 :]


def test_a_feed_whose_key_frame_retention_took_is_refilled(broker, topic, tmp_path):
    writer = Writer(broker, topic, tmp_path, feed_topic=f"{topic}.feed")
    writer.put(*writer.tables).drain()
    with admin(broker.address) as cluster:
        cluster.delete_records({TopicPartition(f"{topic}.feed", 0): 1, TopicPartition(f"{topic}.samples", 0): 1})
    samples = writer.messages()
    writer.drain()
    with writer.follower() as follower:
        assert learnt_estimates([follower.latest()]) == EXPECTED[-1:]
    assert writer.messages() == samples


def test_a_second_folder_is_refused_until_it_takes_over(broker, topic, tmp_path):
    members = {"assignments_topic": f"{topic}.members"}
    first = Writer(broker, topic, tmp_path / "first", **members)
    second = Writer(broker, topic, tmp_path / "second", tolerance=9, **members)
    with first.put(*first.tables[:6]).running() as sender:
        wait_until(lambda: not sender.waiting())
        with pytest.raises(SpacefluidError, match=f"{tmp_path / 'first'} .*--tolerance 5.*--take-over"):
            second.keeper()
        second.put(*outboxes(second.settings, random_ticks(2, seed=3))).drain(take_over=True)
        wait_until(lambda: first.failures)
    assert f"taken over by the folder {writers.socket.gethostname()}:{tmp_path / 'second'}" in str(first.failures[0])
    second.drain()
    with pytest.raises(SpacefluidError, match="second"):
        first.keeper()
    first.put(*first.tables[6:]).drain(take_over=True)
    with first.follower() as follower:
        assert learnt_estimates(follower.ticks(wait=False)) == EXPECTED


def test_a_folder_keeps_its_topics_when_moved_but_two_copies_cannot_run(broker, topic, tmp_path):
    members = {"assignments_topic": f"{topic}.members"}
    first = Writer(broker, topic, tmp_path / "first", **members)
    with first.put(first.tables[0]).running() as sender:
        wait_until(lambda: not sender.waiting())
        shutil.copytree(tmp_path / "first", tmp_path / "copy", ignore=shutil.ignore_patterns("*.partial"))
        Writer(broker, topic, tmp_path / "copy", **members).drain()
        wait_until(lambda: first.failures)
    assert "copy" in str(first.failures[0])


def test_a_twin_may_share_only_a_plain_topic(broker, topic, tmp_path, caplog):
    members = {"assignments_topic": f"{topic}.members"}
    Writer(broker, topic, tmp_path / "first", **members).drain()
    Writer(broker, topic, tmp_path / "twin").drain()
    assert "samples will come twice" in caplog.text
    with pytest.raises(SpacefluidError, match=f"{topic}.members is written by .*first"):
        Writer(broker, topic, tmp_path / "other", **members).keeper()


def test_a_claim_ends_with_its_topic_and_binds_no_fresh_start_in_its_place(broker, topic, tmp_path):
    Writer(broker, topic, tmp_path / "first").drain()
    shutil.rmtree(tmp_path / "first")
    again = Writer(broker, topic, tmp_path / "first", tolerance=6)
    again.put(again.tables[0]).drain()
    shutil.rmtree(tmp_path / "first")
    with pytest.raises(SpacefluidError, match="--tolerance 6"):
        Writer(broker, topic, tmp_path / "first", tolerance=7).keeper()
    delete(broker, f"{topic}.samples")
    Writer(broker, topic, tmp_path / "second", tolerance=7).drain()


def test_a_folder_that_left_no_name_keeps_its_topics(broker, topic, tmp_path):
    old, new = Writer(broker, topic, tmp_path / "old"), Writer(broker, topic, tmp_path / "new", tolerance=9)
    old.client.ensure_topic(f"{topic}.samples", 1)
    send(old.client, f"{topic}.samples", [b"key"], [b"not ours"])
    new.keeper().close()
    deliver(old.client, old.tables[:1])
    (tmp_path / "old" / "progress.json").write_text(Progress(ticks=1).model_dump_json())
    with pytest.raises(SpacefluidError, match="left no name"):
        new.keeper()
    old.drain()
    with pytest.raises(SpacefluidError, match=str(tmp_path / "old")):
        new.keeper()


def test_without_the_right_to_the_topic_of_writers_it_still_runs_and_refuses(broker, topic, tmp_path, monkeypatch):
    def forbidden():
        raise NotAuthorised("Kafka refused.")

    begin = writers.Claims.__init__

    def begin_without_rights(claims, client):
        begin(claims, client)
        claims._consumer.partitions = forbidden

    monkeypatch.setattr(writers.Claims, "__init__", begin_without_rights)
    first = Writer(broker, topic, tmp_path / "first")
    for table in first.tables[:2]:
        first.put(table).drain()
    with pytest.raises(SpacefluidError, match="--take-over"):
        Writer(broker, topic, tmp_path / "second", tolerance=9).keeper()


def test_waiting_messages_for_a_topic_that_is_gone_hold_up_no_others(broker, topic, tmp_path, caplog):
    before, after = Writer(broker, topic, tmp_path, samples_topic=f"{topic}.gone"), Writer(broker, topic, tmp_path)
    after.put(before.tables[0], after.tables[1]).drain()
    assert len(after.messages()) == len(after.tables[1])
    assert f"Dropping messages for {topic}.gone" in caplog.text
    with closing(after.client.consumer(f"{topic}.gone")) as consumer:
        assert consumer.partitions() == []
