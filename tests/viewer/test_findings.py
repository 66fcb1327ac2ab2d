"""What the map opens on: episodes and suspect devices, with signals and time zones to choose from."""

import math
import re
from datetime import timedelta

import pytest
from playwright.sync_api import expect
from support.browser import PHONE, number, serving
from support.history import START, folder_of_signals
from support.replays import command
from support.service import ids, reading, write_devices, write_readings

from spacefluid.sql import snapshot
from spacefluid.viewer import write_report

HOUR = timedelta(hours=1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A plume crosses a 6 by 6 grid from west to east in hours 5 to 16. `d035` falls silent in hour 20."""
    scratch = tmp_path_factory.mktemp("findings")
    readings = [
        reading(
            name,
            START + step * HOUR,
            10 + math.sin(step) + (80 + step) * (5 <= step < 17 and at // 6 < 3 and 0 <= at % 6 - (step - 5) // 3 < 3),
        )
        for step in range(30)
        for at, name in enumerate(ids(36))
        if name != "d035" or step < 20
    ]
    inputs = write_readings(scratch / "r.csv", readings), "--devices", write_devices(scratch / "d.csv", ids(36))
    out = folder_of_signals(scratch / "out")
    command("replay", *inputs, "--tick", "1h", "--tolerance", 5, "--above", 50, "--out", out / "dust")
    command("replay", *inputs, "--tick", "1h", "--tolerance", 200, "--unit", "K", "--out", out / "heat")
    return out


@pytest.fixture(scope="module", params=["report", "serve"])
def address(request, folder):
    if request.param == "serve":
        with serving(folder, "--zone", "Asia/Kolkata") as served:
            yield served
    else:
        write_report(folder, page := folder.with_name("map.html"), zone="Asia/Kolkata")
        yield page.as_uri()


def marked(tab):
    """The columns of pixels from the first to the last in which an episode is drawn."""
    return tab.painted("episodes")[::2]


def test_an_episode_is_reached_by_keyboard_and_followed(visit, address, folder):
    with snapshot(folder / "dust") as database:
        [(episode, peak, peak_tick)] = database.execute(
            "SELECT episode_id, peak, peak_tick FROM episode_lifetimes"
        ).fetchall()
    tab = visit(address)
    expect(tab.page.locator("#episodes button")).to_have_count(1)
    assert marked(tab)[1] < 0
    tab.page.focus("#search")
    tab.press("Tab").press("Enter")
    expect(tab.page.locator("#episode-facts")).to_contain_text(episode)
    facts = tab.settle().facts("#episode-facts")
    assert (tab.now, facts["In this tick"]) == (f"{peak_tick:%Y-%m-%dT%H:%M:%SZ}", "9 devices")
    assert number(facts["Peak"]) == pytest.approx(peak, abs=0.02)
    left, _, right, _ = tab.painted()
    # Its path runs from the second column of devices to the fifth, and stays when it has ended.
    path = [(x - left) / (right - left) for x in marked(tab.press("End"))]
    assert path == pytest.approx([1.75 / 6.5, 4.75 / 6.5], abs=0.03)
    expect(tab.page).to_have_url(re.compile("episode="))
    expect(visit(tab.page.url).page.locator("#episode-facts")).to_contain_text(episode)
    assert marked(tab.press("Escape"))[1] < 0


def test_suspects_values_and_zones(visit, address):
    tab = visit(address, PHONE)
    expect(tab.page.locator("#suspects button")).to_have_text(["d035silent since 2024-03-02 01:30"])
    assert tab.slide(10).text("#values-now") == "median 9.46, high 99.46"
    assert tab.text("#now") == "2024-03-01 15:30"
    tab.page.select_option("#zone", "America/New_York")
    assert (tab.settle().text("#now"), tab.now) == ("2024-03-01 05:00", "2024-03-01T10:00:00Z")
    tab.page.tap("#suspects button")
    assert tab.settle().text("#selected") == "d035"
    tab.page.tap("#episodes button")
    expect(tab.page.locator("#episode")).to_be_visible()
    expect(tab.page.locator("#map")).to_be_in_viewport()
    assert tab.page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
    assert visit(f"{address}#zone=Nowhere").page.input_value("#zone") == "Asia/Kolkata"


def test_another_signal_opens_on_the_same_tick_device_and_view(visit, address):
    tab = visit(address).slide(7).find("d003")
    framed = tab.text("#scale")
    expect(tab.press("+").page.locator("#scale")).not_to_have_text(framed)
    scale, now = tab.text("#scale"), tab.now
    with tab.page.expect_event("load"):
        tab.page.select_option("#signal", "heat")
    assert (tab.settle().text("#bound"), tab.now, tab.text("#selected")) == ("of 200 K", now, "d003")
    assert (tab.page.input_value("#signal"), tab.text("#scale")) == ("heat", scale)
    expect(tab.page.locator("#episodes-note")).to_contain_text("--above")
