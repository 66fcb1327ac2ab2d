"""What each release stored and offered, as record.py found it, must still work. Additions are allowed."""

import json
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from formats import ages, folders, interface
from pairs.judging import assert_same_views
from store.test_globs import assert_globs_open

from spacefluid.sql.audit import audit

RELEASES = sorted(Path(__file__).with_name("releases").iterdir())
ARCHIVES = [archive for release in RELEASES for archive in sorted(release.glob("*.tar.xz"))]
REPLAYS = [archive for archive in ARCHIVES if archive.name.startswith("replay")]
STREAMS = [archive for archive in ARCHIVES if archive not in REPLAYS]
# The others are folders alone, of a format that no release had yet when they were recorded.
WHOLE = [release for release in RELEASES if (release / "interface.txt").exists()]
FLEETS = [(release, run) for release in WHOLE for run in json.loads((release / "fleets.json").read_text())]


def name(given):
    if isinstance(given, str):
        return f"{given.split()[0]}{given.split()[-1]}"
    return given.name if given.is_dir() else f"{given.parent.name}-{given.name.removesuffix('.tar.xz')}"


def unpack(archive, folder):
    shutil.unpack_archive(archive, folder)
    return folder


def assert_offered(release, kinds, today):
    released = [line for line in (release / "interface.txt").read_text().splitlines() if line.split()[0] in kinds]
    assert {line.split()[0] for line in released} == set(kinds)
    assert interface.broken(released, set(today)) == []


def assert_sound(folder):
    for history in folders.histories(folder):
        findings = audit(history)
        assert findings.ticks and not findings.examples


def assert_globs_open_in(folder):
    for history in folders.histories(folder):
        assert_globs_open(history)


@pytest.mark.parametrize("release", WHOLE, ids=name)
def test_flags_python_names_and_message_fields_remain(release):
    assert_offered(release, ["command"], interface.commands())
    assert_offered(release, ["python"], interface.python_names())
    assert_offered(release, ["message"], interface.messages())


def test_losses_and_new_demands_count_as_breaks_and_additions_do_not():
    released = ["f: takes a", "f: needs a", "f: b defaults to 1"]
    assert interface.broken(released, {"f: takes a", "f: b defaults to 1", "f: takes c", "g: needs d"}) == []
    today = {"f: takes a", "f: b defaults to 2", "f: needs c"}
    assert interface.broken(released, today) == ["lost f: b defaults to 1", "new f: needs c"]


@pytest.mark.parametrize("release", WHOLE, ids=name)
def test_a_released_folder_has_its_views_and_its_map(release, tmp_path):
    folder = unpack(release / f"{folders.EXAMPLE}.tar.xz", tmp_path) / "undisturbed"
    assert_offered(release, ["view", "macro", "table_macro"], interface.views(folder))
    assert_offered(release, ["route"], interface.routes(folder))


@pytest.mark.parametrize("release", WHOLE, ids=name)
def test_a_new_service_stores_and_sends_what_the_release_did(release, tmp_path, broker, topic):
    stream = folders.Stream(unpack(release / f"{folders.EXAMPLE}.tar.xz", tmp_path), broker.address, topic)
    assert_offered(release, ["metric"], folders.metric_lines(stream.run_undisturbed("new")))
    stream.assert_as_released("new")
    assert_offered(release, ["table", "file"], interface.tables(tmp_path / "new"))
    assert_offered(release, ["view", "macro", "table_macro"], interface.views(tmp_path / "new"))


@pytest.mark.parametrize("archive", STREAMS, ids=name)
def test_a_stopped_stream_ends_as_the_release_s_undisturbed_run_did(archive, tmp_path, broker, topic):
    stream = folders.Stream(unpack(archive, tmp_path), broker.address, topic)
    stream.resume()
    stream.assert_as_released("out", upgraded=True)
    assert_sound(tmp_path / "out")
    assert_globs_open_in(tmp_path / "out")


@pytest.mark.parametrize("archive", ARCHIVES, ids=name)
def test_compact_upgrades_a_released_folder_and_keeps_its_rows(archive, tmp_path, spacefluid):
    released = unpack(archive, tmp_path) / "undisturbed"
    assert_sound(released)
    spacefluid("compact", upgraded := shutil.copytree(released, tmp_path / "upgraded"))
    folders.assert_same_history(upgraded, released)
    assert_sound(upgraded)
    assert_globs_open_in(upgraded)


@pytest.mark.parametrize("archive", REPLAYS, ids=name)
def test_a_killed_replay_ends_as_the_release_s_undisturbed_run_did(archive, tmp_path, spacefluid):
    spacefluid(*folders.replay_arguments(unpack(archive, tmp_path), "out"))
    folders.assert_same_history(tmp_path / "out", tmp_path / "undisturbed")
    assert_sound(tmp_path / "out")
    assert_globs_open_in(tmp_path / "out")


@pytest.mark.parametrize("archive", REPLAYS, ids=name)
def test_a_killed_replay_does_not_merely_begin_again(archive, tmp_path, spacefluid):
    file = min(unpack(archive, tmp_path).glob("out/assignments/*/*"))
    rows = pq.read_table(file)
    pq.write_table(rows.set_column(rows.column_names.index("value"), rows.field("value"), [[-1.0] * len(rows)]), file)
    spacefluid(*folders.replay_arguments(tmp_path, "out"))
    assert folders.stored(tmp_path / "out", "assignments")["value"].to_pylist().count(-1) == len(rows)


@pytest.mark.parametrize("release", [release for release in RELEASES if (release / ages.ARCHIVE).exists()], ids=name)
def test_every_age_gives_its_rows_before_and_after_more_is_packed(release, tmp_path, spacefluid):
    folder = unpack(release / ages.ARCHIVE, tmp_path)
    for _ in range(2):
        recorded, found = ages.recorded_and_found(folder)
        assert_same_views(found, recorded)
        assert_sound(folder / "out")
        spacefluid("compact", folder / "out", "--pack-after", "0d")
    ways = {(row["rounding"] > 0, row["region_id"] is None) for row in recorded["reconstructed"]}
    assert ways == {(False, False), (True, False), (True, True)}


@pytest.mark.parametrize(("release", "run"), FLEETS, ids=name)
def test_the_reference_fleets_give_the_release_s_rows(release, run, shared, tmp_path, spacefluid):
    fleet, _, flags = run.partition(" ")
    spacefluid(*folders.fleet_arguments(shared / "fleets" / fleet, flags, tmp_path))
    expected, found = json.loads((release / "fleets.json").read_text())[run], folders.digests(tmp_path)
    assert {column: found.get(column) for column in expected} == expected
