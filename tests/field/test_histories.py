"""Estimates from replayed histories, against the truth that made them."""

import numpy as np
import pytest
from support.field import (
    BETWEEN,
    HOUR,
    IDS,
    START,
    X,
    Y,
    at_places,
    cells,
    noisy,
    numbers,
    on_earth,
    replayed,
    truth,
    with_gaps,
)
from support.history import History

from spacefluid.field import broken, estimate, fill, windows
from spacefluid.field.estimator import open_estimator
from spacefluid.schemas.errors import InputError

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]


def test_each_tick_without_a_reading_gets_a_row(history, readings):
    (whole, known), (rows, trial) = readings, fill(history)
    # That takes in the ticks in which a value was retained.
    assert np.array_equal(cells(rows), np.nonzero(np.isnan(known)))
    lacking = np.array(cells(rows)[1]) >= len(IDS) - 2
    assert rows["reason"].to_pylist() == ["too_little_history" if each else None for each in lacking]
    assert np.isnan(numbers(rows)[:, lacking]).all()
    (value, low, high), true = numbers(rows)[:, ~lacking], whole[cells(rows)][~lacking]
    assert np.abs(value - true).mean() < 0.7 * min(trial.simple_errors.values())
    assert 0.83 < ((low <= true) & (true <= high)).mean() < 0.97
    assert trial.error < min(trial.simple_errors.values())
    assert 0.85 < trial.held < 0.95
    narrow = numbers(fill(history, level=0.5).rows)[:, ~lacking]
    assert 0.4 < ((narrow[1] <= true) & (true <= narrow[2])).mean() < 0.6


def test_places_near_and_far(history):
    value, low, high = at_places(history, on_earth([*BETWEEN["x"], -1.5, 400], [*BETWEEN["y"], -1.5, 0]))
    assert np.abs(value[:, :4] - truth(**BETWEEN)).mean() < 0.4
    assert (high - low)[:, 4].mean() > 1.5 * (high - low)[:, :4].mean()
    assert np.isnan(value[:, 5]).all()
    with pytest.raises(InputError, match="The devices have lat and lon"):
        estimate(history, BETWEEN)


def test_a_span_has_the_rows_of_the_whole_in_any_window(history, readings, monkeypatch):
    monkeypatch.setattr(windows, "_MOST_TICKS", 40)
    whole, first, last = fill(history).rows, START + 29 * HOUR, START + 41 * HOUR
    assert np.array_equal(cells(whole), np.nonzero(np.isnan(readings[1])))
    expected = whole.filter([first <= tick <= last for tick in whole["tick"].to_pylist()])
    part = fill(history, start=first + HOUR / 2, end=last.isoformat()).rows
    assert cells(part) == cells(expected)
    assert np.allclose(numbers(part), numbers(expected), equal_nan=True)


def test_broken_devices_and_sentinels_are_left_out(tmp_path, monkeypatch):
    values = with_gaps(noisy(truth()))
    values[40:, 12], values[20, 6], values[48, 16] = 70, 1e300, -1e9
    values[40:, 10] += 25
    folder = replayed(tmp_path, values)
    places = {"x": X[[12, 10, 6]], "y": Y[[12, 10, 6]]}
    assert np.abs(at_places(folder, places)[0] - truth(**places)).max() < 2
    rows = fill(folder).rows
    assert np.abs(numbers(rows)[0] - truth()[cells(rows)]).max() < 1.5

    def left_out():
        with open_estimator(folder) as estimator:
            return next(estimator._over(slice(0, 1)))[0].frames.broken

    at_once = left_out()
    assert at_once[41:, [10, 12]].all()
    assert not at_once[:39, [10, 12]].any()
    monkeypatch.setattr(broken, "_LEVELS_AT_ONCE", 600)
    assert np.array_equal(left_out(), at_once)


def test_a_short_history_gives_reasons_and_a_removed_device_no_rows(tmp_path):
    history = History(tmp_path)
    history.fleet(0, {name: {"x": float(x), "y": 0.0} for x, name in enumerate("abc")}, "a-b b-c")
    with pytest.raises(InputError, match="no ticks yet"):
        fill(tmp_path)
    history.fleet(2, "c", removed=True)
    for step in range(4):
        history.tick(step, {"a": 1, "b": 2})
    for (rows, trial), count in ((fill(tmp_path), 2), (estimate(tmp_path, BETWEEN), 16)):
        assert (rows["reason"].to_pylist(), trial) == (["too_little_history"] * count, None)
