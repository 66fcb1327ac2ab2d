"""The map in headless Chromium, used as a person would: by keys, the pointer and what the page shows."""

import os
import re
import runpy
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

from spacefluid.viewer import MapServer

_script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "browser.py"))
serving = _script["serving"]

HOSTILE = "</script><img src=x onerror=alert(1)>"
SELECTED, PEAK = (11, 110, 138), (29, 35, 48)
LAPTOP = {"viewport": {"width": 1280, "height": 720}}
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


def chromium():
    if _script["find_chromium"]() is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(_script["MISSING"])
    return _script["open_chromium"]()


@contextmanager
def running(folder, **options):
    """The map's server in this process."""
    with MapServer(folder, "127.0.0.1", 0, **options) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def visiting(browser, address, screen=LAPTOP, also=()):
    """Fails at the end on any console error, dialog, or request that is neither for the page's server nor `also`."""
    own = re.match(r"http://[^/]+/|[^#]+", address)[0]
    with browser.new_page(**screen) as page:
        tab = Tab(page)

        def let_through(route):
            if route.request.url.startswith((own, *also)):
                return route.continue_()
            tab.faults.append(f"request for {route.request.url}")
            return route.abort()

        page.route("**/*", let_through)
        page.on("console", lambda message: message.type == "error" and tab.faults.append(message.text))
        page.on("pageerror", lambda error: tab.faults.append(str(error)))
        page.on("dialog", lambda dialog: (tab.faults.append(f"dialog: {dialog.message}"), dialog.dismiss()))
        page.goto(address)
        yield tab.settle()
        assert not tab.faults, tab.faults
        assert page.is_hidden("#problem"), tab.text("#problem")


def number(text):
    return float(re.search(r"-?[\d.]+", text.replace("−", "-").replace(",", ""))[0])


class Tab:
    def __init__(self, page):
        self.page, self.faults = page, []

    def settle(self):
        _script["settle"](self.page)
        return self

    def text(self, selector):
        return self.page.inner_text(selector)

    def facts(self, selector):
        names, values = (self.page.locator(f"{selector} {tag}").all_inner_texts() for tag in ("dt", "dd"))
        return dict(zip(names, values, strict=True))

    @property
    def now(self):
        return self.page.get_attribute("#now", "datetime")

    def press(self, key):
        self.page.keyboard.press(key)
        return self.settle()

    def slide(self, index):
        self.page.fill("#slider", str(index))
        return self.settle()

    def find(self, text):
        self.page.fill("#search", text)
        return self.press("Enter")

    def follow_link(self, fields):
        self.page.evaluate(
            """(hash) => new Promise((done) => {
              addEventListener("hashchange", () => setTimeout(done), { once: true });
              location.hash = hash;
            })""",
            fields,
        )
        return self.settle()

    def copied_link(self):
        self.page.context.grant_permissions(["clipboard-read", "clipboard-write"])
        self.page.click("#copy")
        self.page.wait_for_selector("#copy:text('Copied')")
        return self.page.evaluate("navigator.clipboard.readText()")

    @property
    def notice(self):
        return self.text("#notice-text") if self.page.is_visible("#notice") else ""

    @property
    def scale(self):
        """The bar's words and length."""
        return self.text("#scale"), pytest.approx(self.page.locator("#scale").bounding_box()["width"], rel=0.01)

    def mark(self, colour=SELECTED):
        """The middle of a solid mark of this colour, or None if there is none or a card hides it."""
        return self.page.evaluate(
            """([red, green, blue]) => {
              const canvas = document.getElementById("focus-canvas");
              const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
              const pixels = new Int32Array(data.buffer);
              const wanted = (255 << 24) | (blue << 16) | (green << 8) | red;
              const square = Array.from({ length: 25 }, (_, i) => (i % 5) - 2 + (Math.floor(i / 5) - 2) * width);
              const found = [];
              for (let at = pixels.indexOf(wanted); at >= 0; at = pixels.indexOf(wanted, at + 1))
                if (square.every((by) => pixels[at + by] === wanted)) found.push(at);
              if (!found.length) return null;
              const mean = (of) => found.reduce((sum, at) => sum + of(at), 0) / found.length + 0.5;
              const [x, y] = [mean((at) => at % width), mean((at) => Math.floor(at / width))];
              const box = document.getElementById("map").getBoundingClientRect();
              return document.elementFromPoint(box.x + x, box.y + y)?.closest("#map") ? [x, y] : null;
            }""",
            colour,
        )

    def hover(self, x, y):
        """The device under a point of the map, or None."""
        box = self.page.locator("#map").bounding_box()
        self.page.mouse.move(box["x"] + x, box["y"] + y)
        return self.text("#tooltip strong") if self.page.is_visible("#tooltip") else None

    def colour(self, x, y, layer="areas"):
        """The commonest colour around a point, so that a dot or a border does not count."""
        pixels = self.page.evaluate(
            "([id, x, y]) => [...document.getElementById(id).getContext('2d').getImageData(x - 2, y - 2, 5, 5).data]",
            [f"{layer}-canvas", round(x), round(y)],
        )
        colours = [tuple(pixels[at : at + 4]) for at in range(0, len(pixels), 4)]
        return max(colours, key=colours.count)

    def value_of(self, colour):
        """Reads a colour off the legend: its value, and the step between two colours."""
        ramp = re.findall(r"rgb\((\d+), (\d+), (\d+)\)", self.page.get_attribute("#ramp", "style"))
        ramp = [(*map(int, stop), 255) for stop in ramp]
        low, _, high = map(number, self.page.locator("#ramp-labels span").all_inner_texts())
        step = (high - low) / (len(ramp) - 1)
        return low + ramp.index(colour) * step, step

    def painted(self, layer="areas"):
        """Left, top, right and bottom of all that the fleet covers on the map."""
        return self.page.evaluate(
            """(id) => {
              const canvas = document.getElementById(id);
              const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
              let box = [Infinity, Infinity, -1, -1];
              for (let i = 0; i < data.length / 4; i++) {
                if (!data[4 * i + 3]) continue;
                const [x, y] = [i % width, Math.floor(i / width)];
                box = [Math.min(box[0], x), Math.min(box[1], y), Math.max(box[2], x), Math.max(box[3], y)];
              }
              return box;
            }""",
            f"{layer}-canvas",
        )
