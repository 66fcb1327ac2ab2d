"""Days that are packed, rounded or without regions, also while a service writes and ages them."""

import math
from datetime import timedelta

import pytest
from playwright.sync_api import expect
from support.browser import number, running, visiting
from support.history import START
from support.replays import command
from support.service import Service, Topic, ids, reading, write_devices, write_readings

from spacefluid.schemas.errors import InputError
from spacefluid.schemas.times import micros
from spacefluid.viewer import regions_as_geojson

TICK = timedelta(hours=12)
AGES = "--pack-after", "0d", "--keep-exact", "1d", "--rounding", "1", "--keep-regions", "2d"


def value_of(at, step):
    return round(20.3 + 3 * at + math.sin(step), 2)


def readings(steps):
    return [reading(name, START + step * TICK, value_of(at, step)) for step in steps for at, name in enumerate(ids(6))]


def assert_exact(tab, step):
    assert tab.slide(step).facts("#facts")["Reading"] == str(value_of(1, step))
    assert tab.page.is_hidden("#age") and "±" not in tab.text("#bound")


def assert_ages(tab):
    """The first of four days has no regions, and the second is rounded."""
    facts = tab.slide(2).facts("#facts")
    assert (facts["Reading"], "Sample" in facts) == ("24 ± 1", True)
    assert tab.text("#age") == "Readings are rounded by up to 1, so an error may be off by as much."
    assert (tab.text("#bound"), tab.text("#legend-title")) == ("± 1 of 5", "Sample")

    assert tab.slide(0).facts("#facts") == {"Reading": "24 ± 1", "Region": "Not kept", "Place": "1, 0"}
    assert tab.text("#age") == "This day's regions are not kept. Readings are rounded by up to 1."
    assert [tab.text(part) for part in ("#legend-title", "#largest-error", "#error-now", "#device-count")] == [
        "Reading",
        "not stored",
        "not kept",
        "6",
    ]
    assert tab.page.get_by_label("Samples", exact=True).is_disabled()
    x, y = tab.mark()
    shade, step = tab.value_of(tab.colour(x + 15, y + 15))
    assert shade == pytest.approx(24, abs=step)
    # The chart's line of samples begins only where there are regions.
    starts = [number(tab.page.get_attribute(f"#device-chart .{kind}", "d")) for kind in ("reading", "sample")]
    assert starts == [0, pytest.approx(2000 / 7, abs=0.1)]
    assert_exact(tab, 4)
    assert tab.text("#legend-title") == "Sample"


def test_a_report_says_what_each_age_has_lost(visit_report, tmp_path):
    inputs = write_readings(tmp_path / "r.csv", readings(range(8))), "--devices"
    inputs += write_devices(tmp_path / "d.csv", ids(6)), "--tick", "12h", "--tolerance", 5
    command("replay", *inputs, *AGES, "--out", out := tmp_path / "out")
    assert_ages(visit_report(out).find("d001"))
    with pytest.raises(InputError, match="keeps only the readings of 2024-03-01"):
        regions_as_geojson(out, micros(START))


def test_the_page_follows_a_service_that_writes_and_ages(browser, broker, topic, tmp_path):
    stream, out = Topic(broker.address, topic, partitions=1).create(), tmp_path / "out"
    flags = "--tick", "12h", "--grace", "0s", *AGES
    with (
        Service(stream, write_devices(tmp_path / "d.csv", ids(6)), out, *flags).start(),
        running(out) as server,
        visiting(browser, server.url) as tab,
    ):
        tab.page.evaluate("window.neverReloaded = true")
        stream.send(readings(range(4)))
        expect(tab.page.locator("#position")).to_have_text("Tick 3 of 3", timeout=120_000)
        tab.settle().find("d001")
        assert_exact(tab, 0)
        stream.send(readings(range(4, 9)))
        # The tick on screen changes under the user's eyes.
        expect(tab.page.locator("#position")).to_have_text("Tick 1 of 8", timeout=120_000)
        expect(tab.page.locator("#age")).to_contain_text("regions are not kept", timeout=120_000)
        tab.slide(3)
        expect(tab.page.locator("#age")).to_contain_text("rounded", timeout=120_000)
        assert_ages(tab)
        assert tab.page.evaluate("window.neverReloaded")
