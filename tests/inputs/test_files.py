import bz2
import gzip
import json
import lzma
import subprocess
import sys
import zipfile
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.inputs import NOON, read, reading, readings_of, rejects_of

from spacefluid.connectors.files.readings import read_readings
from spacefluid.connectors.fleet.devices import read_devices
from spacefluid.connectors.fleet.positions import devices_from_readings
from spacefluid.connectors.io import text
from spacefluid.connectors.io.files import expand
from spacefluid.schemas import InputError, limits
from spacefluid.schemas.inputs import FleetSettings, InputSettings

CSV = f"device_id,time,value\n007,{NOON},1.5\n".encode()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "input"


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(text, "PIECE_BYTES", 997)
    monkeypatch.setattr(text, "HEAD_BYTES", 997)


@pytest.mark.parametrize(
    "compress", [gzip.compress, bz2.compress, lzma.compress, lambda data: pa.compress(data, "zstd")]
)
def test_a_compressed_file_is_read_unless_cut_off(path, compress):
    path.write_bytes(compress(CSV))
    assert readings_of(*read(path)) == [["007", NOON, 1.5]]
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="cut off or damaged"):
        read(path)


def test_a_zip_of_one_file(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data.csv", CSV)
    assert readings_of(*read(path)) == [["007", NOON, 1.5]]


def test_binary_junk_is_refused(path):
    path.write_bytes(np.random.default_rng(0).bytes(5000))
    with pytest.raises(InputError, match="neither text"):
        read(path)


def test_parquet_keeps_its_types(path, either_path):
    noon = datetime(2024, 3, 1, 12, tzinfo=UTC)
    table = {
        "sensor": [{"id": 7}, {"id": 8}, {"id": 9}, None],
        "time": pa.array([noon, None, noon, noon], pa.timestamp("ns", "Asia/Tokyo")),
        "value": pa.array([31.1, 1, -999.9, 1], pa.float32()),
    }
    pq.write_table(pa.table(table), path)
    batches = read(path, missing="-999.9")
    assert readings_of(*batches) == [["7", NOON, 31.1]]
    assert rejects_of(*batches) == [[2, "bad_time"], [3, "missing"], [4, "malformed"]]
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="cut off or damaged"):
        read(path)


def test_parquet_times_with_no_zone_and_devices(path):
    times = pa.array([datetime(2024, 3, 1, 13)], pa.timestamp("ms"))
    pq.write_table(pa.table({"id": [7.0], "ts": times, "value": [2], "lat": [1], "lon": [2.5], "on": [True]}), path)
    assert readings_of(*read(path, timezone="Europe/Rome")) == [["7", NOON, 2]]
    devices = read_devices(path, FleetSettings()).drop_columns("ts")
    assert devices.to_pylist() == [{"device_id": "7", "lat": 1, "lon": 2.5, "value": 2, "on": True}]


def test_a_workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    noon = datetime(2024, 3, 1, 12)
    for row in (["Report"], [], ["Sensor", "Timestamp", "Value"], [7, noon, 1.234], [8, noon], ['a,"b', NOON, "2,5"]):
        sheet.append(row)
    sheet["A4"].number_format = "000"
    book.save(path)
    batches = read(path)
    assert readings_of(*batches) == [["007", NOON, 1.234], ['a,"b', NOON, 2.5]]
    assert rejects_of(*batches) == [[5, "missing"]]
    with pytest.raises(InputError, match="no sheet 'May', only 'Sheet', 'Data'"):
        read(path, sheet="May")


def test_names_globs_and_folders(tmp_path):
    files = [tmp_path / name for name in ("a [1].csv", "b.csv", ".hidden")]
    for file in files:
        file.write_bytes(CSV)
    assert expand([str(files[0])]) == files[:1]
    assert expand([f"{tmp_path}/*.csv", str(files[1])]) == expand([str(tmp_path)]) == files[:2]
    with pytest.raises(InputError, match="matches no file"):
        expand([f"{tmp_path}/*.json"])
    shares = []
    assert sum(map(len, read_readings(files[:2], InputSettings(), shares.append))) == 2
    assert shares == sorted(shares) and 0 < shares[0] < shares[-1] == 1


@pytest.mark.parametrize("form", ["csv", "lines", "array", "objects"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_lines_and_payloads_stay_true_across_pieces(path, small_pieces, form, encoding):
    content, lines, payloads = {"csv": "device_id,time,value,note\n", "array": "[\n"}.get(form, ""), [], []
    for number in range(900):
        value = "x" if number % 50 == 9 else number
        if form == "csv":
            payloads.append(f"Zü{number},{NOON},{value}," + '"two\nlines"' * (number % 7 == 0))
        else:
            item = reading(f"Zü{number}", value=value, note='\\"]},')
            payloads.append(json.dumps(item, ensure_ascii=False, indent=None if form == "lines" else 1))
        lines.append(content.count("\n") + 1)
        content += payloads[-1] + "," * (form == "array") + "\n" * (1 + (number % 31 == 0))
    path.write_bytes((content + "]" * (form == "array")).replace("\n", "\r\n").encode(encoding))
    batches = read(path)
    assert max(map(len, batches)) < 250
    tables = (table for batch in batches for table in (batch.rejects, batch.refuse(np.arange(len(batch)), "late", "")))
    found = sorted((row["origin"], row["payload"].decode()) for row in pa.concat_tables(tables).to_pylist())
    assert found == sorted((f"{path}, line {line}", payload) for line, payload in zip(lines, payloads, strict=True))
    assert [row[2] for row in readings_of(*batches)] == [number for number in range(900) if number % 50 != 9]


@pytest.mark.parametrize("good", [CSV, json.dumps(reading("007")).encode() + b"\n"], ids=["csv", "lines"])
def test_an_endless_line_costs_only_itself(path, good):
    path.write_bytes(good + b"x" * 3 * limits.MESSAGE_BYTES + b"\n" + good.splitlines()[-1])
    batches = read(path)
    assert readings_of(*batches) == [["007", NOON, 1.5]] * 2
    assert rejects_of(*batches) == [[good.count(b"\n") + 1, "too_large"]]


def test_the_order_of_day_and_month_may_show_only_far_down(path, small_pieces):
    rows = (f"V{device},{day:02}/03/2024,1\n" for day in range(1, 14) for device in range(100))
    path.write_text("device_id,time,value\n" + "".join(rows))
    assert readings_of(*read(path))[100][1] == "2024-03-02T00:00:00Z"


def test_devices_from_the_coordinates_in_readings(path, small_pieces):
    rows = [f"a,{NOON},1,10,20"] * 300 + [f"b,{NOON},1,,", f"c,{NOON},1,1,2", f"a,{NOON},1,11,20", f"c,{NOON},,1,2"]
    path.write_text("\n".join(["id,time,value,latitude,lng", *rows]))
    with pytest.raises(InputError, match="lines 2 and 304: the rows of device 'a' disagree on lat"):
        devices_from_readings([path], InputSettings(), FleetSettings())
    for duplicates, lat in (("first", 10), ("last", 11)):
        devices = devices_from_readings([path], InputSettings(), FleetSettings(duplicates=duplicates))
        assert devices.sort_by("device_id").to_pydict() == {"device_id": ["a", "c"], "lat": [lat, 1], "lon": [20, 2]}
    path.write_bytes(CSV)
    with pytest.raises(InputError, match="--devices is missing"):
        devices_from_readings([path], InputSettings(), FleetSettings())


def test_what_is_loaded():
    code = (
        "import sys, spacefluid.connectors.io.text; assert 'pyarrow' not in sys.modules;"
        "import spacefluid.connectors.fleet.positions, spacefluid.connectors.fleet.links;"
        "import spacefluid.connectors.kafka.decoder; assert not {'numba', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_long_first_line_is_a_document_only_if_it_stands_alone(path):
    line = json.dumps(reading("007"))
    path.write_text("\n".join([json.dumps(reading(note="x" * 5_000_000)), line, line[:9], line]))
    assert rejects_of(*read(path)) == [[1, "too_large"], [3, "malformed"]]
    path.write_text(f"[{','.join([line] * 80_000)}]\n")
    assert sum(map(len, read(path))) == 80_000


@pytest.mark.parametrize(
    "kind", [pa.string_view(), pa.large_string(), pa.binary(), pa.dictionary(pa.int8(), pa.string())]
)
def test_parquet_ids_of_any_kind_of_text(path, kind):
    ids = pa.array(["007", "007"]).cast(kind)
    pq.write_table(pa.table({"id": ids, "time": [NOON, ""], "value": [1, 2], "x": [0, 0], "y": [0, 0]}), path)
    assert readings_of(*read(path)) == [["007", NOON, 1]]
    assert read_devices(path, FleetSettings(duplicates="first"))["device_id"].to_pylist() == ["007"]
