"""Tiles from a server on loopback. Every other test of the page fails on any request that leaves it."""

import io
import math
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from PIL import Image
from playwright.sync_api import expect
from support.browser import HOSTILE, running, visiting
from support.history import History

from spacefluid.schemas.errors import InputError
from spacefluid.viewer import read_basemap, write_report


class Tiles(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.referrers.add(self.headers["Referer"])
        Image.new("RGB", (256, 256), "green").save(picture := io.BytesIO(), "PNG")
        self.send_response(404 if "missing" in self.path else 200)
        self.end_headers()
        self.wfile.write(b"" if "missing" in self.path else picture.getvalue())

    def log_message(self, *_):
        pass


@pytest.fixture
def tiles():
    with ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server:
        server.referrers, server.url = set(), f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield server
        server.shutdown()


def fleet(folder, *places):
    history = History(folder)
    history.fleet(0, dict(zip("abc", places, strict=False)))
    history.tick(0, {"a": 1})
    return folder


def assert_on_its_tile(tab, lat, lon, *, from_south=False):
    """The selected device lies on that pixel of that tile which the usual formula gives."""
    expect(tab.page.locator("#stage")).to_have_class("tiled")
    frame, (x, y) = tab.page.locator("#map").bounding_box(), tab.mark()
    x, y = x + frame["x"], y + frame["y"]
    shown = tab.page.eval_on_selector_all("img", "all => all.map((it) => [it.src, it.getBoundingClientRect()])")
    [(address, box)] = [(src, b) for src, b in shown if b["left"] <= x < b["right"] and b["top"] <= y < b["bottom"]]
    zoom, column, row = map(int, address.split("/")[-3:])
    row = 2**zoom - 1 - row if from_south else row
    found = column + (x - box["left"]) / box["width"], row + (y - box["top"]) / box["height"]
    expected = (lon + 180) / 360, (1 - math.asinh(math.tan(math.radians(lat))) / math.pi) / 2
    assert found == pytest.approx([share * 2**zoom for share in expected], abs=0.015)


def test_a_served_map_lies_on_its_tiles_and_credits_them_as_text(browser, tiles, tmp_path):
    folder = fleet(tmp_path / "out", {"lat": 52.52, "lon": 13.405}, {"lat": 52.53, "lon": 13.41})
    basemap = read_basemap(tiles.url + "{z}/{x}/{y}", HOSTILE)
    with running(folder, basemap=basemap) as server, visiting(browser, server.url, also=[tiles.url]) as tab:
        assert_on_its_tile(tab.find("a"), 52.52, 13.405)
        assert tab.text("#attribution") == HOSTILE
        assert tiles.referrers == {server.url}


def test_a_report_has_tiles_past_the_date_line_and_says_when_they_fail(browser, tiles, tmp_path):
    folder = fleet(tmp_path / "out", *({"lat": -16.8, "lon": lon} for lon in (-179.9, 179.7, 179.9)))
    write_report(folder, page := tmp_path / "map.html", basemap=read_basemap(tiles.url + "{z}/{x}/{-y}"))
    with visiting(browser, page.as_uri(), also=[tiles.url]) as tab:
        assert_on_its_tile(tab.find("a"), -16.8, -179.9, from_south=True)
        assert tab.text("#attribution") == "Tiles: 127.0.0.1"
    write_report(folder, page, basemap=read_basemap(tiles.url + "missing/{z}/{x}/{y}"))
    with visiting(browser, page.as_uri(), also=[tiles.url]) as tab:
        expect(tab.page.locator("#attribution")).to_have_text("The basemap's tiles do not load.")
        tab.page.wait_for_function("() => [...document.images].every((image) => image.complete)")
        tab.faults[:] = [fault for fault in tab.faults if "404" not in fault]


def test_a_fleet_that_is_not_on_the_earth_asks_for_no_tiles(visit_report, tiles, tmp_path):
    folder = fleet(tmp_path / "out", {"x": 1.0, "y": 2.0})
    tab = visit_report(folder, basemap=read_basemap(tiles.url + "{z}/{x}/{y}"))
    assert "basemap is not drawn" in tab.text("#notes") and not tiles.referrers


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("127.0.0.1/{z}/{x}/{y}?key=s3cret", "must begin with http"),
        ("http://me:s3cret@127.0.0.1/{z}/{x}/{y}", "no login"),
        ("http://127.0.0.1; script-src */{z}/{x}/{y}", "must begin with http"),
        ("http://127.0.0.1/{z}/{x}?key=s3cret", "must have"),
        ("http://127.0.0.1/{z}/{x}/{y}?key={key}", "has {key}"),
    ],
)
def test_a_wrong_template_is_refused_without_being_repeated(url, cause):
    with pytest.raises(InputError) as refusal:
        read_basemap(url)
    assert cause in str(refusal.value) and "s3cret" not in str(refusal.value)
