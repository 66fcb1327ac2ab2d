"""The estimated surface and the estimate at a clicked place, on a server and in a report."""

import re
from contextlib import nullcontext

import pytest
from support.browser import number, serving, visiting
from support.field import TICKS, noisy, numbers, on_earth, replayed, truth

from spacefluid.field import estimate
from spacefluid.viewer import write_report


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return replayed(tmp_path_factory.mktemp("surface"), noisy(truth()), "--unit", "ppb", devices=on_earth())


def click(tab, x, y):
    """The place on the fleet's own plane, and what the panel says of it."""
    tab.page.click("#map", position={"x": x, "y": y})
    lat, lon = map(float, tab.settle().text("#place-name").split(","))
    return ([(lon - 11) * 74.4], [(lat - 48) * 111.2]), tab.facts("#place-facts")


@pytest.mark.parametrize("served", [True, False])
def test_the_surface_and_a_click(folder, browser, tmp_path, served):
    write_report(folder, tmp_path / "map.html")
    name = "Statistical estimate" if served else "Approximate estimate"
    page = serving(folder) if served else nullcontext((tmp_path / "map.html").as_uri())
    with page as address, visiting(browser, address) as tab:
        left, top, right, bottom = tab.painted()
        x, y = left + 0.41 * (right - left), top + 0.58 * (bottom - top)
        tab.press("v").slide(TICKS - 2)
        assert name in tab.text("#legend-title")
        place, facts = click(tab, x, y)
        value, (low, high) = number(facts[name]), map(number, facts["90% interval"].split(" to "))
        assert low < truth(*place)[-2, 0] < high < low + 8
        assert "tolerance guarantees nothing" in tab.text("#place-note")
        assert ("only approximates" in tab.text("#place-note")) != served
        if served:
            assert [value, low, high] == pytest.approx(
                numbers(estimate(folder, on_earth(*place)).rows)[:, -2], abs=0.02
            )

        # The picture is smoothed and faded, so its colour is only near one of the legend's.
        ramp = [
            (*map(int, stop), 255)
            for stop in re.findall(r"(\d+), (\d+), (\d+)", tab.page.get_attribute("#ramp", "style"))
        ]
        colour = tab.colour(x, y)
        shown, step = tab.value_of(
            min(ramp, key=lambda stop: sum(abs(a - b) for a, b in zip(stop[:3], colour, strict=False)))
        )
        assert abs(shown - value) < 2 * step

        for _ in range(3):
            tab.page.click(".leaflet-control-zoom-out")
            tab.page.wait_for_timeout(400)
        tab.slide(TICKS - 3)
        left, top, right, bottom = tab.painted()
        middle = (top + bottom) / 2
        assert tab.colour(left - 10, middle)[3] == 0 < tab.colour(left + 8, middle)[3] < 0.8 * colour[3]
        assert click(tab, right + 30, middle)[1] == {name: "None: too far from every live device"}
