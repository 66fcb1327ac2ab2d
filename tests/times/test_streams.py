"""The watermark and the open ticks of a stream, on Kafka in memory, with a restart at each step."""

from datetime import datetime

from support.stream import Stream

LOCAL_DAYS = {"tick": "1d", "day_zone": "America/Los_Angeles", "grace": "5m", "retain": 0}


def at(time):
    return datetime.fromisoformat(time).timestamp()


def closed_after(stream, time, value=1):
    stream.send(stream.devices, at(time), value=value)
    stream.run().restart()
    return [(tick.start / 10**6, tick.values[0]) for tick in stream.ticks]


def test_a_day_of_25_hours_closes_after_its_own_end_and_grace():
    stream, day = Stream(**LOCAL_DAYS), at("2024-11-03T00:00-07:00")
    assert not closed_after(stream, "2024-11-03T00:10-07:00")
    assert not closed_after(stream, "2024-11-03T23:30-08:00", 2)
    assert not closed_after(stream, "2024-11-04T00:04-08:00")
    assert closed_after(stream, "2024-11-04T00:05-08:00") == [(day, 2)]
    closed_after(stream, "2024-11-03T23:59-08:00")
    assert {late["grace_needed"] for late in stream.late} == {301}


def test_corrected_totals_that_end_their_hours_add_up_to_a_short_day():
    stream = Stream(**LOCAL_DAYS, time_marks="end", counter=True, same_time="last", aggregate="sum")
    totals = {"10T00:00-08:00": 100, "10T12:00-07:00": 9000, "10T11:00-08:00": 110, "11T00:00-07:00": 123}
    for time, total in totals.items():
        assert not closed_after(stream, f"2024-03-{time}", total)
    assert closed_after(stream, "2024-03-11T01:00-07:00", 124) == [(at("2024-03-10T00:00-08:00"), 23)]
