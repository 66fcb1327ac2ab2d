"""The API beside a running service, and as other people's tools see it."""

import re
import shlex
import shutil
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
from support.api import assert_same, serving_api, sql_rows
from support.replays import command
from support.service import START, Service, Topic, ids, reading, waves, write_readings

DEVICES = ids(12)
UPKEEP = {"full": ("--pack-after", "1d"), "changes": ()}


def write_devices(folder):
    places = "".join(
        f"{name},{25 + number // 6 / 100},{121 + number % 6 / 100}\n" for number, name in enumerate(DEVICES)
    )
    (folder / "devices.csv").write_text(f"device_id,lat,lon\n{places}")
    return folder / "devices.csv"


def every_six_hours(ticks):
    return [
        reading(row["device_id"], START + timedelta(hours=6 * tick), row["value"])
        for tick in ticks
        for row in waves(DEVICES, [tick], silence=0.1)
    ]


@pytest.mark.parametrize("store", ["full", "changes"])
def test_each_route_equals_its_sql_while_the_service_writes_merges_and_ages(tmp_path, broker, topic, store):
    readings = Topic(broker.address, topic, 1).create()
    flags = "--tick", "6h", "--grace", "0s", "--retain", 0, "--above", 24, "--store", store
    newest = "'2024-03-05T12:00:00Z'::TIMESTAMPTZ"
    queries = {
        "values": f"SELECT tick, device_id, value, estimate, region_id FROM reconstructed WHERE tick <= {newest}",
        "episodes": f"FROM episodes WHERE tick <= {newest}",
        "regions": f"FROM regions_at({newest})",
        "devices": f"""SELECT device_id, lat, value, estimate, region_id
            FROM devices_at({newest}) LEFT JOIN (FROM reconstructed WHERE tick = {newest}) USING (device_id)""",
    }
    if store == "full":
        queries["daily"] = "FROM daily WHERE day <= '2024-03-04'"
        queries["health"] = f"FROM device_health_between(NULL, {newest})"
    with (
        Service(readings, write_devices(tmp_path), tmp_path / "out", *flags) as service,
        serving_api(service.out) as api,
    ):
        assert api.ask("values").status_code == 503
        service.start()
        for first, end in ((0, 6), (6, 11), (11, 17)):
            readings.send(every_six_hours(range(first, end)))
            service.wait_for(ticks=end - 1)
        expected = dict(
            zip(queries, sql_rows(service.out, *(f"{q} ORDER BY 1, 2" for q in queries.values())), strict=True)
        )
        walks = {
            route: api.pages(route, limit=len(rows) // 3 + 1, **{"end": "2024-03-04"} if route == "daily" else {})
            for route, rows in expected.items()
        }
        found = {route: next(walk)["rows"] for route, walk in walks.items()}
        files = set(service.out.rglob("*.parquet"))
        readings.send(every_six_hours(range(17, 25)))
        service.wait_for(ticks=24)
        command("compact", service.out, *UPKEEP[store])
        assert files - set(service.out.rglob("*.parquet"))
        for route, walk in walks.items():
            found[route] += [row for page in walk for row in page["rows"]]
        assert api.rows("signals")[0]["last_tick"] == api.rows("devices")[0]["tick"] == "2024-03-07T12:00:00Z"
    found.get("health", []).sort(key=lambda row: row["device_id"])
    for route, rows in expected.items():
        assert_same(found[route], rows)


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("api")
    readings = write_readings(folder / "readings.csv", every_six_hours(range(18)))
    settings = "--tick", "6h", "--tolerance", 5, "--above", 24
    command("replay", readings, "--devices", write_devices(folder), *settings, "--out", folder / "out")
    return folder / "out"


@pytest.fixture(scope="module")
def api(replayed):
    with serving_api(replayed) as client:
        yield client


def test_a_walk_and_an_etag_follow_days_that_are_rounded_and_lose_their_regions(replayed, tmp_path):
    folder, oldest = shutil.copytree(replayed, tmp_path / "out"), "2024-03-02T00:00:00Z"
    with serving_api(folder) as api:
        exact, walk, tag = (
            api.rows("values"),
            api.pages("values", limit=25),
            api.ask("devices", at=oldest).headers["etag"],
        )
        walked = next(walk)["rows"]
        command("compact", folder, "--pack-after", "1d", "--keep-exact", "2d", "--keep-regions", "3d")
        walked += [row for page in walk for row in page["rows"]]
        values, daily, devices, health = sql_rows(
            folder,
            "SELECT tick, device_id, value, estimate, region_id, rounding FROM reconstructed ORDER BY 1, 2",
            "FROM daily ORDER BY 1, 2",
            f"SELECT device_id, value, region_id, rounding FROM reconstructed WHERE tick = '{oldest}' ORDER BY 1",
            "FROM device_health",
        )
        assert walked == exact[:25] + values[25:] != exact
        assert {(bool(row["rounding"]), bool(row["region_id"])) for row in values} == {(1, 0), (1, 1), (0, 1)}
        assert_same(api.rows("daily", limit=40), daily)
        assert_same(api.rows("health"), health)
        aged = api.ask("devices", {"If-None-Match": tag}, at=oldest).json()["rows"]
        assert_same([row for row in aged if row["value"] is not None], devices)
        assert api.rows("regions", at=oldest) == []
        assert_same(api.rows("regions", at="2024-03-04"), sql_rows(folder, "FROM regions_at('2024-03-04')"))


def test_a_schema_driven_tester_finds_no_mismatch(api, tmp_path):
    """A schema cannot say that `from` is a time before `to`, so what it allows may still be refused."""
    checks = "--checks", "all", "--exclude-checks", "positive_data_acceptance"
    run = "run", f"{api.base_url}v1/openapi.json", "--seed", "1", "--max-examples", "25", "--workers", "1", *checks
    # Longer than the server's own limit, since the first estimate may have to compile its kernels.
    run += "--request-timeout", "60"
    done = subprocess.run([Path(sys.executable).with_name("st"), *run], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert int(re.search(r"(\d+) generated", done.stdout)[1]) > 200


@pytest.mark.parametrize(
    ("route", "shape"), [("devices", "Point"), ("regions", "Multi Polygon"), ("episodes", "Point"), ("health", "Point")]
)
def test_gdal_reads_the_geojson(api, route, shape):
    url = f"{api.base_url}v1/{route}?format=geojson"
    said = subprocess.run(["ogrinfo", "-ro", "-so", "-al", url], capture_output=True, text=True, check=True).stdout
    assert f"Geometry: {shape}\nFeature Count: {len(api.rows(route))}\nExtent: (12" in said


def test_the_manual_s_curl_commands_are_answered(api):
    pages = "".join((Path(__file__).parents[2] / "docs" / name).read_text() for name in ("dashboard.md", "api.md"))
    lines = re.findall(r"^curl .*", pages, re.MULTILINE)
    assert len(lines) == 5
    for line in lines:
        line = line.replace("http://127.0.0.1:8050/", str(api.base_url)).replace("V12", "d001").replace("2026", "2024")
        asked = [*shlex.split(line, comments=True), "--fail-with-body", "--noproxy", "*"]
        assert "d00" in subprocess.run(asked, capture_output=True, text=True, check=True).stdout
