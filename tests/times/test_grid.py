from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import duckdb
import numpy as np
import pytest
from pydantic import ValidationError

from spacefluid.sampler.time.days import DayZone
from spacefluid.sampler.time.grid import TickGrid
from spacefluid.schemas.sampling import TickSettings
from spacefluid.schemas.times import DAY, SECOND, micros, to_datetime

MINUTE, HOUR = 60 * SECOND, 3600 * SECOND
# Havana repeats midnight, Santiago skips it, Lord Howe changes by half an hour, and Apia skipped 30 December 2011.
ZONES = ["America/Los_Angeles", "America/Havana", "America/Santiago", "Australia/Lord_Howe", "Pacific/Apia", "+05:30"]
YEAR = [date(2011, 1, 1) + timedelta(days=days) for days in range(370)]


def at(text):
    return micros(datetime.fromisoformat(text))


@pytest.mark.parametrize(
    ("given", "name"),
    [("utc", "UTC"), ("Etc/UTC", "UTC"), ("+0", "UTC"), ("UTC-8", "-08:00"), ("+0530", "+05:30"), ("Asia/Taipei",) * 2],
)
def test_a_zone_has_one_spelling(given, name):
    assert TickSettings(tick="1h", day_zone=given).day_zone == name


@pytest.mark.parametrize("given", ["", "Mars/Olympus", "localtime", "+25:00", "America"])
def test_what_is_no_zone_is_refused(given):
    with pytest.raises(ValidationError, match="a time zone is a name"):
        TickSettings(tick="1h", day_zone=given)


@pytest.mark.parametrize("zone", ZONES)
def test_python_sql_and_daily_ticks_agree_on_days(zone):
    days, grid = DayZone.named(zone), TickGrid(DAY, zone)
    starts = [days.start_of(day) for day in YEAR]
    times = [start + step for start in starts for step in (-1, 0)]
    query = f"SELECT {days.sql_day_of('make_timestamptz(time)')} FROM unnest(?) AS t(time)"
    assert [day for (day,) in duckdb.execute(query, [times]).fetchall()] == [days.day_of(time) for time in times]
    distinct = np.unique(starts)
    assert grid.end(distinct[:-1]).tolist() == distinct[1:].tolist()


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("length", [7 * MINUTE, 45 * MINUTE, HOUR, 2 * HOUR, 6 * HOUR, DAY, 7 * DAY])
def test_ticks_cover_time_without_gap_or_overlap(zone, length):
    grid = TickGrid(length, zone)
    numbers = np.arange(grid.number(at("2011-01-01")), grid.number(at("2012-01-05")))
    starts = grid.start_of(numbers)
    assert 0 < np.diff(starts).min() <= np.diff(starts).max() < 2 * length
    assert (grid.number(starts) == numbers).all()
    assert (grid.number(starts - 1) == numbers - 1).all()
    assert grid.start(int(starts[5]) + 1) == starts[5]
    if DAY % length == 0:
        assert TickGrid(DAY, zone).has_ticks_of(grid)


def test_ticks_follow_the_clocks_through_a_change():
    def hours(length, day):
        grid, zone = TickGrid(length, "America/Los_Angeles"), ZoneInfo("America/Los_Angeles")
        return [to_datetime(grid.after(at(day), ticks)).astimezone(zone).hour for ticks in range(5)]

    assert hours(HOUR, "2024-11-03T00:00-07:00") == [0, 1, 1, 2, 3]
    assert hours(2 * HOUR, "2024-03-10T00:00-08:00") == [0, 3, 4, 6, 8]
    assert hours(6 * HOUR, "2024-11-03T00:00-07:00") == [0, 6, 12, 18, 0]


def test_a_grid_knows_whether_it_is_that_of_utc():
    assert TickGrid(HOUR, "America/Los_Angeles").is_plain
    assert TickGrid(15 * MINUTE, "Asia/Kolkata").is_plain
    assert not TickGrid(HOUR, "Asia/Kolkata").is_plain
    assert not TickGrid(DAY, "Europe/London").is_plain
    assert not TickGrid(DAY, "Asia/Kolkata").has_ticks_of(TickGrid(HOUR))
