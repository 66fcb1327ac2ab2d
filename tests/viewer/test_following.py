"""The map shows what was chosen: a device that moves, a suspect, an episode."""

import math
import re
from datetime import timedelta

import pytest
from playwright.sync_api import expect
from support.browser import PEAK, PHONE, number, running
from support.history import START
from support.replays import command
from support.service import ids, reading, write_readings

from spacefluid.viewer import write_report

HOUR = timedelta(hours=1)
RIDE_TICKS = 12


def time_of(step):
    return f"{START + step * HOUR:%Y-%m-%dT%H:%M:%SZ}"


def place_of(bus, step):
    """Bus 0 outruns the others, and in step 8 the whole fleet is in another town."""
    north, east = (0.004 * step, 0.03 * math.sin(step)) if bus == 0 else (0.002 * bus, 0.003 * (bus % 3) + step / 1000)
    return round(52.5 + north, 5), round(13.4 + east + (step == 8), 5)


@pytest.fixture(scope="module")
def rides(tmp_path_factory):
    """`bus6` joins in step 5."""
    scratch = tmp_path_factory.mktemp("rides")
    rows = [
        f"bus{bus},{time_of(step)},{10 * bus},{','.join(map(str, place_of(bus, step)))}\n"
        for step in range(RIDE_TICKS)
        for bus in range(6 if step < 5 else 7)
    ]
    (scratch / "r.csv").write_text("device_id,time,value,lat,lon\n" + "".join(rows))
    flags = "--positions", "latest", "--tick", "1h", "--tolerance", 5
    command("replay", scratch / "r.csv", *flags, "--out", scratch / "out")
    return scratch / "out"


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """A 12 by 12 grid with 56 episodes in one corner, of which the smallest has the highest peak, and one dip.

    `d065` reads 25 too high, and `d100` falls silent in step 30.
    """
    scratch = tmp_path_factory.mktemp("town")

    def value(at, step):
        if step % 2 and step < 112 and at % 12 < 3 and at // 12 < (1 if step == 21 else 2):
            return (166 if step == 21 else 80 + step / 10) - abs(at - 1)
        if step == 114 and at in (141, 142, 143):
            return -30 - (at == 142)
        return round(10 + math.sin(step) + 25 * (at == 65), 2)

    names = ids(144)
    readings = [
        reading(name, START + step * HOUR, value(at, step))
        for step in range(120)
        for at, name in enumerate(names)
        if at != 100 or step < 30
    ]
    places = "".join(f"{name},{48 + at // 12 / 150:.5f},{11 + at % 12 / 100:.2f}\n" for at, name in enumerate(names))
    (scratch / "d.csv").write_text("device_id,lat,lon\n" + places)
    inputs = write_readings(scratch / "r.csv", readings), "--devices", scratch / "d.csv"
    flags = "--tick", "1h", "--tolerance", 5, "--retain", 0, "--above", 50, "--below=-20"
    command("replay", *inputs, *flags, "--out", scratch / "out")
    return scratch / "out"


def opened(folder, kind):
    if kind == "serve":
        with running(folder) as server:
            yield server.url
    else:
        write_report(folder, page := folder.with_name("map.html"))
        yield page.as_uri()


@pytest.fixture(scope="module", params=["report", "serve"])
def rides_map(request, rides):
    yield from opened(rides, request.param)


@pytest.fixture(scope="module", params=["report", "serve"])
def town_map(request, town):
    yield from opened(town, request.param)


def middle(tab):
    box = tab.page.locator("#map").bounding_box()
    return pytest.approx([box["width"] / 2, box["height"] / 2], abs=2)


def plotted(tab, kind):
    """The lines of one kind in the evidence chart, each as its values."""
    low, high = (number(tab.text(f"#evidence-chart .{end}")) for end in ("low", "high"))
    lines = tab.page.eval_on_selector_all(f"#evidence-chart .{kind}", "all => all.map((it) => it.getAttribute('d'))")
    return [[high - float(y) * (high - low) / 100 for y in re.findall(r" ([\d.-]+)", line)] for line in lines]


def test_a_moving_device_stays_in_view_at_the_users_scale_through_every_tick(visit, rides_map):
    tab = visit(rides_map).press("Home").find("bus0").press("+")
    scale = tab.scale
    for step in range(RIDE_TICKS):
        assert (tab.now, tab.scale[0], tab.page.locator("#scale").bounding_box()["width"]) == (time_of(step), *scale)
        assert tab.hover(*tab.mark()) == "bus0"
        assert tab.facts("#facts")["Place"] == "{}, {}".format(*place_of(0, step))
        tab.hover(-5, -5)
        tab.press("ArrowRight")
    # Seen from afar, its trail reaches the other town only once it has been there.
    tab.follow_link(f"tick={time_of(7)}&device=bus0&view=52.52,13.9,9")
    before = tab.painted("focus")
    tab.press("End")
    assert before[2] - before[0] < 60 and tab.painted("focus")[2] - before[0] > 360
    assert "Its trail" in tab.text("#legend")


def test_search_goes_to_a_device_that_joins_later_and_zooming_keeps_to_it(visit, rides_map):
    tab = visit(rides_map).press("Home")
    tab.page.fill("#search", "bus6")
    assert tab.text("#matches small") == "joins 2024-03-01 05:00"
    assert (tab.press("Enter").now, tab.facts("#facts")["Reading"]) == (time_of(5), "60")
    for _ in range(4):
        tab.page.click(".leaflet-control-zoom-in")
    assert tab.mark() == middle(tab)
    assert tab.press("ArrowLeft").text("#absence") == "It joins at 2024-03-01 05:00."
    tab.page.fill("#search", "tram")
    assert tab.text("#matches") == "No such device"
    # With nothing chosen, a view that nobody has moved keeps up with the fleet.
    tab.follow_link(f"tick={time_of(7)}")
    tab.page.locator("#search").blur()
    assert tab.press("ArrowRight").painted()[2] > 0


def test_a_suspect_is_shown_close_up_with_its_reason_and_its_neighbours(visit, town_map):
    tab = visit(town_map)
    far = number(tab.text("#scale")) * (1000 if "km" in tab.text("#scale") else 1)
    tab.page.click("#suspects button:has-text('d065')")
    expect(tab.page.locator("#reason")).to_contain_text("Biased: it reads 25 above its neighbours")
    expect(tab.page.locator("#evidence-chart")).to_be_in_viewport(ratio=1)
    assert tab.settle().text("#scale").endswith(" m") and number(tab.text("#scale")) < far / 2
    assert tab.hover(*tab.mark()) == "d065"
    usual = [10 + math.sin(step) for step in range(120)]
    assert plotted(tab, "reading") == [pytest.approx([value + 25 for value in usual], abs=0.02)]
    assert plotted(tab, "neighbour") == [pytest.approx(usual, abs=0.02)] * 8
    assert number(tab.text("#evidence-facts dd")) == pytest.approx(usual[-1], abs=0.01)

    tab.page.click("#suspects button:has-text('d100')")
    expect(tab.page.locator("#reason")).to_contain_text("Silent since 2024-03-02 06:00. Its last reading was 9.34")
    assert (tab.settle().now, tab.facts("#facts")["State"]) == (time_of(30), "Not live in this tick")
    assert (len(plotted(tab, "reading")[0]), len(plotted(tab, "median")[0])) == (30, 120)
    assert tab.press("End").text("#no-series").endswith("Its last reading was at 2024-03-02 05:00.")
    assert tab.page.is_hidden("#device-chart")


def test_episodes_sort_and_each_leads_to_its_peaks_device(visit, town_map):
    tab = visit(town_map)
    rows = tab.page.locator("#episodes button")
    tab.page.click("#more-episodes")
    expect(rows).to_have_count(57)
    assert "6 devices" in rows.first.inner_text() and "3 devices" in rows.last.inner_text()
    tab.page.select_option("#sort", "time")
    expect(rows.first).to_contain_text("low point −31 at d142")
    rows.first.click()
    assert tab.settle().facts("#episode-facts")["Low point"] == "−31 at d142"
    assert "Peak" not in tab.text("#episode") + tab.text("#legend")

    tab.page.select_option("#sort", "peak")
    expect(rows.first).to_contain_text("peak 166 at d001")
    rows.first.click()
    assert (tab.settle().now, tab.facts("#episode-facts")["That device is at"]) == (time_of(21), "48, 11.01")
    assert all(key in tab.text("#legend") for key in ("Episode", "Where it began", "Its path", "Its centre", "Peak"))
    episode = tab.facts("#episode-facts")["Id"]
    assert tab.hover(*tab.mark(PEAK)) == "d001"
    tab.press("End").page.click("#episode-facts button")
    assert (tab.settle().text("#selected"), tab.now, tab.facts("#facts")["Episode"]) == ("d001", time_of(21), episode)

    linked = visit(f"{town_map}#episode={episode}")
    assert (linked.now, linked.notice, linked.hover(*linked.mark(PEAK))) == (time_of(21), "", "d001")
    assert linked.follow_link("episode=gone").notice == "There is no episode “gone” in this page's range."
    assert linked.find(episode).now == time_of(21)


def test_a_phone_shows_the_map_and_the_facts_together(visit, town):
    write_report(town, page := town.with_name("phone.html"), zone="America/Los_Angeles")
    tab = visit(page.as_uri(), PHONE | {"viewport": {"width": 375, "height": 667}})

    def uncovered(selector):
        return tab.page.eval_on_selector(
            selector,
            """(it) => {
              const { left, top, right, bottom } = it.getBoundingClientRect();
              return [top + 2, bottom - 2].every((y) => it.contains(document.elementFromPoint((left + right) / 2, y)));
            }""",
        )

    for target, facts in [
        ("#map", "#facts dd"),
        ("#suspects button:has-text('d065')", "#evidence-chart"),
        ("#episodes button", "#episode-facts"),
    ]:
        tab.page.tap(target)
        assert [tab.settle() and uncovered(part) for part in ("#map", facts, "#forward")] == [True] * 3, target
    assert re.fullmatch(r"reading [\d.]+, sample [\d.]+", tab.find("d050").text("#peek-values"))
    for control in tab.page.locator("button:visible, select:visible, .leaflet-bar a, #stage label:visible").all():
        box = control.bounding_box()
        assert min(box["width"], box["height"]) >= 44, control.inner_html()
    assert tab.page.locator("#zone").bounding_box()["width"] > 150
    assert tab.page.evaluate("document.documentElement.scrollWidth") == 375
