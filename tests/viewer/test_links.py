"""Links that hold the view, times as people write them, keys, scales and a token."""

import re
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect
from support.browser import LAPTOP, number, running, visiting
from support.history import History
from support.replays import command
from support.service import reading, write_devices, write_readings

ROW = {name: {"lat": 24.0, "lon": 120 + at / 100} for at, name in enumerate("abc")}


@pytest.fixture
def history(tmp_path):
    """Humidity from 62 to 100, in the hours 0 to 11 but 3."""
    made = History(tmp_path / "out")
    made.fleet(0, ROW, "a-b b-c")
    for step in sorted({*range(12)} - {3}):
        made.tick(step, {"a": 62 + step}, {"b": 100, "c": 97})
    return made


def labels(tab):
    return tab.page.locator("#ramp-labels span").all_inner_texts()


def view_of(tab):
    return [*tab.mark(), *tab.painted()], labels(tab), tab.text("#legend-title")


def test_a_link_holds_the_exact_view_while_the_history_grows(browser, history):
    with running(history.path) as server, visiting(browser, server.url) as tab:
        expect(tab.page).to_have_url(f"{server.url}#tick=2024-03-01T11:00:00Z")
        tab.find("b").press("+").press("Shift+R").page.check("#fit")
        link, (pixels, *words) = tab.settle().copied_link(), view_of(tab)
        seen = (pytest.approx(pixels, abs=1), *words)
        expect(tab.page).to_have_url(link)
        assert seen[1:] == (["72", "86", "100"], "Reading")
        history.tick(12, {"a": 73}, {"b": 100, "c": 97})
        expect(tab.page).to_have_url(re.compile("tick=2024-03-01T12:00:00Z"), timeout=30_000)
        with visiting(browser, link) as other:
            assert other.now == "2024-03-01T11:00:00Z"
            assert view_of(other) == seen
        # The tab itself goes on following, also after a reload.
        history.tick(13, {"a": 73}, {"b": 100, "c": 97})
        tab.page.reload()
        assert (tab.settle().now, view_of(tab)) == ("2024-03-01T13:00:00Z", seen)

        tab.press("Home").page.click("#play")
        during_play = "/T0[1-9]/.test(location.hash) && document.getElementById('play').ariaPressed === 'true'"
        tab.page.wait_for_function(f"() => {during_play}")


def test_a_links_time_is_understood_or_the_page_says_why_not(visit_report, history):
    tab = visit_report(history.path)
    for given, hour, notice in [
        ("2024-03-01T13:00:00+08:00", 5, ""),
        ("2024-03-01T12:00%2B0800", 4, ""),
        ("2024-03-01 01:30-05", 6, ""),
        ("2024-03-01 07:59", 7, ""),
        ("2024-03-01", 0, ""),
        ("2024-03-01T11:59:59Z", 11, ""),
        ("2024-03-01T12:00:00Z", 11, "2024-03-01 12:00 UTC is after the history's newest tick"),
        ("2023-01-01T00:00Z", 0, "2023-01-01 00:00 UTC is before the history's first tick"),
        ("2024-03-01T03:10Z", 2, "There is no tick at 2024-03-01 03:10 UTC"),
        ("2024-02-30", 11, "The link's tick, “2024-02-30”, is not a time"),
        ("<b>March 1", 11, "The link's tick, “<b>March 1”, is not a time"),
        ("newest&view=1,x,3", 11, "The link's view"),
        ("newest&zone=Mars", 11, "“Mars” is no time zone"),
        ("newest&show=offsets", 11, "This map cannot be coloured by “offsets”"),
    ]:
        tab.follow_link(f"tick={given}")
        assert (tab.now, tab.notice[: len(notice) or None]) == (f"2024-03-01T{hour:02d}:00:00Z", notice), given
    assert tab.follow_link("tick=soon").notice and not tab.press("ArrowLeft").notice

    tab.page.focus("#zone")
    tab.press("ArrowDown")
    zone = tab.page.input_value("#zone")
    assert (tab.press("ArrowLeft").now, tab.page.input_value("#zone")) == ("2024-03-01T09:00:00Z", zone)
    assert zone != "UTC"
    assert labels(tab) == ["62", "81", "100"]
    assert tab.find("b").text("#device-chart .high") == "100"


def test_a_chart_of_directions_keeps_to_the_circle(visit_report, tmp_path):
    history = History(tmp_path / "out", period=360.0, tolerance=30.0)
    history.fleet(0, ROW)
    for step, direction in enumerate((340, 10, 40)):
        history.tick(step, {"a": direction})
    tab = visit_report(history.path).find("a")
    assert [tab.text(f"#device-chart .{end}") for end in ("low", "high")] == ["0", "360"]
    # The line leaves at the top and comes back at the bottom.
    laps = tab.page.get_attribute("#device-chart .reading", "d").split("M")[1:]
    drawn = [[round(360 - 3.6 * float(y)) for y in re.findall(r" ([\d.-]+)", lap)] for lap in laps]
    assert drawn == [[340, 370, 400], [-20, 10, 40]]


def test_a_day_of_25_hours_is_one_tick_and_says_so(visit_report, tmp_path):
    times = [datetime(2024, 10, day, 12, tzinfo=UTC) for day in (26, 27)]
    readings = write_readings(tmp_path / "r.csv", [reading("d000", time, time.day) for time in times])
    flags = "--devices", write_devices(tmp_path / "d.csv", ["d000"]), "--tick", "1d", "--tolerance", 5
    command("replay", readings, *flags, "--day-zone", "Europe/Berlin", "--out", tmp_path / "out")
    tab = visit_report(tmp_path / "out").follow_link("tick=2024-10-27T23:30+01:00")
    assert (tab.text("#now"), tab.text("#position"), tab.notice) == ("2024-10-27", "Tick 2 of 2, 25 hours long", "")
    assert "is after" in tab.follow_link("tick=2024-10-28T00:00+01:00").notice


def test_an_hour_that_comes_twice_is_told_apart(visit_report, tmp_path):
    history = History(tmp_path / "out", start=datetime(2024, 10, 27, tzinfo=UTC))
    history.fleet(0, ROW)
    for step in range(3):
        history.tick(step, {"a": 1})
    tab = visit_report(history.path, zone="Europe/Berlin")
    assert [tab.slide(step).text("#now")[11:] for step in range(3)] == ["02:00 +02:00", "02:00 +01:00", "03:00"]


@pytest.mark.parametrize("in_address", [False, True], ids=["asked for", "in the address"])
def test_the_page_works_behind_a_token_which_no_link_holds(browser, history, in_address):
    login = {} if in_address else {"http_credentials": {"username": "", "password": "s3cret"}}
    with running(history.path, tokens=["s3cret"]) as server:
        address = server.url.replace("//", "//me:s3cret@") if in_address else server.url
        with visiting(browser, address, LAPTOP | login, also=[server.url]) as tab:
            assert number(tab.slide(1).find("a").facts("#facts")["Reading"]) == 63
            assert tab.copied_link() == f"{server.url}#tick=2024-03-01T01:00:00Z&device=a"
