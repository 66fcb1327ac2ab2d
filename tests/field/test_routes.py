"""The API gives what Python does, whatever the size of its pages."""

import pytest
from support.api import as_json, assert_same, serving_api, sql_rows
from support.field import IDS, TICKS

from spacefluid.field import estimate, fill

pytestmark = pytest.mark.slow

PLACE = {"lat": 48.01, "lon": 11.02}


@pytest.fixture(scope="module")
def api(history):
    with serving_api(history) as client:
        yield client


def test_estimate(api, history):
    rows = estimate(history, {name: [number] for name, number in PLACE.items()}, level=0.8).rows
    expected = [as_json(row) | PLACE for row in rows.drop_columns("place_id").to_pylist()]
    assert_same(api.rows("estimate", **PLACE, level=0.8), expected[-1:])
    assert_same(api.rows("estimate", **PLACE, level=0.8, at="2024-03-01T05:30:00Z"), expected[5:6])
    assert_same(api.rows("estimate", **PLACE, level=0.8, start="2024-03-01T02:00:00Z", limit=25), expected[2:])
    assert api.rows("estimate", **PLACE, at="2030-01-01") == []
    [far] = api.page("estimate", lat=0, lon=1, format="geojson")["features"]
    assert far["geometry"]["coordinates"] == [1, 0]
    assert (far["properties"]["estimate"], far["properties"]["reason"]) == (None, "too_far")


def test_filled_values(api, history):
    query = "SELECT tick, device_id, value, estimate FROM reconstructed SEMI JOIN readings USING (tick, device_id)"
    expected = [row | {"filled": False, "low": None} for row in sql_rows(history, query)]
    expected += [as_json(row) | {"filled": True, "value": None} for row in fill(history).rows.to_pylist()]
    expected.sort(key=lambda row: (row["tick"], row["device_id"]))
    assert len(expected) == TICKS * len(IDS)
    assert_same(api.rows("values", fill="true", limit=610), expected)
    chosen = [row for row in expected if row["device_id"] in ("d03", "d24")]
    assert_same(api.rows("values", fill="true", device=["d24", "d03"], limit=51), chosen)


@pytest.mark.parametrize(
    ("route", "arguments", "words"),
    [
        ("estimate", {"lat": 48}, "a place is"),
        ("estimate", {"lat": "nan", "lon": 0}, "lat is 'nan'"),
        ("estimate", {"x": 1, "y": 2}, "The devices have lat and lon"),
        ("estimate", PLACE | {"level": 90}, "level is '90'"),
        ("estimate", PLACE | {"at": 0, "to": 0}, "cannot go with"),
        ("values", {"fill": "true", "every": "6h"}, "cannot go with"),
    ],
)
def test_wrong_arguments(api, route, arguments, words):
    response = api.ask(route, **arguments)
    assert response.status_code == 400
    assert words in response.json()["detail"]
