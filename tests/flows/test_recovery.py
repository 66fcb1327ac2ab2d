"""Two faults in bytewax's recovery, and crashes at the points where they would do harm."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support.service import crash, history, ids, progress, waves, write_devices, write_readings

from spacefluid.flows.runtime.recovery import prepare_store

# Gathers the numbers that it is fed under their key, and prints the key's state when it meets one.
GATHERING = """
import os, signal, sys
from pathlib import Path
import bytewax.operators as op
from bytewax.dataflow import Dataflow
from bytewax.inputs import DynamicSource, StatelessSourcePartition
from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition
from bytewax.recovery import RecoveryConfig
from bytewax.testing import run_main

store, key, die = Path(sys.argv[1]), sys.argv[2], sys.argv[3] == "die"

class Once(DynamicSource, StatelessSourcePartition):
    items = [(key, 1)]
    def build(self, *_): return self
    def next_batch(self):
        if not self.items: raise StopIteration
        return [self.items.pop()]

class Sink(FixedPartitionedSink, StatefulSinkPartition):
    def list_parts(self): return ["only"]
    def build_part(self, *_): return self
    def write_batch(self, values): print(values[-1], flush=True)
    def snapshot(self):
        if die: os.kill(os.getpid(), signal.SIGKILL)

flow = Dataflow("gathering")
gathered = op.stateful_map("gather", op.input("in", flow, Once()), lambda seen, n: ([*(seen or []), n],) * 2)
op.output("out", gathered, Sink())
run_main(flow, recovery_config=RecoveryConfig(store))
"""


def test_state_of_an_unfinished_epoch_is_never_adopted(tmp_path):
    def gather(store, key, fate="live"):
        return subprocess.run([sys.executable, "-c", GATHERING, store, key, fate], capture_output=True, text=True)

    cured, untreated = tmp_path / "cured", tmp_path / "untreated"
    prepare_store(cured)
    assert gather(cured, "a", "die").returncode == -signal.SIGKILL
    shutil.copytree(cured, untreated)
    prepare_store(cured)
    for store in cured, untreated:
        gather(store, "b")
    assert gather(cured, "a").stdout == "[1]\n"
    # Should this fail, bytewax has mended the fault or this test no longer provokes it.
    assert gather(untreated, "a").stdout == "[1, 1]\n"


def test_no_step_sets_a_timer():
    for file in (Path(__file__).parents[2] / "flows").rglob("*.py"):
        assert not [word for word in ("notify_at", "windowing", "op.collect") if word in file.read_text()], file


@pytest.fixture(scope="module")
def replay(tmp_path_factory, spacefluid):
    folder = tmp_path_factory.mktemp("replay")
    devices = write_devices(folder / "devices.csv", ids(12))
    readings = write_readings(folder / "readings.csv", waves([*ids(12), "d999"], range(1600), silence=0.1))
    arguments = [
        "replay",
        readings,
        "--devices",
        devices,
        "--tick",
        "1m",
        "--tolerance",
        5,
        "--snapshot-interval",
        "1ms",
    ]
    spacefluid(*arguments, "--out", folder / "calm")
    return arguments, history(folder / "calm"), progress(folder / "calm")


STORE = "spacefluid.connectors.store"


@pytest.mark.parametrize(
    ("function", "call"),
    [
        ("spacefluid.connectors.spool:SpoolWriter.seal", 1),
        (f"{STORE}.tables:write_rows", 4),
        # A commit that is durable but unpublished: a timer that fired on resume would have it deleted.
        (f"{STORE}.commits:Commits._publish", 2),
        ("pathlib:Path.rename", 7),
        ("spacefluid.flows.runtime.operators:Sink.publish_last", 1),
    ],
)
def test_a_replay_that_crashed_is_simply_run_again(replay, tmp_path, spacefluid, function, call):
    arguments, rows, counts = replay
    crash(function, call, *arguments, "--out", tmp_path)
    published = history(tmp_path)
    spacefluid(*arguments, "--out", tmp_path)
    assert history(tmp_path) == rows
    assert progress(tmp_path) == counts
    for table, early in published.items():
        assert {tuple(row.values()) for row in early} <= {tuple(row.values()) for row in rows[table]}
