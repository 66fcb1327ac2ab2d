"""Several signals from one reading of the input, compass points, and the places that readings carry."""

import json

import numpy as np
import pytest
from support.inputs import NOON, decode, read, reading, readings_of, records, rejects_of

from spacefluid.connectors.files import readings as reader
from spacefluid.connectors.files.readings import read_readings, read_signals
from spacefluid.connectors.fleet.positions import devices_from_readings
from spacefluid.connectors.kafka.decoder import MessageDecoder
from spacefluid.sampler.readings.places import LAT_LON, X_Y, first_axes, fixes_on
from spacefluid.schemas import InputError
from spacefluid.schemas.inputs import FleetSettings, InputSettings
from spacefluid.schemas.settings import ReplaySettings

ROWS = [
    {"id": f"V{n}", "time": NOON if n % 11 else "never", "kind": "ab"[n % 2], "t": n if n % 7 else "x", "rh": 9 * n}
    for n in range(60)
]
SIGNALS = [
    {"value_field": "t"},
    {"value_field": "rh", "valid": ":100", "scale": 0.5},
    {"value_field": "rh", "where": "kind=a", "missing": "18"},
    {"value_field": "t", "where": "kind=b"},
]


def settings(**given):
    return ReplaySettings(**{"tick": "1h", "tolerance": 1, "out": "out"} | given)


def outcome(batches):
    return readings_of(*batches), rejects_of(*batches), sum(batch.filtered for batch in batches)


def as_csv(rows):
    return "\n".join(",".join(map(str, row)) for row in [rows[0], *(row.values() for row in rows)]) + "\n"


FORMS = {
    "csv": as_csv(ROWS),
    "json": "\n".join(map(json.dumps, ROWS)),
    "keyed": "\n".join(json.dumps({row["id"]: row}) for row in ROWS),
}


@pytest.mark.parametrize(("form", "openings"), [("csv", 1), ("json", 1), ("keyed", 2)])
def test_each_signal_gets_what_it_would_get_alone(tmp_path, monkeypatch, form, openings):
    (path := tmp_path / "input").write_text(FORMS[form])
    signals = [InputSettings(format=form, **own) for own in SIGNALS]
    alone = [outcome(list(read_readings([path], signal))) for signal in signals]
    assert [len(good) for good, _, _ in alone] == [46, 20, 26, 23]
    opened, open_sources = [], reader.open_sources
    monkeypatch.setattr(reader, "open_sources", lambda *given: opened.append(1) or open_sources(*given))
    assert [outcome(own) for own in zip(*read_signals([path], signals), strict=True)] == alone
    assert len(opened) == openings
    if form != "csv":
        messages = records(FORMS[form].encode().splitlines(), first=1)
        assert [outcome([own]) for own in MessageDecoder(*signals).decode_all(messages)] == alone


def test_a_table_or_an_expression_that_fails_one_signal_spares_the_others(tmp_path):
    (path := tmp_path / "input").write_text(f"id,time,t\na,{NOON},1\nid,time,rh\na,{NOON},80\n")
    signals = [InputSettings(value_field=name) for name in ("t", "rh", "wind")]
    found = [readings_of(*own) for own in zip(*read_signals([path], signals[:2]), strict=True)]
    assert found == [[["a", NOON, 1]], [["a", NOON, 80]]]
    with pytest.raises(InputError, match="line 1: --value-field names 'wind'"):
        list(read_signals([path], signals))
    decoder = MessageDecoder(signals[0], InputSettings(value_field="max(rh)"))
    assert list(map(len, decoder.decode_all(records([reading(t=1, rh="x")])))) == [1, 0]


def test_compass_points_are_degrees_only_on_a_circle(either_path):
    messages = [reading(value=point) for point in ("N", "nnw", "South-West", "12.5", "CALM", "NS")]
    circle = settings().model_copy(update={"period": 360})
    decoded = MessageDecoder(circle).decode(records(messages))
    assert decoded.value.tolist() == [0, 337.5, 225, 12.5] and len(decoded.rejects) == 2
    assert "--period 360" in decode(messages).rejects["detail"][0].as_py()


def test_readings_carry_their_places(tmp_path, either_path):
    pairs = [(45.5, 7.25), (0, 0), (91, 7), (None, 7), ("45°30'S", "7.25 W"), (0, 1)]
    rows = [reading(lat=1, lon=1, value="x"), *(reading(lat=lat, lon=lon) for lat, lon in pairs)]
    expected = [[45.5, 7.25], *[[np.nan] * 2] * 3, [-45.5, -7.25], [0, 1]]
    (path := tmp_path / "input").write_text(as_csv(rows), "utf-8")
    for decoded in (decode(rows, positions="latest"), *read(path, positions="first")):
        np.testing.assert_array_equal(fixes_on(decoded.places, LAT_LON), expected)
        assert first_axes(decoded.places) == LAT_LON
    nested = decode([reading(at={"x": 500, "y": -3})] * 2, positions="latest")
    assert (first_axes(nested.places), fixes_on(nested.places, X_Y).tolist()) == (X_Y, [[500, -3]] * 2)
    assert np.isnan(decode([reading()], positions="latest").places).all() and decode(rows).places is None


def test_one_kind_of_coordinates_costs_no_other_reading_its_fix(either_path, said):
    places = decode([reading(x=5, y=6), reading(lat=45, lon=7), reading(x=1e300, y=2)], positions="first").places
    assert first_axes(places) == X_Y
    np.testing.assert_array_equal(fixes_on(places, X_Y), [[5, 6], [np.nan] * 2, [np.nan] * 2])
    assert "Positions in lat,lon count as no fix" in said.text


def test_devices_that_move_are_not_pinned_in_silence(tmp_path, said):
    rows = [reading(lat=lat, lon=lon) for lat, lon in ((0, 0), (45, 7), (45.0001, 7))]
    (path := tmp_path / "input").write_text(as_csv(rows))
    list(read_readings([path], settings(devices="devices.csv")))
    assert "--positions" not in said.text
    path.write_text(as_csv([*rows, reading(lat=45.01, lon=7)]))
    list(read_readings([path], settings(devices="devices.csv")))
    assert "device 'V1' come from several places" in said.text and "--positions latest" in said.text
    with pytest.raises(InputError, match=r"lines 3 and 4.*--positions latest"):
        devices_from_readings([path], InputSettings(), FleetSettings())
    assert devices_from_readings([path], InputSettings(), FleetSettings(duplicates="first"))["lat"].to_pylist() == [45]
    assert "is kept at its first. If the devices move, give --positions latest" in said.text
