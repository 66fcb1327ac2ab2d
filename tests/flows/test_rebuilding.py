"""`replay FOLDER`, and a running folder that is given other settings."""

import json

import pytest
from support.replays import command
from support.service import (
    MINUTE,
    START,
    Service,
    Topic,
    history,
    ids,
    progress,
    rows,
    waves,
    write_devices,
    write_readings,
)

from spacefluid.schemas import InputError

REGIONS = ("assignments", "samples")
WHOLE = (*REGIONS, "devices", "links")


@pytest.fixture
def devices(tmp_path):
    return write_devices(tmp_path / "devices.csv", ids(24))


@pytest.fixture
def from_file(tmp_path, devices):
    def replay(readings, name, *flags):
        file = write_readings(tmp_path / f"{name}.csv", readings)
        command(
            "replay", file, "--devices", devices, "--tick", "1m", "--tolerance", 5, "--out", tmp_path / name, *flags
        )
        return tmp_path / name

    return replay


@pytest.fixture
def service(broker, topic, devices, tmp_path):
    with Service(Topic(broker.address, topic).create(), devices, tmp_path / "live") as service:
        yield service


@pytest.mark.parametrize(
    ("first", "given", "together"),
    [
        ("--retain 4 --neighbours 3 --fewest", "--tolerance 2", "--retain 4 --neighbours 3 --fewest --tolerance 2"),
        ("--no-hold --unit ppm", "--neighbours 2", "--no-hold --unit ppm --neighbours 2"),
        ("", "--metric diff", "--metric diff"),
        ("--metric diff", "--metric band --tick 3m", "--tick 3m"),
        ("--fewest", "--hold --valid 10:25", "--valid 10:25"),
    ],
)
def test_a_folder_is_rebuilt_with_its_own_settings_but_for_those_given(from_file, tmp_path, first, given, together):
    readings = waves(ids(24), range(30), silence=0.3)
    command("replay", from_file(readings, "first", *first.split()), *given.split(), "--out", tmp_path / "again")
    folders = tmp_path / "again", from_file(readings, "direct", *together.split())
    assert history(folders[0], WHOLE) == history(folders[1], WHOLE)
    again, direct = (json.loads((folder / "spacefluid.json").read_text())["settings"] for folder in folders)
    assert again == direct


def test_a_link_table_outlives_its_file_and_a_folder_is_rebuilt_in_place(from_file, tmp_path):
    links, readings = tmp_path / "links.csv", waves(ids(24), range(10))
    links.write_text("a,b\n" + "".join(f"{a},{b}\n" for a, b in zip(ids(23), ids(24)[1:], strict=True) if a != "d007"))
    first = from_file(readings, "first", "--links", links)
    direct = from_file(readings, "direct", "--links", links, "--connect", "--tolerance", 9)
    links.unlink()
    with pytest.raises(InputError, match="give --overwrite"):
        command("replay", first, "--out", first)
    command("replay", first, "--connect", "--tolerance", 9, "--out", first, "--overwrite")
    assert history(first, WHOLE) == history(direct, WHOLE)


def test_a_rebuild_says_which_new_settings_cannot_change_its_stored_values(from_file, tmp_path, spacefluid):
    first = from_file(waves(ids(24), range(3)), "first", "--scale", 2, "--formula", "value + 1", "--timezone", "+01:00")
    assert "no effect" not in spacefluid("replay", first, "--scale", 2, "--out", tmp_path / "same").stderr
    said = spacefluid("replay", first, "--formula", "value + 2", "--out", tmp_path / "other").stderr
    assert said.count("no effect") == said.count("--formula has no effect") == 1
    assert history(tmp_path / "other", REGIONS) == history(first, REGIONS)


def test_a_changes_store_has_no_readings_to_replay(from_file, tmp_path):
    with pytest.raises(InputError, match="keeps no readings"):
        command("replay", from_file(waves(ids(24), [0]), "first", "--store", "changes"), "--out", tmp_path / "again")


def test_late_readings_are_kept_typed_and_a_rebuilt_history_has_them(service, from_file, tmp_path):
    readings = waves(ids(24), range(25))
    held_back = [reading for reading in readings if reading["device_id"] in ids(4)]
    service.topic.send([reading for reading in readings if reading not in held_back])
    service.drain()
    service.topic.send(held_back)
    service.drain()
    late = rows(service.out, "late_readings")
    assert len(late) == 100
    assert {(row["device_id"], row["value"]) for row in late} == {(r["device_id"], r["value"]) for r in held_back}
    assert "100 of 600 readings came late. --grace 30m would have kept them all." in service.log
    command("replay", service.out, "--out", tmp_path / "again")
    assert history(tmp_path / "again", WHOLE) == history(from_file(readings, "direct"), WHOLE)


def test_a_fleet_that_was_edited_is_rebuilt_as_it_was_in_each_tick(service, tmp_path):
    for number, fleet in enumerate([ids(12), ids(24)[3:], ids(18)]):
        write_devices(service.devices, fleet, {"d005": (number, 9)})
        service.topic.send(waves(fleet, range(5 * number, 5 * number + 5), silence=0.1))
        service.drain()
    assert len({row["from_tick"] for row in rows(service.out, "devices")}) == 3
    command("replay", service.out, "--out", tmp_path / "again")
    assert history(tmp_path / "again", WHOLE) == history(service.out, WHOLE)


def test_a_running_folder_takes_a_new_tolerance_only_on_request(service, spacefluid):
    service.topic.send(waves(ids(24), range(5)))
    service.drain()
    service.topic.send(waves(ids(24), range(5, 10)))
    assert "give --change-tolerance" in service.drain("--tolerance", 1, expected=2).log
    service.drain("--tolerance", 1, "--change-tolerance")
    assert [tick["tolerance"] for tick in rows(service.out, "ticks")] == [5] * 5 + [1] * 5
    errors = [(row["tick"] >= START + 5 * MINUTE, row["max_error"]) for row in rows(service.out, "samples")]
    assert max(error for later, error in errors if later) < 1 < max(error for later, error in errors if not later)
    spacefluid("check", service.out)


def test_a_stream_that_used_nothing_reads_it_all_again_once_corrected(service, from_file):
    readings = waves(ids(24), range(5))
    service.topic.send(readings)
    service.drain("--valid", "1000:", expected=1)
    write_devices(service.devices, ["d900"])
    service.drain(expected=1)
    assert progress(service.out)["rejected"] == {"unknown_device": len(readings)}
    write_devices(service.devices, ids(24))
    service.drain()
    tables = (*WHOLE, "rejects")
    assert history(service.out, tables) == history(from_file(readings, "direct"), tables)
