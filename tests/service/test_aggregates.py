import random
from datetime import timedelta

import pytest
from support.service import MINUTE, START, assert_counts_add_up, ids, reading, rows

# Of the readings 1, 2 and 9 above a device's base, in the order of their times: the value, and its second in the tick.
EXPECTED = {"mean": (4, 50), "max": (9, 30), "min": (1, 10)}


@pytest.mark.parametrize(("aggregate", "engine"), [("mean", "settled"), ("max", "rounds"), ("min", "settled")])
def test_an_aggregate_is_the_same_whatever_the_order_repeats_workers_and_kills(
    service, assert_as_replayed, spacefluid, aggregate, engine
):
    chance, readings, sent = random.Random(0), [], []
    for tick in range(6):
        own = [
            reading(name, START + tick * MINUTE + timedelta(seconds=second), base + tick + above)
            for base, name in enumerate(ids(24))
            for second, above in ((10, 1), (30, 9), (50, 2))
        ]
        readings += own
        sent += chance.sample(own + own[::4], 90)
    flags = "--aggregate", aggregate, "--engine", engine
    service.topic.send(sent[:310])
    service.start(*flags, "--workers", 2).wait_for(received=310)
    service.kill()
    service.topic.send(sent[310:])
    service.drain(*flags)

    above, second = EXPECTED[aggregate]
    assert [(row["value"], row["read_at"].second) for row in rows(service.out, "assignments")] == [
        (base + tick + above, second) for tick in range(6) for base in range(24)
    ]
    assert_counts_add_up(service.out, len(sent))
    assert_as_replayed(service.out, readings, *flags)
    spacefluid("check", service.out)
    assert f"--aggregate {aggregate}, not latest" in service.drain("--engine", engine, expected=2).log
