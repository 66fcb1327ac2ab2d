"""The examples of docs/extending.md, entered in their tables as the page says."""

import re
from pathlib import Path

import pyarrow.csv
from support import reference
from support.arrays import as_dict, link_ids, run_tick, scattered
from support.inputs import NOON, read, readings_of, rejects_of

from spacefluid.connectors.formats import registry
from spacefluid.connectors.store import commits
from spacefluid.connectors.store.folder import Folder
from spacefluid.sampler import sample
from spacefluid.sampler.strategies.election import STRATEGIES, Election
from spacefluid.schemas.sampling import ElectionSettings

PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text()


def example(name):
    [code] = [code for code in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL) if f"class {name}" in code]
    exec(code, names := {})
    return names[name]


def test_the_format_gives_readings_and_rejects(tmp_path, monkeypatch):
    *others, last = registry.FORMATS
    monkeypatch.setattr(registry, "FORMATS", [*others, example("PairsTable"), last])
    (tmp_path / "log").write_text(f"device_id=a time={NOON} value=1.5\nvalue=off time={NOON} device_id=b\n")
    batches = read(tmp_path / "log")
    assert (readings_of(*batches), rejects_of(*batches)) == ([["a", NOON, 1.5]], [[2, "bad_value"]])


def test_the_strategy_keeps_the_promise(monkeypatch):
    monkeypatch.setitem(STRATEGIES, "election", example("Stars"))
    topology, ticks = scattered(100, 3)
    election = Election(topology, ElectionSettings(tolerance=7, hold=False))
    for hour, values in enumerate(as_dict(topology, tick) for tick in ticks):
        assignments, samples = run_tick(election, hour, values)
        reference.assert_promise(link_ids(topology), values, assignments, samples, 7)
        assert len(samples) < len(assignments)


def test_the_destination_publishes_a_commit_once_and_only_when_it_is_durable(tmp_path, monkeypatch):
    monkeypatch.setattr(commits, "DESTINATIONS", (*commits.DESTINATIONS, example("SamplesAsCsv")))
    devices = {"device_id": ["a", "b"], "x": [0, 1], "y": [0, 0]}
    readings = {"device_id": ["a", "b"], "time": [NOON] * 2, "value": [1, 40]}
    folder = Folder(tmp_path)
    folder.state.mkdir(exist_ok=True)
    store = commits.Commits(folder, 0)
    store.add({"samples": sample(readings, devices, tick="1h", tolerance=5).samples})
    number = store.stage(None)
    assert not (tmp_path / "csv").exists()
    store.publish(number)
    commits.Commits(folder, number)
    [file] = (tmp_path / "csv").iterdir()
    assert pyarrow.csv.read_csv(file)["value"].to_pylist() == [1, 40]
    assert list(tmp_path.glob("samples/*/*.parquet"))
