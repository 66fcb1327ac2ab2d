import json
import math
import pickle
import pickletools
import sqlite3
import zipfile
import zlib
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import jsonschema
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.feeds import NAMES, feed_settings, joined, outboxes, random_ticks, truth
from support.service import ids

from spacefluid.connectors.kafka.json_columns import json_objects
from spacefluid.connectors.kafka.output_topics import OutputEncoder, SampleLabels
from spacefluid.connectors.kafka.outputs.rows import ipc_bytes
from spacefluid.flows.migration import loaded
from spacefluid.schemas import InputError
from spacefluid.schemas.messages import json_schemas
from spacefluid.schemas.tables import ASSIGNMENTS, SAMPLES, TIME
from spacefluid.schemas.times import iso, micros

BOTH = feed_settings(changes=True, members=True)
TIMES = st.integers(micros(datetime(1, 1, 1, tzinfo=UTC)), micros(datetime(9999, 12, 31, tzinfo=UTC)))


@given(st.lists(st.tuples(st.text(), st.floats(), st.integers(-(2**63), 2**63 - 1), TIMES | st.just(10**15))))
def test_json_reads_back_exactly(rows):
    kinds = {"text": pa.string(), "float": pa.float64(), "int": pa.int64(), "time": TIME}
    columns = {name: pa.array([row[at] for row in rows], kind) for at, (name, kind) in enumerate(kinds.items())}
    for written, (text, number, count, time) in zip(json_objects(pa.table(columns)).to_pylist(), rows, strict=True):
        # repr tells 1.0 from 1, and -0.0 from 0.0.
        expected = {"text": text, "float": number if math.isfinite(number) else None, "int": count, "time": iso(time)}
        assert repr(json.loads(written)) == repr(expected)


def test_the_plain_topic_holds_each_row_with_its_ticks_count():
    ticks = random_ticks(5)
    sent = OutputEncoder(feed_settings(), None).messages(*joined(ticks)).to_pylist()
    expected = [
        row | {"tick": iso(micros(row["tick"])), "sampled_at": iso(micros(row["sampled_at"])), "regions": len(samples)}
        for _, samples in ticks
        for row in samples.to_pylist()
    ]
    assert [json.loads(message["value"]) for message in sent] == expected
    assert [(m["topic"], m["key"].decode()) for m in sent] == [("readings.samples", r["region_id"]) for r in expected]


def test_change_topics_carry_exactly_the_changes():
    ticks = random_ticks(40)
    before, standing = ({}, {}), {"readings.samples": {}, "readings.members": {}}
    for outbox, (tick, *now) in zip(outboxes(BOTH, ticks), truth(ticks), strict=True):
        *messages, marker = (row for row in outbox.to_pylist() if row["key"] is not None)
        for topic, field, old, new in zip(standing, ("value", "region_id"), before, now, strict=True):
            sent = [(m["key"].decode(), m["value"]) for m in messages if m["topic"] == topic]
            changes = [(key, new.get(key)) for key in sorted(old | new) if old.get(key) != new.get(key)]
            assert sorted((key, value and json.loads(value)[field]) for key, value in sent) == changes
            standing[topic] |= dict(sent)
        assert (marker["topic"], marker["key"]) == ("readings.samples", b"")
        assert json.loads(marker["value"]) == {
            "format_version": 1,
            "tick": iso(micros(tick)),
            "regions": len(now[0]),
            "devices": len(now[1]),
            "offsets": {topic: {} for topic in standing},
            "checksums": {
                topic: sum(zlib.crc32(value) for value in values.values() if value) % 2**32
                for topic, values in standing.items()
            },
            "tolerance": None,
        }
        before = now


@pytest.mark.parametrize("changes", [False, True])
@pytest.mark.parametrize("members", [False, True])
def test_the_bytes_depend_neither_on_batches_nor_on_restarts(changes, members):
    settings, ticks = feed_settings(changes=changes, members=members), random_ticks(12)
    state, parts = None, []
    for batch in (ticks[:1], ticks[1:7], [(ASSIGNMENTS.empty_table(), SAMPLES.empty_table())], ticks[7:]):
        feed = OutputEncoder(settings, state)
        parts.append(feed.messages(*joined(batch)))
        state = pickle.loads(pickle.dumps(feed.state()))
    assert pa.concat_tables(parts).equals(pa.concat_tables(outboxes(settings, ticks)))


@pytest.mark.parametrize("axes", [("lat", "lon"), ("x", "y"), ()])
@pytest.mark.parametrize("changes", [False, True])
def test_a_sample_says_where_and_what_it_is(axes, changes):
    places = {axis: [float(10 * at + number) for number in range(len(NAMES))] for at, axis in enumerate(axes)}
    devices, ((assignments, samples),) = pa.table({"device_id": NAMES} | places), random_ticks(1)
    labelled = SampleLabels(devices, {"value_field": "pm25", "unit": 'µg/"m³'}).added_to(samples)
    sent = OutputEncoder(feed_settings(changes=changes), None).messages(assignments, labelled)
    messages = [json.loads(row["value"]) for row in sent.to_pylist() if row["key"]]
    assert len(messages) == len(samples)
    for message in messages:
        added = {name: message[name] for name in message.keys() - {*SAMPLES.names, "regions"}}
        position = {axis: places[axis][NAMES.index(message["leader_id"])] for axis in axes}
        assert added == position | {"signal": "pm25", "unit": 'µg/"m³'}


def test_a_standing_sample_is_sent_again_when_its_place_or_name_changes():
    ((assignments, samples),), encoder = random_ticks(1), OutputEncoder(feed_settings(changes=True), None)

    def sent(first_x=None, **settings):
        xs = [first_x if name == samples["leader_id"][0].as_py() else math.nan for name in NAMES]
        devices = pa.table({"device_id": NAMES, "x": pa.array(xs, pa.float64()), "y": [0.0] * len(xs)})
        outbox = encoder.messages(assignments, SampleLabels(devices, settings).added_to(samples))
        return [json.loads(row["value"])["signal"] for row in outbox.to_pylist() if row["key"]]

    assert sent() == ["value"] * len(samples)
    assert sent() == []
    assert sent(1.0) == ["value"]
    assert sent(1.0, signal="ozone", value_field="o3") == ["ozone"] * len(samples)


def test_markers_turn_older_readers_away_from_offsets():
    for offsets, version in (False, 1), (True, 2):
        (outbox,) = outboxes(BOTH, random_ticks(1, offsets=offsets))
        assert json.loads(outbox["value"][-1].as_py())["format_version"] == version
        assert ("device_offset" in json.loads(outbox["value"][-2].as_py())) == offsets


def test_after_an_upgrade_one_tick_is_sent_whole_so_that_it_can_be_refilled():
    encoder, ticks = OutputEncoder(feed_settings(members=True), None), random_ticks(5)
    encoder.messages(*joined(ticks[:4]))
    standing = pa.ipc.open_stream(encoder.state()["topics"]["readings.members"]).read_all()
    state = {"format_version": 2, "topics": {"readings.members": ipc_bytes(standing.replace_schema_metadata())}}
    sent = OutputEncoder(feed_settings(members=True), state).messages(*ticks[4]).to_pylist()
    keys = [row["key"] for row in sent if row["topic"] == "readings.members"]
    assert keys == [*(name.encode() for name in ticks[4][0]["device_id"].to_pylist()), b""]


def names_no_class(pickled):
    return not any("GLOBAL" in code.name for code, _, _ in pickletools.genops(pickled))


def test_state_holds_only_builtins():
    encoder = OutputEncoder(feed_settings(changes=True, members=True, feed=True), None)
    encoder.messages(*joined(random_ticks(3)))
    assert names_no_class(pickle.dumps(encoder.state()))


def test_a_snapshot_of_format_1_loads_without_pyarrows_private_functions(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).parents[1] / "formats" / "format-1.zip") as archive:
        file = archive.extract("settled/state/recovery/part-0.sqlite3", tmp_path)
    with closing(sqlite3.connect(file)) as store:
        [(stored,)] = store.execute("SELECT ser_change FROM snaps WHERE step_id = 'spacefluid.tell'")
    monkeypatch.delattr(pa.lib, "_restore_array", raising=False)
    monkeypatch.delattr(pa.lib, "_reconstruct_table", raising=False)
    upgraded = pickle.dumps(loaded(stored))
    assert names_no_class(upgraded)
    state = pickle.loads(upgraded)
    assert loaded(upgraded) == state
    _, members = (pa.ipc.open_stream(table).read_all() for table in state["feed"]["topics"].values())
    assert members.column_names == ["device_id", "region_id", "crc"]
    assert len(members) > 8
    leaders = {region.partition("@")[0] for region in members["region_id"].to_pylist()}
    assert leaders < set(members["device_id"].to_pylist()) <= set(ids(12))


def test_state_from_a_newer_release_is_refused():
    with pytest.raises(InputError, match="upgrade"):
        OutputEncoder(BOTH, {"format_version": 99})


def test_the_published_schemas_are_current_and_describe_what_is_sent(spacefluid):
    schemas, folder = json_schemas(), Path(__file__).parents[2] / "docs" / "schemas"
    assert {file.stem: json.loads(file.read_text()) for file in folder.glob("*.json")} == schemas, "run make schemas"
    assert json.loads(spacefluid("schema", "marker").stdout) == schemas["marker"]
    for settings, samples in (BOTH, "sample-change"), (feed_settings(), "sample"):
        for row in outboxes(settings, random_ticks(1))[0].to_pylist():
            name = "marker" if row["key"] == b"" else "assignment" if row["topic"].endswith("members") else samples
            if row["value"]:
                jsonschema.validate(json.loads(row["value"]), schemas[name])
                assert json.loads(row["value"]).keys() <= schemas[name]["properties"].keys()
    reading = {"device_id": "V12", "time": "2017-03-01T05:00:00Z", "value": 31.5}
    jsonschema.validate(reading, schemas["reading"])
    jsonschema.validate([reading], schemas["reading"])
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"device_id": "V12"}, schemas["reading"])
