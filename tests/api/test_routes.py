"""Each route gives the rows of its SQL, on both stores, whatever the size of its pages."""

import csv
import io
import json
from datetime import UTC, datetime

import pytest
import shapely
from support.api import assert_same, serving_api, sql_rows
from support.history import History, folder_of_signals

from spacefluid.viewer import regions_as_geojson

pytestmark = pytest.mark.slow

EARLY, LATE = "2024-03-01T23:41:00Z", "2024-03-02T00:04:00Z"
SPAN = f"tick BETWEEN '{EARLY}' AND '{LATE}'"
VALUES = "SELECT tick, device_id, value, estimate, region_id, rounding FROM reconstructed"


def test_signals(served):
    api, folder = served
    span = {"first_tick": "2024-03-01T23:30:00Z", "last_tick": "2024-03-02T00:09:00Z"}
    described = {"signal": "value", "unit": "ppb", "tick": "1m", "tick_seconds": 60, "tolerance": 8}
    assert api.page("signals") == {"rows": [described | span | {"store": folder.name}], "next": None}


def test_values(served, odd_id):
    api, folder = served
    whole, spanned, chosen = sql_rows(
        folder,
        f"{VALUES} ORDER BY 1, 2",
        f"{VALUES} WHERE {SPAN} ORDER BY 1, 2",
        f"{VALUES} WHERE {SPAN} AND (device_id = 'd003' OR device_id LIKE '=%') ORDER BY 1, 2",
    )
    assert_same(api.rows("values"), whole)
    assert_same(api.rows("values", start=EARLY, end=LATE, limit=97), spanned)
    assert_same(api.rows("values", start=EARLY, end=LATE, device=["d003", odd_id], limit=9), chosen)
    assert [len(page["rows"]) for page in api.pages("values", limit=len(whole) - 1)] == [len(whole) - 1, 1]
    assert api.page("values", limit=len(whole))["next"] is None
    assert api.page("values", start="2030-01-01") == {"rows": [], "next": None}


def test_values_by_period(served):
    api, folder = served
    expected = sql_rows(
        folder,
        f"""SELECT time_bucket(INTERVAL 10 MINUTES, tick) AS tick, device_id, count(*) AS count, avg(v) AS mean,
            min(v) AS min, max(v) AS max
        FROM (SELECT *, coalesce(value, estimate) AS v FROM reconstructed WHERE {SPAN}) GROUP BY ALL ORDER BY 1, 2""",
    )
    assert_same(api.rows("values", start=EARLY, end=LATE, every="10m", limit=17), expected)
    own = [row for row in expected if row["device_id"] == "d003"]
    assert_same(api.rows("values", start=EARLY, end=LATE, every="10m", device="d003", limit=1), own)


def test_daily(served):
    api, folder = served
    if folder.name == "changes":
        assert (response := api.ask("daily")).status_code == 400 and "every=1d" in response.text
        return
    whole = sql_rows(folder, "FROM daily ORDER BY 1, 2")
    assert_same(api.rows("daily", limit=20), whole)
    own = [row for row in whole if row["device_id"] == "d003"]
    assert_same(api.rows("daily", device="d003", start=LATE), own[1:])
    assert_same(api.rows("daily", device="d003", end="2024-03-01"), own[:1])


def test_devices(served):
    api, folder = served
    query = """SELECT device_id, lat, lon, value, estimate, region_id
        FROM devices_at({0}) LEFT JOIN (FROM reconstructed WHERE tick = {0}) USING (device_id) ORDER BY 1"""
    newest, early = sql_rows(folder, query.format("newest_tick()"), query.format(f"'{EARLY}'::TIMESTAMPTZ"))
    assert_same(api.rows("devices"), newest)
    assert_same(api.rows("devices", at=EARLY, limit=10), early)
    assert any(row["estimate"] is None for row in early)


def test_regions(served):
    api, folder = served
    newest, early = sql_rows(folder, "FROM current_regions", f"FROM regions_at('{EARLY}')")
    assert_same(api.rows("regions"), newest)
    assert_same(api.rows("regions", at=EARLY, limit=1), early)
    exported = [feature["geometry"] for feature in json.loads(regions_as_geojson(folder))["features"]]
    assert [row["outline"] for row in api.rows("regions", limit=1)] == exported
    assert api.rows("regions", at="2020-01-01") == []


def test_episodes(served):
    api, folder = served
    whole, spanned = sql_rows(folder, "FROM episodes ORDER BY 1, 2", f"FROM episodes WHERE {SPAN} ORDER BY 1, 2")
    assert_same(api.rows("episodes", limit=7), whole)
    assert_same(api.rows("episodes", start=EARLY, end=LATE), spanned)


def test_health(served, odd_id):
    api, folder = served
    if folder.name == "changes":
        assert (response := api.ask("health")).status_code == 400 and "--store changes" in response.text
        return
    whole, spanned = sql_rows(folder, "FROM device_health", f"FROM device_health_between('{EARLY}', '{LATE}')")
    assert_same(api.rows("health"), whole)
    assert (whole[0]["device_id"], whole[0]["symptom"]) == (odd_id, "stuck")
    paged = api.rows("health", start=EARLY, end=LATE, limit=20)
    assert_same(*(sorted(rows, key=lambda row: row["device_id"]) for rows in (paged, spanned)))


@pytest.mark.parametrize(
    "time", ["2024-03-01T23:41:59.999Z", "2024-03-02T07:41:00+08:00", "2024-03-01 23:41", "1709336460000"]
)
def test_a_time_selects_the_tick_that_covers_it(api, time):
    assert api.rows("devices", at=time)[0]["tick"] == EARLY
    assert {row["tick"] for row in api.rows("values", start=time, end=time)} == {EARLY}


def test_a_plus_that_was_not_escaped_still_means_an_offset(api):
    assert api.get("/v1/devices?at=2024-03-02T07:41:00+08:00").json()["rows"][0]["tick"] == EARLY


def test_near_and_bbox(api):
    page = api.page("devices", near="48.0,11.051", limit=3)
    assert ([row["device_id"] for row in page["rows"]], page["next"]) == (["d005", "d011", "d004"], None)
    assert page["rows"][0]["distance"] == pytest.approx(74.4, abs=0.1)
    assert [row["device_id"] for row in api.rows("devices", bbox="11.01,48,11.02,48.007")] == [
        *("d001", "d002", "d007", "d008")
    ]


def test_places_across_the_date_line_on_a_plane_and_nowhere(tmp_path):
    fleets = {
        "earth": {"a": {"lat": 0.0, "lon": 179.9}, "b": {"lat": 0.0, "lon": -179.9}, "c": {"lat": 0.0, "lon": 170.0}},
        "plane": {"a": {"x": 0.0, "y": 0.0}, "b": {"x": 300.0, "y": 400.0}, "c": {"x": None, "y": None}},
        "graph": "a b c",
    }
    for name, fleet in fleets.items():
        history = History(folder_of_signals(tmp_path) / name)
        history.fleet(0, fleet, "a-b")
        history.tick(0, {"a": 1, "b": 2}, {"c": 50})
    with serving_api(tmp_path) as api:

        def found(**arguments):
            return "".join(row["device_id"] for row in api.rows("devices", **arguments))

        assert [row["signal"] for row in api.rows("signals")] == ["earth", "graph", "plane"]
        assert "earth, graph, plane" in api.ask("devices").json()["detail"]
        assert (found(signal="earth", bbox="179,-1,-179,1"), found(signal="earth", near="0,-179")) == ("ab", "bac")
        assert found(signal="earth", bbox="-180,-90,180,90") == "abc"
        assert found(signal="earth", near="0,-179", after="b") == "ac"
        assert [row["distance"] for row in api.rows("devices", signal="plane", near="300,400")] == [0, 500]
        assert found(signal="plane", bbox="1,1,300,400") == "b"
        assert api.ask("devices", signal="graph", near="0,0").status_code == 400
        assert [row["outline"] for row in api.rows("regions", signal="graph")] == [None, None]


def test_periods_follow_the_local_day_and_the_circle(tmp_path):
    start = datetime(2024, 3, 30, 22, tzinfo=UTC)
    history = History(tmp_path, start=start, day_zone="Europe/Berlin", period=360.0)
    history.fleet(0, "a")
    for step in range(25):
        history.tick(step, {"a": 350 if step % 2 else 20})
    with serving_api(tmp_path) as api:
        days = api.rows("values", every="1d", limit=1)
        assert [(row["day"], row["count"]) for row in api.rows("daily", start="2024-03-31", limit=1)] == [
            ("2024-03-31", 23),
            ("2024-04-01", 1),
        ]
        assert api.rows("values", every="2h")[1]["mean"] == pytest.approx(5)
    assert [(day["tick"], day["count"]) for day in days] == [
        ("2024-03-29T23:00:00Z", 1),
        ("2024-03-30T23:00:00Z", 23),
        ("2024-03-31T22:00:00Z", 1),
    ]


def test_csv_has_the_rows_of_json_and_runs_nothing_in_a_spreadsheet(api, odd_id):
    def read(route, **arguments):
        response = api.ask(route, format="csv", **arguments)
        assert response.headers["content-type"] == "text/csv; charset=utf-8"
        return list(csv.DictReader(io.StringIO(response.text))), response.links.get("next", {}).get("url")

    rows, following = read("devices", limit=23)
    assert rows[0]["device_id"] == "'" + odd_id and rows[0]["x"] == ""
    assert [float(row["lat"]) for row in rows] == [row["lat"] for row in api.rows("devices")[:23]]
    assert len(api.get(following).text.splitlines()) == 2
    region, same = read("regions")[0][0], api.rows("regions")[0]
    assert json.loads(region["members"]) == same["members"]
    assert shapely.from_wkt(region["outline"]).equals_exact(shapely.geometry.shape(same["outline"]), 1e-9)
    assert (
        api.ask("values", format="csv", end="2000-01-01").text == "tick,device_id,value,estimate,region_id,rounding\n"
    )


@pytest.mark.parametrize("route", ["devices", "regions", "episodes", "health"])
def test_geojson_has_a_feature_for_each_row(api, route):
    features, rows = api.page(route, format="geojson")["features"], api.rows(route)
    assert_same(rows, [feature["properties"] for feature in features])
    around = shapely.box(10.9, 47.9, 11.2, 48.1)
    assert all(around.contains(shapely.geometry.shape(feature["geometry"])) for feature in features)
