"""Folders that released formats wrote must open, and go on, in every later release.

Each archive holds a stopped stream of each engine and a crashed replay. Never rewrite one. To add a new format's:

    PYTHONPATH=tests python tests/formats/test_formats.py BROKER
"""

import json
import shutil
import sys
import tempfile
import uuid
from pathlib import Path

import pytest
from support.service import Service, Topic, crash, history, ids, waves, write_devices, write_readings

from spacefluid.connectors.store.folder import FORMAT_VERSION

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


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request, tmp_path):
    shutil.unpack_archive(HERE / f"format-{request.param}.zip", tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", STREAMS)
def test_a_stopped_stream_resumes(stored, broker, topic, spacefluid, name):
    spacefluid("check", stored / name)
    manifest = json.loads((stored / name / "spacefluid.json").read_text())
    manifest["source"]["topic"] = topic
    (stored / name / "spacefluid.json").write_text(json.dumps(manifest))
    feed = Topic(broker.address, topic).create()
    # What was read before must come from the stored state, so here it is only stood in for.
    feed.send([reading | {"value": -1} for reading in EARLIER] + LATER)
    stream(feed, stored, name).drain()
    spacefluid(*replay(stored, "expected"), "--engine", name)
    assert history(stored / name) == history(stored / "expected")


def test_a_crashed_replay_resumes(stored, spacefluid):
    spacefluid(*replay(stored, "replay"))
    spacefluid(*replay(stored, "expected"))
    assert history(stored / "replay") == history(stored / "expected")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_devices(folder / "devices.csv", ids(12))
        write_readings(folder / "readings.csv", READINGS)
        for name in STREAMS:
            feed = Topic(sys.argv[1], f"format-{uuid.uuid4().hex[:8]}").create()
            feed.send(EARLIER)
            stream(feed, folder, name).drain("--keep-open")
        crash("spacefluid.flows.steps.sink:TableSink.publish_last", 1, *replay(folder, "replay"))
        for log in folder.glob("*.log"):
            log.unlink()
        shutil.make_archive(str(HERE / f"format-{FORMAT_VERSION}"), "zip", folder)
