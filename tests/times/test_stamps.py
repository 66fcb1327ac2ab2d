"""What a stamp means, from a file, a stream and a frame alike."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from support.inputs import decode, read, reading, readings_of

from spacefluid.cli.inspection import inspect_files
from spacefluid.sampler import sample
from spacefluid.sampler.readings.values.resolver import Resolver
from spacefluid.sampler.time.surprises import sign_of_ends
from spacefluid.schemas.inputs import InputSettings
from spacefluid.schemas.settings import InspectSettings
from spacefluid.schemas.times import iso, micros

VIENNA = {"timezone": "Europe/Vienna"}
END = {"time_marks": "end"}
IN_ORDER = VIENNA | {"repeated_hour": "order"}


def times_of(batches):
    return [time for _, time, _ in readings_of(*batches)]


@pytest.mark.parametrize(
    ("written", "settings", "meant"),
    [
        ("2024-03-13 24:00", END, "2024-03-13T23:59:59.999999Z"),
        ("2024-03-14T00:00:00Z", END, "2024-03-13T23:59:59.999999Z"),
        ("1710374400", END, "2024-03-13T23:59:59.999999Z"),
        ("2024031324", END | {"time_format": "%Y%m%d%H"}, "2024-03-13T23:59:59.999999Z"),
        ("2024-03-31 02:00", END | VIENNA, "2024-03-31T00:59:59.999999Z"),
        ("2024-03-31 03:00", END | VIENNA, "2024-03-31T00:59:59.999999Z"),
        ("2024-03-01T06:00:00.000Z/2024-03-01T07:00:00.000Z", {}, "2024-03-01T06:00:00Z"),
        ("2024-03-01T06:00Z/2024-03-01T07:00Z", END, "2024-03-01T06:00:00Z"),
        ("2024-03-01T06:00+01:00--2024-03-01T07:00+01:00", {}, "2024-03-01T05:00:00Z"),
        ("20240301T0600/20240301T0700Z", VIENNA, "2024-03-01T06:00:00Z"),
        ("2024-03-01/2024-03-02", VIENNA, "2024-02-29T23:00:00Z"),
        ("2024-03-01T06:00:00+01:00[Europe/Rome]/PT15M", {}, "2024-03-01T05:00:00Z"),
        ("2024-03-01T06:00Z/07:00", {}, "2024-03-01T06:00:00Z"),
        ("2024-03-01T06:00Z/..", {}, "2024-03-01T06:00:00Z"),
        ("PT1.5H/2024-03-01T06:00Z", {}, "2024-03-01T04:30:00Z"),
        ("P1M/2024-01-01T00:00Z", {}, "2023-12-01T00:00:00Z"),
        ("P1D/2024-04-01T00:00", VIENNA, "2024-03-30T23:00:00Z"),
        # Clocks in Cuba skip one midnight, and repeat another.
        ("2024-03-10", {"timezone": "America/Havana"}, "2024-03-10T05:00:00Z"),
        ("2024-11-03", {"timezone": "America/Havana"}, "2024-11-03T04:00:00Z"),
        ("202403012205", {"time_format": "%Y%m%d%H%M"}, "2024-03-01T22:05:00Z"),
        ("20240301 130", {"time_format": "%Y%m%d %H%M"}, "2024-03-01T01:30:00Z"),
        ("1122024", {"time_format": "%d%m%Y"}, "2024-12-01T00:00:00Z"),
        ("202461", {"time_format": "%Y%j"}, "2024-03-01T00:00:00Z"),
        ("1/3/2024 2:5", {"time_format": "%d/%m/%Y %H:%M"}, "2024-03-01T02:05:00Z"),
        ("01Mar2024 0205+0100", {"time_format": "%d%b%Y %H%M%z"}, "2024-03-01T01:05:00Z"),
        ("202403010205075", {"time_format": "%Y%m%d%H%M%S%f"}, "2024-03-01T02:05:07.500000Z"),
    ],
)
def test_a_stamp_has_its_meaning(decoded, written, settings, meant):
    assert times_of(decoded([("a", written, 1)], **settings)) == [meant]


@pytest.mark.parametrize(
    ("written", "settings", "detail"),
    [
        ("2024030122", {"time_format": "%Y%m%d%H%M"}, "has 10 digits where --time-format %Y%m%d%H%M needs 12"),
        ("202403012205", {"time_format": "%Y%m%d%H%M%S"}, "needs 14"),
        ("2024111", {"time_format": "%Y%m%d"}, "needs 8"),
        ("2024-03-01 22", {"time_format": "%Y-%m-%d %H%M"}, "needs 4, for %H%M"),
        ("2024-03-01 0130", {"time_format": "%Y-%m-%d %H%M%S"}, "needs 6"),
        ("2024-03-01T07:00Z/2024-03-01T06:00Z", {}, "ends before it starts"),
        ("2024-03-01T07:00Z/soon", {}, "no ISO 8601"),
        ("PT1H/PT1H", {}, "no ISO 8601"),
        ("2024-03-31 02:30", END | VIENNA, "skipped"),
        ("2024-03-31 02:00", VIENNA, "skipped"),
    ],
)
def test_a_stamp_that_does_not_fit_is_rejected(decoded, written, settings, detail):
    (batch,) = decoded([("a", written, 1)], **settings)
    assert not len(batch)
    assert detail in batch.rejects["detail"][0].as_py()


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_typed_times_end_their_periods_too(zone):
    times = pd.date_range("2024-03-13 01:00", periods=48, freq="h", tz=zone)
    readings = {"device_id": ["a"] * 48, "time": times, "value": [10] * 24 + [58] * 24}
    devices = {"device_id": ["a"], "x": [0], "y": [0]}
    found = sample(readings, devices, tick="1d", tolerance=1, aggregate="mean", **END).assignments
    assert found["value"].to_pylist() == [10, 58]


def test_a_frame_in_a_zone_with_other_days_gets_a_warning():
    readings = {"device_id": ["a"], "time": pd.date_range("2024-03-13", periods=1, tz="Asia/Taipei"), "value": [1]}
    with pytest.warns(UserWarning, match="--day-zone Asia/Taipei"):
        sample(readings, {"device_id": ["a"], "x": [0], "y": [0]}, tick="1d", tolerance=1)


def through_the_change(zone, change, minutes, jitter=0):
    """Instants from three hours before clocks go back to three hours after, with what those clocks showed."""
    steps = range(-180 // minutes, 180 // minutes)
    times = [change + timedelta(minutes=step * minutes, seconds=jitter * (step % 3)) for step in steps]
    return [(iso(micros(time)), f"{time.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M:%S}") for time in times]


CHANGE = datetime(2024, 10, 27, 1, tzinfo=UTC)


@pytest.mark.parametrize("way", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize(
    ("zone", "change"),
    [
        ("Europe/Vienna", CHANGE),
        ("America/Havana", datetime(2024, 11, 3, 5, tzinfo=UTC)),
        ("Australia/Lord_Howe", datetime(2024, 4, 6, 15, tzinfo=UTC)),
    ],
)
def test_each_devices_own_order_settles_the_repeated_hour(decoded, zone, change, way):
    paces = {"a": (15, 0), "b": (60, 0), "c": (30, 0), "d": (60, 7), "e": (20, 0)}
    truth = sorted((*row, name) for name, pace in paces.items() for row in through_the_change(zone, change, *pace))
    # Half an hour is repeated on Lord Howe Island, and a device that is read less often may show no step back.
    truth = [row for row in truth if row[2] in "ace" or "Howe" not in zone][::way]
    batches = decoded([(name, shown, 1) for _, shown, name in truth], timezone=zone, repeated_hour="order")
    assert times_of(batches) == [instant for instant, _, _ in truth]


@pytest.mark.parametrize(
    ("shown", "settings", "meant"),
    [
        # A row with no value still takes its turn.
        ("01:00 02:00? 02:00 03:00", {}, "23:00 01:00 02:00"),
        # A repeated row of a frequent device is no step back.
        ("01:45 02:00 02:00 02:15 02:00 02:00 02:15", {}, "23:45 00:00 00:00 00:15 01:00 01:00 01:15"),
        ("02:45 02:00 02:50", {}, "00:45 01:00 01:50"),
        ("02:30 00:10Z 00:20Z 02:10", {}, "00:30 00:10 00:20 01:10"),
        # Two exports that overlap.
        ("01:00 02:00 02:00 03:00 01:00 02:00 02:00", {}, "23:00 00:00 01:00 02:00 23:00 00:00 01:00"),
        ("02:00 02:30 02:00 02:30 03:00", END, "23:59 00:29 00:59 01:29 01:59"),
        ("02:00 02:30 03:00 02:30 03:00", END, "23:59 00:29 00:59 01:29 01:59"),
        ("00:00 03:00", END, "21:59 01:59"),
    ],
)
def test_odd_rows_in_the_repeated_hour(decoded, shown, settings, meant):
    rows = [("a", f"2024-10-27 {time.rstrip('?')}", "" if "?" in time else 1) for time in shown.split()]
    assert [time[11:16] for time in times_of(decoded(rows, **IN_ORDER, **settings))] == meant.split()


def test_order_holds_across_files_in_a_wide_table_and_with_a_column_of_zones(tmp_path):
    (first := tmp_path / "1.csv").write_text("time,a,b\n2024-10-27 01:00,1,2\n2024-10-27 02:00,,4\n")
    (second := tmp_path / "2.csv").write_text("time,a,b\n2024-10-27 02:00,5,6\n2024-10-27 03:00,7,8\n")
    found = readings_of(*read(first, second, format="wide", **IN_ORDER))
    assert {value: time[11:13] for _, time, value in found if 3 < value < 7} == {4: "00", 5: "01", 6: "01"}
    first.write_text(
        "id,time,timezone,value\n" + "a,2024-10-27 02:00,Europe/Rome,1\nb,2024-10-27 01:00,Europe/London,1\n" * 2
    )
    assert [time[11:13] for time in times_of(read(first, repeated_hour="order"))] == ["00", "00", "01", "01"]


def test_a_stream_forgets_the_hour_once_a_device_is_past_it():
    resolver = Resolver(InputSettings(**IN_ORDER))
    resolver.resolve(decode([reading(name, "2024-10-27 02:00") for name in "ab"], **IN_ORDER))
    resolver.resolve(decode([reading("a", "2024-10-29 02:00"), reading("b", "2024-10-20 02:00")], **IN_ORDER))
    assert list(resolver.state()["passes"]) == ["b"]


@pytest.mark.parametrize(
    ("settings", "warns"),
    [
        ({"timezone": "America/Los_Angeles", "tick": "1d"}, True),
        ({"timezone": "Europe/London", "tick": "1d"}, True),
        ({"timezone": "Asia/Kolkata"}, True),
        ({"timezone": "-08:00", "tick": "6h"}, True),
        ({"timezone": "Asia/Singapore"}, False),
        ({"timezone": "Asia/Kolkata", "tick": "15m"}, False),
        ({"timezone": "Asia/Tokyo", "tick": "1d", "day_zone": "UTC"}, False),
        ({"timezone": "America/Los_Angeles", "tick": "1d", "day_zone": "-08:00"}, False),
    ],
)
def test_a_zone_with_other_ticks_gets_a_warning(decoded, said, settings, warns):
    decoded([("a", "2024-03-01 06:00", 1)], **settings)
    assert (f"--day-zone {settings['timezone']} for local ones, or --day-zone UTC" in said.text) == warns


@pytest.mark.parametrize("settings", [{}, END, {"time_marks": "start"}])
def test_hour_24_gets_a_warning_unless_the_flag_is_given(decoded, said, settings):
    decoded([("a", "2024-03-01T23:00Z", 1), ("a", "2024-03-01T24:00Z", 1), ("a", "2024-03-02T24:00Z", 1)], **settings)
    assert said.text.count("--time-marks end") == (not settings)


def test_a_note_of_hour_ending_gets_a_warning(tmp_path, said):
    (file := tmp_path / "air.csv").write_text("All times GMT hour ending\nid,time,value\na,2024-03-01 06:00,1\n")
    read(file)
    assert "air.csv has 'hour ending'" in said.text


def test_what_shows_that_times_end_their_periods():
    for name in ("TIMESTAMP_END", "Hour Ending", "HE", "Datum bis", "DatetimeEnd", "period.datetimeTo.utc", "endtime"):
        assert sign_of_ends([name]) == name
    for note in ("Times are period-ending", "Stamps mark the end of the 30-minute averaging interval.", "Stundenende"):
        assert sign_of_ends([], [note])
    assert not sign_of_ends(["time", "TIMESTAMP_START", "Datum von", "send_time", "weekend", "calendar_date"])
    assert not sign_of_ends([], ["Report for the period ending 31 March 2024", "Period ending: 2024-03-31"])


@pytest.mark.parametrize(
    ("note", "times", "settings", "flags"),
    [
        ("", "01:00 02:00 02:00 03:00", VIENNA, "--repeated-hour order --day-zone Europe/Vienna"),
        ("All times CET hour ending\n", "04:00 05:00", {}, "--day-zone +01:00 --time-marks end"),
        ("", "23:00 24:00", {}, "--time-marks end"),
        ("All times GMT\n", "04:00 05:00", {}, "devices.csv"),
    ],
)
def test_inspect_suggests_the_flags(tmp_path, said, capsys, note, times, settings, flags):
    lines = "".join(f"a,2024-10-27 {time},1\n" for time in ["00:00", *times.split()])
    (file := tmp_path / "air.csv").write_text(f"{note}id,time,value\n{lines}")
    inspect_files(InspectSettings(**settings), [str(file)])
    assert f"{flags} --tick 1h" in " ".join(capsys.readouterr().out.split())
