import re
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
from support import reference
from support.arrays import scattered

from spacefluid.sampler import sample
from spacefluid.schemas.tables import REJECTS

DEVICES = {"device_id": ["1", "2", "3"], "x": [0, 1, 2], "y": [0, 0, 0]}
READINGS = {"device_id": ["1", "2", "3"], "time": ["2024-05-01T00:00:00Z"] * 3, "value": [1.0, 2.0, 30.0]}


def run(readings=READINGS, devices=DEVICES, **settings):
    return sample(readings, devices, **{"tick": "1h", "tolerance": 5} | settings)


def test_it_finds_the_regions():
    assignments, samples, rejects = run(hold=False)
    assert assignments["leader_id"].to_pylist() == ["1", "1", "3"]
    assert samples["tick"].to_pylist() == [datetime(2024, 5, 1, tzinfo=UTC)] * 2
    assert rejects == REJECTS.empty_table()


@pytest.mark.parametrize(
    "columns",
    [
        {"device_id": [1, 2, 3]},
        {"device_id": [1.0, " 2", "3"]},
        {"device_id": np.array([1.0, 2.0, 3.0])},
        {"device_id": pa.array(["1", "2", "3"], pa.string_view()).dictionary_encode()},
        {"time": [datetime(2024, 5, 1)] * 3},
        {"time": [date(2024, 5, 1)] * 3},
        {"time": np.array(["2024-05-01T00:00:00.000000999"] * 3, "M8[ns]")},
        {"time": pa.array([1_714_521_600] * 3, pa.timestamp("s", "Asia/Tokyo"))},
        {"time": [1_714_521_600, "2024-05-01T02:00+02:00", datetime(2024, 5, 1)]},
        {"value": [1, 2, 30]},
        {"value": ["1", "2.000", 30]},
        {"value": [Decimal(1), Decimal(2), Decimal(30)]},
    ],
)
def test_columns_may_have_any_fitting_type(columns):
    assert run(READINGS | columns, tick=timedelta(hours=1)) == run()


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_data_frames_give_the_same_rows(library):
    frames = pytest.importorskip(library)
    readings = frames.DataFrame(READINGS)
    if library == "pandas":
        readings = readings.astype({"device_id": "category"}).set_index("time")
    else:
        readings = readings.cast({"device_id": frames.Categorical})
    assert run(readings, frames.DataFrame(DEVICES)) == run()


@pytest.mark.parametrize(
    ("column", "cells", "reason"),
    [
        ("device_id", ["1", "2", "9"], "unknown_device"),
        ("device_id", ["1", "2", None], "malformed"),
        ("time", [*READINGS["time"][:2], "yesterday"], "bad_time"),
        ("time", [datetime(2024, 5, 1)] * 2 + [None], "bad_time"),
        ("time", [datetime(2024, 5, 1)] * 2 + [datetime(1970, 1, 1, 5)], "bad_time"),
        ("time", pa.array([1_714_521_600] * 2 + [2**62], pa.timestamp("s")), "bad_time"),
        ("value", [1, 2, np.nan], "missing"),
        ("value", [1, 2, None], "missing"),
        ("value", [1, 2, np.inf], "bad_value"),
        ("value", [1, 2, "high"], "bad_value"),
        ("value", [1, 2, True], "bad_value"),
        ("value", [1.0, 2.0, True], "bad_value"),
        ("value", [1, 2, [3]], "bad_value"),
    ],
)
def test_a_bad_reading_costs_only_itself_and_is_reported(column, cells, reason):
    with pytest.warns(UserWarning, match=f"1 of 3 readings .*1 {reason}.* row 3"):
        assignments, _, rejects = run(READINGS | {column: cells})
    assert assignments["device_id"].to_pylist() == ["1", "2"]
    assert rejects.select(["reason", "origin"]).to_pylist() == [{"reason": reason, "origin": "row 3"}]


def test_single_precision_means_its_shortest_decimal():
    values = run(READINGS | {"value": np.array([0.1, 0.2, 31.1], np.float32)}).assignments["value"]
    assert values.to_pylist() == [0.1, 0.2, 31.1]


def test_compass_points_are_averaged_round_the_circle():
    readings = {"device_id": ["1", "1"], "time": ["2026-03-01T05:00Z", "2026-03-01T05:10Z"], "value": ["NNW", "NE"]}
    assert run(readings, period=360, aggregate="mean").samples["value"].to_pylist() == [pytest.approx(11.25)]
    with pytest.raises(ValueError, match="a circle has no greatest"):
        run(readings, period=360, aggregate="max")


def test_no_readings_give_empty_tables():
    assert [len(table) for table in run({name: [] for name in READINGS})] == [0, 0, 0]


def test_a_function_may_stand_for_its_name():
    assert run(metric=reference.uphill) == run(metric=reference.CUSTOM_METRIC)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"readings": "readings.csv"}, "readings must be a data frame"),
        ({"readings": READINGS | {"value": [1]}}, "readings cannot be read as a table"),
        ({"readings": {"device": [], "time": [], "value": []}}, "no column 'device_id'; did you mean 'device'"),
        ({"readings": READINGS | {"device_id": ["x", "y", "z"]}}, r"Every reading was rejected \(3 unknown_device\)"),
        ({"devices": DEVICES | {"device_id": ["1", "", "3"]}}, "devices, row 2: there is no id"),
        ({"links": {"a": [1], "b": [7]}}, "names '7'"),
        ({"tolerance": 0}, "tolerance is 0, but it should be greater than 0"),
        ({"tick": 60}, "tick is 60, but a duration is a number with a unit"),
        ({"neighbors": 4}, "did you mean 'neighbours'"),
        ({"hold": True, "fewest": True}, "exclude each other"),
        ({"strength": lambda value, neighbours: value}, "made with def"),
    ],
)
def test_wrong_arguments_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        run(**arguments)


def test_it_gives_the_rows_of_replay(tmp_path, spacefluid):
    topology, values = scattered(80, 12)
    hours = np.repeat([0, 1, 2, 3, 5, 6, 7, 20, 21, 22, 23, 24], 80)
    times = pa.array(1_714_521_600 + hours * 3600 + np.arange(len(hours)) % 3000, pa.timestamp("s", "UTC"))
    readings = pa.table({"device_id": topology.ids.to_pylist() * 12, "time": times, "value": values.ravel()})
    readings = readings.take(np.random.default_rng(0).permutation(len(readings)))
    pyarrow.csv.write_csv(readings, tmp_path / "readings.csv")
    pyarrow.csv.write_csv(topology.devices, tmp_path / "devices.csv")
    files = (tmp_path / "readings.csv", "--devices", tmp_path / "devices.csv", "--out", tmp_path / "out")
    spacefluid("replay", *map(str, files), "--tick", "1h", "--tolerance", "5")
    with pytest.warns(UserWarning, match="missing"):
        result = run(readings, topology.devices)

    def stored(name):
        return pa.concat_tables(
            pyarrow.parquet.ParquetFile(f).read() for f in tmp_path.glob(f"out/{name}/**/*.parquet")
        )

    assert stored("assignments").sort_by([("tick", "ascending"), ("device_id", "ascending")]) == result.assignments
    assert stored("samples").sort_by([("tick", "ascending"), ("leader_id", "ascending")]) == result.samples
    assert stored("rejects")["reason"].to_pylist() == result.rejects["reason"].to_pylist()


@pytest.mark.parametrize("bound", [{"period": 40}, {"relative": "30%"}], ids=str)
def test_the_rounds_engine_stores_its_rows_under_other_bounds(tmp_path, spacefluid, bound):
    topology, ticks = scattered(40, 3)
    times = pa.array(np.repeat(1_700_002_800 + 3600 * np.arange(3), 40), pa.timestamp("s", "UTC"))
    readings = pa.table({"device_id": pa.concat_arrays([topology.ids] * 3), "time": times, "value": ticks.ravel() % 40})
    readings = readings.filter(~np.isnan(ticks.ravel()))
    pyarrow.parquet.write_table(readings, tmp_path / "readings.parquet")
    pyarrow.csv.write_csv(topology.devices, tmp_path / "devices.csv")
    flags = ["--tick=1h", "--tolerance=4", "--engine=rounds", *(f"--{name}={value}" for name, value in bound.items())]
    spacefluid("replay", "readings.parquet", "--devices", "devices.csv", "--out", "out", *flags, cwd=tmp_path)

    expected = run(readings, topology.devices, tolerance=4, hold=False, **bound)
    assert len(expected.samples) < len(run(readings, topology.devices, tolerance=4, hold=False).samples)
    for name, key in ("assignments", "device_id"), ("samples", "leader_id"):
        stored = pa.concat_tables(map(pyarrow.parquet.read_table, (tmp_path / "out" / name).rglob("*.parquet")))
        assert (
            stored.sort_by([("tick", "ascending"), (key, "ascending")]).to_pylist()
            == getattr(expected, name).to_pylist()
        )


def python(code, folder):
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_manual_runs_as_printed_without_bytewax_or_kafka(tmp_path):
    manual = (Path(__file__).parents[2] / "docs/library.md").read_text(encoding="utf-8")
    code, output = ("".join(re.findall(f"```{kind}\n(.*?)```", manual, re.DOTALL)) for kind in ("python", "text"))
    code += "import sys; assert not {'bytewax', 'kafka', 'duckdb', 'scipy.spatial'} & set(sys.modules)"
    assert python(code, tmp_path) == output != ""


def test_the_protocol_loads_no_kernel(tmp_path):
    assert (
        python("import sys, spacefluid.sampler.strategies.protocol; print('numba' in sys.modules)", tmp_path)
        == "False\n"
    )


def test_links_match_ids_without_their_leading_zeros_as_a_link_file_does():
    readings = {"device_id": [7, 8, 9], "time": ["2024-03-01T00:00:00Z"] * 3, "value": [1.0] * 3}
    devices, settings = {"device_id": ["007", "008", "009"]}, {"tick": "1h", "tolerance": 1, "retain": 0}
    found = sample(readings, devices, links={"a": [7], "b": [8]}, **settings)
    assert sorted(found.samples["size"].to_pylist()) == [1, 2]
    with pytest.raises(ValueError, match="Row 1 of the link table names '7'"):
        sample(readings, devices, links={"a": ["007"], "b": ["7"]}, **settings)
