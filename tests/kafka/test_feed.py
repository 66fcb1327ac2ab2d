"""The feed's frames, read by the product's follower and by a reader that knows only the documented format."""

import gzip
import json
import pickle

import jsonschema
import pyarrow as pa
import pytest
from support.feed_reader import estimates
from support.feeds import (
    deliver,
    estimates_in,
    feed_settings,
    joined,
    learnt_estimates,
    outboxes,
    random_ticks,
    true_estimates,
)
from support.service import Topic, crash, ids, rows, waves, write_devices
from support.topics import connect, read_topic, send

from spacefluid.connectors import Follower
from spacefluid.connectors.follow import feed as following
from spacefluid.connectors.kafka.output_topics import OutputEncoder
from spacefluid.connectors.kafka.outputs import feed
from spacefluid.schemas import InputError
from spacefluid.schemas.messages import json_schemas

FEED = feed_settings(feed=True)


@pytest.fixture
def small_frames(monkeypatch):
    monkeypatch.setattr(feed, "PART_BYTES", 100)
    monkeypatch.setattr(feed, "_DELTAS_PER_KEY_FRAME", 2)


def messages_of(tables):
    return [(row["key"], row["value"]) for row in pa.concat_tables(tables).to_pylist() if row["topic"].endswith("feed")]


def starts_key_frame(key):
    return b":key:" in key and b":1/" in key


@pytest.mark.parametrize("offsets", [False, True])
def test_a_reader_that_joins_at_any_message_gets_every_tick_from_the_next_key_frame(small_frames, offsets):
    ticks = random_ticks(30, offsets=offsets)
    messages, expected = messages_of(outboxes(FEED, ticks)), true_estimates(ticks)
    assert max(len(value) for _, value in messages) == 100
    firsts = [place for place, (key, _) in enumerate(messages) if b":1/" in key]
    key_frames = [tick for tick, place in enumerate(firsts) if starts_key_frame(messages[place][0])]
    assert 3 < len(key_frames) < 15
    for place in range(len(messages)):
        first = next((tick for tick in key_frames if firsts[tick] >= place), len(ticks))
        assert list(estimates(messages[place:])) == expected[first:]


def test_repeats_from_any_message_change_nothing(small_frames):
    ticks = random_ticks(12, offsets=True)
    messages, expected = messages_of(outboxes(FEED, ticks)), true_estimates(ticks)
    for died in range(0, len(messages), 3):
        for again in range(died + 1):
            assert list(estimates(messages[:died] + messages[again:])) == expected


def test_frames_depend_neither_on_batches_nor_on_restarts(small_frames):
    ticks, state, parts = random_ticks(20, offsets=True), None, []
    for batch in (ticks[:1], ticks[1:7], ticks[7:8], ticks[8:]):
        encoder = OutputEncoder(FEED, state)
        parts.append(encoder.messages(*joined(batch)))
        state = pickle.loads(pickle.dumps(encoder.state()))
    assert messages_of(parts) == messages_of(outboxes(FEED, ticks))
    renamed = OutputEncoder(feed_settings("other", feed=True), state).messages(*ticks[0])
    assert starts_key_frame(messages_of([renamed])[0][0])


def test_a_delta_holds_only_what_changed_and_fits_the_schema():
    ((assignments, samples),), encoder = random_ticks(1), OutputEncoder(FEED, None)
    sent = messages_of([encoder.messages(assignments, samples), encoder.messages(assignments[1:], samples)])
    key_frame, delta = (json.loads(gzip.decompress(value)) for _, value in sent)
    for frame in (key_frame, delta):
        jsonschema.validate(frame, json_schemas()["frame"])
    assert delta["devices"] == {"device_step": [0], "region": [-1]}
    assert delta["new_devices"] == delta["new_regions"] == delta["samples"]["value"] == []


def test_the_follower_passes_over_damage_and_goes_on_at_a_key_frame(broker, topic, small_frames, monkeypatch, caplog):
    monkeypatch.setattr(following, "_FIRST_LOOK_BACK", 1)
    settings, client, ticks = feed_settings(topic, feed=True), connect(broker.address), random_ticks(20)
    for name in settings.outputs:
        client.ensure_topic(name, 1)
    tables, expected = outboxes(settings, ticks), true_estimates(ticks)
    second = next(tick for tick in range(1, 20) if starts_key_frame(messages_of([tables[tick]])[0][0]))
    assert second > 2
    deliver(client, [tables[0], *tables[2:]])
    unnumbered = json.loads(gzip.decompress(b"".join(value for _, value in messages_of(tables[:1]))))
    unnumbered |= {"new_devices": [], "tick": "2030-01-01T00:00:00Z"}
    strays = {None: b"text", b"1:key:00000000:1/1": b"no gzip", b"1:delta:00000001:1/1": gzip.compress(b"{}")}
    send(client, settings.feed_topic, list(strays), list(strays.values()))
    with Follower.from_topics(broker.address, feed_topic=settings.feed_topic) as late:
        assert learnt_estimates([late.latest()]) == expected[-1:]
    send(client, settings.feed_topic, [b"1:key:00000002:1/1"], [gzip.compress(json.dumps(unnumbered).encode())])
    with Follower.from_topics(broker.address, feed_topic=settings.feed_topic) as follower:
        assert learnt_estimates(follower.ticks(wait=False)) == expected[:1] + expected[second:]
        assert "lacks a frame" in caplog.text
        send(client, settings.feed_topic, [b"2:key:00000000:1/1"], [b""])
        with pytest.raises(InputError, match="upgrade"):
            follower.latest()


@pytest.mark.parametrize("flags", [[], ["--offsets"]])
def test_across_kills_consumers_get_the_estimates_of_the_tables(broker, topic, tmp_path, spacefluid, flags):
    readings, out, client = Topic(broker.address, topic).create(), tmp_path / "out", connect(broker.address)
    readings.send(waves(ids(36), range(100), silence=0.2))
    topics = ["--brokers", broker.address, "--topic", topic, "--assignments-topic", f"{topic}.members"]
    run = ["run", *topics, "--feed-topic", f"{topic}.feed", "--out", out, "--tick", "1m", "--retain", 0, *flags]
    run += ["--devices", write_devices(tmp_path / "devices.csv", ids(36)), "--signal", "pm25", "--unit", "ppm"]
    # After Kafka has taken a commit, and before the folder knows that.
    crash("spacefluid.connectors.kafka.outputs.files:OutboxFiles.retire", 1, *run, "--tolerance", 5, "--drain")
    readings.send(waves(ids(36), range(100, 160), silence=0.2))
    spacefluid(*run, "--tolerance", 2, "--change-tolerance", "--drain")

    assignments, tolerances = rows(out, "assignments"), [row["tolerance"] for row in rows(out, "ticks")]
    expected = estimates_in(assignments, rows(out, "samples"))
    assert (len(expected), tolerances[0], tolerances[-1]) == (160, 5, 2)
    messages = [(key, value) for *_, key, value in read_topic(client, f"{topic}.feed")]
    assert len(set(messages)) == 160 < len(messages)
    joined_late = list(estimates(messages[-100:]))
    assert 30 < len(joined_late) <= 100
    assert joined_late == expected[-len(joined_late) :]
    for followed in {"feed_topic": f"{topic}.feed"}, {"assignments_topic": f"{topic}.members"}:
        with Follower.from_topics(broker.address, topic, **followed) as follower:
            seen = {tick.tick: tick for tick in follower.ticks(wait=False)}
        assert learnt_estimates(seen.values()) == expected
        assert [tick.tolerance for tick in seen.values()] == tolerances
        for row in assignments:
            assert abs(seen[row["tick"]].value(row["device_id"]) - row["value"]) < seen[row["tick"]].tolerance
    asked = ["--brokers", broker.address, "--feed-topic", f"{topic}.feed", "--from", "latest", "--drain"]
    shown = json.loads(spacefluid("follow", *asked).stdout)
    assert {(sample["signal"], sample["unit"]) for sample in shown["samples"]} == {("pm25", "ppm")}
    values = {sample["region_id"]: sample["value"] for sample in shown["samples"]}
    offsets = shown.get("offsets", {})
    assert {id: values[region] + offsets.get(id, 0) for id, region in shown["assignments"].items()} == expected[-1][1]
