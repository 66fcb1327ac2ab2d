"""Both pages, against what SQL says of the same folder."""

import re
from urllib.parse import parse_qs, urlsplit

import pytest
from playwright.sync_api import expect
from support.browser import HOSTILE, PHONE, number, serving, visiting

from spacefluid.sql import connect
from spacefluid.viewer import write_report

ISO = "strftime({}, '%Y-%m-%dT%H:%M:%SZ')"


@pytest.fixture(scope="module")
def ask(replayed):
    with connect(replayed) as connection:
        yield lambda query, *given: connection.sql(query, params=given).to_arrow_table().to_pylist()


@pytest.fixture(scope="module")
def ticks(ask):
    return [row["tick"] for row in ask(f"SELECT {ISO.format('tick')} AS tick FROM ticks ORDER BY 1")]


@pytest.fixture(scope="module", params=["report", "serve"])
def address(request, replayed, tmp_path_factory):
    if request.param == "serve":
        with serving(replayed) as served:
            yield served
    else:
        page = tmp_path_factory.mktemp("report") / "map.html"
        write_report(replayed, page)
        yield page.as_uri()


def shown(value):
    return pytest.approx(value, abs=0.01)


def test_the_slider_shows_each_ticks_figures(visit, address, ask, ticks):
    tab = visit(address)
    assert tab.now == ticks[-1]
    for index in (0, 17, 31):
        tab.slide(index)
        [metrics] = ask("FROM tick_metrics WHERE tick = ?::TIMESTAMPTZ", ticks[index])
        assert tab.now == ticks[index]
        assert number(tab.text("#device-count")) == metrics["devices"]
        assert number(tab.text("#sample-count")) == number(tab.text("#regions-now")) == metrics["regions"]
        assert number(tab.text("#largest-error")) == shown(metrics["max_error"])
        assert number(tab.text("#error-now")) == shown(metrics["rmse"])


def test_each_view_colours_the_ground_as_the_legend_says(visit, address, ask, ticks):
    tab = visit(f"{address}#tick={ticks[9]}")
    rows = {row["device_id"]: row for row in ask("FROM reconstructed WHERE tick = ?::TIMESTAMPTZ", ticks[9])}
    left, top, right, bottom = tab.painted()
    # The grid's five gaps and a reach of 0.75 on each side; the points lie just beside the devices' dots.
    spots = [
        (left + (right - left) * (column + 0.9) / 6.5, bottom - (bottom - top) * (row + 0.9) / 6.5)
        for row in range(6)
        for column in range(6)
    ]
    under = [tab.hover(*spot) for spot in spots]
    assert under == [HOSTILE if index == 14 else f"d{index:03d}" for index in range(36)]
    assert 0 < len(rows) < 36
    views = {
        "Samples": lambda r: r["sample"],
        "Readings": lambda r: r["value"],
        "Error": lambda r: r["value"] - r["sample"],
    }
    for view, expected in views.items():
        tab.page.get_by_label(view, exact=True).check()
        tab.settle()
        highest = number(tab.text("#ramp-labels span:last-child"))
        for device, spot in zip(under, spots, strict=True):
            if device in rows:
                value, step = tab.value_of(tab.colour(*spot))
                assert value == pytest.approx(min(expected(rows[device]), highest), abs=step), (view, device)
            else:
                assert tab.colour(*spot)[3] == 0


def test_a_click_shows_the_device_and_its_regions_life(visit, address, ask, ticks):
    tab = visit(address).slide(20)
    left, top, right, bottom = tab.painted()
    device = tab.hover(0.9 * right + 0.1 * left, 0.9 * top + 0.1 * bottom)
    [row] = ask("FROM value_at(?, ?)", device, ticks[20])
    assert number(tab.facts("#tooltip")["Reading"]) == shown(row["value"])
    tab.page.mouse.down()
    tab.page.mouse.up()
    facts = tab.settle().facts("#facts")
    assert tab.text("#selected") == device
    assert [number(facts[name]) for name in ("Reading", "Sample", "Error")] == shown(
        [row["value"], row["sample"], row["error"]]
    )
    assert (facts["Region"], facts["Leader"]) == (row["region_id"], row["leader_id"])
    [life] = ask("FROM region_lifetimes WHERE region_id = ?", row["region_id"])
    assert tab.facts("#life-facts")["First tick"] == f"{life['first_tick']:%Y-%m-%d %H:%M}"
    assert number(tab.facts("#life-facts")["Lived"]) == life["ticks"]

    low, high = (number(tab.text(f"#device-chart .{end}")) for end in ("low", "high"))

    def plotted(kind):
        points = re.findall(r"([\d.-]+) ([\d.-]+)", tab.page.get_attribute(f"#device-chart .{kind}", "d"))
        return {(round(float(x) * 39 / 1000), round(high - float(y) * (high - low) / 100, 2)) for x, y in points}

    history = ask(f"SELECT {ISO.format('tick')} AS tick, value, sample FROM reconstructed WHERE device_id = ?", device)
    assert plotted("reading") == {(ticks.index(r["tick"]), r["value"]) for r in history}
    assert plotted("sample") == {(ticks.index(r["tick"]), r["sample"]) for r in history}
    assert plotted("band") == {(ticks.index(r["tick"]), round(r["sample"] + by, 2)) for r in history for by in (-8, 8)}


def test_users_text_stays_text(visit, address, ask):
    tab = visit(address)
    assert [row["device_id"] for row in ask("FROM outliers")] == [HOSTILE]
    expect(tab.page.locator("#outliers span")).to_have_text([HOSTILE])
    tab.page.fill("#search", "<img")
    assert tab.text("#matches span") == HOSTILE
    tab.press("Enter").slide(0)
    assert tab.text("#selected") == tab.facts("#facts")["Leader"] == HOSTILE
    assert tab.text("#title") == "<b>out & $policy"
    assert tab.text("#legend-title") == "Sample, <i>ppb</i>"
    assert tab.page.locator("img, #title b, #legend-title i").count() == 0


def test_the_address_holds_the_view(visit, address, ticks):
    tab = visit(address).slide(5).find(HOSTILE).press("e")
    expect(tab.page).to_have_url(re.compile("show=error"))
    assert parse_qs(urlsplit(tab.page.url).fragment) == {"tick": [ticks[5]], "device": [HOSTILE], "show": ["error"]}
    other = visit(tab.page.url)
    assert (other.now, other.text("#selected")) == (ticks[5], HOSTILE)
    assert other.page.get_by_label("Error", exact=True).is_checked()
    other.page.goto(f"{address}#tick=nonsense&device=nobody&show=%22]")
    expect(other.page.locator("#selected")).to_have_text("nobody")
    assert (other.now, other.facts("#facts")) == (ticks[-1], {"State": "Not in the fleet in this tick"})


def test_keys_and_play_move_through_time(visit, address, ticks):
    tab = visit(address)
    assert [tab.press(key).now for key in ("Home", "ArrowLeft", "ArrowRight", "Shift+ArrowRight", "End")] == [
        ticks[index] for index in (0, 0, 1, 11, 39)
    ]
    tab.slide(36).page.click("#play")
    expect(tab.page.locator("#play")).to_have_attribute("aria-pressed", "false", timeout=30_000)
    assert tab.settle().now == ticks[-1]


def test_links_zoom_and_pan(visit, address):
    tab = visit(address)
    picture = "document.getElementById('areas-canvas').toDataURL()"
    plain, framed, scale = tab.page.evaluate(picture), tab.painted(), tab.text("#scale")
    assert tab.press("l").page.evaluate(picture) != plain
    assert tab.press("l").page.evaluate(picture) == plain
    # The grid is 0.05° of longitude wide at 48° north, and the areas add 30%.
    metres_a_pixel = number(scale) * (1000 if "km" in scale else 1) / tab.page.locator("#scale").bounding_box()["width"]
    assert (framed[2] - framed[0]) * metres_a_pixel == pytest.approx(3719 * 1.3, rel=0.02)
    tab.page.click(".leaflet-control-zoom-out")
    expect(tab.page.locator("#scale")).not_to_have_text(scale)
    left, _, right, _ = tab.painted()
    assert right - left == pytest.approx((framed[2] - framed[0]) / 2, abs=3)
    tab.hover(500, 250)
    tab.page.mouse.down()
    tab.hover(600, 250)
    tab.page.wait_for_timeout(200)
    tab.page.mouse.up()
    expect(tab.page.locator(".leaflet-pan-anim")).to_have_count(0)
    assert tab.painted()[0] > left + 90
    tab.page.click("#home")
    assert tab.painted() == framed


def test_a_phone_needs_no_sideways_scrolling_and_answers_a_tap(visit, address):
    tab = visit(address, PHONE)
    tab.page.tap("#map")
    expect(tab.page.locator("#peek")).to_be_in_viewport()
    assert tab.text("#peek-id") == tab.text("#selected")
    tab.find(HOSTILE)
    assert tab.page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]


@pytest.mark.parametrize(
    ("markup", "fault"),
    [
        ("<script>console.error('wrong')</script>", "wrong"),
        ("<script>alert(1)</script>", "dialog: 1"),
        ("<script src=beside.js></script>", "request for file:.*beside.js"),
    ],
)
def test_these_tests_notice_faults(browser, tmp_path, markup, fault):
    page = tmp_path / "faulty.html"
    page.write_text(f"<body aria-busy=false>{markup}")
    (tmp_path / "beside.js").touch()
    with pytest.raises(AssertionError, match=fault), visiting(browser, page.as_uri()):
        pass
