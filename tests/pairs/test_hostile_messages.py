"""No single message may stop the service, whichever field is odd and whichever features are on."""

import json
from datetime import timedelta
from itertools import product

import pytest
from pairs.destinations import DESTINATIONS
from pairs.drawing import FEATURES, draw
from pairs.running import Run
from pairs.world import World
from support.service import progress

from spacefluid.sql.audit import audit

# As JSON text, since no encoder writes them all.
NUMBERS = (
    "0",
    "-0.0",
    "5e-324",
    "1e150",
    "-1e150",
    "1e300",
    "-1.7e308",
    "1.7e308",
    "1e999",
    "9" * 400,
    "NaN",
    "90",
    "-180",
)
TEXTS = (
    "",
    " ",
    "NaN",
    "-inf",
    "1e400",
    "1,5",
    "<0.5",
    "5 °C",
    "x" * 256,
    "x" * 5000,
    "\0",
    "\ud800",
    "'\"\\;--",
    "../a",
    "a@b",
)
TIMES = (
    "0001-01-01T00:00:00Z",
    "1701-01-01T00:00:00Z",
    "1969-12-31T23:59:59Z",
    "9999-12-31T23:59:59-23:59",
    "2024-02-30",
)
ODD = (*NUMBERS, *map(json.dumps, (*TEXTS, *TIMES, None, True, [], [1, 2], {}, {"value": 1})), "[" * 200 + "]" * 200)
FIELDS = "device_id", "time", "value", "other", "x", "y", "lat", "lon"


def streams():
    """Few cases, in which each choice that a stream can have still occurs."""
    cases = [case for case in draw(1) if case.source == "stream"]
    choices = {name for name in FEATURES if name not in ("source", "edit", "processes")}
    missing = set().union(*(of := [{(name, getattr(case, name)) for name in choices} for case in cases]))
    while missing:
        best = max(range(len(cases)), key=lambda number: len(of[number] & missing))
        missing -= of[best]
        yield cases[best]


def odd_messages(world):
    """Spread over devices and ticks, so that each one that is accepted becomes a device's value or place."""
    for number, (field, odd) in enumerate(product(FIELDS, ODD)):
        time = world.ticks[2 + number // 8] - timedelta(seconds=7)
        plain = {"device_id": f"d{number % 8:02d}", "time": time.isoformat(), "value": 5, "other": 5}
        plain |= {"lat": 4, "lon": 4} if field in ("lat", "lon") else {"x": 4, "y": 4}
        # A device that joins takes its first place from the odd message.
        for device in {plain["device_id"], f"new{number}" if field in ("x", "y") else plain["device_id"]}:
            yield time, json.dumps(plain | {"device_id": device, field: "ODD"}).replace('"ODD"', odd).encode()


@pytest.mark.parametrize("case", list(streams()), ids=str)
def test_a_stream_with_every_odd_field_is_read_to_its_end(case, tmp_path, broker, request):
    case.edit = None
    world = World(case)
    world.rules = [rule._replace(valid=("", "")) for rule in world.rules]
    run = Run(world, tmp_path / "run", broker.address)
    DESTINATIONS[case.destination](run, request)
    messages = sorted([*((each.time, each.text.encode()) for each in world.readings), *odd_messages(world)])
    run.drain([text for _, text in messages])
    for rule in world.rules:
        counts, findings = progress(run.history_of(rule)), audit(run.history_of(rule))
        assert counts["received"] == len(messages)
        assert counts["used"] > len(world.readings) / 2
        assert findings.ticks and not findings.examples
