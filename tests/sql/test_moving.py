"""Devices that move in every tick, under the audit, the views and the map."""

import json
import random
import shutil
from datetime import timedelta

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
import shapely
from support.history import START, rewrite, spoil_pages, stored_rows
from support.replays import command

from spacefluid.connectors import Follower
from spacefluid.connectors.store.folder import Folder
from spacefluid.schemas.times import micros
from spacefluid.sql import snapshot
from spacefluid.sql.audit import audit, walk
from spacefluid.viewer import regions_as_geojson

pytestmark = pytest.mark.slow

TICK = timedelta(hours=4)
CHANCE = random.Random(0)
# By step and device, with a gap of more than a day.
PLACES = {
    (step, f"bus{number}"): (round(11 + CHANCE.random(), 4), round(48 + CHANCE.random(), 4))
    for step in [*range(10), *range(20, 30)]
    for number in range(14)
    if CHANCE.random() < 0.9
}


@pytest.fixture(scope="module")
def rides(tmp_path_factory):
    scratch = tmp_path_factory.mktemp("rides")
    rows = [
        f"{name},{(START + step * TICK).isoformat()},{20 * lon},{lon},{lat}"
        for (step, name), (lon, lat) in PLACES.items()
    ]
    (scratch / "r.csv").write_text("\n".join(["device_id,time,value,lon,lat", *rows]))
    flags = "--positions", "latest", "--neighbours", 3, "--retain", 0, "--tick", "4h", "--tolerance", 5
    command("replay", scratch / "r.csv", *flags, "--out", scratch / "out")
    return scratch / "out"


@pytest.mark.parametrize("cells", [1, walk.SPAN_CELLS])
def test_the_audit_passes(rides, monkeypatch, cells):
    monkeypatch.setattr(walk, "SPAN_CELLS", cells)
    assert (audit(rides).examples, audit(rides).assignments) == ([], len(PLACES))


def at(rows, step):
    return next(row for row in rows if row["from_tick"] == START + step * TICK and not row["removed"])


@pytest.mark.parametrize(
    ("table", "change"),
    [
        ("devices", lambda rows: at(rows, 3).update(lat=40.0)),
        ("links", lambda rows: rows.remove(at(rows, 3))),
        ("links", lambda rows: [row.update(removed=False) for row in rows if row["from_tick"] == START + 3 * TICK]),
    ],
)
def test_links_that_do_not_fit_the_places_are_found(rides, tmp_path, table, change):
    copy = shutil.copytree(rides, tmp_path / "copy")
    rewrite(copy, table, change)
    assert ("links", micros(START + 3 * TICK)) in {(breach.promise, breach.tick) for breach in audit(copy).examples}


def test_the_fleet_of_a_time_is_what_all_its_rows_say(rides):
    with snapshot(rides) as database:
        for time in (START + step * TICK for step in (-1, 0, 5, 6, 14, 20, 40)):
            for table in ("devices", "links"):
                holds = "NOT removed AND from_tick <= $1 AND $1 < coalesce(to_tick, 'infinity')"
                holding = f"SELECT * EXCLUDE (removed) FROM {table} WHERE {holds}"
                quick, slow = (
                    database.execute(f"{query} ORDER BY ALL", [time]).fetchall()
                    for query in (f"FROM {table}_at($1)", holding)
                )
                assert quick == slow and bool(quick) == (time >= START), (table, time)


def test_one_tick_needs_no_earlier_days_fleet(rides, tmp_path):
    copy = shutil.copytree(rides, tmp_path / "copy")
    for table in ("devices", "links"):
        rows = pa.concat_tables(map(pq.read_table, Folder(rides).files(table)))
        shutil.rmtree(copy / table)
        (copy / table).mkdir()
        early = pc.day(rows["from_tick"]).to_numpy() < 3
        pq.write_table(rows.filter(~early), copy / table / "late.parquet")
        pq.write_table(rows.filter(early), copy / table / "early.parquet")
        spoil_pages(copy / table / "early.parquet")
    for feature in json.loads(regions_as_geojson(copy, micros(START + 22 * TICK)))["features"]:
        area = shapely.geometry.shape(feature["geometry"])
        assert all(area.contains(shapely.Point(PLACES[22, name])) for name in feature["properties"]["members"])


def test_a_follower_gets_each_leaders_place(rides):
    ticks = list(Follower.from_folder(rides).ticks(wait=False))
    assert len(ticks) == len(stored_rows(rides, "ticks")) == 20
    for tick in ticks:
        for sample in tick.samples.values():
            assert (sample.lon, sample.lat) == PLACES[(tick.tick - START) // TICK, sample.leader_id]


@pytest.mark.parametrize(
    "flags", ["--positions first", *(f"--positions latest --aggregate {how}" for how in ("mean", "max", "min"))]
)
def test_a_planted_value_is_found_under_first_places_and_under_each_aggregate(rides, tmp_path, flags):
    out = tmp_path / "out"
    command("replay", rides.parent / "r.csv", *flags.split(), "--tick", "8h", "--tolerance", 5, "--out", out)
    assert audit(out).examples == []
    rewrite(out, "assignments", lambda rows: rows[0].update(value=rows[0]["value"] + 11))
    assert audit(out).counts
