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
    assert modes(tab) == ["Readings", "Samples", "Error", "Surface"]
    for key, tolerance in (("End", 4), ("Home", 10)):
        tab.press(key).press("e")
        assert number(tab.text("#bound")) == number(tab.text("#ramp-labels span:last-child")) == tolerance
        assert f"value for the tick, its latest reading, is within {tolerance} of its sample" in tab.text("#promise")
    assert "Retained from" not in tab.find("c").facts("#facts")
    assert tab.press("End").facts("#facts")["Retained from"] == f"{START:%Y-%m-%d} 01:00"


def test_offsets_are_shown(open_map):
    tab = open_map(offsets=True)
    assert modes(tab) == ["Readings", "Samples", "Offsets", "Estimates", "Error", "Surface"]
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
    assert modes(tab) == ["Samples", "Offsets", "Estimates", "Surface"]
    assert [value_under_b(tab.press(key)) for key in ("r", "e", "Home")] == [42, 42, 40]
    assert tab.text("#largest-error") == "< 10"
    assert "keeps only changes" in tab.text("#notes")
    expect(tab.page.locator("#outliers-note")).to_contain_text("needs the readings")
    facts = tab.find("b").facts("#facts")
    assert (facts["Estimate"], "Reading" in facts, "Error" in facts) == ("40", False, False)
    assert len(re.findall("[ML]", tab.page.get_attribute("#device-chart .sample", "d"))) == 3
    assert tab.facts("#life-facts")["Lived"] == "3 ticks, under 1 leader"


def test_a_retained_value_is_striped(visit_report, tmp_path):
    tab = visit_report(write(tmp_path / "out"))
    left, top, right, bottom = tab.painted()

    def shades(across):
        corner = [round(left + across * (right - left)), round((top + bottom) / 2 + 12)]
        pixels = "document.getElementById('areas-canvas').getContext('2d').getImageData(x, y, 8, 8).data.buffer"
        read = f"([x, y]) => new Set(new Uint32Array({pixels})).size"
        return tab.page.evaluate(read, corner)

    assert (shades(0.2), shades(0.8) > 1, tab.page.is_visible("#retained-key")) == (1, True, True)
    tab.press("Home")
    assert (shades(0.8), tab.page.is_visible("#retained-key")) == (1, False)


def test_values_that_wrap_have_colours_and_errors_that_do(visit_report, tmp_path):
    history = History(tmp_path / "out", period=360.0, tolerance=30.0)
    history.fleet(0, {name: {"x": float(x), "y": 0.0} for x, name in enumerate("abc")}, "a-b b-c")
    history.tick(0, {"a": 350, "b": 10, "c": 350})
    history.tick(1, {"a": 90, "b": 450, "c": 90})
    tab = visit_report(history.path).press("r")
    assert (tab.page.locator("#ramp-labels span").all_inner_texts(), value_under_b(tab)) == (["0", "180", "360"], 90)
    assert value_under_b(tab.press("Home").press("e")) == 20
    assert (tab.find("b").facts("#facts")["Error"], tab.text("#largest-error")) == ("20", "20")
    assert tab.text("#values-now") == "mean 356.6"


def test_a_relative_bound_is_shown_for_each_device(visit_report, tmp_path):
    history = History(tmp_path / "out", relative=0.25, tolerance=2.0)
    history.fleet(0, {name: {"x": float(x), "y": 0.0} for x, name in enumerate("abc")}, "a-b b-c")
    history.tick(0, {"a": 80, "b": 100, "c": 80})
    tab = visit_report(history.path).press("e")
    assert (tab.text("#bound"), value_under_b(tab), tab.find("b").facts("#facts")["Its bound"]) == (
        "of 2 or 25%",
        80,
        "25",
    )


def test_five_modes_fit_a_phone(visit_report, tmp_path):
    tab = visit_report(write(tmp_path / "out", offsets=True), PHONE)
    zoom = tab.page.locator(".leaflet-control-zoom").bounding_box()
    for label in tab.page.locator("#switches label").all():
        box = label.bounding_box()
        assert box["x"] + box["width"] <= zoom["x"]
