"""Reports of fleets that are empty, tiny, changing or oddly placed."""

import pytest
from support.browser import number
from support.history import History

from spacefluid.schemas.times import micros
from spacefluid.viewer import outlines, report


def history_of(folder, devices, links="", ticks=1, **settings):
    """Each device is a region, and reads ten times its place in the fleet."""
    history = History(folder, **settings)
    history.fleet(0, devices, links)
    for step in range(ticks):
        history.tick(step, *({device: 10 * place + step} for place, device in enumerate(devices)))
    return history


def across(tab, count):
    """The devices met from left to right along the middle of the fleet."""
    left, top, right, bottom = tab.painted()
    return [tab.hover(left + (right - left) * (step + 0.5) / count, (top + bottom) / 2) for step in range(count)]


def test_a_folder_with_no_rows_says_so(visit_report, tmp_path):
    tab = visit_report(History(tmp_path / "out").path)
    assert "No ticks yet" in tab.text("#empty")
    assert tab.page.is_hidden("#map")


def test_a_single_device_gets_a_disc(visit_report, tmp_path):
    tab = visit_report(history_of(tmp_path / "out", {"only": {"lat": 52.5, "lon": 13.4}}).path)
    left, top, right, bottom = tab.painted()
    assert 100 < right - left == pytest.approx(bottom - top, abs=2)
    assert across(tab, 2) == ["only", "only"]
    assert tab.hover(left + 3, top + 3) is None
    assert tab.find("only").facts("#facts")["Size"] == "1 device"
    assert "NaN" not in tab.page.inner_html("main")


def test_devices_at_one_position_share_its_ground(visit_report, tmp_path):
    tab = visit_report(history_of(tmp_path / "out", {name: {"x": 5e5, "y": 4e6} for name in "ab"}).path)
    assert sorted(across(tab, 2)) == ["a", "b"]


def test_a_fleet_on_the_date_line_stays_in_one_piece(visit_report, tmp_path):
    longitudes = {"a": 179.7, "b": 179.9, "c": -179.9, "d": -179.7}
    tab = visit_report(
        history_of(tmp_path / "out", {n: {"lat": -16.8, "lon": lon} for n, lon in longitudes.items()}).path
    )
    assert across(tab, 4) == ["a", "b", "c", "d"]


def test_the_first_view_leaves_strays_out_and_search_goes_to_them(visit_report, tmp_path):
    devices = {f"d{index}": {"lat": 24 + index // 10 / 50, "lon": 120 + index % 10 / 50} for index in range(100)}
    devices |= {f"stray{index}": {"lat": 1.0 + index, "lon": 103.0 - 30 * index} for index in range(5)}
    tab = visit_report(history_of(tmp_path / "out", devices).path)
    _, top, _, bottom = tab.painted()
    box = tab.page.locator("#map").bounding_box()
    assert 0.8 * box["height"] < bottom - top < box["height"] - 40
    assert tab.find("stray3").hover(box["width"] / 2, box["height"] / 2) == "stray3"


def test_towns_far_apart_still_show_their_colours(visit_report, tmp_path):
    devices = {f"d{i}": {"x": 1e5 * (i // 10) + i % 5 * 30, "y": i % 2 * 30.0} for i in range(20)}
    history = History(tmp_path / "out")
    history.fleet(0, devices)
    history.tick(0, dict.fromkeys(list(devices)[:10], 0), dict.fromkeys(list(devices)[10:], 80))
    tab = visit_report(history.path)
    left, top, right, bottom = tab.painted()
    assert [tab.value_of(tab.colour(x, (top + bottom) / 2))[0] for x in (left + 4, right - 4)] == [0, 80]


def test_without_coordinates_the_links_lay_the_fleet_out(visit_report, tmp_path):
    tab = visit_report(history_of(tmp_path / "out", {name: {} for name in "cadb"}, "a-b b-c c-d").path)
    assert "".join(across(tab, 4)) in ("abcd", "dcba")
    assert "laid out by their links" in tab.text("#notes")
    assert tab.page.is_checked("#links") and tab.page.is_hidden("#scale")


def test_a_device_with_no_position_is_counted_and_can_be_found(visit_report, tmp_path):
    devices = {"a": {"x": 0.0, "y": 0.0}, "b": {"x": 1.0, "y": 0.0}, "lost": {"x": None, "y": None}}
    tab = visit_report(history_of(tmp_path / "out", devices, "a-b b-lost").path)
    assert "lack of a position: 1 device" in tab.text("#notes")
    assert tab.press("l").find("lost").facts("#facts")["Reading"] == "20"


def test_each_tick_shows_the_fleet_that_it_had(visit_report, tmp_path):
    history = History(tmp_path / "out")
    history.fleet(0, {name: {"x": float(x), "y": 0.0} for x, name in enumerate("abc")})
    history.tick(0, {"a": 1, "b": 2}, {"c": 50})
    history.fleet(1, {"a": {"x": 2.0, "y": 0.0}, "0new": {"x": 0.0, "y": 0.0}})
    history.fleet(1, {"c": {"x": 2.0, "y": 0.0}}, removed=True)
    history.tick(1, {"a": 3, "b": 4}, {"0new": 70})
    tab = visit_report(history.path)
    assert across(tab, 3) == ["0new", "b", "a"]
    assert tab.find("a").facts("#facts")["Reading"] == "3"
    assert across(tab.slide(0), 3) == ["a", "b", "c"]
    assert tab.facts("#facts")["Reading"] == "1"
    assert tab.find("c").slide(1).facts("#facts") == {"State": "Not in the fleet in this tick"}


def test_a_long_history_is_thinned_and_the_page_says_so(visit_report, tmp_path, monkeypatch):
    history = history_of(tmp_path / "out", {"a": {"x": 0.0, "y": 0.0}, "b": {"x": 1.0, "y": 1.0}}, ticks=20)
    assert visit_report(history.path).page.is_hidden("#extent")
    span = micros(history.time(2.5)), micros(history.time(11.5))
    assert visit_report(history.path, span=span, max_ticks=4).text("#extent") == (
        "This page has 4 of the folder's 20 ticks: 2024-03-01 02:00 to 2024-03-01 11:00 UTC, thinned to 1 in 3."
    )
    monkeypatch.setattr(report, "_READINGS", 10)
    assert visit_report(history.path).text("#extent") == (
        "This page has 5 of the folder's 20 ticks: 2024-03-01 03:00 to 2024-03-01 19:00 UTC, thinned to 1 in 4."
    )


def test_coasts_are_drawn_where_they_are_and_are_optional(visit_report, tmp_path, monkeypatch):
    # Rabat lies on a coast that has the Atlantic to its west.
    devices = {"west": {"lat": 34.0, "lon": -7.8}, "east": {"lat": 34.0, "lon": -5.8}}
    history = history_of(tmp_path / "out", devices)
    tab = visit_report(history.path)
    left, top, right, bottom = tab.painted()
    sea, land = (tab.colour(x, (top + bottom) / 2, "land") for x in (left, right))
    assert sea[2] > sea[0] + 10 and land[0] > 245
    monkeypatch.setattr(outlines, "find_spec", lambda _: None)
    tab = visit_report(history.path)
    assert "outlines" in tab.text("#notes")
    assert across(tab, 2) == ["west", "east"]


@pytest.mark.parametrize(("value", "tolerance"), [(101325.37, 0.5), (0.00001234, 0.000001), (-40.25, 2)])
def test_readings_keep_the_digits_that_the_tolerance_needs(visit_report, tmp_path, value, tolerance):
    history = History(tmp_path / "out", tolerance=tolerance)
    history.fleet(0, {"a": {"x": 0.0, "y": 0.0}, "b": {"x": 1.0, "y": 0.0}})
    history.tick(0, {"a": value, "b": value + 0.99999 * tolerance})
    tab = visit_report(history.path, unit="Pa").find("a")
    assert number(tab.facts("#facts")["Reading"]) == value
    assert 0.98 * tolerance < number(tab.text("#largest-error")) < tolerance
    assert tab.text("#legend-title") == "Sample, Pa"


def test_all_of_airbox_fits_in_ten_megabytes(spacefluid, visit, shared, tmp_path):
    fleet, out, page = shared / "fleets" / "airbox", tmp_path / "out", tmp_path / "map.html"
    flags = "--devices", fleet / "devices.csv", "--tick", "1h", "--tolerance", 10
    spacefluid("replay", fleet / "readings.csv.gz", *flags, "--out", out)
    spacefluid("report", out, "--out", page)
    assert page.stat().st_size < 10_000_000
    assert visit(page.as_uri()).text("#position") == "Tick 744 of 744"
