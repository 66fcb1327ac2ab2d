import random
import threading
from datetime import UTC, datetime, timedelta

import pytest
from support.service import (
    MINUTE,
    START,
    assert_counts_add_up,
    history,
    ids,
    reading,
    rows,
    waves,
    write_devices,
    write_readings,
)

from spacefluid.flows.replay import replay
from spacefluid.flows.runtime.interruption import Interruption
from spacefluid.schemas import InputError, SpacefluidError
from spacefluid.schemas.settings import ReplaySettings


@pytest.fixture
def run(tmp_path):
    devices = write_devices(tmp_path / "devices.csv", ids(12))

    def run(readings, out="out", overwrite=False, interruption=None, **changed):
        given = {"devices": devices, "tick": "1m", "tolerance": 5, "out": tmp_path / out} | changed
        file = write_readings(tmp_path / "readings.csv", readings)
        replay(
            [file],
            ReplaySettings(**given),
            Interruption() if interruption is None else interruption,
            overwrite=overwrite,
        )
        return tmp_path / out

    return run


def test_row_order_and_workers_do_not_matter(run):
    readings = waves(ids(12), range(50), silence=0.3)
    shuffled = random.Random(1).sample(readings, len(readings))
    assert history(run(readings, "sorted")) == history(run(shuffled, "shuffled", workers=3))


def test_the_latest_reading_stands_for_retain_ticks_and_a_gap_of_years_is_free(run):
    later = START.replace(year=START.year + 1)
    second = timedelta(seconds=1)
    readings = [("d000", START + second, 3), ("d000", START + second, 4), ("d000", START, 9), ("d001", later, 1)]
    out = run([reading(*each) for each in readings], tick="1s")
    assert [(row["tick"], row["value"]) for row in rows(out, "assignments")] == [
        (START, 9),
        *((START + step * second, 4) for step in (1, 2, 3)),
        (later, 1),
    ]
    assert [(tick["used"], tick["superseded"]) for tick in rows(out, "ticks")] == [
        (1, 0),
        (1, 1),
        (0, 0),
        (0, 0),
        (1, 0),
    ]


def test_bad_rows_are_kept_with_their_lines(run):
    soon = datetime.now(UTC) + 60 * MINUTE
    bad = [
        reading("d999", START, 1),
        reading("d001", soon, 1),
        reading("d002", START, "high"),
        reading("d003", START, ""),
    ]
    out = run([reading("d000", START, 1), *bad])
    found = {row["reason"]: row["origin"].split()[-1] for row in rows(out, "rejects")}
    assert found == {"unknown_device": "3", "future": "4", "bad_value": "5", "missing": "6"}
    assert_counts_add_up(out, 5)


def test_a_used_folder_is_replaced_only_on_request(run):
    readings = waves(ids(12), range(5))
    out = run(readings)
    (out / "notes.txt").write_text("mine")
    files = {file: file.stat().st_mtime_ns for file in out.glob("**/*.parquet")}
    run(readings)
    with pytest.raises(InputError, match=r"--tolerance 5, not 2; give --overwrite"):
        run(readings, tolerance=2)
    with pytest.raises(InputError, match="from other readings"):
        run(readings[1:])
    with pytest.raises(InputError, match="nowhere"):
        run(readings, overwrite=True, value_field="nowhere")
    assert {file: file.stat().st_mtime_ns for file in out.glob("**/*.parquet")} == files

    run(readings[:12], overwrite=True)
    assert len(rows(out, "assignments")) == 12
    assert (out / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("step", ["digest", "read_devices", "link_for_each"])
def test_a_stop_waits_for_no_slow_preparation_and_costs_no_history(run, monkeypatch, step):
    readings = waves(ids(12), range(5))
    before = history(folder := run(readings))
    interruption, released, gave_up = Interruption(), threading.Event(), threading.Event()

    def endless(*_):
        # Long enough for the replay to have done all else, and to be waiting for this step.
        released.wait(0.5)
        interruption.ask()
        released.wait(20)
        gave_up.set()
        raise AssertionError("the replay waited")

    monkeypatch.setattr(f"spacefluid.flows.recordings.files.{step}", endless)
    with pytest.raises(SpacefluidError, match="interrupted"):
        run(readings, overwrite=True, interruption=interruption, tolerance=1)
    assert not gave_up.is_set()
    released.set()
    assert history(folder) == before


def test_a_replay_that_used_nothing_can_be_corrected_in_place(run):
    readings = waves(ids(12), [0])
    assert len(rows(run(readings, valid="1000:"), "rejects")) == 12
    out = run(readings)
    assert (len(rows(out, "rejects")), len(rows(out, "assignments"))) == (0, 12)


def test_somebody_else_s_folder_is_refused_and_a_wrong_file_leaves_none(run, tmp_path):
    (tmp_path / "theirs" / "samples").mkdir(parents=True)
    with pytest.raises(InputError, match="is not spacefluid's"):
        run(waves(ids(12), [0]), "theirs", overwrite=True)
    with pytest.raises(InputError):
        run(waves(ids(12), [0]), value_field="nowhere")
    assert not (tmp_path / "out").exists()


def test_the_summary_and_the_failure_to_use_anything(spacefluid, tmp_path):
    flags = ["--devices", write_devices(tmp_path / "devices.csv", ids(2)), "--tick", "1m", "--tolerance", 5]
    readings = [reading("d000", START, 1), reading("d001", START, 3.5), reading("d002", START, 1)]
    said = spacefluid("replay", write_readings(tmp_path / "good.csv", readings), *flags, "--out", tmp_path / "a").stdout
    for words in (
        "3 (2 used, 1 rejected)",
        "Samples      1: 0.50 of raw (2), 0.50 of a deadband (2)",
        "Updates      3: 1.5 times raw (2), 1.5 times a deadband (2)",
        "2.5, below the tolerance of 5",
        "1 unknown_device",
        "spacefluid sql",
    ):
        assert words in said

    failed = spacefluid(
        "replay", write_readings(tmp_path / "bad.csv", readings[2:]), *flags, "--out", tmp_path / "b", check=False
    )
    assert failed.returncode == 1
    assert "all 1 are unknown_device" in failed.stderr
    assert "line 2" in failed.stderr

    spacefluid("replay", write_readings(tmp_path / "empty.csv", []), *flags, "--out", tmp_path / "c")
    missing = spacefluid("replay", tmp_path / "absent.csv", *flags, "--out", tmp_path / "d", check=False)
    assert (missing.returncode, len(missing.stderr.splitlines())) == (2, 1)
