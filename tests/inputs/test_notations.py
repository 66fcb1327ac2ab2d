"""Positions, fixed columns, line protocol, hours as columns, and files with no header."""

import json
import random
import struct

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.inputs import NOON, NOON_MS, decode, read, reading, readings_of, records, rejects_of

from spacefluid.connectors.fleet.devices import read_devices
from spacefluid.connectors.fleet.positions import devices_from_readings
from spacefluid.connectors.fleet.topic import DeviceTopic
from spacefluid.connectors.formats.lines import influx
from spacefluid.connectors.io import text
from spacefluid.sampler import sample
from spacefluid.sampler.readings.frames import with_text_ids
from spacefluid.schemas import InputError
from spacefluid.schemas.inputs import FleetSettings, InputSettings

PLACE = {"device_id": "a", "lat": -17.25, "lon": -179.6}
WKB = b"\x01\x01\x00\x00\x00" + struct.pack("<2d", -179.6, -17.25)
GEOJSON = {"type": "Point", "coordinates": [-179.6, -17.25]}
NANOSECONDS = NOON_MS * 10**6


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "input").write_text(content, "utf-8")
        return tmp_path / "input"

    return save


def as_csv(**cells):
    return ",".join(cells) + "\n" + ",".join('"{}"'.format(str(cell).replace('"', '""')) for cell in cells.values())


@pytest.mark.parametrize(
    "position",
    [
        {"lat": -17.25, "lon": 180.4},
        {"geometry": "POINT (-179.6 -17.25)"},
        {"location": "SRID=4326;Point Z(180.4 -17.25 3)"},
        {"geom": "0101000020E6100000" + WKB[5:].hex().upper()},
        {"geometry": json.dumps(GEOJSON)},
        {"location": GEOJSON},
    ],
    ids=["0-to-360", "wkt", "ewkt", "ewkb", "geojson-text", "geojson"],
)
def test_a_position_means_the_same_wherever_it_stands(position, saved):
    device, row = {"device_id": "a"} | position, reading("a") | position
    for spell in (json.dumps, lambda cells: as_csv(**cells))[: 1 if position.get("location") == GEOJSON else 2]:
        assert read_devices(saved(spell(device)), FleetSettings()).select(list(PLACE)).to_pylist() == [PLACE]
        assert devices_from_readings([saved(spell(row))], InputSettings(), FleetSettings()).to_pylist() == [PLACE]
    for count in (1, 50):
        assert decode([row] * count, positions="latest").places[:, :2].tolist() == [[-17.25, -179.6]] * count
    topic = DeviceTopic(None, "devices", FleetSettings(), needs_position=True)
    [(_, row)] = topic._parsed(records([position], [b"a"]))
    assert row.items() >= PLACE.items()
    frame = {name: [cell] for name, cell in device.items()}
    assert with_text_ids(frame, "devices", ("device_id",)).to_pylist() == [PLACE]


def test_geoparquet(tmp_path):
    pq.write_table(pa.Table.from_pylist([reading("a") | {"geometry": WKB}]), path := tmp_path / "input")
    assert read_devices(path, FleetSettings()).select(list(PLACE)).to_pylist() == [PLACE]
    assert devices_from_readings([path], InputSettings(), FleetSettings()).to_pylist() == [PLACE]


def test_projected_points_lie_on_a_plane_and_other_shapes_are_named(saved):
    found = read_devices(saved("id,wkt\na,POINT (500000.5 4649776)\n"), FleetSettings())
    assert found.to_pylist() == [{"device_id": "a", "x": 500000.5, "y": 4649776}]
    with pytest.raises(InputError, match="line 4: wkt is 'POINT EMPTY'"):
        read_devices(saved("id,wkt\na,POINT (1 2)\nb,POINT (2 3)\nc,POINT EMPTY\n"), FleetSettings())


def test_a_place_s_name_or_number_is_no_position():
    rows = [reading(location=12), reading(location="Rome"), reading(geometry={"type": "x", "coordinates": [[1], [2]]})]
    assert str(decode(rows, positions="latest").places[:, 0].tolist()) == "[nan, nan, nan]"


def test_a_device_with_no_valid_position_is_named(saved, said):
    path = saved(f"id,time,value,lat,lon\na,{NOON},1,1,2\nb,{NOON},1,1,999\n")
    assert len(devices_from_readings([path], InputSettings(), FleetSettings())) == 1
    assert "No reading of 'b' has a valid lat,lon" in said.text


FIXED_DEVICES = {
    "a header that is not lined up": """\
id von lat lon name land
-- --- ------ ------ ------------------ -----
00901 19500401   50.1000    8.1000 Bad Erle, Ost      Hessen
00044 20070401    5.2000   -8.2000 Birkenau           Nordrhein-Westfalen
""",
    "and a last column that is empty": """\
id von lat lon name land abgabe
-- --- ------ ------ ------------------ ----- ------
00901 19500401   50.1000    8.1000 Bad Erle, Ost      Hessen
00044 20070401    5.2000   -8.2000 Birkenau           Nordrhein-Westfalen
00045 20070401    5.2000   -8.2000 Birkenau-Unterdorf Hessen
""",
    "names with blanks and empty cells": """\
Some stations

ID     NAME           CALL SIGN   LAT     LON
00901  Bad Erle, Ost              +50.1   +008.1
00044  Birkenau       EDXY        +05.2   -008.2
""",
    "a ruler": """\
id    name          wmo code lat  lon
===== ============= ======== ==== ====
00901 Bad Erle, Ost          50.1  8.1
00044 Birkenau             7  5.2 -8.2
""",
}


@pytest.mark.parametrize("content", FIXED_DEVICES.values(), ids=FIXED_DEVICES)
def test_devices_in_fixed_columns(saved, content):
    devices = read_devices(saved(content), FleetSettings())[:2]
    found = devices.rename_columns([name.lower() for name in devices.column_names])
    assert found.select(["device_id", "lat", "lon", "name"]).to_pydict() == {
        "device_id": ["00901", "00044"], "lat": [50.1, 5.2], "lon": [8.1, -8.2], "name": ["Bad Erle, Ost", "Birkenau"],
    }  # fmt: skip


@pytest.mark.parametrize("header", ["     site                time   rh  value\n", ""])
def test_readings_in_fixed_columns_keep_their_lines_and_their_columns(saved, monkeypatch, header):
    monkeypatch.setattr(text, "PIECE_BYTES", 997)
    monkeypatch.setattr(text, "HEAD_BYTES", 997)
    rows = [("Zürich", "80", "1.5"), ("Bad Erle", "", "2.5"), ("Zürich", "70", "")] * 100 + [("a", "1", "-123.5")]
    lines = "".join(f"{site:>9} 2024-03-01 12:00:00 {rh:>4} {value:>6}\n" for site, rh, value in rows)
    batches = read(saved(header + lines), columns=() if header else "site,time,rh,value")
    assert readings_of(*batches) == [[site, NOON, float(value)] for site, _, value in rows if value]
    assert rejects_of(*batches) == [[line + bool(header), "missing"] for line in range(3, 301, 3)]


LINES = [
    f"air,site=alder co=0.4,pm=12i {NANOSECONDS}",
    rf'air\ quality,note=a\=b,site=Bad\ Erle\,\ Ost state="on, \"x\" pm=9",pm=-1.5e1 {NOON_MS}',
    "air,site=alder pm= 17",
    f'air,site=12i state="ok",pm=3u {NOON_MS // 1000}',
    f"air,site=alder co=0.4 {NANOSECONDS}",
]
GOOD = [["alder", NOON, 12], ["Bad Erle, Ost", NOON, -15], ["12i", NOON, 3]]


def test_line_protocol_in_a_file(saved, either_path):
    batches = read(saved("# DDL\nCREATE DATABASE air\n\n" + "\n".join(LINES)), value_field="pm")
    assert readings_of(*batches) == GOOD and rejects_of(*batches) == [[6, "malformed"], [8, "missing"]]
    assert batches[0].rejects["payload"][0].as_py() == LINES[2].encode()
    assert "line protocol" in batches[0].rejects["detail"][0].as_py()


@pytest.mark.parametrize("kind", ["auto", "influx"])
def test_line_protocol_in_messages_of_one_line_or_many(kind, either_path):
    for messages in ([line.encode() for line in LINES], ["\r\n".join(LINES).encode() + b"\n"]):
        decoded = decode([*messages, b"air,site=late pm=1"], value_field="pm", format=kind)
        assert readings_of(decoded) == [*GOOD, ["late", NOON, 1]]
        assert decoded.rejects["reason"].to_pylist() == ["malformed", "missing"]


def test_a_topic_may_mix_json_and_lines_and_a_measurement_can_be_picked():
    messages = [b"air,site=a value=1", {"_measurement": "air"} | reading("b"), b"soil,site=a value=2"]
    decoded = decode(messages, where=["measurement=air"])
    assert readings_of(decoded) == [["a", NOON, 1], ["b", NOON, 1.5]] and decoded.filtered == 1


def test_lines_as_columns_agree_with_the_definition():
    draw, bits = random.Random(1), ["a", "1", "2i", "ü", ",", "=", " ", '"', "\\", "\t", "-", "\x01", "t", "k=1"]
    lines = [LINES[0], LINES[3], "a b=1"] * 700
    cuts = ((line, draw.randrange(len(line) + 1)) for line in lines)
    lines = [(line[:at] + draw.choice(bits) + line[at + draw.randrange(2) :]).encode() for line, at in cuts]
    found = influx.as_objects(pa.array(lines), pa.array([b"7"] * len(lines))).to_pylist()
    assert 500 < found.count(None) < 1500
    for line, one in zip(lines, found, strict=True):
        other = influx.as_object(line, b"7")
        assert (one and json.loads(one)) == (other and json.loads(other)), line


@pytest.mark.parametrize(
    ("pattern", "names", "times"),
    [
        ("H*", ["H01", "V01", "Height", "H24"], ["01T01:00", "02T00:00"]),
        ("pm25_h*", ["PM25_h0", "x", "y", "PM25_h7"], ["01T00:00", "01T07:00"]),
        ("*:*", ["0:30", "x", "y", "23:00-23:30"], ["01T00:30", "01T23:00"]),
        ("*M", ["12 AM", "x", "y", "1 PM"], ["01T00:00", "01T13:00"]),
    ],
)
def test_a_column_for_each_hour(saved, pattern, names, times):
    row = {"device_id": "a", "time": "2024-03-01"} | dict(zip(names, (1, "V", 9, 2), strict=True))
    expected = [["a", f"2024-03-{time}:00Z", value] for time, value in zip(times, (1, 2), strict=True)]
    assert readings_of(*read(saved(as_csv(**row)), hour_columns=pattern)) == expected
    assert readings_of(decode([row], hour_columns=pattern)) == expected
    devices = {"device_id": ["a"], "x": [0], "y": [0]}
    found = sample(pa.Table.from_pylist([row]), devices, tick="30m", tolerance=1, retain=0, hour_columns=pattern)
    assert [f"{tick:%dT%H:%M}" for tick in found.assignments["tick"].to_pylist()] == times


@pytest.mark.parametrize(
    ("day", "settings"),
    [
        ({"ANO": 2024, "MES": 3, "DIA": 1}, {"time_field": "ANO+MES+DIA", "timezone": "+01:00"}),
        ({"date": "20240301"}, {"timezone": "+01:00"}),
        ({"date": "01/03/24"}, {"time_format": "%d/%m/%y", "timezone": "+01:00"}),
        ({"date": "2024-03-01T00:00:00+01:00"}, {}),
    ],
)
def test_the_day_of_such_a_row_may_be_spelled_in_any_way(saved, day, settings):
    [decoded] = read(saved(as_csv(id="a", **day, H13=1, H14="")), hour_columns="H*", **settings)
    assert readings_of(decoded) == [["a", NOON, 1]] and rejects_of(decoded) == [[2, "missing"]]


@pytest.mark.parametrize(("pattern", "problem"), [("X*", "fits no name"), ("*1", "'H01' and 'V01'"), ("H*", "'H48'")])
def test_hours_that_cannot_be_right_are_refused(saved, pattern, problem):
    with pytest.raises(InputError, match=problem):
        read(saved(as_csv(id="a", date="2024-03-01", H01=1, V01="V", H48=2)), hour_columns=pattern)


@pytest.mark.parametrize("mark", [",", ";", "\t", " "])
@pytest.mark.parametrize("header", [False, True])
def test_columns_name_the_cells_of_rows_with_no_header(saved, mark, header):
    rows = [mark.join([device, "T", NOON, "1.5", *["V"] * (mark != " ")]) for device in "ab"]
    lines = [mark.join(["id", "flag", "time", "value"])] * header + rows + ["c"]
    batches = read(saved("\n".join(lines)), columns="id,flag,time,value")
    assert readings_of(*batches) == [["a", NOON, 1.5], ["b", NOON, 1.5]]
    assert rejects_of(*batches) == [[3 + header, "malformed"]]
    decoded = decode([rows[0].encode(), f"{rows[1]}\nc\n".encode()], columns="id,,time,value")
    assert readings_of(decoded) == readings_of(*batches) and rejects_of(decoded) == [[1, "malformed"]]


@pytest.mark.parametrize("settings", [{}, {"id_field": "a1", "time_field": "20240301", "value_field": "1.5"}])
@pytest.mark.parametrize("flag", ["", "T", "V"])
def test_a_first_row_of_data_is_never_taken_for_the_header(saved, settings, flag):
    with pytest.raises(InputError, match=r"line 1: .*--columns"):
        read(saved(f"a1,20240301,1.5,\nb1,20240301,2.5,{flag}\nc1,20240302,3.5,\n"), **settings)


def test_rows_above_a_header_are_not_lost_in_silence(saved, said):
    assert len(readings_of(*read(saved(f"a,{NOON},1\nid,time,value\nz,{NOON},2\n")))) == 1
    assert "a row above it looks like data" in said.text


def test_too_many_columns_are_refused(saved):
    with pytest.raises(InputError, match=r"--columns names 4 columns, but the rows of .* have 3"):
        read(saved(f"a,{NOON},1\n"), columns="id,time,value,flag")
