"""The first recording of format 1: a stopped stream of each engine, and a crashed replay. It is never rewritten."""

import json
import shutil
from pathlib import Path

import pytest
from formats.folders import assert_same_history, columns_of
from support.service import Service, Topic, ids, waves

HERE = Path(__file__).parent
READINGS = waves(ids(12), range(8), silence=0.1)
EARLIER, LATER = READINGS[:60], READINGS[60:]
STREAMS = {"settled": ["--samples-on-change"], "rounds": ["--engine", "rounds"]}


def stream(topic, folder, name):
    return Service(
        topic, folder / "devices.csv", folder / name, *STREAMS[name], "--assignments-topic", f"{topic.name}.moves"
    )


def replay(folder, out):
    return [
        "replay",
        folder / "readings.csv",
        "--devices",
        folder / "devices.csv",
        "--tick",
        "1m",
        "--tolerance",
        5,
        "--out",
        folder / out,
    ]


@pytest.fixture
def stored(tmp_path):
    shutil.unpack_archive(HERE / "format-1.zip", tmp_path)
    return tmp_path


@pytest.fixture
def columns(stored):
    return columns_of(stored / "settled")


@pytest.mark.parametrize("name", STREAMS)
def test_a_stopped_stream_resumes(stored, columns, broker, topic, spacefluid, name):
    spacefluid("check", stored / name)
    manifest = json.loads((stored / name / "spacefluid.json").read_text())
    manifest["source"]["topic"] = topic
    (stored / name / "spacefluid.json").write_text(json.dumps(manifest))
    feed = Topic(broker.address, topic).create()
    # What was read before must come from the stored state, so here it is only stood in for.
    feed.send([reading | {"value": -1} for reading in EARLIER] + LATER)
    stream(feed, stored, name).drain()
    spacefluid(*replay(stored, "expected"), "--engine", name)
    assert_same_history(stored / name, stored / "expected", columns)


def test_a_crashed_replay_resumes(stored, columns, spacefluid):
    spacefluid(*replay(stored, "replay"))
    spacefluid(*replay(stored, "expected"))
    assert_same_history(stored / "replay", stored / "expected", columns)
