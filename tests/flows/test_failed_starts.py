"""A replay that fails or is stopped before its flow starts leaves nothing behind that still writes to its folder."""

import pkgutil
import subprocess
import threading

import pytest
from support.service import ids, waves, write_devices, write_readings

from spacefluid.flows.replay import replay
from spacefluid.flows.runtime.interruption import Interruption
from spacefluid.schemas import InputError, SpacefluidError
from spacefluid.schemas.settings import ReplaySettings

LINKING = "spacefluid.flows.recordings.files.link_for_each"
STORING = "spacefluid.connectors.store.fleets.write_fleet"
OPENING_HISTORY = "spacefluid.flows.recordings.history.snapshot"
COPYING_HISTORY = "spacefluid.flows.recordings.history.write_groups"


@pytest.fixture
def run(tmp_path):
    devices = write_devices(tmp_path / "devices.csv", ids(12))
    readings = write_readings(tmp_path / "readings.csv", waves(ids(12), range(5)))

    def run(source=readings, out="out", interruption=None, **changed):
        settings = ReplaySettings(devices=devices, tick="1m", tolerance=5, out=tmp_path / out, **changed)
        replay([source], settings, Interruption() if interruption is None else interruption)
        return tmp_path / out

    return run


class Delay:
    """Holds a background step until the replay has ended, or for a second if the replay waits for it."""

    def __init__(self, monkeypatch, step, on_arrival=lambda: None):
        self.reached, self._released, real = threading.Event(), threading.Event(), pkgutil.resolve_name(step)

        def delayed(*arguments, **named):
            self._thread = threading.current_thread()
            self.reached.set()
            on_arrival()
            self._released.wait(1)
            return real(*arguments, **named)

        monkeypatch.setattr(step, delayed)

    def let_it_end(self):
        self._released.set()
        self._thread.join(60)
        assert not self._thread.is_alive()


@pytest.mark.parametrize("step", [LINKING, STORING])
def test_a_wrong_column_leaves_no_folder_however_far_the_fleet_has_come(run, tmp_path, monkeypatch, step):
    delay, read = (
        Delay(monkeypatch, step),
        pkgutil.resolve_name(name := "spacefluid.flows.recordings.files.read_signals"),
    )
    monkeypatch.setattr(name, lambda *given, **named: delay.reached.wait(60) and read(*given, **named))
    with pytest.raises(InputError, match="nowhere"):
        run(value_field="nowhere")
    delay.let_it_end()
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("step", [LINKING, STORING])
@pytest.mark.parametrize("tiling", [{}, {"tiles": 2}, {"tiles": 2, "processes": 2}], ids=["plain", "tiles", "shared"])
def test_a_stop_leaves_no_folder_however_far_the_fleet_has_come(run, tmp_path, monkeypatch, step, tiling):
    delay = Delay(monkeypatch, step, (interruption := Interruption()).ask)
    with pytest.raises(SpacefluidError, match="interrupted"):
        run(interruption=interruption, **tiling)
    delay.let_it_end()
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("step", [OPENING_HISTORY, STORING, COPYING_HISTORY])
def test_a_stop_leaves_no_folder_however_far_a_history_is_copied(run, tmp_path, monkeypatch, step):
    source = run(out="source")
    delay = Delay(monkeypatch, step, (interruption := Interruption()).ask)
    with pytest.raises(SpacefluidError, match="interrupted"):
        run(source, interruption=interruption)
    delay.let_it_end()
    assert not (tmp_path / "out").exists()


def test_the_processes_that_help_to_read_have_ended_when_a_start_fails(run, tmp_path, monkeypatch):
    children, start = [], subprocess.Popen

    def noted(*arguments, **named):
        children.append(start(*arguments, **named))
        return children[-1]

    monkeypatch.setattr(subprocess, "Popen", noted)
    with pytest.raises(InputError, match="nowhere"):
        run(value_field="nowhere", tiles=2, processes=2)
    assert children
    assert None not in [child.poll() for child in children]
    assert not (tmp_path / "out").exists()
