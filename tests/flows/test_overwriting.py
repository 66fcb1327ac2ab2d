"""`replay --overwrite` keeps the old history until the new one is whole."""

import shutil

import pytest
from support.replays import command
from support.service import crash, history, ids, progress, waves, write_devices, write_readings

from spacefluid.schemas import SpacefluidError
from spacefluid.sql import connect


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("overwriting")
    readings = write_readings(folder / "readings.csv", waves(ids(12), range(40)))
    inputs = [readings, "--devices", write_devices(folder / "devices.csv", ids(12)), "--tick", "1m"]
    for tolerance in 5, 2:
        command("replay", *inputs, "--tolerance", tolerance, "--out", folder / str(tolerance))
    assert history(folder / "5") != history(folder / "2")
    return inputs, folder / "5", folder / "2"


@pytest.fixture
def out(made, tmp_path):
    return shutil.copytree(made[1], tmp_path / "out")


@pytest.fixture
def overwrite(made, out):
    return [*made[0], "--tolerance", 2, "--out", out, "--overwrite"]


def test_a_replay_that_can_use_nothing_replaces_nothing(made, out, overwrite, tmp_path):
    with pytest.raises(SpacefluidError, match=r"all 480 are out_of_range.*keeps its history"):
        command("replay", *overwrite, "--valid", "1000:")
    with pytest.raises(SpacefluidError, match=r"no readings.*keeps its history"):
        command("replay", write_readings(tmp_path / "empty.csv", []), *overwrite[1:])
    assert (history(out), progress(out)) == (history(made[1]), progress(made[1]))


def test_a_failure_in_the_election_replaces_nothing(made, out, overwrite, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patched:
        patched.setattr("spacefluid.flows.replay.execute", fail)
        with pytest.raises(OSError, match="No space"):
            command("replay", *overwrite)
    assert history(out) == history(made[1])
    command("replay", *overwrite)
    assert history(out) == history(made[2])


@pytest.mark.parametrize(
    ("function", "call", "still_old"),
    [
        ("spacefluid.connectors.store.commits:Commits._publish", 1, True),
        ("spacefluid.connectors.store.replacement:start_afresh", 1, False),
        ("spacefluid.connectors.store.replacement:move_in", 3, False),
    ],
)
def test_a_kill_leaves_the_old_history_or_a_refusal_and_the_same_command_finishes(
    made, out, overwrite, function, call, still_old
):
    crash(function, call, "replay", *overwrite)
    if still_old:
        assert history(out) == history(made[1])
    else:
        with pytest.raises(SpacefluidError, match="A replay is replacing"):
            connect(out)
    command("replay", *overwrite)
    assert (history(out), progress(out)) == (history(made[2]), progress(made[2]))
    assert not list(out.glob("state/replacement*"))


def test_a_folder_with_no_ticks_takes_other_settings_and_other_readings(made, tmp_path):
    strangers = write_readings(tmp_path / "strangers.csv", waves(["d999"], range(3)))
    with pytest.raises(SpacefluidError, match="unknown_device"):
        command("replay", strangers, *made[0][1:], "--tolerance", 9, "--out", tmp_path / "out")
    command("replay", *made[0], "--tolerance", 2, "--out", tmp_path / "out")
    assert history(tmp_path / "out") == history(made[2])
