"""The map of each kind of folder: with offsets, with changes alone, and with a tolerance that changed."""

import re
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect
from support.browser import PHONE, number, serving
from support.history import START, History, Region


def write(path, **settings):
    """Three devices in a row. The tolerance narrows in the last of three ticks, in which `c` is retained."""
    history = History(path, hold=True, retain=1, **settings)
    history.fleet(0, {name: {"x": float(x), "y": 0.0} for x, name in enumerate("abc")}, "a-b b-c")
    level = 30 if settings.get("offsets") else 0
    for step in range(3):
        history.change(tolerance=10.0 if step < 2 else 4.0)
        members, retained = (
            {"a": 10 + step, "b": 13 + step + level, "c": 9},
            {"c": history.time(1)} if step == 2 else {},
        )
        history.tick(step, Region(members, "one", offsets={"b": level}, read_at=retained))
    return path


@pytest.fixture
def servers():
    with ExitStack() as started:
        yield started


@pytest.fixture(params=["report", "serve"])
def open_map(request, servers, visit, visit_report, tmp_path):
    """Servers come first, so that they outlive the tabs."""

    def opened(**settings):
        folder = write(tmp_path / "out", **settings)
        return visit_report(folder) if request.param == "report" else visit(servers.enter_context(serving(folder)))

    return opened


def modes(tab):
    return tab.page.locator("#modes label:visible").all_inner_texts()


def value_under_b(tab):
    left, top, right, bottom = tab.painted()
    value, step = tab.value_of(tab.colour((left + right) / 2 + 12, (top + bottom) / 2 + 12))
    return pytest.approx(value, abs=step)


def test_each_tick_shows_its_own_tolerance_and_what_is_retained(open_map):
    tab = open_map()
    assert modes(tab) == ["Readings", "Samples", "Error"]
    for key, tolerance in (("End", 4), ("Home", 10)):
        tab.press(key).press("e")
        assert number(tab.text("#bound")) == number(tab.text("#ramp-labels span:last-child")) == tolerance
        assert f"value for the tick, its latest reading, is within {tolerance} of its sample" in tab.text("#promise")
    assert "Retained from" not in tab.find("c").facts("#facts")
    assert tab.press("End").facts("#facts")["Retained from"] == f"{START:%Y-%m-%d} 01:00"


def test_offsets_are_shown(open_map):
    tab = open_map(offsets=True)
    assert modes(tab) == ["Readings", "Samples", "Offsets", "Estimates", "Error"]
    assert [value_under_b(tab), *(value_under_b(tab.press(key)) for key in "soe")] == [42, 12, 30, 3]
    facts = tab.find("b").facts("#facts")
    assert [facts[name] for name in ("Reading", "Estimate", "Sample", "Offset", "Error")] == [
        "45",
        "42",
        "12",
        "+30",
        "3",
    ]
    assert number(tab.text("#largest-error")) == 3
    assert number(tab.text("#device-chart .low")) == 30


def test_a_changes_store_shows_estimates_and_says_what_it_lacks(open_map):
    tab = open_map(offsets=True, store="changes")
    assert modes(tab) == ["Samples", "Offsets", "Estimates"]
    assert [value_under_b(tab.press(key)) for key in ("r", "e", "Home")] == [42, 42, 40]
    assert tab.text("#largest-error") == "< 10"
    assert "keeps only changes" in tab.text("#notes")
    expect(tab.page.locator("#outliers-note")).to_contain_text("needs the readings")
    facts = tab.find("b").facts("#facts")
    assert (facts["Estimate"], "Reading" in facts, "Error" in facts) == ("40", False, False)
    assert len(re.findall("[ML]", tab.page.get_attribute("#device-chart .sample", "d"))) == 3
    assert tab.facts("#life-facts")["Lived"] == "3 ticks, under 1 leader"


def test_five_modes_fit_a_phone(visit_report, tmp_path):
    tab = visit_report(write(tmp_path / "out", offsets=True), PHONE)
    zoom = tab.page.locator(".leaflet-control-zoom").bounding_box()
    for label in tab.page.locator("#switches label").all():
        box = label.bounding_box()
        assert box["x"] + box["width"] <= zoom["x"]
