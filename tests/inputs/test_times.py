import pytest
from pydantic import ValidationError
from support.inputs import decode, reading, readings_of

from spacefluid.schemas.inputs import InputSettings

FIVE = "2024-03-01T05:00:00Z"
ROME = {"timezone": "Europe/Rome"}


@pytest.mark.parametrize(
    ("written", "settings", "meant"),
    [
        *(
            (written, {}, FIVE)
            for written in (
                *("2024-03-01t05:00z", "2024-03-01 05:00:00 UTC", "2024-03-01T06+01", "2024-03-01 00:00:00 -0500 EST"),
                *("20240301T050000Z", "202403010500", 20240301050000, "2024-W09-5T05:00", "2024-061T05:00"),
                *("2024/3/1 5:00", "2024-03-01T06:00+01:00[Europe/Rome]", "2024-03-01T04:30,0\u221200:30"),
                *("Fri, 01 Mar 2024 05:00:00 GMT", "March 1, 2024 5:00 AM", "01-Mar-2024 05:00"),
                *(1709269200, "1709269200", 1709269200_000, 1709269200_000000, 1709269200_000000999, 1.7092692e9),
            )
        ),
        ("2024-03-01T04:59:59.9999999Z", {}, "2024-03-01T04:59:59.999999Z"),
        (1709269200.123, {}, "2024-03-01T05:00:00.123000Z"),
        ("2024-02-29T24:00", {}, "2024-03-01T00:00:00Z"),
        ("2016-12-31T23:59:60Z", {}, "2016-12-31T23:59:59.999999Z"),
        (20240301, {}, "2024-03-01T00:00:00Z"),
        ("1950-06-01", {}, "1950-06-01T00:00:00Z"),
        (86_400_000, {"time_format": "unix_ms"}, "1970-01-02T00:00:00Z"),
        (45352.208333333, {"time_format": "excel"}, FIVE),
        ("01/03/24 06h", {"time_format": "%d/%m/%y %Hh"} | ROME, FIVE),
        ("2024-03-01 10:30", {"timezone": "+05:30"}, FIVE),
        (FIVE, ROME, FIVE),
        ("2024-07-01 07:00", ROME, "2024-07-01T05:00:00Z"),
        ("2024-10-27 02:30", ROME | {"repeated_hour": "first"}, "2024-10-27T00:30:00Z"),
        ("2024-10-27 02:30", ROME | {"repeated_hour": "second"}, "2024-10-27T01:30:00Z"),
    ],
)
def test_a_spelling_has_its_meaning(written, settings, meant, either_path):
    assert readings_of(decode([reading(time=written)], **settings)) == [["V1", meant, 1.5]]


@pytest.mark.parametrize(
    ("written", "settings", "detail"),
    [
        ("2024-10-27 02:30", ROME, "twice"),
        ("2024-03-31 02:30", ROME, "skipped"),
        ("01/03/2024", {}, "the day or the month first"),
        ("2024-03-01 05:00 CST", {}, "see --time-format"),
        ("2024-03-01T24:01", {}, "see --time-format"),
        (FIVE, {"time_format": "%d.%m.%Y"}, "does not fit"),
        ("1970-01-01T00:00:07+01:00", {}, "unset clock"),
        ("1970-01-01 20:00", {"timezone": "America/Denver"}, "unset clock"),
        (-62135596800, {}, "unset clock"),
        (1e30, {}, "past the end"),
    ],
)
def test_a_doubtful_time_is_rejected(written, settings, detail, either_path):
    (reject,) = decode([reading(time=written)], **settings).rejects.to_pylist()
    assert reject["reason"] == "bad_time" and detail in reject["detail"]


def test_utc_is_assumed_aloud_and_once(said, either_path):
    decode([reading(time=FIVE)])
    assert not said.messages
    for minute in range(3):
        decode([reading(time=f"2024-03-01 05:0{minute}")])
    assert len(said.messages) == 1 and "--timezone" in said.text


@pytest.mark.parametrize(
    "settings",
    [
        {"timezone": "Mars/Olympus"},
        {"timezone": "Europe"},
        {"time_format": "%H:%M"},
        {"time_format": "%Y%Y%m%d"},
        {"valid": "5:1"},
        {"valid": "5"},
        {"where": "pm25"},
        {"encoding": "base64"},
        {"separator": "ab"},
        {"id_from_key": True, "id_field": "a"},
    ],
)
def test_a_wrong_setting_is_refused(settings):
    with pytest.raises(ValidationError):
        InputSettings(**settings)
