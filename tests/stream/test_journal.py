"""What the log says of ticks that stay open."""

import logging
from dataclasses import replace
from types import SimpleNamespace

import pytest

from spacefluid.flows.items import ClosingReport, WatermarkReport
from spacefluid.flows.monitoring import journal
from spacefluid.flows.status import SharedStatus
from spacefluid.schemas.settings import Settings

SETTINGS = Settings(brokers="memory", topic="readings", devices="devices.csv", out="out", tick="1m", tolerance=5)
CLOCK = WatermarkReport({}, {}, {}, holding=None, awaited=None, fleet_time=0, closed_before=0, surveyed_at=0)
USUAL = ClosingReport(open_readings=10, open_ticks=2, groups=0, behind=False, ended=False)
RETURNING = {"watermark": replace(CLOCK, awaiting_return=True)}
MANY_OPEN = {"closing": replace(USUAL, open_ticks=14)}


@pytest.fixture
def said(monkeypatch, caplog):
    """Changes the status, lets seconds pass, and returns the new lines."""
    clock, status = SimpleNamespace(now=1000.0), SharedStatus()
    monkeypatch.setattr(journal, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(journal, "_log", log := logging.getLogger("journal under test"))
    caplog.set_level(logging.INFO, log.name)
    status.update(groups_written=0, watermark=CLOCK, closing=USUAL)
    watching = journal.Journal(SETTINGS, status, lambda *_: None)

    def within(seconds, **changes):
        caplog.clear()
        status.update(**changes)
        for _ in range(seconds):
            clock.now += 1
            watching.look()
        return [record.getMessage() for record in caplog.records if record.name == log.name]

    return within


@pytest.mark.parametrize(("changes", "words"), [(RETURNING, "while devices return"), (MANY_OPEN, "14 ticks are open")])
def test_a_cause_that_turns_up_in_an_ordinary_wait_is_told_within_seconds_and_then_once_a_minute(said, changes, words):
    assert said(12) == []
    (line,) = said(3, **changes)
    assert words in line
    assert said(50) == []
    assert said(10) == [line]


def test_a_return_is_told_though_another_cause_has_just_been(said):
    assert len(said(3, **MANY_OPEN)) == 1
    (line,) = said(3, **RETURNING)
    assert "while devices return" in line
