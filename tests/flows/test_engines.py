"""Both real dataflows against the plain-Python election, on random fleets with ties and islands."""

import tempfile
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from support.reference import METRICS, elect, fleets, rules
from support.service import history, ids, waves, write_devices, write_readings

from spacefluid.flows.replay import replay
from spacefluid.flows.runtime.interruption import Interruption
from spacefluid.schemas.settings import ReplaySettings

ENGINES = {"settled": {}, "rounds": {"engine": "rounds"}, "keyed": {"engine": "rounds", "key_by_device": True}}


@pytest.mark.parametrize("metric", METRICS)
def test_both_engines_write_the_plain_election(metric):
    @settings(max_examples=12)
    @given(fleets().filter(lambda fleet: any(fleet.ticks)), rules(metrics=[metric]))
    def check(fleet, rule):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            pyarrow.csv.write_csv(fleet.device_table(), folder / "devices.csv")
            pyarrow.csv.write_csv(fleet.link_table(), folder / "links.csv")
            pyarrow.parquet.write_table(fleet.reading_table(), folder / "readings.parquet")
            written = []
            for name, engine in ENGINES.items():
                files = {"devices": folder / "devices.csv", "links": folder / "links.csv", "out": folder / name}
                workers = 1 + len(fleet.devices) % 2
                flow = ReplaySettings(tick="1h", retain=0, workers=workers, **engine, **files, **rule)
                replay([folder / "readings.parquet"], flow, Interruption())
                written.append(history(folder / name, ["assignments", "samples"]))
        assert written[0] == written[1] == written[2]
        expected = [
            (device, *outcome) for tick in fleet.ticks for device, outcome in sorted(elect(fleet, tick, rule).items())
        ]
        assert [
            (row["device_id"], row["leader_id"], row["path_error"]) for row in written[0]["assignments"]
        ] == expected

    check()


@pytest.mark.parametrize("engine", ["rounds", "keyed"])
def test_rounds_never_call_the_settled_engine_and_count_their_work(tmp_path, monkeypatch, engine):
    monkeypatch.setattr("spacefluid.sampler.strategies.election.Election.__init__", None)
    (tmp_path / "links.csv").write_text("a,b\nd000,d001\nd001,d002\n")
    readings = write_readings(tmp_path / "readings.csv", [each | {"value": 1} for each in waves(ids(3), [0])])
    devices = write_devices(tmp_path / "devices.csv", ids(3))
    flow = ReplaySettings(
        devices=devices,
        links=tmp_path / "links.csv",
        tick="1m",
        tolerance=1,
        strength="value",
        out=tmp_path / "out",
        **ENGINES[engine],
    )
    replay([readings], flow, Interruption())
    [tick] = history(flow.out, ["ticks"])["ticks"]
    # Three values, three candidacies, then d001 follows d000 while d002 follows d001, and last d002 follows d000.
    assert (tick["rounds"], tick["messages"], tick["regions"]) == (4, 9, 1)


@pytest.mark.parametrize("devices", [1, 40])
def test_rounds_on_three_processes_with_or_without_a_device_on_each(tmp_path, spacefluid, devices):
    readings = write_readings(tmp_path / "readings.csv", waves(ids(devices), range(40)))
    given = ["--devices", write_devices(tmp_path / "devices.csv", ids(devices)), "--tick", "1m", "--tolerance", 5]
    spacefluid("replay", readings, *given, "--no-hold", "--out", tmp_path / "settled")
    keyed = "--engine", "rounds", "--key-by-device"
    spacefluid("replay", readings, *given, *keyed, "--processes", 3, "--out", tmp_path / "rounds")
    settled, rounds = (history(tmp_path / name, ["assignments", "samples"]) for name in ("settled", "rounds"))
    assert len(rounds["assignments"]) == 40 * devices
    assert rounds == settled
