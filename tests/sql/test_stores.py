"""The changes store against the full one, and both against the raw readings, with and without offsets."""

import json
import random
import shutil
from dataclasses import replace
from datetime import datetime, timedelta

import duckdb
import pytest
from support.history import START, History, Region, rewrite, spoil_pages, stored_rows
from support.replays import command
from support.service import ids, waves, write_devices, write_readings

from spacefluid.connectors import Follower
from spacefluid.connectors.store.folder import Folder
from spacefluid.schemas.times import micros
from spacefluid.sql import connect, script, snapshot
from spacefluid.sql.audit import audit, walk
from spacefluid.viewer import regions_as_geojson

pytestmark = pytest.mark.slow

TOLERANCE = 3
# Each device has a level of its own, often falls silent, and the fleet pauses once.
READINGS = [
    reading | {"value": round(reading["value"] + 2 * (int(reading["device_id"][1:]) % 5), 2)}
    for reading in waves(ids(18), [*range(70), *range(80, 150)], silence=0.25)
]
RULES = {"hold": [], "no hold": ["--no-hold"], "offsets": ["--offsets"]}
MIDDLE = "'2024-03-02 01:31:30'"


@pytest.fixture(scope="module", params=RULES)
def folders(request, tmp_path_factory):
    scratch = tmp_path_factory.mktemp("stores")
    readings, devices = write_readings(scratch / "r.csv", READINGS), write_devices(scratch / "d.csv", ids(18))
    flags = "--devices", devices, "--tick", "1m", "--tolerance", TOLERANCE, "--retain", 1, *RULES[request.param]
    for store in ("full", "changes"):
        command("replay", readings, *flags, "--store", store, "--out", scratch / store)
    assert sum(row["key_frame"] for row in stored_rows(scratch / "changes", "ticks")) > 1
    return scratch / "full", scratch / "changes"


@pytest.fixture(scope="module")
def databases(folders):
    with connect(folders[0]) as full, connect(folders[1]) as changes:
        yield full, changes


def ask(database, query):
    return database.execute(query).fetchall()


def test_both_stores_give_the_same_answers(databases):
    for query in (
        "SELECT * EXCLUDE (value, error) FROM reconstructed ORDER BY ALL",
        "SELECT * EXCLUDE (value, path_error, read_at) FROM assignments ORDER BY ALL",
        "SELECT tick, region_id, leader_id, value, sampled_at, size FROM samples ORDER BY ALL",
        "SELECT tick, regions, mean_size, devices, moves FROM tick_metrics",
        "FROM region_lifetimes",
        "FROM region_events",
        "SELECT * EXCLUDE (mean, std, min, max, max_error) FROM current_regions",
        f"SELECT * EXCLUDE (mean, std, min, max, max_error) FROM regions_at({MIDDLE})",
        f"SELECT at_.* EXCLUDE (value, error) FROM devices, value_at(device_id, {MIDDLE}) at_ ORDER BY ALL",
    ):
        full, changes = (database.execute(query) for database in databases)
        assert full.description == changes.description, query
        assert full.fetchall() == changes.fetchall() != [], query
    assert ask(databases[1], "FROM regions_at('2024-03-02 00:45')") == []


def test_both_ways_of_rebuilding_ticks_give_the_same_rows(folders, databases, monkeypatch):
    monkeypatch.setattr(script, "_MANY_ASSIGNMENTS", 1)
    with connect(folders[1]) as spread:
        assert "spread" in ask(spread, "SELECT sql FROM duckdb_views() WHERE view_name = 'reconstructed'")[0][0]
        for rows in (
            "FROM reconstructed",
            "FROM reconstructed WHERE device_id = 'd003' AND sample > 20",
            "FROM samples",
            "SELECT * EXCLUDE (value, path_error, read_at) FROM assignments",
        ):
            assert ask(spread, f"{rows} ORDER BY ALL") == ask(databases[1], f"{rows} ORDER BY ALL") != []


def test_every_estimate_is_within_the_bound_of_the_raw_reading(databases):
    expected = {}
    for reading in READINGS:
        tick = datetime.fromisoformat(reading["time"]).replace(second=0)
        expected |= {(at, reading["device_id"]): reading["value"] for at in (tick, tick + timedelta(minutes=1))}
    last = max(tick for tick, _ in expected)
    expected = {key: value for key, value in expected.items() if key[0] < last}
    for database in databases:
        estimates = {
            (tick, name): at for tick, name, at in ask(database, "SELECT tick, device_id, estimate FROM reconstructed")
        }
        assert estimates.keys() == expected.keys()
        assert max(abs(estimates[key] - value) for key, value in expected.items()) < TOLERANCE
    by_tick = "SELECT tick, sqrt(avg(error * error)), max(error) FROM reconstructed GROUP BY tick ORDER BY tick"
    for (_, *given), (_, *counted) in zip(
        *(ask(databases[0], query) for query in ("SELECT tick, rmse, max_error FROM tick_metrics", by_tick)),
        strict=True,
    ):
        assert given == pytest.approx(counted)


def test_the_readings_come_back_as_they_went_in(databases):
    expected = sorted((row["device_id"], datetime.fromisoformat(row["time"]), row["value"]) for row in READINGS)
    assert ask(databases[0], "SELECT device_id, time, value FROM readings ORDER BY ALL") == expected


@pytest.mark.parametrize("cells", [300, walk.SPAN_CELLS])
def test_both_pass_the_audit(folders, monkeypatch, cells):
    monkeypatch.setattr(walk, "SPAN_CELLS", cells)
    full, changes = map(audit, folders)
    assert full.examples == changes.examples == []
    assert [(each.ticks, each.assignments, each.samples, each.max_error) for each in (changes,)] == [
        (141, full.assignments, full.samples, full.max_error)
    ]
    assert "could not be audited" in changes.notes[0]


def followed(ticks):
    unknown = dict.fromkeys(("mean", "std", "min", "max", "max_error"))
    return [
        replace(tick, samples={name: each.model_copy(update=unknown) for name, each in tick.samples.items()})
        for tick in ticks
    ]


def test_a_follower_gets_the_same_estimates_from_any_point(folders, databases):
    full, changes = (list(Follower.from_folder(folder).ticks(wait=False)) for folder in folders)
    assert followed(full) == followed(changes)
    told = [(tick.tick, name, tick.value(name)) for tick in changes for name in sorted(tick.assignments)]
    assert told == ask(databases[1], "SELECT tick, device_id, estimate FROM reconstructed ORDER BY ALL")
    for place in (0, 50, 139):
        later = Follower.from_folder(folders[1]).ticks(full[place].tick, wait=False)
        assert followed(later) == followed(full[place + 1 :])
    assert followed([Follower.from_folder(folders[1]).latest()]) == followed(full[-1:])


def test_both_export_the_same_regions(folders, databases):
    full, changes = (json.loads(regions_as_geojson(folder))["features"] for folder in folders)
    unknown = dict.fromkeys(("mean", "std", "min", "max", "max_error"))
    assert changes == [feature | {"properties": feature["properties"] | unknown} for feature in full]
    estimates = {}
    for region in (feature["properties"] for feature in changes):
        offsets = region.get("offsets", [0] * region["size"])
        estimates |= {name: region["value"] + offset for name, offset in zip(region["members"], offsets, strict=True)}
    assert estimates == dict(
        ask(databases[0], "SELECT device_id, estimate FROM reconstructed WHERE tick = newest_tick()")
    )


def days(path, count=40, crowd=0, **settings):
    """`b` changes sides every third day, and `c` is silent on every fifth. A crowd has restless values."""
    history = History(path, tick="1d", hold=True, store="changes", **settings)
    history.fleet(0, {name: {"x": float(x), "y": 0.0} for x, name in enumerate("abcd")}, "a-b b-c b-d c-d")
    history.fleet(0, others := " ".join(ids(crowd)))
    for step in range(count):
        alone = ({name: random.Random(f"{name} {step}").random()} for name in others.split())
        left, right = {"a": step}, {"d": 5} | ({"c": 6} if step % 5 else {})
        (left if step % 6 < 3 else right)["b"] = step if step % 6 < 3 else 7
        history.tick(step, Region(left, "left"), Region(right, "right", sampled_at=START), *alone)
    return history


def test_a_query_of_one_day_reads_only_from_its_key_frame(tmp_path):
    history = days(tmp_path, crowd=150)
    for table in ("assignment_changes", "sample_changes"):
        for file in Folder(tmp_path).files(table):
            if not "2024-03-15" <= file.parent.name <= "2024-03-18":
                spoil_pages(file)
    expected = [("a", 17), ("b", 5), ("c", 5), ("d", 5)]
    with connect(tmp_path) as database:
        for day in (
            "tick >= '2024-03-18' AND tick < '2024-03-19'",
            "tick = '2024-03-18'",
            "date_trunc('day', tick) = '2024-03-18'",
        ):
            assert (
                ask(database, f"SELECT device_id, estimate FROM reconstructed WHERE {day} AND estimate > 1 ORDER BY 1")
                == expected
            )
            assert ask(database, f"SELECT size FROM samples WHERE {day} AND value > 1 ORDER BY 1") == [(1,), (3,)]
        assert ask(database, "SELECT estimate FROM value_at('b', '2024-03-18')") == [(5,)]
        assert ask(database, "SELECT size FROM regions_at(newest_tick() - 22 * tick_length()) WHERE value > 1") == [
            (1,),
            (3,),
        ]
        with pytest.raises(duckdb.Error):
            ask(database, "FROM reconstructed WHERE tick = '2024-03-19'")
    exported = json.loads(regions_as_geojson(tmp_path, micros(history.time(17))))["features"]
    assert [feature["properties"]["members"] for feature in exported[-2:]] == [["a"], ["b", "c", "d"]]


@pytest.mark.parametrize(
    "query",
    [
        "FROM readings",
        "SELECT count(*) FROM readings WHERE device_id = 'nobody' AND NOT late",
        "SELECT count(*) FROM outliers",
        "FROM lone_readings WHERE tick > now()",
        "SELECT device_id FROM redundant_devices",
        "SELECT count(*) FROM assignments WHERE value > 3",
        "SELECT value_at('a', '2024-03-01')",
    ],
)
def test_what_needs_the_readings_says_so(short, query):
    with pytest.raises(duckdb.Error, match="needs the readings, which a folder made with --store changes"):
        ask(short, query)


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    with snapshot(days(tmp_path_factory.mktemp("short"), 2).path) as database:
        yield database


def test_the_commands_say_what_a_changes_store_lacks(spacefluid, tmp_path):
    days(tmp_path, 2)
    assert "are NULL" in spacefluid("sql", tmp_path, "FROM reconstructed").stderr
    assert spacefluid("sql", tmp_path, "SELECT estimate FROM reconstructed").stderr == ""
    refused = spacefluid("sql", tmp_path, "FROM outliers", check=False)
    assert (refused.returncode, refused.stdout, refused.stderr.count("\n")) == (2, "", 1)
    said = spacefluid("check", tmp_path).stdout
    assert "regions are sound in 2 ticks" in said and "the bound" in said and "promise holds" not in said


def at(rows, step, name):
    return next(row for row in rows if row["tick"] == START + timedelta(step) and name in (None, *row.values()))


@pytest.mark.parametrize(
    ("table", "change", "promise", "step"),
    [
        ("assignment_changes", lambda rows: at(rows, 1, "c").update(region_id="left"), "connected", 3),
        ("assignment_changes", lambda rows: at(rows, 3, "b").update(region_id="nowhere"), "membership", 3),
        ("assignment_changes", lambda rows: at(rows, 3, "b").update(device_id="stranger"), "membership", 3),
        ("assignment_changes", lambda rows: at(rows, 3, "b").update(device_offset=float("nan")), "storage", 3),
        ("assignment_changes", lambda rows: rows.remove(at(rows, 5, "c")), "membership", 5),
        ("assignment_changes", lambda rows: rows.remove(at(rows, 7, "c")), "membership", 7),
        ("assignment_changes", lambda rows: rows.remove(at(rows, 3, "b")), "counts", None),
        ("assignment_changes", lambda rows: rows.append(at(rows, 3, "b")), "membership", 3),
        ("sample_changes", lambda rows: rows.remove(at(rows, 7, "right")), "membership", 7),
        ("sample_changes", lambda rows: rows.remove(at(rows, 4, "left")), "counts", None),
        ("sample_changes", lambda rows: at(rows, 4, "left").update(region_id="nowhere"), "membership", 4),
        ("sample_changes", lambda rows: at(rows, 4, "left").update(leader_id="d"), "leader", 4),
        ("sample_changes", lambda rows: at(rows, 4, "left").update(sampled_at=START + timedelta(5)), "sample", 4),
        ("sample_changes", lambda rows: at(rows, 7, "right").update(value=6.0), "sample", 7),
        ("ticks", lambda rows: at(rows, 0, None).update(key_frame=False), "storage", 0),
        ("ticks", lambda rows: at(rows, 2, None).update(key_frame=True), "membership", 2),
        ("ticks", lambda rows: [row.update(tolerance=1.0) for row in rows], "bound", None),
    ],
)
@pytest.mark.parametrize("cells", [1, walk.SPAN_CELLS])
def test_the_audit_finds_a_breach_planted_in_a_changes_store(
    sound, tmp_path, monkeypatch, table, change, promise, step, cells
):
    monkeypatch.setattr(walk, "SPAN_CELLS", cells)
    copy = shutil.copytree(sound, tmp_path / "copy")
    rewrite(copy, table, change)
    tick = None if step is None else micros(START + timedelta(step))
    assert (promise, tick) in {(breach.promise, breach.tick) for breach in audit(copy).examples}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    path = days(tmp_path_factory.mktemp("sound"), 9, offsets=True).path
    for table in ("assignment_changes", "sample_changes", "ticks"):
        rewrite(path, table, random.Random(0).shuffle)
    assert audit(path).examples == []
    return path


def test_a_changes_store_stays_whole_when_old_days_are_dropped(tmp_path):
    days(tmp_path, 20)
    query = "SELECT * EXCLUDE (value, error) FROM reconstructed WHERE tick >= '2024-03-08' ORDER BY ALL"
    before = ask(connect(tmp_path), query)
    command("compact", tmp_path, "--keep", "9d")
    assert ask(connect(tmp_path), query.replace("2024-03-08", "2020-01-01")) == before
    assert (audit(tmp_path).examples, audit(tmp_path).ticks) == ([], 13)
    assert len(list(Follower.from_folder(tmp_path).ticks(wait=False))) == 13
